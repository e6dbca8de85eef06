"""What all drawings share: their width and colours, error bars, bands and axes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.runs.views.bins import Bins

WIDTH = 9.5  # inches
COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#666666"]
MOST_MARKERS = 200  # a larger family is drawn as a band
MOST_PANELS = 12
_BAR_INK = "#222222"
_MARGIN = 0.12  # of a range, on either side
_CONSTANT = 1e-6  # values that agree to this share of their size have nothing to magnify
_NEAR_ZERO = 0.5  # a range is stretched by up to this share of itself to hold zero
_HUGE_BAR = 3.0  # in typical errors
_SAMPLE_PLACE = 0.985  # of a typical error bar, across the axes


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


def error_bars(
    axes: Axes,
    places: Tensor,
    values: Floats,
    errors: Floats | None,
    colour: str,
    size: float,
    label: str = "",
) -> None:
    """Capped bars on top of pale markers, so that even a bar shorter than its marker shows."""
    axes.plot(places, values, "o", ms=size, color=colour, alpha=0.55, mew=0, label=label)
    if errors is not None and (known := np.isfinite(errors) & (errors > 0)).any():
        ends = places[known], values[known], errors[known]
        thickness = min(0.25 * size, 1.0)
        axes.errorbar(
            *ends, fmt="none", c=colour, lw=thickness, capthick=thickness, capsize=0.55 * size
        )


def typical_bar(axes: Axes, level: float, error: float) -> None:
    """One error bar at the right edge, for a band of values too many to have their own."""
    where = axes.get_yaxis_transform()
    axes.errorbar(
        _SAMPLE_PLACE, level, error, c=_BAR_INK, lw=1.2, capsize=2.5, transform=where, zorder=5
    )


def value_range(values: Floats, errors: Floats | None = None) -> tuple[float, float]:
    """As narrow as they allow, so that their errors show. A huge error bar may run out of it."""
    known = np.isfinite(values)
    values, bars = values[known], np.zeros(known.sum())
    if not len(values):
        return -1.0, 1.0
    size = abs(values).max()
    if errors is not None:
        bars = np.nan_to_num(errors[known], posinf=0)
        bars = bars.clip(max=max(size, _HUGE_BAR * np.median(bars)))
    low, high = (values - bars).min(), (values + bars).max()
    if high - low <= _CONSTANT * size or min(abs(low), abs(high)) < _NEAR_ZERO * (high - low):
        low, high = min(low, 0), max(high, 0)
    margin = _MARGIN * (high - low) or 1
    return float(low - margin), float(high + margin)


def tidy(axes: Axes) -> None:
    """For a small panel. Its ticks bear whole values, since an offset is easily overlooked."""
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3))
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:.9g}".replace("-", "−"))
    axes.tick_params(labelsize=8, length=2, color="#999999")
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color("#999999")
