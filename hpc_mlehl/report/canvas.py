"""What the figures share: a blank one, the axis of sites, and their files."""

import io
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpc_mlehl.runs.views.bins import Ruler
from hpc_mlehl.runs.views.drawing import WIDTH
from hpc_mlehl.storage.atomic import replacing

_DOTS_PER_INCH = 130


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


def save(figure: Figure, path: Path) -> bytes:
    """Writes it as a PNG file, and returns the file's bytes."""
    image = io.BytesIO()
    figure.set_dpi(_DOTS_PER_INCH)
    # `savefig` would draw it twice, once only to lay it out.
    FigureCanvasAgg(figure).print_png(image)  # type: ignore[no-untyped-call]
    with replacing(path) as file:
        file.write(image.getvalue())
    return image.getvalue()
