"""The figures of a run. Each function returns None if the run has nothing to show for it."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.methods.patches.evaluation.layout import lay_out, lay_out_ring
from hpc_mlehl.report.canvas import COLOURS, blank, envelope, number_sites
from hpc_mlehl.report.digest import Band, Ruler
from hpc_mlehl.report.residuals import HISTOGRAM_BINS, residual_label, shown_residuals
from hpc_mlehl.report.verdicts import is_noisy
from hpc_mlehl.segments.manifest import Manifest
from hpc_mlehl.storage.record import RunRecord

_MOST_POINTS = 1500  # beyond this a chain is shown as bands
_MOST_READOUT_MARKERS = 200
_BINS = 200
_FEWEST_IN_BIN = 20
_MOST_PATCHES = 10
_LOG_FLOOR = 1e-40  # stands in for zero on a logarithmic axis


def convergence(record: RunRecord | Manifest) -> Figure | None:
    history = record.history
    if not len(history.get("iteration", ())):
        return None
    figure, panels = blank(columns=2 if (history["relative_entropy"] > 0).any() else 1)
    errors = panels[0]
    curves = {"estimated_error": "estimated error", "delta_mu": "true Δμ"}
    for (name, label), colour in zip(curves.items(), COLOURS, strict=False):
        if (history[name] > 0).any():
            errors.semilogy(history["iteration"], history[name], ".-", label=label, color=colour)
    errors.axhline(record.summary["tol"], color="k", linestyle=":", label="tolerance")
    errors.set(xlabel="iteration", ylabel="relative error of the coefficients")
    errors.legend()
    for entropy in panels[1:]:
        positive = np.maximum(history["relative_entropy"], _LOG_FLOOR)
        entropy.semilogy(history["iteration"], positive, ".-", color=COLOURS[0])
        entropy.set(xlabel="iteration", ylabel="relative entropy M − M₀")
    for axes in panels:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def residuals(record: RunRecord) -> Figure | None:
    """Measured less fitted means, along the chain and as a histogram."""
    if record.residuals is None or not (known := np.isfinite(record.residuals)).any():
        return None
    data = record.data
    known = shown_residuals(known, data, len(record.terms))
    values = record.residuals[known]
    sites = data.operators.arrangement.sites(data.operators.start)[known]
    label = residual_label(is_noisy(data))
    figure, (along, spread) = blank(columns=2)
    if len(values) > _MOST_POINTS:
        order = np.argsort(sites, kind="stable")
        _bands(along, sites[order], values[order], COLOURS[0])
    else:
        along.plot(sites, values, "o", markersize=2.5, color=COLOURS[0])
    along.set(xlabel="first site", ylabel=label)
    spread.hist(values, bins=HISTOGRAM_BINS, color=COLOURS[0], log=len(values) > _MOST_POINTS)
    spread.set(xlabel=label, ylabel="operators")
    return figure


def readout(record: RunRecord) -> Figure | None:
    """The rates of misread bits, by site."""
    if (rates := record.data.readout) is None:
        return None
    figure, (axes,) = blank()
    places = np.arange(len(rates.sites))
    curves = {"0 read as 1": rates.flip_0_to_1, "1 read as 0": rates.flip_1_to_0}
    for (label, flips), stderr, colour in zip(curves.items(), rates.stderr, COLOURS, strict=False):
        if len(places) > _MOST_READOUT_MARKERS:
            envelope(axes, Band.of(places, 100 * flips), colour, label)
        else:
            axes.errorbar(places, 100 * flips, 100 * stderr, fmt="o", ms=4, c=colour, label=label)
    number_sites(axes, Ruler.of(rates.sites), ticks=12)
    axes.set(xlabel="site", ylabel="rate in %", ylim=(0, None))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    return figure


def patches(record: RunRecord) -> Figure | None:
    """The first patches, and the core that each owns."""
    summary, operators = record.summary, record.data.operators
    if summary["patches"] < 2 or summary["engine"] == "clusters":
        return None
    cut = lay_out_ring if operators.arrangement.ring else lay_out
    layout = cut(summary["sites"], summary["patch_size"], summary["cutoff"], summary["widest_term"])
    shown = np.arange(min(len(layout), _MOST_PATCHES))
    figure, (axes,) = blank()
    axes.barh(shown, layout.size, left=layout.starts[shown], color="#bcd9ec", label="evaluated")
    owned = np.diff(layout.seams)[shown]
    axes.barh(shown, owned, left=layout.seams[shown], color=COLOURS[0], label="owned")
    drawn = np.arange(min(layout.starts[shown].max() + layout.size, summary["sites"]))
    ruler = Ruler.of(operators.arrangement.sites(operators.extent[0] + drawn))
    number_sites(axes, ruler, ticks=12)
    part = f"the first {len(shown)} of " if len(shown) < len(layout) else ""
    axes.set(xlabel="site", ylabel="patch", yticks=shown, title=f"{part}{len(layout)} patches")
    axes.invert_yaxis()
    axes.legend(loc="upper right")
    return figure


def orders(record: RunRecord | Manifest) -> Figure | None:
    """How much each order of the cluster expansion adds to the coefficients."""
    summary = record.summary
    sizes = np.array((summary.get("clusters") or {}).get("order_sizes", []), dtype=float)
    if not len(shown := np.flatnonzero(sizes > 0)):
        return None
    figure, (axes,) = blank()
    bars = axes.bar(shown, sizes[shown], width=0.6, color=COLOURS[0], log=True)
    axes.bar_label(bars, fmt="%.1e", padding=2, fontsize=9)
    axes.axhline(summary["tol"], color="k", linestyle=":", label="tolerance")
    if statistical := summary.get("statistical_error"):
        axes.axhline(statistical, color=COLOURS[1], linestyle="--", label="shot noise")
    axes.set(xlabel="order", ylabel="relative size of its contribution", ymargin=0.15)
    axes.set_xticks(range(len(sizes)))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    return figure


def error_budget(record: RunRecord | Manifest) -> Figure | None:
    summary = record.summary
    budget = {name: value for name, value in (summary["error_budget"] or {}).items() if value > 0}
    if not budget:
        return None
    figure, (axes,) = blank()
    bars = axes.barh(list(budget), list(budget.values()), color=COLOURS[0], log=True)
    axes.bar_label(bars, fmt="%.1e", padding=3)
    if statistical := summary.get("statistical_error"):
        bars = axes.barh(["shot noise"], [statistical], color=COLOURS[1])
        axes.bar_label(bars, fmt="%.1e", padding=3)
    axes.axvline(summary["tol"], color="k", linestyle=":", label="tolerance")
    axes.set(xlabel="relative error of the coefficients", xmargin=0.15)
    axes.invert_yaxis()
    axes.legend()
    return figure


def time_per_rank(record: RunRecord | Manifest, colours: Sequence[str] = COLOURS) -> Figure:
    summary = record.summary
    parts = {name: np.array(seconds) for name, seconds in summary["rank_seconds"].items()}
    for name, seconds in summary["master_seconds"].items():
        if name not in parts and name != "waiting":
            parts[name] = seconds * np.eye(1, summary["ranks"])[0]
    figure, (axes,) = blank()
    edges, below = np.arange(summary["ranks"] + 1) - 0.5, np.zeros(summary["ranks"])
    for (name, seconds), colour in zip(parts.items(), colours, strict=False):
        axes.stairs(below + seconds, edges, baseline=below, fill=True, label=name, color=colour)
        below = below + seconds
    axes.set(xlabel="rank", ylabel="seconds, in the last job")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _bands(axes: Axes, sites: Ints, values: Floats, colour: str) -> None:
    # Cut between sites only, since a wide ansatz has hundreds of operators on each.
    cuts = np.unique(np.searchsorted(sites, sites[:: max(len(sites) // _BINS, _FEWEST_IN_BIN)]))
    groups = np.split(np.arange(len(sites)), cuts[1:])
    middles = [sites[group].mean() for group in groups]
    percentiles = [np.percentile(values[group], [0, 16, 50, 84, 100]) for group in groups]
    low, lower, median, upper, high = np.transpose(percentiles)
    axes.fill_between(middles, low, high, color=colour, alpha=0.15, linewidth=0, label="range")
    axes.fill_between(middles, lower, upper, color=colour, alpha=0.4, linewidth=0, label="68%")
    axes.plot(middles, median, color=colour, linewidth=1, label="median")
    axes.margins(y=0.2)
    axes.legend(ncols=3, loc="upper center", frameon=False)
