"""One thread a rank in each numerical library, unless a variable that it reads says otherwise."""

import os
from contextlib import AbstractContextManager, nullcontext

_OPENMP = "OMP_NUM_THREADS"
# By threadpoolctl's names. A library's own variable comes first, and overrides OpenMP's.
_VARIABLES = {
    "openblas": ("OPENBLAS_NUM_THREADS", _OPENMP),
    "mkl": ("MKL_NUM_THREADS", _OPENMP),
    "blis": ("BLIS_NUM_THREADS", _OPENMP),
    "accelerate": ("VECLIB_MAXIMUM_THREADS",),
    "openmp": (_OPENMP,),
}
_FLEXIBLAS = "flexiblas"  # hands a limit on to whichever of the others is behind it


def limit_before_loading() -> None:
    """Spares the libraries from even starting a thread for each core."""
    os.environ.update({_VARIABLES[library][0]: "1" for library in _left_to_us()})


def limited() -> AbstractContextManager[object]:
    """Limits the libraries that are loaded already, until the context ends."""
    if not (libraries := _left_to_us()):
        return nullcontext()  # looking for them takes as long as a small fit
    from threadpoolctl import ThreadpoolController

    if len(libraries) == len(_VARIABLES):
        libraries.append(_FLEXIBLAS)
    limit: AbstractContextManager[object]
    limit = ThreadpoolController().select(internal_api=libraries).limit(limits=1)
    return limit


def in_use() -> int:
    """The threads that BLAS runs on while it is `limited`."""
    from threadpoolctl import threadpool_info

    with limited():
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return max((int(pool["num_threads"]) for pool in pools), default=1)


def _left_to_us() -> list[str]:
    return [library for library, names in _VARIABLES.items() if not any(map(os.getenv, names))]
