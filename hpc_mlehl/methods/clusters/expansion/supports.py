"""Operators grouped by the sites that they act on, and the graph that this makes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints, Mask, labels_of, offsets_of, owners_of, row_labels
from hpc_mlehl.operators.table import Operators


@dataclass(frozen=True, eq=False)
class Supports:
    """The sites are numbered 0, 1, 2, … A string's masks have a bit for each in its support."""

    members: csr_array  # (support, site), in lexicographic order
    offsets: Ints  # of each support's operators in `rows`
    rows: Ints  # the operators' own numbers
    string_offsets: Ints  # of each one's strings, in the order of `rows`
    x: Ints
    z: Ints
    factors: Floats

    @classmethod
    def of(cls, operators: Operators, sites: Ints) -> "Supports":
        """`sites` are the user's numbers, rising, and include all that the operators act on."""
        letters, where = operators.letters_and_sites()
        strings, places = np.nonzero(letters)
        entries = (
            letters[strings, places],
            (strings, np.searchsorted(sites, where[strings, places])),
        )
        by_string = csr_array(entries, shape=(len(letters), len(sites)))
        touched = csr_array(abs(operators.factors) @ by_string)
        touched.sort_indices()
        owners = owners_of(touched.indptr)
        table = np.full((len(operators), np.diff(touched.indptr).max()), -1)
        table[owners, np.arange(touched.nnz) - touched.indptr[owners]] = touched.indices

        own = by_string[operators.factors.indices]
        string_of, operator_of = owners_of(own.indptr), owners_of(operators.factors.indptr)
        bits = 1 << (table[operator_of[string_of]] == own.indices[:, None]).argmax(axis=1)
        x, z = (
            np.bincount(string_of, bits * np.isin(own.data, having)).astype(np.int64)
            for having in ([1, 2], [2, 3])
        )
        # Equal clusters should list equal operators, in whatever order the user did.
        firsts = operators.factors.indptr[:-1]
        rows = np.lexsort((z[firsts], x[firsts], *table.T[::-1]))
        new = np.append(True, np.diff(table[rows], axis=0).any(axis=1))
        order = np.argsort(np.argsort(rows)[operator_of], kind="stable")
        return cls(
            touched[rows[new]].sign(),
            np.append(np.flatnonzero(new), len(rows)),
            rows,
            offsets_of(np.diff(operators.factors.indptr)[rows]),
            x[order],
            z[order],
            operators.factors.data[order],
        )

    @property
    def sites(self) -> int:
        return int(self.members.shape[1])

    @cached_property
    def at_sites(self) -> csr_array:
        """(site, support)"""
        return csr_array(self.members.T)

    @cached_property
    def graph(self) -> csr_array:
        """1 between two sites that an operator joins."""
        graph = csr_array(self.at_sites @ self.members).sign()
        graph.setdiag(0)
        graph.eliminate_zeros()
        graph.sort_indices()
        return graph

    @cached_property
    def first_sites(self) -> Ints:
        """Of each operator."""
        return np.asarray(self.members.indices[self.members.indptr[self._of_operators]], np.int64)

    @cached_property
    def kinds(self) -> Ints:
        """Of each support: the first one that has the same operators on its own sites."""
        operators = owners_of(self.string_offsets)
        places = operators - self.offsets[owners_of(self.offsets)][operators]
        strings = labels_of(places, self.x, self.z, self.factors)
        labels = row_labels(self.string_offsets[self.offsets], strings)
        _, first, which = np.unique(labels, return_index=True, return_inverse=True)
        return np.asarray(first[which])

    def surroundings(self, radius: int) -> Ints:
        """A number for each site. Two have the same just if a shift of all site numbers turns the
        operators on the sites within the `radius` of the one into those of the other."""
        known, graph = self._surroundings, self.graph
        while len(known) <= radius:
            labels = known[-1]
            if len(np.unique(labels)) < self.sites:
                labels = labels_of(labels, row_labels(graph.indptr, labels[graph.indices]))
            known.append(labels)
        return known[radius]

    def shifted(self, rows: Ints, shifts: Ints) -> Ints:
        """(shift, …): what these operators turn into, between sites of the same surroundings."""
        firsts, places = self._by_first_site
        sites = np.add.outer(shifts, self.first_sites[rows])
        return np.asarray(self.rows[firsts[sites] + places[rows]])

    def within(self, sites: Mask) -> Mask:
        """Which operators act on these sites only."""
        return np.asarray(self.members @ ~sites == 0)[self._of_operators]

    @cached_property
    def _surroundings(self) -> list[Ints]:
        members, at_sites = self.members, self.at_sites
        lowest = members.indices[members.indptr[:-1]].astype(np.int64)
        forms = row_labels(members.indptr, members.indices - lowest[owners_of(members.indptr)])
        places = owners_of(at_sites.indptr) - lowest[at_sites.indices]
        touching = labels_of(forms[at_sites.indices], self.kinds[at_sites.indices], places)
        return [row_labels(at_sites.indptr, touching)]

    @cached_property
    def _by_first_site(self) -> tuple[Ints, Ints]:
        """Where those of each first site begin in `rows`; and each operator's place from there."""
        firsts = np.searchsorted(self.first_sites[self.rows], np.arange(self.sites))
        return firsts, np.argsort(self.rows) - firsts[self.first_sites]

    @cached_property
    def _of_operators(self) -> Ints:
        return owners_of(self.offsets)[np.argsort(self.rows)]


def row_of(matrix: csr_array, row: int) -> list[int]:
    """The columns of one row's entries."""
    return list(matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]].tolist())
