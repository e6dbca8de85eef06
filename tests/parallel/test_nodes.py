"""The ranks' shares of a node's memory and cores."""

import json
import math
import os
import sys

import pytest
import support
from threadpoolctl import threadpool_limits

from hpc_mlehl import learn
from hpc_mlehl.parallel import cgroups, nodes
from hpc_mlehl.parallel.nodes import NodeShare, RankResources

GB = 10**9
STEP = "slurm/job_7/step_0"
# The process's groups, the mount's root and type, the limits' file, and what stands for none.
LAYOUTS = {
    "v2": (f"0::/{STEP}/task_0", "/", "cgroup2 cgroup2 rw", "memory.max", "max"),
    "v1": (
        f"5:cpu:/elsewhere\n4:memory,hugetlb:/{STEP}/task_0\n0::/",
        "/",
        "cgroup cgroup rw,memory,hugetlb",
        "memory.limit_in_bytes",
        2**63 - 4096,
    ),
    "container": (f"0::/pod/{STEP}/task_0", "/pod", "cgroup2 none rw", "memory.max", "max"),
}


def limited_job(folder, layout, job_bytes):
    """A stand-in for /proc/self, in which only an ancestor of the process's group has a limit."""
    groups, root, kind, file, no_limit = LAYOUTS[layout]
    mount = folder / "control groups"
    limits = {f"{STEP}/task_0": no_limit, STEP: no_limit, "slurm/job_7": job_bytes, "other": 1}
    for group, limit in limits.items():
        (mount / group).mkdir(parents=True, exist_ok=True)
        (mount / group / file).write_text(f"{limit}\n")
    escaped = str(mount).replace(" ", r"\040")
    mounts = ["1 0 8:1 / / rw - ext4 /dev/sda rw", f"2 1 0:9 {root} {escaped} rw shared:4 - {kind}"]
    (folder / "mountinfo").write_text("\n".join(mounts))
    (folder / "cgroup").write_text(groups)
    return folder


def tenant(threads=1, cores=range(4), groups=None, own_bytes=math.inf):
    return RankResources(threads, frozenset(cores), 64 * GB, groups or {}, own_bytes)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_limit_of_a_slurm_job_caps_the_clusters(tmp_path, monkeypatch, capsys, layout):
    monkeypatch.setattr(cgroups, "_PROCESS", limited_job(tmp_path, layout, GB // 5))
    data = support.write_table(tmp_path / "m.csv", operator=["X0", "Z0 Z1"], mean=[0.1, 0.1])
    assert support.mlehl("learn", data, "--max-cluster", 11, "--out", tmp_path / "run") == 2
    assert "which has 0.2 GB; 10 sites are the most here" in capsys.readouterr().err


def test_a_system_without_cgroups_has_no_such_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)
    assert cgroups.memory_limits() == {}


def test_each_limit_is_shared_by_the_ranks_below_it():
    def share(*tenants):
        return NodeShare.of_node("node", tenants).rank_bytes / GB

    job = {(0, 1): 12 * GB}
    assert share(*[tenant()] * 8) == 8
    assert share(*[tenant(groups=job)] * 4) == 3
    assert share(*(tenant(groups=job | {(1, task): 2 * GB}) for task in range(4))) == 2
    assert share(tenant(groups=job), tenant(own_bytes=GB)) == 1


def test_threads_are_counted_against_the_cores_of_all_ranks_on_the_node():
    def warning(*tenants):
        return NodeShare.of_node("node", tenants).crowding

    assert warning(*[tenant()] * 4) is None
    assert warning(tenant(2, [0, 1]), tenant(2, [2, 3])) is None
    assert "(ranks: 2, threads: 4, cores: 2). Set OMP" in warning(*[tenant(2, [0, 1])] * 2)
    assert "(ranks: 5, threads: 5, cores: 4). Start fewer" in warning(*[tenant()] * 5)


@pytest.mark.skipif(sys.platform != "linux", reason="Accelerate does not tell its threads")
@pytest.mark.parametrize(("threads", "warnings"), [("", 0), ("2", 1)])
def test_python_warns_of_threads_that_it_does_not_limit(
    small, monkeypatch, caplog, threads, warnings
):
    monkeypatch.setattr(os, "environ", {"OMP_NUM_THREADS": threads})
    monkeypatch.setattr(nodes, "_usable_cores", lambda: frozenset([0]))
    with threadpool_limits(2):
        learn(small[0], max_iterations=0)
    assert caplog.text.count("(ranks: 1, threads: 2, cores: 1)") == warnings


@pytest.mark.mpi
@pytest.mark.parametrize("node_count", [1, 2])
def test_ranks_find_who_shares_their_node_and_warn_once(tmp_path, node_count):
    program = """
import json, sys
from pathlib import Path
from mpi4py import MPI
from hpc_mlehl.cli import commands
from hpc_mlehl.parallel import cgroups, nodes
from hpc_mlehl.parallel.team import Team
folder, node_count = Path(sys.argv[1]), int(sys.argv[2])
class World(MPI.Intracomm):  # of two nodes, the second has all ranks but 0
    def Split_type(self, kind):
        return super().Split_type(kind) if node_count == 1 else self.Split(min(self.rank, 1))
cgroups._PROCESS, nodes._usable_cores = folder, lambda: frozenset([0])
def tell_share(crew, task, tell):
    tell(crew.room.rank_bytes)
def lead(team):
    shares = [team.room.rank_bytes]
    team.farm(tell_share, range(3), lambda task, share: shares.append(share))
    (folder / "shares.json").write_text(json.dumps(shares))
    return commands.run(team, ["--version"])
Team(World(MPI.COMM_WORLD)).perform(lead)
"""
    (limited_job(tmp_path, "v2", 6 * 10**6) / "program.py").write_text(program)
    job = support.launch(tmp_path, node_count, ranks=3, script=tmp_path / "program.py")
    assert job.returncode == 0, job.stderr
    sharing = 3 if node_count == 1 else 2
    assert json.loads((tmp_path / "shares.json").read_text()) == [6e6 / sharing] * 4
    assert job.stderr.count("warning: the job runs more threads") == 1
    assert f"(ranks: {sharing}, threads: {sharing}, cores: 1)" in job.stderr
