"""The panels of a quench: means against time, and the misfit by time, site and kind."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from hpc_mlehl.runs.views.bins import Bins
from hpc_mlehl.runs.views.drawing import COLOURS, envelope, error_bars, tidy, value_range
from hpc_mlehl.runs.views.families import shortened
from hpc_mlehl.runs.views.quenches.curves import COLUMNS, Curve, CurveGroup
from hpc_mlehl.runs.views.quenches.misfit import MisfitPlaces, RmsByPlace

MISFIT_HEIGHT = 2.7  # inches
_ROW_HEIGHT, _HEADING_HEIGHT = 1.85, 0.55
_LONGEST_LABEL, _LONGEST_TITLE, _LONGEST_KIND = 16, 66, 12  # characters
_MOST_BARS, _MOST_KINDS, _MOST_LEVEL_LETTERS = 64, 16, 28
_MEASURED, _FITTED, _UNUSED = COLOURS[0], COLOURS[1], "#999999"
_TIME_MARGIN = 0.04


def group_height(group: CurveGroup) -> float:
    return _rows(group) * _ROW_HEIGHT + _HEADING_HEIGHT


def _rows(group: CurveGroup) -> int:
    return -(-len(group.curves) // COLUMNS)


def draw_group(figure: FigureBase, group: CurveGroup) -> None:
    count, times = len(group.curves), _time_range(group)
    columns, marks = -(-count // _rows(group)), dict[str, Line2D]()
    for number, curve in enumerate(group.curves):
        axes = figure.add_subplot(_rows(group), columns, number + 1)
        _draw_curve(axes, curve)
        axes.set_xlim(times)
        if number >= count - columns:
            axes.set_xlabel("time", fontsize=9, labelpad=1)
        marks |= {str(own.get_label()): own for own in axes.lines}
    marks = {name: own for name, own in marks.items() if not name.startswith("_")}
    title = shortened(group.title, _LONGEST_TITLE)
    figure.suptitle(title, x=0.01, ha="left", fontsize=10, weight="bold", parse_math=False)
    figure.legend(
        marks.values(),
        marks,
        loc="upper right",
        ncols=4,
        frameon=False,
        fontsize=8,
        borderaxespad=0,
    )


def _time_range(group: CurveGroup) -> tuple[float, float]:
    """From 0 only if a curve begins there: sweeps may differ little in their durations."""
    first = min(0 if own.smooth else own.times[0] for own in group.curves)
    last = max(own.times[-1] for own in group.curves)
    margin = _TIME_MARGIN * (last - first or last or 1)
    return first - margin, last + margin


def _draw_curve(axes: Axes, curve: Curve) -> None:
    times, size = curve.times, float(np.clip(150 / len(curve.times), 2.5, 5))
    kinds = (~curve.unused, _MEASURED, "measured"), (curve.unused, _UNUSED, "unused")
    for which, colour, label in kinds:
        if which.any():
            means, errors = curve.measured[which], curve.stderr[which]
            error_bars(axes, times[which], means, errors, colour, size, label)
    fitted, known = curve.fitted, ~np.isnan(curve.fitted)
    if curve.smooth is not None:
        fitted = curve.smooth[1]
        axes.plot(*curve.smooth, color=_FITTED, lw=1.2, zorder=1, label="fitted")
    elif known.any():
        points = times[known], fitted[known]
        axes.plot(*points, "x--", color=_FITTED, lw=0.9, ms=size, zorder=1, label="fitted, joined")
    values = np.append(curve.measured, fitted)
    axes.set_ylim(value_range(values, np.append(curve.stderr, np.zeros(len(fitted)))))
    label = shortened(curve.label, _LONGEST_LABEL)
    axes.set_title(label, loc="left", fontsize=9, pad=3, parse_math=False)
    if known.any():
        worst = int(np.nanargmax(abs(curve.residuals)))
        form = "{:+.1e}" if np.isnan(curve.stderr[worst]) else "{:+.1f}σ"
        miss = form.format(curve.residuals[worst]).replace("-", "−")
        remark = f"worst {miss} at {times[worst]:.4g}"
        axes.set_title(remark, loc="right", fontsize=8, pad=3, color="#555555")
    tidy(axes)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))


def draw_misfit(figure: FigureBase, misfit: MisfitPlaces) -> None:
    times, sites, kinds = figure.subplots(1, 3, sharey=True)
    times.plot(misfit.by_time.places, misfit.by_time.rms, "o-", color=_MEASURED, ms=4, lw=1)
    _draw_sites(sites, misfit.by_site)
    _draw_kinds(kinds, misfit.by_kind)
    times.set_xlabel("time", fontsize=9)
    times.set_ylabel("rms residual / σ" if misfit.in_sigmas else "rms residual", fontsize=9)
    for axes in (times, sites, kinds):
        if misfit.in_sigmas:
            axes.axhline(1, color="#222222", linestyle=":", linewidth=1, label="noise alone")
        tidy(axes)
    times.set_ylim(bottom=0)
    if misfit.in_sigmas:
        times.legend(loc="lower right", frameon=False, fontsize=8)
    figure.suptitle("Residuals of the quenches", x=0.01, ha="left", fontsize=10, weight="bold")


def _draw_sites(axes: Axes, tally: RmsByPlace) -> None:
    sites = np.array(tally.places)
    if np.ptp(sites) < _MOST_BARS:
        axes.bar(sites, tally.rms, color=_MEASURED, alpha=0.7)
    else:
        envelope(axes, Bins.along(0, sites, sites[[0, -1]], tally.rms), _MEASURED)
        (worst,) = tally.worst(1)
        on_left, place = sites[worst] < sites[[0, -1]].mean(), (sites[worst], tally.rms[worst])
        side = "left" if on_left else "right"
        axes.annotate(f" {sites[worst]} ", place, ha=side, va="center", fontsize=8)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    axes.set_xlabel("site", fontsize=9)


def _draw_kinds(axes: Axes, tally: RmsByPlace) -> None:
    shown = sorted(tally.worst(_MOST_KINDS))
    names = [shortened(tally.places[k], _LONGEST_KIND) for k in shown]
    axes.bar(range(len(shown)), tally.rms[shown], color=_MEASURED, alpha=0.7)
    is_crowded = len(names) * max(map(len, names)) > _MOST_LEVEL_LETTERS
    axes.set_xticks(range(len(shown)), names, rotation=90 * is_crowded, parse_math=False)
    part = f", the worst {len(shown)} of {len(tally.places)}" * (len(shown) < len(tally.places))
    axes.set_xlabel(f"kind of operator{part}", fontsize=9)
