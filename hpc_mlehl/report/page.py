"""One self-contained HTML page about a run."""

import base64
import io
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from hpc_mlehl.report import maps, plots, tables
from hpc_mlehl.report.coefficients import MOST_MARKERS, MOST_PANELS, coefficients
from hpc_mlehl.report.lattice_families import LatticeFamilies
from hpc_mlehl.report.verdicts import Survey, survey
from hpc_mlehl.storage.atomic import make_folder, replacing
from hpc_mlehl.storage.record import RunRecord

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 60rem; margin: 2rem auto;
       padding: 0 1rem; }
h1 { font-size: 1.6rem; overflow-wrap: anywhere; } h2 { font-size: 1.2rem; margin-top: 2rem; }
img { max-width: 100%; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
td, th { padding: .15rem 1.5rem .15rem 0; text-align: left; border-bottom: 1px solid #eee; }
th, td:not(:last-child) { white-space: nowrap; } td { vertical-align: top; }
.table { overflow-x: auto; } .faint { color: #777; } .key { color: #555; font-size: .875rem; }
.note { padding: .5rem .9rem; border-left: 4px solid #e69f00; background: #fdf6e7; }
.converged { border-color: #009e73; background: #e9f6f1; }
"""


def write_report(record: RunRecord, run: Path, out: Path) -> Path:
    """Write `report.html` and `plots/` into `out`, and return the page's path."""
    make_folder(out / "plots")
    summary, title = record.summary, escape(f"Hamiltonian learning: {run.resolve().name}")
    status, reason = escape(summary["status"]), summary["reason"]
    body = [f"<h1>{title}</h1>", f'<p class="note {status}"><b>{status}</b>: {escape(reason)}</p>']
    notes = [text for text in summary["warnings"] if text != reason]
    body += [f'<p class="note">{escape(text)}</p>' for text in notes]

    def section(heading: str, name: str, figure: Figure | None, below: str = "") -> str:
        if figure is None:
            return ""
        source = _saved(figure, out / "plots" / f"{name}.png")
        return f'<h2>{heading}</h2><img alt="{heading}" src="{source}">{below}'

    found = survey(record)
    families = f'<p class="key">{_key(record, found)}</p>{tables.families(record, found)}'
    body += [
        tables.facts(record),
        section("Lattice", "lattice", maps.lattice(record, found), _lattice_key(found)),
        section("Terms on the lattice", "lattice_terms", maps.signed(found)),
        section("Coefficients", "coefficients", coefficients(found), families),
        section("Convergence", "convergence", plots.convergence(record)),
        section("Orders of the expansion", "orders", plots.orders(record)),
        section("Residuals", "residuals", plots.residuals(record)),
        section("Readout errors", "readout", plots.readout(record), tables.readout(record)),
        section("Error budget", "error_budget", plots.error_budget(record)),
        section("Patch layout", "patches", plots.patches(record)),
        section("Time per rank", "time_per_rank", plots.time_per_rank(record)),
        tables.worst_fitted(record),
        tables.coefficients(record),
    ]
    page = (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style>\n" + "\n".join(body) + "</html>\n"
    )
    with replacing(out / "report.html") as file:
        file.write(page.encode(errors="replace"))
    return out / "report.html"


def _saved(figure: Figure, path: Path) -> str:
    """Write the figure, and return it as an address that holds it."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130)
    with replacing(path) as file:
        file.write(image.getvalue())
    return f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"


def _lattice_key(found: Survey) -> str:
    """How to read the drawing of the lattice."""
    if not isinstance(found.families, LatticeFamilies):
        return ""
    chart = found.families.chart
    text = (
        "A disc, line or polygon shows the root sum of squares of the coefficients on its sites. "
    )
    if chart.lattice.coordinates is None:
        text += "The positions are computed from the graph. "
    if chart.page[1]:
        text += "The layers of a solid, or the pieces of a long strip, lie side by side. "
    if chart.page[1] or chart.lattice.name.endswith(":torus"):
        text += "A bond that wraps around or leaves its piece is a stub at either end. "
    text += "Red rings mark terms that stand out from their family, and residuals beyond chance. "
    text += "A residual of an operator that lies on no edge is shown on its sites."
    return f'<p class="key">{text}</p>'


def _key(record: RunRecord, found: Survey) -> str:
    """How to read the figure of the coefficients."""
    text = "A family is one shape of term, moved along the chain; a dot in its name skips a site. "
    if isinstance(found.families, LatticeFamilies):
        text = "A family is all terms with the same letters, in the order of their sites' numbers. "
        if found.families.chart.lattice.coordinates is not None:
            text = (
                "A family is one shape of term, moved across the lattice. An arrow or a vector "
                "leads from its first letter's site to each other one, and ⊙ to the next layer. "
            )
    if len(found.families) > MOST_PANELS:
        text += f"Up to {MOST_PANELS} families that matter most have a panel. "
    if found.families.sizes.max() > MOST_MARKERS:
        text += "A line is the local mean, and the band around it holds every term. "
    if found.errors is None:
        return text + "This run does not know its errors well enough to say which terms are zero."
    if record.summary["status"] != "converged":
        text += "The run has not converged, so the verdicts are provisional. "
    if record.summary.get("free_directions"):
        text += "The data leave some coefficients free, which the verdicts do not allow for. "
    return text + (
        "Blue families are present, and grey ones are zero within their errors σ, statistical and "
        f"numerical together. An orange term is more than {found.threshold:.1f}σ from the rest of "
        "its family, which is rare by chance even among all the terms here."
    )
