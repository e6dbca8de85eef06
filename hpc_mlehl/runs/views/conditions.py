"""Under which conditions an experiment's data sets were taken, in words."""

from collections.abc import Mapping

from hpc_mlehl.experiments.description import Control, DataEntry, Ramp
from hpc_mlehl.runs.views.families import shortened

_MOST_CONTROLS, _MOST_POINTS = 4, 5
_LONGEST_INITIAL, _LONGEST_FORMULA = 24, 30  # characters


def conditions(entry: DataEntry, beta: float | None) -> str:
    """`beta` is the fitted one."""
    parts = [f"{entry.state} state" if beta is None else f"β = {beta:.4g}"]
    if entry.initial is not None:
        parts = [initial_in_words(entry.initial), f"time {entry.time:g}"]
    if entry.decay is not None:
        parts.append(f"decay {shortened(entry.decay, _LONGEST_FORMULA)}")
    return ", ".join(parts + controls_in_words(entry.controls))


def initial_in_words(letters: str) -> str:
    return f"initial {shortened(letters, _LONGEST_INITIAL)}"


def controls_in_words(controls: Mapping[str, Control], ramps_differ: bool = False) -> list[str]:
    """If the `ramps_differ` among the data sets that are meant, they are only named."""
    each = [
        f"{name} ramped" if ramps_differ and isinstance(own, Ramp) else _control(name, own)
        for name, own in controls.items()
    ]
    return each[:_MOST_CONTROLS] + ["…"] * (len(each) > _MOST_CONTROLS)


def _control(name: str, control: Control) -> str:
    if isinstance(control, list):
        return f"{name} by site"
    if not isinstance(control, Ramp):
        return f"{name} = {control:.4g}"
    values = control.values
    if len(values) > _MOST_POINTS:
        ends = f"between {min(values):.4g} and {max(values):.4g}"
        return f"{name} ramped through {len(values):,} points {ends}"
    path = " → ".join(f"{value:.4g}" for value in values)
    return f"{name} = {path} at the times {' / '.join(f'{time:.4g}' for time in control.times)}"
