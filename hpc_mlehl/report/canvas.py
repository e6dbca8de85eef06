"""What the figures share: their size, colours, axis of sites and files."""

import io
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpc_mlehl.arrays import Floats
from hpc_mlehl.report.bins import Bins, Ruler
from hpc_mlehl.storage.atomic import replacing

WIDTH = 9.5  # inches
_DOTS_PER_INCH = 130
COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#666666"]


def blank(columns: int = 1) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(WIDTH, 3.2), layout="constrained")
    panels = list(figure.subplots(1, columns, squeeze=False).ravel())
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def number_sites(axes: Axes, ruler: Ruler, ticks: int) -> None:
    """Label an x axis, which counts places from 0, with the user's site at each."""
    locator = MaxNLocator(ticks, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
    offsets = ruler.sites - ruler.places
    if (offsets == offsets[0]).all():  # then the site numbers can be round ones
        sites = np.asarray(locator.tick_values(offsets[0], offsets[0] + ruler.length))
        places = sites - offsets[0]
    else:
        marks = np.asarray(locator.tick_values(0, len(ruler.places))).round().astype(np.int64)
        marks = marks[(marks >= 0) & (marks < len(ruler.places))]
        places, sites = ruler.places[marks], ruler.sites[marks]
    within = (places >= 0) & (places < ruler.length)
    axes.set_xticks(places[within], [str(round(site)) for site in sites[within].tolist()])


def broken(bins: Bins, *curves: Floats) -> Floats:
    """The bins' places and these curves, with NaN so that nothing is drawn across a gap."""
    steps = np.diff(bins.numbers)
    usual_step = np.median(steps) if len(steps) else 1
    gaps = np.flatnonzero(steps > 2 * usual_step) + 1
    return np.insert([bins.means("place"), *curves], gaps, np.nan, axis=1)


def envelope(axes: Axes, bins: Bins, colour: str, label: str = "", band_label: str = "") -> None:
    """Too many points to draw: their mean, and a band that holds every one."""
    middle, low, mean, high = broken(bins, bins.low, bins.means("value"), bins.high)
    # The outline keeps a spike that is one bin wide from vanishing between pixels.
    axes.fill_between(middle, low, high, color=colour, alpha=0.35, linewidth=0.8, label=band_label)
    axes.plot(middle, mean, ".-", color=colour, linewidth=1, markersize=1, label=label)


def save(figure: Figure, path: Path) -> bytes:
    """Writes it as a PNG file, and returns the file's bytes."""
    image = io.BytesIO()
    figure.set_dpi(_DOTS_PER_INCH)
    # `savefig` would draw it twice, once only to lay it out.
    FigureCanvasAgg(figure).print_png(image)  # type: ignore[no-untyped-call]
    with replacing(path) as file:
        file.write(image.getvalue())
    return image.getvalue()
