"""The clusters that grow from some sites, gathered by their shape.

The sets are worked out once for each kind of surroundings, and shifted to all sites that have it.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.interruption import poll
from hpc_mlehl.methods.clusters.expansion.contents import Content, Contents, Shape
from hpc_mlehl.methods.clusters.expansion.family import LARGEST_CLOSURE, Closure, Cluster
from hpc_mlehl.methods.clusters.expansion.translates import OVERHEADS, Translates


@dataclass(frozen=True)
class Reach:
    """Which clusters take part."""

    order: int
    cap: int  # on their sites


@dataclass(frozen=True)
class Alike:
    """Clusters of one shape, a row for each."""

    shape: Shape
    sites: Ints
    rows: Ints  # the operators' own numbers


@dataclass(frozen=True, eq=False)
class _Offspring:
    """Of one site."""

    owned: list[Alike]
    too_large: list[tuple[Cluster, int]]  # with the terms that it takes to grow each


_KNOWN = Translates[_Offspring]()


def grown_from(contents: Contents, seeds: Ints, reach: Reach) -> tuple[list[Alike], Floats]:
    """The clusters that these sites own; and by (order, sites) how many, also above the cap."""
    supports, closure = contents.supports, Closure(contents.terms_on)
    shifts: dict[_Offspring, list[int]] = defaultdict(list)
    for seed in seeds.tolist():
        poll()
        if (found := _KNOWN.find(supports, seed, reach)) is None:
            offspring, radius = _offspring(contents, closure, seed, reach)
            _KNOWN.keep(supports, seed, reach, offspring, radius)
            found = offspring, 0
        shifts[found[0]].append(found[1])

    owned, census = [], _census_above_cap(shifts, set(seeds.tolist()), reach)
    for offspring, listed in shifts.items():
        for alike in offspring.owned:
            sites = np.concatenate(np.add.outer(listed, alike.sites))
            rows = np.concatenate(supports.shifted(alike.rows, np.array(listed)))
            owned.append(Alike(alike.shape, sites, rows))
            census[alike.shape.anatomy.order, min(alike.shape.sites, LARGEST_CLOSURE + 1)] += len(
                sites
            )
    return owned, census


@OVERHEADS.part("shapes")
def _offspring(
    contents: Contents, closure: Closure, seed: int, reach: Reach
) -> tuple[_Offspring, int]:
    """Also the radius that decides it."""
    generations = closure.generations(seed, reach.order, reach.cap)
    by_shape: dict[Shape, list[Content]] = defaultdict(list)
    too_large = []
    for steps, generation in enumerate(generations):
        for cluster in generation:
            if len(cluster) > reach.cap:
                too_large.append((cluster, steps))
                continue
            anatomy = (content := contents.of(cluster)).shape.anatomy
            if content.sites[anatomy.seed] == seed and anatomy.order <= reach.order:
                by_shape[content.shape].append(content)
    owned = [
        Alike(shape, np.array([c.sites for c in alike]), np.array([c.rows for c in alike]))
        for shape, alike in by_shape.items()
    ]
    members = Cluster().union(*(cluster for generation in generations for cluster in generation))
    return _Offspring(owned, too_large), closure.radius_seen(seed, members)


def _census_above_cap(shifts: dict[_Offspring, list[int]], own: set[int], reach: Reach) -> Floats:
    """Those clusters are too large to look into, so each counts by its share of the `own` sites."""
    soonest: dict[Cluster, int] = {}
    for offspring, listed in shifts.items():
        for cluster, steps in offspring.too_large:
            for shift in listed:
                moved = Cluster([site + shift for site in cluster]) if shift else cluster
                soonest[moved] = min(soonest.get(moved, steps), steps)
    owned_sites = Counter[tuple[int, int]]()
    for cluster, steps in soonest.items():
        owned_sites[steps, len(cluster)] += len(cluster & own)
    census = np.zeros((reach.order + 1, LARGEST_CLOSURE + 2))
    for (steps, sites), count in sorted(owned_sites.items()):
        census[steps, min(sites, LARGEST_CLOSURE + 1)] += count / sites
    return census
