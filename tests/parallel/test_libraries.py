"""MPI beside other C libraries, for which small stand-ins are preloaded."""

import shutil
import subprocess
import sys

import pytest
import support
from staging import Stage

pytestmark = [
    pytest.mark.mpi,
    pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs cc, Linux"),
]

PROFILER = r"""
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
static void *real(const char *name) {
    void *found = dlsym(RTLD_DEFAULT, name);
    fprintf(stderr, "profiled %s\n", name);
    return found ? found : dlsym(dlopen(getenv("MPI_MODULE"), RTLD_LAZY), name);
}
int MPI_Init_thread(void *count, void *words, int wanted, int *given) {
    int (*start)(void *, void *, int, int *) = real("PMPI_Init_thread");
    return start(count, words, wanted, given);
}
"""
UCX = """
struct attributes { unsigned long long mask; int level; };
int ucp_lib_query(struct attributes *found) {
    if (found->mask & 1) found->level = %d;
    return 0;
}
"""
SERIALIZED, MULTI = 1, 2


def compiled(library, source):
    building = ["cc", "-shared", "-fPIC", f"-Wl,-soname,{library.name}", "-o", library]
    subprocess.run([*building, "-xc", "-", "-ldl"], input=source, text=True, check=True)
    return str(library)


def test_a_preloaded_profiler_sees_mpi_start(tmp_path):
    profiler = compiled(tmp_path / "profiler.so", PROFILER)
    changes = """
import mpi4py
mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
from mpi4py import MPI
os.environ["MPI_MODULE"] = MPI.__file__
"""
    script = Stage(tmp_path, changes).script
    job = support.launch("--version", ranks=2, script=script, env={"LD_PRELOAD": profiler})
    assert job.returncode == 0, job.stderr
    assert job.stderr.count("profiled PMPI_Init_thread") == 2


def test_open_mpi_is_not_left_to_drop_ucx_in_silence(tmp_path):
    (tmp_path / "threads").mkdir()
    without = compiled(tmp_path / "libucp.so.0", UCX % SERIALIZED)
    with_threads = compiled(tmp_path / "threads" / "libucp.so.0", UCX % MULTI)
    changes = f"""
import ctypes
from hpc_mlehl.parallel import libraries
def joined(join=launch.join_world):
    world = join()
    from mpi4py import MPI
    def warns(ucx, vendor="Open MPI", pml="", level=MPI.THREAD_MULTIPLE):
        libraries._UCX, os.environ["OMPI_MCA_pml"] = ucx, pml
        MPI.get_vendor, MPI.Query_thread = lambda: (vendor, ()), lambda: level
        return bool(launch.transport_warning(world))
    assert not warns({without!r})  # which is not loaded yet
    ctypes.CDLL({without!r}), ctypes.CDLL({with_threads!r})
    assert not warns({with_threads!r})
    assert not warns({without!r}, vendor="MPICH")
    assert not warns({without!r}, level=MPI.THREAD_FUNNELED)
    for pml, wanted in [("ob1", 0), ("^ucx", 0), ("^cm", 1), ("ucx,ob1", 1), ("", 1)]:
        assert warns({without!r}, pml=pml) == (wanted and rank == 0)
    return world
launch.join_world = joined
"""
    job = support.launch("--version", ranks=2, script=Stage(tmp_path, changes).script)
    assert job.returncode == 0, job.stderr
    assert job.stderr.count("warning: Open MPI cannot use this UCX") == 1
