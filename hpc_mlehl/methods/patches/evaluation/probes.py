"""Operators that nobody measured, on which neighbouring patches must agree too.

A field far from a seam polarises the spins there, in one patch and not in the other. If only bonds
are measured nearby, both patches give the same means, and still the field changes some mean further
on. Whatever passes a seam shows in the state of the sites around it, so that state is compared.
"""

from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.engines.purification.trotter import gate_width
from hpc_mlehl.measurements.correction import expressed_in
from hpc_mlehl.operators.pauli import PauliStrings
from hpc_mlehl.operators.table import Operators


@dataclass(frozen=True)
class Probes:
    """The operators and the probes in one list, sorted along the chain."""

    both: Operators
    own: Ints  # where the operators are in it
    probes: Ints
    seam_of_probes: Ints
    near: Ints  # the operators that start near a seam
    seam_of_near: Ints

    @classmethod
    def of(cls, operators: Operators, seams: Ints, distance: int) -> "Probes | None":
        """For what starts within `distance` of these seams; None if nothing there is unknown."""
        ring = operators.arrangement.ring
        starts = (seams[:, None] + np.arange(-distance, distance)).ravel()
        starts, firsts = np.unique(starts % ring if ring else starts, return_index=True)
        if not len(near := np.flatnonzero(np.isin(operators.start, starts))):
            return None
        nearby = operators.take(near)
        candidates = _candidates(nearby, starts, seams, operators.extent)
        unknown = np.flatnonzero(expressed_in(nearby, candidates)[1])
        if not len(unknown):
            return None
        both = operators.followed_by(probes := candidates.take(unknown))
        order = np.argsort(both.start, kind="stable")
        own, added = np.split(np.argsort(order), [len(operators)])

        def seam_of(some: Operators) -> Ints:
            return np.asarray(firsts[np.searchsorted(starts, some.start)] // (2 * distance))

        return cls(both.take(order), own, added, seam_of(probes), near, seam_of(nearby))

    def padded(self, theta: Floats) -> Floats:
        return np.bincount(self.own, theta, len(self.both)).astype(float)

    def charged(self, disagreement: Floats) -> Floats:
        """The operators' own disagreement, and that of the probes shared among those nearby."""
        count = max(self.seam_of_probes.max(), self.seam_of_near.max()) + 1
        squares = np.bincount(self.seam_of_probes, disagreement[self.probes] ** 2, count)
        each = squares[self.seam_of_near] / np.bincount(self.seam_of_near)[self.seam_of_near]
        charged = disagreement[self.own]
        charged[self.near] += np.random.default_rng(0).choice([-1, 1], len(each)) * np.sqrt(each)
        return charged


def _candidates(nearby: Operators, starts: Ints, seams: Ints, extent: tuple[int, int]) -> Operators:
    """The strings on one or two close sites, and the parts of longer ones left of a seam."""
    arrangement, letters = nearby.arrangement, np.arange(1, 4)
    gaps = np.arange(1, min(gate_width(nearby.strings, extent[1]), nearby.reach))
    codes = np.append(letters, letters[:, None, None] + (letters[:, None] << 2 * gaps))
    parts = [PauliStrings(np.repeat(starts, len(codes)), np.tile(codes, len(starts)))]
    own, positions = nearby.strings.compact()
    if own.shape[1] > 2:
        cuts = np.append(np.union1d(seams, seams + 1), np.iinfo(np.int64).max)
        for further in (0, 1):
            index = np.searchsorted(cuts, positions[:, 0], "right") + further
            left = own * (positions < cuts[np.minimum(index, len(cuts) - 1), None])
            parts.append(PauliStrings.of_rows(left, positions))
    strings = PauliStrings.joined(parts).distinct()[0]
    inside = np.isin(strings.start, starts)
    if not arrangement.ring:
        inside &= (strings.start >= extent[0]) & (strings.stop <= sum(extent))
    return Operators.of_strings(strings[inside], arrangement)
