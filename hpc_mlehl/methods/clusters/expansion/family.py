"""Which sets of sites are clusters, and how each is made of smaller ones.

A cluster grows from one site by taking in one term after another, and after each is closed under
shortest paths. Its order is the fewest terms that this takes. On the square lattice:

    order 1   o─o        order 2   o─o─o   o─o        order 3   o─o─o─o   o─o─o
                                           o─o                            o─o─o

Closing makes the intersection of two clusters a cluster again, and gives a loop the same order as
a line of half its length, which it equals in powers of β. The weight of a cluster R is what its own
fit adds to those inside it, w_R = Σ μ(S, R) θ_S over S ⊆ R, where μ is the Möbius function.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, lru_cache

Cluster = frozenset[int]
SiteSets = tuple[tuple[int, ...], ...]

LARGEST_CLOSURE = 16  # a closure is given up once it is larger


class Closure:
    """Grows clusters on the graph whose `terms` on a site are these sets of several sites.

    `shortcuts` join sites in the graph too, but no cluster grows by one.
    """

    def __init__(self, terms: Callable[[int], list[Cluster]], shortcuts: SiteSets = ()) -> None:
        self._terms = cache(terms)
        self.grown = cache(self._grown)
        self._neighbours = cache(
            lambda site: Cluster().union(*self._terms(site), *(s for s in shortcuts if site in s))
        )
        self._searches: dict[int, tuple[dict[int, int], list[int]]] = {}
        self._between: dict[tuple[int, int], Cluster] = {}

    def closed(self, cluster: Cluster, sites: Iterable[int]) -> Cluster:
        """A cluster with further sites, and all on shortest paths."""
        members, waiting = list(cluster), set(sites) - cluster
        while waiting and len(members) + len(waiting) <= LARGEST_CLOSURE:
            waiting.remove(site := min(waiting))
            waiting = waiting.union(*[self._interval(site, other) for other in members])
            members.append(site)
            waiting.difference_update(members)
        return Cluster(waiting.union(members))

    def _grown(self, cluster: Cluster) -> set[Cluster]:
        """The clusters that one more term leads to."""
        additions = {term - cluster for site in cluster for term in self._terms(site)}
        return {self.closed(cluster, sites) for sites in additions if sites}

    def generations(self, seed: int, steps: int, cap: int) -> list[set[Cluster]]:
        """By the terms that it takes from this site. Clusters above the `cap` grow no further."""
        found = [{Cluster([seed])}]
        for _ in range(steps):
            grown = [self.grown(cluster) for cluster in found[-1] if len(cluster) <= cap]
            found.append(set[Cluster]().union(*grown).difference(*found))
        return found

    def radius_seen(self, centre: int, sites: Iterable[int]) -> int:
        """Around the `centre`: that of the sites whose terms decide all closures among these."""
        farthest = max(self._distances(centre, site)[site] for site in sites)
        return max(2 * farthest - 1, farthest)

    def _interval(self, first: int, last: int) -> Cluster:
        """The sites on the shortest paths between two."""
        if (known := self._between.get((first, last))) is None:
            distances = self._distances(first, last)
            nearer = [s for s in self._neighbours(last) if distances.get(s) == distances[last] - 1]
            known = Cluster([last]).union(*[self._interval(first, site) for site in nearer])
            self._between[first, last] = known
        return known

    def _distances(self, source: int, target: int) -> dict[int, int]:
        """A breadth-first search, carried on until it has met the target."""
        distances, frontier = self._searches.setdefault(source, ({source: 0}, [source]))
        while target not in distances:
            reached = Cluster().union(*map(self._neighbours, frontier)).difference(distances)
            distances.update(dict.fromkeys(reached, distances[frontier[0]] + 1))
            frontier[:] = reached
        return distances


@dataclass(frozen=True)
class Anatomy:
    """Of a cluster with the sites 0, 1, 2, …"""

    order: int
    seed: int  # the lowest site from which it grows soonest; whoever owns that site owns it
    parts: tuple[tuple[tuple[int, ...], int], ...]  # the smaller clusters S with μ(S, R) ≠ 0, and μ


@lru_cache(maxsize=4096)
def anatomy(sites: int, terms: SiteSets, shortcuts: SiteSets) -> Anatomy:
    """Shortest paths stay inside a cluster, so its own terms tell nearly all.

    The `shortcuts` are the rest: where terms that stick out of it join several of its sites.
    """
    closure = Closure(lambda site: [Cluster(term) for term in terms if site in term], shortcuts)
    grown, whole = closure.grown, Cluster(range(sites))
    soonest: dict[Cluster, tuple[int, int]] = {}
    for seed in range(sites):
        generation, seen, steps = {Cluster([seed])}, set[Cluster](), 0
        while generation:
            soonest |= {c: min(soonest.get(c, (steps, seed)), (steps, seed)) for c in generation}
            seen |= generation
            generation, steps = set[Cluster]().union(*map(grown, generation)) - seen, steps + 1
    moebius = {whole: 1}
    for part in sorted(soonest, key=lambda part: (-len(part), sorted(part)))[1:]:
        if value := -sum(above for cluster, above in moebius.items() if part < cluster):
            moebius[part] = value
    parts = tuple((tuple(sorted(part)), value) for part, value in moebius.items() if part != whole)
    return Anatomy(max(steps for steps, _ in soonest.values()), soonest[whole][1], parts)
