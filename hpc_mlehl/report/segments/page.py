"""The page of a run in segments. Its size does not grow with the system."""

from collections import Counter
from pathlib import Path

import numpy as np

from hpc_mlehl.parallel.team import Team
from hpc_mlehl.report import keys, plots, tables
from hpc_mlehl.report.canvas import COLOURS
from hpc_mlehl.report.coefficients import coefficients
from hpc_mlehl.report.digest import Digest
from hpc_mlehl.report.segments import figures
from hpc_mlehl.report.segments.census import MOST_FAMILIES
from hpc_mlehl.report.segments.passes import Fitted, gathered
from hpc_mlehl.report.segments.piece import Grouping
from hpc_mlehl.report.segments.raster import MOST_MAPS, rastered
from hpc_mlehl.report.segments.reader import Reader
from hpc_mlehl.report.segments.register import IN_PROGRESS, NOT_BEGUN, Entry, Register
from hpc_mlehl.report.sheet import Sheet, key, note
from hpc_mlehl.segments.manifest import Manifest
from hpc_mlehl.segments.run import SegmentedRun

_MOST_SEGMENTS, _MOST_OUTLIERS = 10, 40  # rows of their tables
_TIME_COLOURS = [*COLOURS, "#f0e442", "#000000", "#bbbbbb"]  # segments' jobs have more parts
_ON_THE_LINE = "Terms lie in the order of the line that was cut into stripes. "
_FAMILY_KEYS = {
    Grouping.CHAIN: keys.ALONG_CHAIN,
    Grouping.STEPS: "A family is one shape of term, moved along the sites in the order of their "
    "numbers; (i, i+8) joins sites that are 8 apart in that order. ",
    Grouping.SPACE: keys.IN_SPACE
    + "Bonds that wrap around form families of their own. "
    + _ON_THE_LINE,
    Grouping.LETTERS: keys.BY_LETTERS + _ON_THE_LINE,
}
_MAP_KEY = (
    f"Up to {MOST_MAPS} families that matter most have a map. A cell shows, of the terms whose "
    "lowest site it holds, the one farthest from the family's median; grey cells hold none. Rings "
    "mark terms that stand out. The layers of a solid lie on top of each other."
)
_SEGMENTS_KEY = (
    "Each segment is fitted with a margin on either side, and answers for the terms in its core. A "
    "seam's error follows from how two neighbours differ where they overlap. Both errors are "
    "relative to one segment's coefficients; the tolerance holds for the whole system. In the plot "
    "of the convergence, a segment that has ended stays at its last iteration."
)


def write_segmented_report(team: Team, run: SegmentedRun, out: Path) -> Path:
    """Write `report.html` and `plots/` into `out`, and return the page's path."""
    manifest, summary, reader = (
        run.manifest,
        run.manifest.summary,
        Reader.of(run.path, run.manifest),
    )
    register, fitted = gathered(team, reader)
    entries, grouping = register.entries, reader.outline.grouping
    raster = fitted and grouping is Grouping.SPACE and rastered(team, reader, register, fitted)
    sheet, terms = Sheet(run.path, out), manifest.about["terms"]
    section, measured = sheet.section, sum(entry.measured for entry in entries)
    sections = [
        *map(note, _cautions(manifest, register, grouping)),
        tables.facts(summary, terms, measured, _layout(manifest)),
    ]
    residuals = None
    if fitted is not None:
        digest, residuals = fitted.digest, figures.residuals(fitted, entries[0].noisy)
        if raster:
            maps = figures.lattice(raster, digest)
            sections.append(section("Terms on the lattice", "lattice_terms", maps, key(_MAP_KEY)))
        below = key(_FAMILY_KEYS[grouping] + keys.verdicts(digest, summary)) + tables.families(
            digest
        )
        if digest.left_out:
            below += note(
                f"Only {MOST_FAMILIES:,} families are followed. {digest.left_out:,} terms of other "
                "shapes are neither drawn nor judged."
            )
        sections += [
            section("Coefficients", "coefficients", coefficients(digest), below),
            _outliers(digest),
        ]
    by_segment = figures.segments(register, summary["tol"])
    of_one = key("These are the orders of one segment.")
    sections += [
        section("Convergence", "convergence", plots.convergence(manifest)),
        section("Orders of the expansion", "orders", plots.orders(manifest), of_one),
        section("Residuals", "residuals", residuals),
        section("Error budget", "error_budget", plots.error_budget(manifest)),
        section("Segments", "segments", by_segment, key(_SEGMENTS_KEY) + _worst_segments(entries)),
        section("Time per rank", "time_per_rank", plots.time_per_rank(manifest, _TIME_COLOURS)),
        tables.worst_fitted(summary),
        _largest(fitted, terms) if fitted else "",
    ]
    return sheet.write(summary, sections)


