"""What the launcher's environment says, and the start of MPI. Imports nothing heavy."""

import os
import warnings
from typing import TYPE_CHECKING

from hpc_mlehl.errors import InputError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_OPEN_MPI = "Open MPI's mpirun"
# Slurm comes last: under an mpirun inside a job, its variables describe mpirun's own daemons.
_LAUNCHERS = [
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", _OPEN_MPI),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE", "MVAPICH's launcher"),
    ("PMI_RANK", "PMI_SIZE", "a PMI launcher (MPICH's or Intel's mpiexec, or srun --mpi=pmi2)"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "srun"),
]
# These launchers give a rank but no size.
_RANK_ONLY = ("PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")


def threads_chosen_by_user() -> bool:
    return any(os.environ.get(name) for name in THREAD_VARIABLES)


def launched_as() -> tuple[int, int | None, str]:
    """This process's rank, the job's size where known, and the launcher's name."""
    for rank, size, name in _LAUNCHERS:
        if os.environ.get(rank, "").isdigit() and os.environ.get(size, "").isdigit():
            return int(os.environ[rank]), int(os.environ[size]), name
    for rank in _RANK_ONLY:
        if os.environ.get(rank, "").isdigit():
            return int(os.environ[rank]), None, "an MPI launcher"
    return 0, 1, "no launcher"


def join_world() -> "Intracomm | None":
    """The job's communicator, or None for a single process, which then needs no MPI library."""
    rank, size, launcher = launched_as()
    if size == 1:
        return None
    try:
        import mpi4py

        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it suspects the mismatch that is explained below
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"started by {launcher}, but mpi4py found no MPI library "
            f"({str(error).splitlines()[0]}). Load your site's MPI module, or install "
            "hpc-mlehl with the extra [mpich] and use the mpiexec that comes with it"
        ) from None
    library = MPI.get_vendor()[0]
    mismatch = InputError(
        f"{launcher} started {size or 'several'} processes, but each believes it is rank 0 of 1: "
        f"the launcher does not match mpi4py's MPI library, {library}. Use that library's own "
        "mpiexec; with srun, pick its interface from `srun --mpi=list`"
    )
    if launcher == _OPEN_MPI and library == "MPICH":  # which would abort within MPI_Init
        raise mismatch
    if not MPI.Is_initialized():
        MPI.Init_thread(MPI.THREAD_FUNNELED)
    if MPI.COMM_WORLD.size == 1 and (size is not None or rank > 0):
        raise mismatch
    return MPI.COMM_WORLD


def leave_world(comm: "Intracomm | None") -> None:
    if comm is not None:
        from mpi4py import MPI

        MPI.Finalize()
