"""The operators that lie inside a cluster, in a form that equal clusters share."""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from hpc_mlehl.arrays import Ints, owners_of
from hpc_mlehl.clusters.family import Anatomy, Cluster, SiteSets, anatomy
from hpc_mlehl.clusters.supports import Supports, row_of
from hpc_mlehl.engines.dense.observables import Observables

# The operators on one support: for each string its operator, its masks x and z, and its factor.
_Kind = tuple[tuple[int, int, int, float], ...]


@dataclass(frozen=True)
class Shape:
    """Each support's sites, counted within the cluster, and the number of its kind."""

    sites: int
    supports: SiteSets
    kinds: tuple[int, ...]
    shortcuts: SiteSets  # see `anatomy`

    @property
    def anatomy(self) -> Anatomy:
        terms = tuple(sites for sites in self.supports if len(sites) > 1)
        return anatomy(self.sites, terms, self.shortcuts)


@dataclass(frozen=True)
class Content:
    sites: tuple[int, ...]
    shape: Shape
    rows: Ints  # the operators' own numbers


class Contents:
    """Looks at no more of a large lattice than it is asked about."""

    def __init__(self, supports: Supports) -> None:
        self._supports = supports
        self._kinds: dict[_Kind, int] = {}
        self.members = cache(lambda support: tuple(row_of(supports.members, support)))
        self._starting = cache(self._supports_from)
        self._wide = cache(lambda site: [term for term in self.terms_on(site) if len(term) > 2])
        self.of, self.observables = cache(self._content), cache(self._observables)

    def terms_on(self, site: int) -> list[Cluster]:
        supports = map(self.members, row_of(self._supports.at_sites, site))
        return [Cluster(sites) for sites in supports if len(sites) > 1]

    def _content(self, cluster: Cluster) -> Content:
        sites = tuple(sorted(cluster))
        place = dict(zip(sites, range(len(sites)), strict=True)).__getitem__
        inside = [s for site in sites for s in self._starting(site) if cluster.issuperset(s[0])]
        supports = tuple(tuple(map(place, members)) for members, _, _ in inside)
        rows = np.concatenate([self._supports.rows[:0], *(rows for _, _, rows in inside)])
        cuts = {term & cluster for site in sites for term in self._wide(site) if term - cluster}
        shortcuts = tuple(sorted(tuple(sorted(map(place, cut))) for cut in cuts if len(cut) > 1))
        shape = Shape(len(sites), supports, tuple(s[1] for s in inside), shortcuts)
        return Content(sites, shape, rows)

    def _supports_from(self, site: int) -> list[tuple[tuple[int, ...], int, Ints]]:
        """The sites, the kind and the operators of each support whose first site this is."""
        whole, found = self._supports, []
        for support in row_of(whole.at_sites, site):
            if self.members(support)[0] == site:
                first, end = whole.offsets[support : support + 2]
                offsets = whole.string_offsets[first : end + 1]
                own = slice(offsets[0], offsets[-1])
                columns = owners_of(offsets), whole.x[own], whole.z[own], whole.factors[own]
                kind = tuple(zip(*(column.tolist() for column in columns), strict=True))
                number = self._kinds.setdefault(kind, len(self._kinds))
                found.append((self.members(support), number, whole.rows[first:end]))
        return found

    def _observables(self, shape: Shape) -> Observables:
        kinds = list(self._kinds)
        return _observables(shape.sites, shape.supports, tuple(kinds[k] for k in shape.kinds))


@lru_cache(maxsize=64)  # their tables are costly, and a regular lattice has only a few shapes
def _observables(sites: int, supports: SiteSets, kinds: tuple[_Kind, ...]) -> Observables:
    entries, operators = [], 0
    for members, kind in zip(supports, kinds, strict=True):
        for operator, *masks, factor in kind:
            x, z = (sum((int(m) >> k & 1) << s for k, s in enumerate(members)) for m in masks)
            entries.append((operators + operator, x << sites | z, factor))
        operators += kind[-1][0] + 1
    rows, codes, values = zip(*entries, strict=True)
    columns = {code: column for column, code in enumerate(dict.fromkeys(codes))}
    factors, strings = np.zeros((operators, len(columns))), np.array(list(columns))
    factors[rows, [columns[code] for code in codes]] = values
    return Observables(sites, strings >> sites, strings & (1 << sites) - 1, factors)
