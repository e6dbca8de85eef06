"""The state that `Result.predict` is asked about, and the checks of those arguments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpc_mlehl.arrays import Floats
from hpc_mlehl.errors import InputError, first_few
from hpc_mlehl.experiments.description import QUENCH, DataEntry, parameter_name
from hpc_mlehl.operators.text import shown

_PLACE = "predict"
_MOST_NAMED = 8


@dataclass(frozen=True, eq=False)
class Occasion:
    """As the caller gave them. What is None is taken from a data set."""

    initial: str | None
    time: ArrayLike | None
    data_set: int | str | None
    controls: Mapping[str, Any] | None

    @property
    def asks_for_a_quench(self) -> bool:
        return any(own is not None for own in (self.initial, self.time, self.controls))

    @property
    def is_default(self) -> bool:
        return self.data_set is None and not self.asks_for_a_quench

    def number_among(self, entries: Sequence[DataEntry]) -> int:
        """Of the data set that is meant."""
        chosen, names = self.data_set, [entry.name for entry in entries]
        if chosen is None:
            quenches = (k for k, entry in enumerate(entries) if entry.state == QUENCH)
            return next(quenches, 0) if self.asks_for_a_quench else 0
        if isinstance(chosen, Integral) and -len(names) <= int(chosen) < len(names):
            return int(chosen) % len(names)
        if isinstance(chosen, str) and names.count(chosen) == 1:
            return names.index(chosen)
        raise InputError(
            f"{_PLACE}: data_set = {shown(str(chosen))} should be a number from 0 to "
            f"{len(names) - 1}, or a name that just one has: {first_few(names, _MOST_NAMED)}"
        )

    def quench(self, known: DataEntry, sites: int) -> tuple[DataEntry, Floats]:
        """The `known` data set as the quench up to the last time; and the times, as shaped."""
        initial = known.initial if self.initial is None else self.initial
        time = known.time if self.time is None else self.time
        if initial is None or time is None:
            raise InputError(
                f"{_PLACE}: the data are of no quench that could lend its initial state or its "
                "time; give both, as in initial='10', time=1.5"
            )
        times = _times(time)
        told = {"initial": initial, "time": times.max(), "controls": self._controls(known)}
        entry = DataEntry.checked(
            _PLACE, told | {"name": known.name, "state": QUENCH, "decay": known.decay}
        )
        if sites % len(letters := entry.initial or ""):
            raise InputError(
                f"{_PLACE}: initial = {shown(letters)} has {len(letters)} letters, which do not "
                f"divide the {sites:,} sites; give one for each site, or a pattern that repeats"
            )
        return entry, times

    def _controls(self, known: DataEntry) -> dict[str, Any]:
        if not isinstance(given := {} if self.controls is None else self.controls, Mapping):
            raise InputError(f"{_PLACE}: controls should be a dictionary, as in {{'g': 0.5}}")
        own = {parameter_name(str(name)): value for name, value in given.items()}
        for name in sorted(own.keys() - known.controls.keys()):
            raise InputError(
                f"{_PLACE}: there is no control {shown(name)}; the fit has "
                + (first_few(list(known.controls), _MOST_NAMED) or "none")
            )
        return known.controls | own


def _times(given: ArrayLike) -> Floats:
    try:
        times = np.asarray(given)
    except ValueError:  # ragged
        times = np.empty(0)
    if times.dtype.kind not in "iuf" or times.ndim > 1 or not times.size:
        raise InputError(f"{_PLACE}: time should be a number, or a sequence of one or more")
    if len(faulty := times[~(np.isfinite(times) & (times >= 0))]):
        raise InputError(
            f"{_PLACE}: time = {faulty[0]:g} should be finite and not negative: it counts from "
            "the quench"
        )
    return times.astype(float)
