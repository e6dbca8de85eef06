"""What a job says, once, about the ways in which it could be faster."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from hpc_mlehl.engines.kernels.choice import numpy_is_asked_for, why_not_compiled
from hpc_mlehl.engines.thermal import seconds_beside_kernel
from hpc_mlehl.runs.history import Observer

_NOTABLE_SECONDS = 60.0

_log = logging.getLogger(__name__)


@contextmanager
def advising(observer: Observer | None) -> Iterator[Observer]:
    """Yields the observer to use. The master has its share of the patches, so it speaks for all."""
    if (cause := why_not_compiled()) and not numpy_is_asked_for():
        _log.warning(
            f"the compiled kernels are not in use, since {cause}. Gibbs states can take several "
            "times as long in NumPy; install hpc-mlehl again, with a C compiler at hand"
        )
    before, said = seconds_beside_kernel(), False

    def advise() -> None:
        nonlocal said
        if not said and (spent := seconds_beside_kernel() - before) >= _NOTABLE_SECONDS:
            said = True
            _log.warning(
                f"TeNPy's state and measurement have taken {spent:.0f} s of this job so far. "
                "--engine native does the same sweep without them, and without TeNPy's check"
            )

    def observe(row: dict[str, float]) -> None:
        if observer:
            observer(row)
        advise()

    yield observe
    advise()
