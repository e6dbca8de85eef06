"""The files of a scaling study: its table, and plots of speed-up, efficiency and time."""

from collections import defaultdict
from pathlib import Path
from statistics import median

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from hpc_mlehl.report.canvas import blank, save
from hpc_mlehl.runs.scaling import PARTS, Row
from hpc_mlehl.runs.views.drawing import COLOURS
from hpc_mlehl.storage.atomic import make_folder
from hpc_mlehl.storage.tables import write_table

_FORMULA_SIGNS = tuple("=+-@\t\r\n ")  # a spreadsheet may compute a cell that begins so
_MOST_LABELS = 16


def write_study(rows: list[Row], out: Path) -> list[Path]:
    """Returns the paths of the table and of the plots."""
    make_folder(out)
    write_table(out / "scaling.csv", {name: [_cell(row[name]) for row in rows] for name in rows[0]})
    kinds = [kind for kind in ("strong", "weak") if _series(rows, kind)]
    figure, panels = blank(len(kinds) + 1 + ("strong" in kinds))
    figure.set_figwidth(max(3.8 * len(panels), 6))
    if "strong" in kinds:
        _speedup(panels.pop(0), rows)
    for kind in kinds:
        _efficiency(panels.pop(0), rows, kind)
    _shares(panels[0], rows)
    save(figure, out / "scaling.png")
    return [out / "scaling.csv", out / "scaling.png"]


def _cell(value: object) -> str:
    if isinstance(value, str):
        text = value.encode(errors="backslashreplace").decode()
        return f"./{text}" if text.startswith(_FORMULA_SIGNS) else text
    return "" if value is None else f"{value:.3f}" if isinstance(value, float) else str(value)


def _series(rows: list[Row], kind: str) -> list[list[Row]]:
    numbers = sorted({row[f"{kind}_series"] for row in rows} - {None})
    return [[row for row in rows if row[f"{kind}_series"] == number] for number in numbers]


def _curve(axes: Axes, series: list[Row], column: str, label: str, number: int) -> None:
    """Every run as a point, and a line through the medians."""
    by_ranks, colour = defaultdict(list), COLOURS[number % len(COLOURS)]
    for row in sorted(series, key=lambda row: row["ranks"]):
        by_ranks[row["ranks"]].append(row[column])
        axes.plot(row["ranks"], row[column], "o", color=colour, markersize=4)
    axes.plot(list(by_ranks), list(map(median, by_ranks.values())), color=colour, label=label)


def _along_ranks(axes: Axes, rows: list[Row]) -> None:
    ranks = sorted({row["ranks"] for row in rows})
    axes.set(xscale="log", xlabel="ranks")
    axes.set_xticks(ranks, list(map(str, ranks)), rotation=90 * (len(ranks) > 7))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.legend(frameon=False, fontsize="small")


def _speedup(axes: Axes, rows: list[Row]) -> None:
    for number, series in enumerate(found := _series(rows, "strong")):
        _curve(axes, series, "speedup", f"{series[0]['sites']} sites", number)
        ranks = np.unique([row["ranks"] for row in series])
        axes.plot(ranks, ranks / ranks[0], "k:", label="" if number else "ideal")
    axes.set_yscale("log", base=2)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(ylabel="speed-up", title="Strong scaling")
    _along_ranks(axes, [row for series in found for row in series])


def _efficiency(axes: Axes, rows: list[Row], kind: str) -> None:
    for number, series in enumerate(found := _series(rows, kind)):
        sites, ranks = series[0]["sites"], series[0]["ranks"]
        label = f"{sites} sites" if kind == "strong" else f"{sites / ranks:.0f} sites a rank"
        _curve(axes, series, f"{kind}_efficiency", label, number)
    axes.axhline(1, color="k", linestyle=":")
    axes.set(ylabel="efficiency", title=f"{kind.capitalize()} scaling")
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    _along_ranks(axes, [row for series in found for row in series])


def _shares(axes: Axes, rows: list[Row]) -> None:
    seconds = np.array([[row[part] for part in PARTS] for row in rows])
    shares = seconds / np.maximum(seconds.sum(axis=1, keepdims=True), 1e-300)
    places, lefts = np.arange(len(rows)), shares.cumsum(axis=1) - shares
    for part, share, left, colour in zip(PARTS, shares.T, lefts.T, COLOURS, strict=True):
        axes.barh(places, share, left=left, color=colour, label=part)
    labels = [f"{row['sites']} on {row['ranks']}: {row['seconds']:.1f} s" for row in rows]
    step = -(-len(rows) // _MOST_LABELS)
    axes.set_yticks(places[::step], labels[::step], fontsize="small")
    axes.set(xlim=(0, 1), xlabel="share of the master's time", ylabel="sites on ranks")
    axes.set_title("Where the time went")
    axes.invert_yaxis()
    axes.legend(frameon=False, fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1))
