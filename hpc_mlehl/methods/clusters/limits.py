"""What the cap on the clusters allows, and what a larger one would cost."""

from typing import Any

import numpy as np

from hpc_mlehl.arrays import Ints
from hpc_mlehl.errors import InputError
from hpc_mlehl.methods.clusters.expansion.expansion import Expansion
from hpc_mlehl.methods.clusters.expansion.family import LARGEST_CLOSURE
from hpc_mlehl.methods.clusters.expansion.growth import Reach
from hpc_mlehl.methods.clusters.expansion.series import skipped_shares
from hpc_mlehl.methods.clusters.state import FIRST_ORDER, Series

DEFAULT_CAP = 10
_LARGEST_CAP = 14  # one such cluster takes an hour
_MATRICES = 14  # of doubles, 2^sites square, that the fit of a cluster holds at once
_COMPILED_SHARE = 0.4  # of the time that a fit takes in NumPy
_MOST_SKIPPED = 0.5  # of the lowest order that shows an error
_SPARE_NEIGHBOURS = 2  # beyond the cap. With more, the clusters are too many to be small


def cluster_bytes(sites: int) -> float:
    return 8.0 * _MATRICES * 4.0**sites


def require_memory(cap: int, memory: float) -> None:
    """`memory` is the bytes that each rank may take."""
    fitting = max(sites for sites in range(_LARGEST_CAP + 1) if cluster_bytes(sites) <= memory)
    if cap > fitting:
        raise InputError(
            f"--max-cluster {cap} needs about {cluster_bytes(min(cap, 99)) / 1e9:.3g} GB of memory "
            f"on each rank, which has {memory / 1e9:.3g} GB; {fitting} sites are the most here"
        )


def require_sparse(expansion: Expansion, sites: Ints, cap: int, advise: bool = True) -> None:
    """`sites` are the user's numbers. Only free terms are `advise`d to be left out."""
    degrees = np.diff(expansion.supports.graph.indptr)

    def refuse(cause: str, larger: str, more: str = "") -> None:
        remedy = f". {larger}" if larger else ""
        if advise:
            remedy = (
                f"{remedy + ', or' if larger else '. So'} leave the weaker terms out with --ansatz"
            )
        raise InputError(
            f"the graph is too dense for clusters of {cap} sites: {cause}{remedy}{more * advise}"
        )

    if degrees.max() > max(cap, DEFAULT_CAP) + _SPARE_NEIGHBOURS:
        hope = degrees.max() <= _LARGEST_CAP + _SPARE_NEIGHBOURS
        refuse(
            f"the site {sites[degrees.argmax()]} has {degrees.max()} neighbours",
            "Raise --max-cluster" if hope else "",
            "; up to 12 sites, use --engine exact",
        )
    census = expansion.forecast(Reach(FIRST_ORDER, cap)).census
    shares, widest = skipped_shares(census, cap), np.diff(expansion.supports.members.indptr).max()
    if widest > cap or shares[1] or shares[FIRST_ORDER] > _MOST_SKIPPED:
        needed = max(np.flatnonzero(census.any(axis=0))[-1], widest)
        size = needed if needed <= LARGEST_CLOSURE else f"more than {LARGEST_CLOSURE}"
        refuse(
            f"two neighbouring terms, with the shortest paths between them, take {size}",
            f"Give --max-cluster {needed}" if needed <= _LARGEST_CAP else "",
        )


def larger_cap(expansion: Expansion, reach: Reach, found: Series) -> dict[str, Any] | None:
    """The next cap that would gain much, and a forecast of its cost; None if there is none."""
    ahead = expansion.forecast(Reach(reach.order + 1, reach.cap)).census
    skipped, order = ahead[:, reach.cap + 1 :], reach.order + 1
    if skipped.any():
        lowest = int(np.flatnonzero(skipped.any(axis=1))[0])
        cap, order = reach.cap + 1 + int(np.flatnonzero(skipped[lowest])[-1]), max(lowest, order)
    else:
        cap, order = found.loop_sites, max(-(-found.loop_sites // 2), order)
    if not reach.cap < cap <= _LARGEST_CAP:
        return None
    seconds = _COMPILED_SHARE * expansion.forecast(Reach(order, cap)).seconds
    return {"cap": cap, "core_seconds": seconds, "bytes": cluster_bytes(cap)}
