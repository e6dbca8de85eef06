"""A data set's measured means beside the fitted ones, and the residuals."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import FigureBase

from hpc_mlehl.arrays import Floats
from hpc_mlehl.runs.estimate import DataSetResult
from hpc_mlehl.runs.views.drawing import COLOURS, error_bars, tidy
from hpc_mlehl.runs.views.families import shortened

MEANS_HEIGHT = 3.3  # inches
_MOST_NAMED = 64  # operators along an axis
_MOST_POINTS = 1500  # any more are drawn as a density
_LONGEST_LABEL, _LONGEST_TITLE = 14, 70  # characters
_BAND = 2.0  # standard deviations
_DENSITY = LinearSegmentedColormap.from_list("density", ["#8fc3e4", "#00314d"])


def draw_means(figure: FigureBase, data: DataSetResult) -> None:
    """Operator by operator if they are few, and else against the fitted mean."""
    assert data.fitted is not None
    residuals = data.measured - data.fitted if data.residuals is None else data.residuals
    if len(data.operators) <= _MOST_NAMED:
        means, misses = _by_operator(figure, data, data.fitted, residuals)
    else:
        means, misses = _by_fitted_mean(figure, data, data.fitted, residuals)
    in_sigmas = data.measured_stderr is not None and data.residuals is not None
    if in_sigmas:
        misses.axhspan(-_BAND, _BAND, color="#ededed", zorder=0, linewidth=0)
    misses.axhline(0, color="#999999", linewidth=0.6, zorder=0.5)
    misses.set_ylabel("residual / σ" if in_sigmas else "residual", fontsize=9)
    title = shortened(data.name, _LONGEST_TITLE)
    if data.p_value is not None:
        title += f", p = {data.p_value:.2g}"
    figure.suptitle(title, x=0.01, ha="left", fontsize=10, weight="bold", parse_math=False)
    tidy(means)
    tidy(misses)


def _by_operator(
    figure: FigureBase, data: DataSetResult, fitted: Floats, residuals: Floats
) -> tuple[Axes, Axes]:
    means, misses = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    places = np.arange(len(fitted))
    error_bars(means, places, data.measured, data.measured_stderr, COLOURS[0], 4.5, "measured")
    means.hlines(fitted, places - 0.42, places + 0.42, COLOURS[1], lw=1.2, zorder=1, label="fitted")
    means.set_ylabel("mean", fontsize=9)
    means.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)
    misses.plot(places, residuals, "o", markersize=3, color=COLOURS[0])
    labels = [shortened(label, _LONGEST_LABEL) for label in data.operators]
    misses.set_xticks(places, labels, rotation=90, parse_math=False)
    misses.set(xlim=(-0.7, len(places) - 0.3), ymargin=0.15)
    return means, misses


def _by_fitted_mean(
    figure: FigureBase, data: DataSetResult, fitted: Floats, residuals: Floats
) -> tuple[Axes, Axes]:
    means, misses = figure.subplots(1, 2)
    if len(fitted) <= _MOST_POINTS:
        error_bars(means, fitted, data.measured, data.measured_stderr, COLOURS[0], 3)
        misses.plot(fitted, residuals, "o", markersize=3, color=COLOURS[0], alpha=0.7, mew=0)
    else:
        for axes, values in ((means, data.measured), (misses, residuals)):
            axes.hexbin(fitted, values, gridsize=60, bins="log", mincnt=1, cmap=_DENSITY, lw=0.2)
    ends = [fitted.min(), fitted.max()]
    means.plot(ends, ends, color=COLOURS[1], linewidth=0.8, label="measured = fitted")
    means.legend(loc="upper left", frameon=False, fontsize=8)
    means.set_ylabel("measured mean", fontsize=9)
    worst = int(abs(residuals).argmax())
    on_left = fitted[worst] < np.mean(ends)
    misses.annotate(
        shortened(data.operators[worst], 2 * _LONGEST_LABEL),
        (fitted[worst], residuals[worst]),
        xytext=(5 if on_left else -5, 0),
        textcoords="offset points",
        ha="left" if on_left else "right",
        va="center",
        fontsize=8,
        parse_math=False,
    )
    for axes in (means, misses):
        axes.set_xlabel("fitted mean", fontsize=9)
    return means, misses
