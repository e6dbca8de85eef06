"""How the ranks share the memory and the cores of their nodes."""

import logging
import os
import resource
import socket
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from hpc_mlehl.parallel import cgroups, threads

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


@dataclass(frozen=True)
class RankResources:
    """One rank's claims on its node, and its limits there."""

    threads: int
    cores: frozenset[int]  # that it may run on
    node_bytes: int
    group_bytes: dict[cgroups.Group, int]
    own_bytes: float

    @classmethod
    def this_process(cls) -> "RankResources":
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        own = address_space if address_space > 0 else float("inf")
        return cls(threads.in_use(), _usable_cores(), memory, cgroups.memory_limits(), own)


@dataclass(frozen=True)
class NodeShare:
    """Of one node; or of a job, where the tightest node counts, since work may go to any rank."""

    rank_bytes: float
    crowding: str | None  # a warning, if the threads outnumber the cores

    @classmethod
    def of_job(cls, comm: "Intracomm | None") -> "NodeShare":
        """Called by all ranks together."""
        own, host = RankResources.this_process(), socket.gethostname()
        if comm is None or comm.size == 1:
            return cls.of_node(host, [own])
        from mpi4py import MPI

        node = MPI.Intracomm(comm.Split_type(MPI.COMM_TYPE_SHARED))
        ranks = node.allgather(own)
        node.Free()
        share: NodeShare = comm.allreduce(cls.of_node(host, ranks), cls._tighter)
        return share

    @classmethod
    def of_node(cls, host: str, ranks: Sequence[RankResources]) -> "NodeShare":
        members = Counter(group for rank in ranks for group in rank.group_bytes)
        shares = [min(rank.node_bytes / len(ranks), rank.own_bytes) for rank in ranks]
        for rank in ranks:
            shares += [limit / members[group] for group, limit in rank.group_bytes.items()]
        return cls(min(shares), _crowding(host, ranks))

    def warn_if_crowded(self) -> None:
        if self.crowding:
            logging.getLogger(__name__).warning(self.crowding)

    def _tighter(self, other: "NodeShare") -> "NodeShare":
        return NodeShare(min(self.rank_bytes, other.rank_bytes), self.crowding or other.crowding)


def _crowding(host: str, ranks: Sequence[RankResources]) -> str | None:
    running = sum(rank.threads for rank in ranks)
    cores = len({core for rank in ranks for core in rank.cores})
    if running <= cores:
        return None
    remedy = "Start fewer ranks on each node"
    if running > len(ranks):
        remedy = "Set OMP_NUM_THREADS=1, or the BLAS library's own variable; in PBS, ompthreads=1"
    return (
        f"the job runs more threads than it has cores on {host}, which is slow "
        f"(ranks: {len(ranks)}, threads: {running}, cores: {cores}). {remedy}"
    )


def _usable_cores() -> frozenset[int]:
    if sys.platform == "linux":
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))
