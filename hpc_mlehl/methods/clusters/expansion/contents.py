"""The operators that lie inside a cluster, in a form that equal clusters share."""

from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from hpc_mlehl.arrays import Ints, owners_of
from hpc_mlehl.engines.dense.observables import Observables
from hpc_mlehl.methods.clusters.expansion.family import Anatomy, Cluster, SiteSets, anatomy
from hpc_mlehl.methods.clusters.expansion.supports import Supports, row_of

# The operators on one support: for each string its operator, its masks x and z, and its factor.
_Kind = tuple[tuple[int, int, int, float], ...]


class Shape(NamedTuple):
    """Each support's sites, counted within the cluster, with its kind and how many operators."""

    sites: int
    supports: SiteSets
    kinds: tuple[int, ...]  # see `Supports.kinds`
    sizes: tuple[int, ...]
    shortcuts: SiteSets  # see `anatomy`

    @property
    def anatomy(self) -> Anatomy:
        return _anatomy(self)


@dataclass(frozen=True)
class Part:
    """A smaller cluster inside one of some shape."""

    shape: Shape
    sites: Ints  # their places in the whole
    rows: Ints  # likewise, of its operators
    moebius: int


@lru_cache(maxsize=4096)
def parts_of(whole: Shape) -> list[Part]:
    owners, parts = np.repeat(np.arange(len(whole.sizes)), np.array(whole.sizes, int)), []
    for sites, moebius in whole.anatomy.parts:
        place = {site: number for number, site in enumerate(sites)}
        cut = [tuple(place[s] for s in term if s in place) for term in whole.supports]
        inside = np.array(
            [len(c) == len(t) for c, t in zip(cut, whole.supports, strict=True)], bool
        )
        shortcuts = {tuple(place[s] for s in term if s in place) for term in whole.shortcuts}
        shortcuts.update(compress(cut, ~inside))
        shape = Shape(
            len(sites),
            tuple(compress(cut, inside)),
            tuple(compress(whole.kinds, inside)),
            tuple(compress(whole.sizes, inside)),
            tuple(sorted(term for term in shortcuts if len(term) > 1)),
        )
        parts.append(Part(shape, np.array(sites), np.flatnonzero(inside[owners]), moebius))
    return parts


@lru_cache(maxsize=4096)
def _anatomy(shape: Shape) -> Anatomy:
    terms = tuple(sites for sites in shape.supports if len(sites) > 1)
    return anatomy(shape.sites, terms, shape.shortcuts)


@dataclass(frozen=True)
class Content:
    sites: tuple[int, ...]
    shape: Shape
    rows: Ints  # the operators' own numbers


class Contents:
    """Looks at no more of a large lattice than it is asked about."""

    def __init__(self, supports: Supports) -> None:
        self.supports = supports
        self.members = cache(lambda support: tuple(row_of(supports.members, support)))
        self._starting = cache(self._supports_from)
        self._wide = cache(lambda site: [term for term in self.terms_on(site) if len(term) > 2])
        self._kind = cache(self._operators_on)
        self.of, self.observables = cache(self._content), cache(self._observables)

    def terms_on(self, site: int) -> list[Cluster]:
        supports = map(self.members, row_of(self.supports.at_sites, site))
        return [Cluster(sites) for sites in supports if len(sites) > 1]

    def _content(self, cluster: Cluster) -> Content:
        sites = tuple(sorted(cluster))
        place = dict(zip(sites, range(len(sites)), strict=True)).__getitem__
        inside = [s for site in sites for s in self._starting(site) if cluster.issuperset(s[0])]
        supports = tuple(tuple(map(place, members)) for members, _, _ in inside)
        rows = np.concatenate([self.supports.rows[:0], *(rows for _, _, rows in inside)])
        cuts = {term & cluster for site in sites for term in self._wide(site) if term - cluster}
        shortcuts = tuple(sorted(tuple(sorted(map(place, cut))) for cut in cuts if len(cut) > 1))
        kinds, sizes = tuple(s[1] for s in inside), tuple(len(s[2]) for s in inside)
        shape = Shape(len(sites), supports, kinds, sizes, shortcuts)
        return Content(sites, shape, rows)

    def _supports_from(self, site: int) -> list[tuple[tuple[int, ...], int, Ints]]:
        """The sites, the kind and the operators of each support whose first site this is."""
        whole = self.supports
        return [
            (
                self.members(k),
                int(whole.kinds[k]),
                whole.rows[whole.offsets[k] : whole.offsets[k + 1]],
            )
            for k in row_of(whole.at_sites, site)
            if self.members(k)[0] == site
        ]

    def _operators_on(self, support: int) -> _Kind:
        whole = self.supports
        offsets = whole.string_offsets[whole.offsets[support] : whole.offsets[support + 1] + 1]
        own = slice(offsets[0], offsets[-1])
        columns = owners_of(offsets), whole.x[own], whole.z[own], whole.factors[own]
        return tuple(zip(*(column.tolist() for column in columns), strict=True))

    def _observables(self, shape: Shape) -> Observables:
        return _observables(shape.sites, shape.supports, tuple(map(self._kind, shape.kinds)))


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