def _layout(manifest: Manifest) -> str:
    about = manifest.summary["segments"]
    text = (
        f"{about['count']:,} of up to {about['size']:,} sites, with a margin of {about['margin']}; "
        f"{about['done']:,} done in round {about['rounds']}"
    )
    seams = about["seam_error"]
    return text if seams is None else f"{text}; relative error from the seams {seams:.1e}"


def _cautions(manifest: Manifest, register: Register, grouping: Grouping) -> list[str]:
    """What the page leaves out."""
    statuses, found = Counter(entry.status for entry in register.entries), []
    total = len(register.entries)
    if waiting := statuses[NOT_BEGUN]:
        found.append(f"Segments not begun: {waiting:,} of {total:,}. Their terms are not shown.")
    if working := statuses[IN_PROGRESS]:
        found.append(
            f"Segments in progress: {working:,} of {total:,}. Their terms are shown once they have "
            "an estimate of their error, and may yet change."
        )
    if grouping is not Grouping.CHAIN:
        found.append(
            "This lattice was fitted in stripes, so its single sites and bonds are not drawn, nor "
            "are maps of the errors and residuals."
            + " Maps of the terms need a named --lattice."
            * (grouping is not Grouping.SPACE)
        )
    if manifest.summary.get("readout"):
        found.append(
            "A run in segments does not keep the readout errors by site, so none are drawn."
        )
    return found


def _outliers(digest: Digest) -> str:
    """Every family's farthest comes before any family's second."""
    found = [
        (rank, family, term)
        for family in digest.ranked().tolist()
        for rank, term in enumerate(digest.outliers(family))
    ]
    if not (listed := sorted(found, key=lambda row: row[0])[:_MOST_OUTLIERS]):
        return ""
    rows = [
        (term.label, f"{term.value:+.4g}", digest.families.name(k), f"{digest.level[k]:+.4g}")
        for _, k, term in sorted(listed, key=lambda row: row[2].place)
    ]
    total = digest.outlier_counts.sum()
    rest = f"<p>These are {len(rows)} of {total:,}.</p>" if total > len(rows) else ""
    header = ["operator", "coefficient", "family", "its median"]
    return f"<h2>Terms that stand out</h2>{tables.table(header, rows)}{rest}"


def _worst_segments(entries: list[Entry]) -> str:
    def figure(error: float) -> str:
        return "–" if np.isnan(error) else f"{error:.1e}"

    begun = [entry for entry in entries if entry.status != NOT_BEGUN]
    begun.sort(key=lambda entry: (entry.status == "converged", -np.nan_to_num(entry.error)))
    rows = [
        (
            e.number,
            f"{e.sites[0]} to {e.sites[-1]}",
            e.status,
            e.iterations,
            figure(e.error),
            figure(e.seam_error),
        )
        for e in begun[:_MOST_SEGMENTS]
    ]
    header = ["segment", "sites", "status", "iterations", "error", "seam after it"]
    rest = f"<p>These are the worst {len(rows)} of {len(begun):,}.</p>" * (len(begun) > len(rows))
    return tables.table(header, rows) + rest if rows else ""


def _largest(fitted: Fitted, total: int) -> str:
    terms = fitted.largest
    errors = [term.stderr for term in terms]
    values, stderr = (
        np.array([term.value for term in terms]),
        None if None in errors else np.array(errors),
    )
    return tables.coefficients([term.label for term in terms], values, stderr, total)
