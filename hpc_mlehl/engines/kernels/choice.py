"""Chooses between the compiled kernels and their twins in NumPy, for all of them at once."""

import os
from collections.abc import Callable
from functools import cache, wraps
from importlib import import_module
from typing import ParamSpec, TypeVar

from hpc_mlehl.engines.kernels import sources

P = ParamSpec("P")
T = TypeVar("T")

VARIABLE = "MLEHL_KERNELS"  # "numpy" leaves the compiled kernels unused


def why_not_compiled() -> str:
    """Empty if the compiled kernels are in use."""
    return f"{VARIABLE}=numpy is set" if numpy_is_asked_for() else _fault()


def numpy_is_asked_for() -> bool:
    return os.getenv(VARIABLE, "").lower() == "numpy"


def compiled_in(module: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Calls go to the function of the same name in that kernel, if it is compiled."""

    def decorate(twin: Callable[P, T]) -> Callable[P, T]:
        @cache
        def kernel() -> Callable[P, T]:
            found: Callable[P, T] = getattr(import_module(f"{__package__}.{module}"), twin.__name__)
            return found

        @wraps(twin)
        def either(*arguments: P.args, **keywords: P.kwargs) -> T:
            return (twin if why_not_compiled() else kernel())(*arguments, **keywords)

        return either

    return decorate


@cache
def _fault() -> str:
    stamp = sources.FOLDER / sources.BUILT_FROM
    if not stamp.exists():
        return "no C compiler worked when hpc-mlehl was installed"
    if stamp.read_text("ascii") != sources.fingerprint():
        return "the Cython sources have changed since the install"
    try:
        for module in sources.MODULES:
            import_module(f"{__package__}.{module}")
    except (ImportError, TypeError) as error:  # the latter if SciPy's BLAS has other signatures
        return f"the extensions do not load: {error}"
    return ""
