"""What a process makes of its environment: the launcher's variables, and those for threads."""

import os
import platform
import subprocess
import sys

import pytest
import support
from threadpoolctl import threadpool_info, threadpool_limits

from hpc_mlehl.errors import InputError
from hpc_mlehl.parallel import launch, threads

FARM_TASK = {"SLURM_PROCID": "3", "SLURM_STEP_NUM_TASKS": "8"}
THREADS = [f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "BLIS")]
ACCELERATE = "VECLIB_MAXIMUM_THREADS"


@pytest.fixture
def environment(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    return os.environ


@pytest.mark.parametrize(("alone", "size"), [("1", 1), ("True", 1), ("0", 8), ("", 8)])
def test_a_task_can_be_told_to_run_alone(environment, alone, size):
    environment.update(FARM_TASK, MLEHL_ALONE=alone)
    assert launch.launched_as()[1] == size


def test_a_pmi_port_counts_before_the_slurm_job_around_it(environment):
    environment.update(SLURM_PROCID="0", SLURM_STEP_NUM_TASKS="1", PMI_ID="3")
    assert launch.launched_as()[:2] == (3, None)


@pytest.mark.parametrize("variable", ["PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE"])
@pytest.mark.parametrize("rank", [0, 3])
def test_a_launcher_without_a_size_counts_before_the_slurm_job_around_it(
    environment, variable, rank
):
    environment.update(SLURM_PROCID="0", SLURM_STEP_NUM_TASKS="1", **{variable: str(rank)})
    environment.update(SLURM_JOB_ID="7", SLURM_STEP_ID="0", PMIX_NAMESPACE="its own", PALS_APID="a")
    assert launch.launched_as()[:2] == (rank, None)


@pytest.mark.parametrize(
    "plugin",
    [
        {"PMIX_RANK": "3", "PMIX_NAMESPACE": "slurm.pmix.7.0"},
        {"PALS_RANKID": "3", "PALS_APID": "7.0"},
    ],
)
def test_srun_is_known_behind_its_own_plugins(environment, plugin):
    environment.update(FARM_TASK, SLURM_JOB_ID="7", SLURM_STEP_ID="0", **plugin)
    assert launch.launched_as() == (3, 8, "srun")


def test_a_subprocess_of_a_rank_is_told_how_to_run_alone(environment):
    environment.update(PMI_RANK="1", PMI_SIZE="2", PMI_FD="987")
    with pytest.raises(InputError, match=r"subprocess of a rank.*MLEHL_ALONE=1"):
        launch.join_world()
    environment["MLEHL_ALONE"] = "1"
    assert launch.join_world() is None


def test_every_task_of_a_farm_says_why_it_failed():
    job = support.launch("--version", env=FARM_TASK)
    assert job.returncode == 2
    assert "MLEHL_ALONE=1" in job.stderr


@pytest.mark.mpi
def test_ranks_join_through_a_pmi_port_and_warn_of_ignored_arguments():
    version = subprocess.run(["mpiexec", "--version"], capture_output=True, text=True).stdout
    port = ["-pmi-port"] if "HYDRA" in version else []
    first, second = (["-n", "1", *support.command(word)] for word in ("--version", "--help"))
    job = subprocess.run(
        ["mpiexec", *port, *first, ":", *second],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=support.TIMEOUT,
    )
    assert (job.returncode, len(job.stdout.splitlines())) == (0, 1)
    assert "rank 1 ignores its arguments" in job.stderr


@pytest.mark.parametrize("chosen", [*THREADS, ACCELERATE])
def test_a_variable_frees_only_the_libraries_that_read_it(environment, chosen):
    environment[chosen] = "2"
    with threadpool_limits(2), threads.limited():
        found = {p["num_threads"] for p in threadpool_info() if p["internal_api"] == "openblas"}
    assert found <= ({2} if chosen in THREADS[:2] else {1})
    threads.limit_before_loading()
    others = [] if chosen == "OMP_NUM_THREADS" else THREADS
    counts = {name: text for name, text in environment.items() if name.endswith("_THREADS")}
    assert counts == {**dict.fromkeys([*others, ACCELERATE], "1"), chosen: "2"}


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="tunes glibc only")
@pytest.mark.parametrize(("own", "kept"), [({}, True), ({"MALLOC_MMAP_THRESHOLD_": "4096"}, False)])
def test_freed_memory_is_kept_unless_the_user_has_tuned_glibc(own, kept):
    program = """
import resource
from hpc_mlehl.parallel.allocator import keep_freed_memory
def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    [b"x" * 2**20 for _ in range(8)]
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before
keep_freed_memory()
print(faults() > 10 * faults())
"""
    found = subprocess.check_output([sys.executable, "-c", program], env=os.environ | own)
    assert found.decode().strip() == str(kept)
