"""One self-contained HTML page about a run."""

from pathlib import Path

from hpc_mlehl.parallel.team import Team
from hpc_mlehl.report import keys, maps, plots, tables
from hpc_mlehl.report.coefficients import coefficients
from hpc_mlehl.report.lattice_families import LatticeFamilies
from hpc_mlehl.report.segments.page import write_segmented_report
from hpc_mlehl.report.sheet import Sheet, key
from hpc_mlehl.report.verdicts import Survey, survey
from hpc_mlehl.segments.run import SegmentedRun
from hpc_mlehl.storage.record import RunRecord


def write_any_report(team: Team, found: RunRecord | SegmentedRun, run: Path, out: Path) -> Path:
    """`write_report`, or its like for a run in segments, in which all ranks help."""
    if isinstance(found, RunRecord):
        return write_report(found, run, out)
    return write_segmented_report(team, found, out)


def write_report(record: RunRecord, run: Path, out: Path) -> Path:
    """Write `report.html` and `plots/` into `out`, and return the page's path."""
    sheet, summary, found = Sheet(run, out), record.summary, survey(record)
    section, terms = sheet.section, record.terms
    families = key(_family_key(found) + keys.verdicts(found, summary)) + tables.families(found)
    sections = [
        tables.facts(summary, len(terms), len(record.data)),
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
        tables.worst_fitted(summary),
        tables.coefficients(terms.labels, record.coefficients, record.stderr, len(terms)),
    ]
    return sheet.write(summary, sections)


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
    return key(text)


def _family_key(found: Survey) -> str:
    if not isinstance(found.families, LatticeFamilies):
        return keys.ALONG_CHAIN
    return keys.BY_LETTERS if found.families.chart.lattice.coordinates is None else keys.IN_SPACE
