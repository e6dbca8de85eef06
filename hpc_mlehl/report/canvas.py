"""What the figures share: their size, colours and axis of sites."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from hpc_mlehl.arrays import Floats, Ints

WIDTH = 9.5  # inches
COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#666666"]
_BINS = 200


def blank(columns: int = 1) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(WIDTH, 3.2), layout="constrained")
    panels = list(figure.subplots(1, columns, squeeze=False).ravel())
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def number_sites(axes: Axes, sites: Ints, ticks: int) -> None:
    """Label an x axis, which counts places from 0, with the user's site at each."""
    locator = MaxNLocator(ticks, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
    if (np.diff(sites) == 1).all():  # then the site numbers can be round ones
        places = np.asarray(locator.tick_values(sites[0], sites[-1] + 1)) - sites[0]
    else:
        places = np.asarray(locator.tick_values(0, len(sites)))
    axes.set_xticks(places[(places >= 0) & (places < len(sites))])
    axes.xaxis.set_major_formatter(FuncFormatter(lambda place, _: str(sites[round(place)])))


def envelope(axes: Axes, places: Ints, values: Floats, colour: str, label: str = "") -> None:
    """Too many points to draw, at rising places: their mean, and a band that holds every one."""
    bins = (places - places[0]) * _BINS // (places[-1] - places[0] + 1)
    filled, starts, counts = np.unique(bins, return_index=True, return_counts=True)
    middle, mean = (np.add.reduceat(array, starts) / counts for array in (places, values))
    low, high = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    # Nothing is drawn across a stretch without terms.
    usual_step = np.median(np.diff(filled)) if len(filled) > 1 else 1
    gaps = np.flatnonzero(np.diff(filled) > 2 * usual_step) + 1
    middle, low, mean, high = np.insert([middle, low, mean, high], gaps, np.nan, axis=1)
    # The outline keeps a spike that is one bin wide from vanishing between pixels.
    axes.fill_between(middle, low, high, color=colour, alpha=0.35, linewidth=0.8)
    axes.plot(middle, mean, ".-", color=colour, linewidth=1, markersize=1, label=label)
