"""The figures of a run. Each function returns None if the run has nothing to show for it."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.patches.layout import lay_out, lay_out_ring
from hpc_mlehl.storage.record import RunRecord

_MOST_POINTS = 1500  # beyond this a chain is shown as bands, with a close-up
_CLOSE_UP_TERMS = 150
_BINS = 200
_MOST_PATCHES = 10
_COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#666666"]


def convergence(record: RunRecord) -> Figure | None:
    history = record.history
    if len(history.get("iteration", ())) < 2:
        return None
    figure, (errors, entropy) = _figure(columns=2)
    curves = {"estimated_error": "estimated error", "delta_mu": "true Δμ"}
    for (name, label), colour in zip(curves.items(), _COLOURS, strict=False):
        if (history[name] > 0).any():
            errors.semilogy(history["iteration"], history[name], ".-", label=label, color=colour)
    errors.axhline(record.summary["tol"], color="k", linestyle=":", label="tolerance")
    errors.set(xlabel="iteration", ylabel="relative error of the coefficients")
    errors.legend()
    entropy.semilogy(
        history["iteration"],
        np.maximum(history["relative_entropy"], 1e-40),
        ".-",
        color=_COLOURS[0],
    )
    entropy.set(xlabel="iteration", ylabel="relative entropy M − M₀")
    for axes in (errors, entropy):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def coefficients(record: RunRecord) -> Figure:
    operators, values, stderr = record.terms.operators, record.coefficients, record.stderr
    sites, widths = operators.arrangement.sites(operators.start), operators.stop - operators.start
    groups = [(widths == 1, "one-site terms"), (widths > 1, "terms on several sites")]
    groups = [(np.flatnonzero(members), title) for members, title in groups if members.any()]
    long = len(values) > _MOST_POINTS
    figure, panels = _figure(rows=len(groups), columns=1 + long)
    for line, ((rows, title), colour) in enumerate(zip(groups, _COLOURS, strict=False)):
        axes = panels[line * (1 + long) :][: 1 + long]
        rows = rows[np.argsort(sites[rows], kind="stable")]
        if long:
            _bands(axes[0], sites[rows], values[rows], colour)
            axes[0].set(title=title, xlabel="first site", ylabel="coefficient")
            rows, title = rows[:_CLOSE_UP_TERMS], "the first of them"
        bars = None if stderr is None else stderr[rows]
        style: dict[str, Any] = {"fmt": "o", "markersize": 2.5, "elinewidth": 0.8, "color": colour}
        axes[-1].errorbar(_fanned(sites[rows]), values[rows], bars, **style)
        axes[-1].set(title=title, xlabel="first site", ylabel="coefficient")
        axes[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def residuals(record: RunRecord) -> Figure | None:
    if record.residuals is None or not (known := np.isfinite(record.residuals)).any():
        return None
    data = record.data
    held_out = np.zeros_like(known) if data.held_out is None else known & data.held_out
    if held_out.any() and len(record.terms) + held_out.sum() == len(data):
        known = held_out  # the others are matched, and would only pile up at zero
    values = record.residuals[known]
    sites = data.operators.arrangement.sites(data.operators.start)[known]
    standardised = data.shots is not None or (data.stderr is not None and data.stderr.any())
    label = "(measured − model) / σ" if standardised else "measured − model"
    figure, (along, spread) = _figure(columns=2)
    if len(values) > _MOST_POINTS:
        order = np.argsort(sites, kind="stable")
        _bands(along, sites[order], values[order], _COLOURS[0])
    else:
        along.plot(sites, values, "o", markersize=2.5, color=_COLOURS[0])
    along.set(xlabel="first site", ylabel=label)
    spread.hist(values, bins=41, color=_COLOURS[0], log=len(values) > _MOST_POINTS)
    spread.set(xlabel=label, ylabel="operators")
    return figure


def patches(record: RunRecord) -> Figure | None:
    summary, operators = record.summary, record.data.operators
    if summary["patches"] < 2:
        return None
    cut = lay_out_ring if operators.arrangement.ring else lay_out
    layout = cut(summary["sites"], summary["patch_size"], summary["cutoff"], summary["widest_term"])
    shown, first = np.arange(min(len(layout), _MOST_PATCHES)), operators.extent[0]
    figure, (axes,) = _figure()
    axes.barh(
        shown, layout.size, left=first + layout.starts[shown], color="#bcd9ec", label="evaluated"
    )
    owned = np.diff(layout.seams)[shown]
    axes.barh(shown, owned, left=first + layout.seams[shown], color=_COLOURS[0], label="owned")
    part = f"the first {len(shown)} of " if len(shown) < len(layout) else ""
    axes.set(xlabel="site", ylabel="patch", yticks=shown, title=f"{part}{len(layout)} patches")
    axes.invert_yaxis()
    axes.legend(loc="upper right")
    return figure


def error_budget(record: RunRecord) -> Figure | None:
    summary = record.summary
    budget = {name: value for name, value in (summary["error_budget"] or {}).items() if value > 0}
    if not budget:
        return None
    figure, (axes,) = _figure()
    bars = axes.barh(list(budget), list(budget.values()), color=_COLOURS[0], log=True)
    axes.bar_label(bars, fmt="%.1e", padding=3)
    if statistical := summary.get("statistical_error"):
        bars = axes.barh(["shot noise"], [statistical], color=_COLOURS[1])
        axes.bar_label(bars, fmt="%.1e", padding=3)
    axes.axvline(summary["tol"], color="k", linestyle=":", label="tolerance")
    axes.set(xlabel="relative error of the coefficients", xmargin=0.15)
    axes.invert_yaxis()
    axes.legend()
    return figure


def time_per_rank(record: RunRecord) -> Figure:
    summary = record.summary
    parts = {name: np.array(seconds) for name, seconds in summary["rank_seconds"].items()}
    for name, seconds in summary["master_seconds"].items():
        if name not in parts and name != "waiting":
            parts[name] = seconds * np.eye(1, summary["ranks"])[0]
    figure, (axes,) = _figure()
    edges, below = np.arange(summary["ranks"] + 1) - 0.5, np.zeros(summary["ranks"])
    for (name, seconds), colour in zip(parts.items(), _COLOURS, strict=False):
        axes.stairs(below + seconds, edges, baseline=below, fill=True, label=name, color=colour)
        below = below + seconds
    axes.set(xlabel="rank", ylabel="seconds, in the last job")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _figure(rows: int = 1, columns: int = 1) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9.5, 0.4 + 2.8 * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _fanned(sites: Ints) -> Floats:
    """Sorted sites, with the terms of each side by side."""
    _, first, counts = np.unique(sites, return_index=True, return_counts=True)
    rank = np.arange(len(sites)) - np.repeat(first, counts)
    return np.asarray(sites + 0.7 * ((rank + 0.5) / np.repeat(counts, counts) - 0.5))


def _bands(axes: Axes, sites: Ints, values: Floats, colour: str) -> None:
    groups = np.array_split(np.arange(len(sites)), min(_BINS, max(len(sites) // 20, 1)))
    middles = [sites[group].mean() for group in groups]
    low, lower, median, upper, high = np.array(
        [np.percentile(values[group], [0, 16, 50, 84, 100]) for group in groups]
    ).T
    axes.fill_between(middles, low, high, color=colour, alpha=0.15, linewidth=0, label="range")
    axes.fill_between(middles, lower, upper, color=colour, alpha=0.4, linewidth=0, label="68%")
    axes.plot(middles, median, color=colour, linewidth=1, label="median")
    axes.margins(y=0.2)
    axes.legend(ncols=3, loc="upper center", frameon=False)
