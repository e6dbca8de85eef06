"""One self-contained HTML page about a run."""

import base64
import io
from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from hpc_mlehl.report import plots
from hpc_mlehl.storage.atomic import make_folder, replacing
from hpc_mlehl.storage.record import RunRecord

_MOST_ROWS = 150
_SECTIONS = {
    plots.convergence: "Convergence",
    plots.coefficients: "Coefficients",
    plots.residuals: "Residuals",
    plots.error_budget: "Error budget",
    plots.patches: "Patch layout",
    plots.time_per_rank: "Time per rank",
}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 60rem; margin: 2rem auto;
       padding: 0 1rem; }
h1 { font-size: 1.6rem; overflow-wrap: anywhere; } h2 { font-size: 1.2rem; margin-top: 2rem; }
img { max-width: 100%; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
td, th { padding: .15rem 1.5rem .15rem 0; text-align: left; border-bottom: 1px solid #eee; }
.note { padding: .5rem .9rem; border-left: 4px solid #e69f00; background: #fdf6e7; }
.converged { border-color: #009e73; background: #e9f6f1; }
"""


def write_report(record: RunRecord, run: Path, out: Path) -> Path:
    make_folder(out / "plots")
    summary, title = record.summary, escape(f"Hamiltonian learning: {run.resolve().name}")
    status, reason = escape(summary["status"]), summary["reason"]
    body = [f"<h1>{title}</h1>", f'<p class="note {status}"><b>{status}</b>: {escape(reason)}</p>']
    body += [
        f'<p class="note">{escape(text)}</p>' for text in summary["warnings"] if text != reason
    ]
    body.append(_table([], _facts(record)))
    for draw, heading in _SECTIONS.items():
        if (figure := draw(record)) is None:
            continue
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=130)
        with replacing(out / "plots" / f"{draw.__name__}.png") as file:
            file.write(image.getvalue())
        source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
        body.append(f'<h2>{heading}</h2><img alt="{heading}" src="{source}">')
    if test := summary.get("goodness_of_fit"):
        rows = [(worst["operator"], f"{worst['sigmas']:+.1f}") for worst in test["worst_fitted"]]
        body += ["<h2>Worst-fitted operators</h2>", _table(["operator", "residual / σ"], rows)]
    body.append(_coefficient_table(record))
    page = (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style>\n" + "\n".join(body) + "</html>\n"
    )
    with replacing(out / "report.html") as file:
        file.write(page.encode(errors="replace"))
    return out / "report.html"


def _facts(record: RunRecord) -> list[tuple[str, str]]:
    summary = record.summary

    def figure(name: str, form: str = ".2e") -> str:
        return "" if summary.get(name) is None else format(summary[name], form)

    beta, test = figure("beta", ".6g"), summary.get("goodness_of_fit")
    facts = {
        "System": f"{summary['sites']:,} sites, {len(record.terms):,} terms, "
        f"{len(record.data):,} measured operators",
        "Fit": f"{summary['state']} state, method {summary['method']}, engine {summary['engine']}",
        "β": f"{beta} ± {figure('beta_stderr', '.2g')}" if "beta_stderr" in summary else beta,
        "Scale": summary.get("normalisation", ""),
        "Numerical error, relative": figure("estimated_error"),
        "Statistical error, relative": figure("statistical_error"),
        "True Δμ": figure("delta_mu"),
        "Goodness of fit": test
        and f"p = {test['p_value']:.2g}, with a deviance of {test['deviance']:.1f} on "
        f"{test['degrees_of_freedom']:.0f} degrees of freedom",
        "Cost": f"{summary['iterations']} iterations, {summary['seconds']:.1f} s, "
        f"ranks: {summary['ranks']}",
    }
    return [(name, text) for name, text in facts.items() if text]


def _coefficient_table(record: RunRecord) -> str:
    values, stderr, labels = record.coefficients, record.stderr, record.terms.labels
    heading, rows = "All coefficients", np.arange(len(values))
    if len(values) > _MOST_ROWS:
        rows = np.argsort(-abs(values), kind="stable")[:20]
        heading = f"The {len(rows)} largest coefficients"
    cells = [
        (labels[k], f"{values[k]:+.6g}" + ("" if stderr is None else f" ± {stderr[k]:.2g}"))
        for k in rows.tolist()
    ]
    return f"<h2>{heading}</h2>" + _table(["operator", "coefficient"], cells)


def _table(header: list[str], rows: Iterable[Iterable[Any]]) -> str:
    def line(cells: Iterable[Any], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    return "<table>" + line(header, "th") + "".join(line(row, "td") for row in rows) + "</table>"
