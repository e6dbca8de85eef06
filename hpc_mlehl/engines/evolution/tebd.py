"""A stretch of a chain, evolved as a matrix product state by TeNPy's TEBD.

Sites are grouped until every term joins two neighbouring groups. Coefficients that vary are
followed by the commutator-free Magnus step of the fourth order, which is two constant halves.
"""

import math
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np
from tenpy.algorithms.tebd import TEBDEngine
from tenpy.linalg.np_conserved import Array, LegCharge
from tenpy.models.lattice import Chain
from tenpy.models.model import NearestNeighborModel
from tenpy.networks.mps import MPS
from tenpy.networks.site import Site
from tenpy.tools.optimization import OptimizationFlag, temporary_level

from hpc_mlehl.arrays import Floats, Ints, Tensor
from hpc_mlehl.engines.evolution.course import Course
from hpc_mlehl.interruption import long_call, poll
from hpc_mlehl.operators.masks import PauliMasks
from hpc_mlehl.operators.pauli import PAULI

_GAUSS = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_MAGNUS = 0.5 + np.array([[1, -1], [-1, 1]]) * 3**0.5 / 3  # (half, Gauss point)
_FEWEST_GROUPS = 3  # that TeNPy's TEBD takes


@dataclass(frozen=True)
class Stretch:
    """Strings are rows of letters and of their sites, which are numbered along the stretch."""

    kets: Tensor  # (site, 2)
    letters: Ints
    sites: Ints
    coefficients: Floats  # (node, term)
    course: Course
    times: Floats
    longest_step: float
    threshold: float
    max_bond: int
    halvings: int = 0  # of every step

    @property
    def group(self) -> int:
        lows = np.where(self.letters > 0, self.sites, len(self.kets)).min(axis=1)
        return int(((self.sites * (self.letters > 0)).max(axis=1) - lows).max(initial=1))

    def means(self, letters: Ints, sites: Ints) -> tuple[Floats, int]:
        """(time, string), and the largest bond."""
        group = self.group
        count = max(math.ceil(len(self.kets) / group), _FEWEST_GROUPS)
        kets = np.vstack([self.kets, np.tile([1, 0], (count * group - len(self.kets), 1))])
        lattice = Chain(count, Site(LegCharge.from_trivial(2**group)), bc="open", bc_MPS="finite")
        grouped = [reduce(np.kron, own) for own in kets.reshape(count, group, 2)]
        psi = MPS.from_product_state(
            lattice.mps_sites(), grouped, dtype=complex, permute=False, unit_cell_width=count
        )
        marks = np.union1d(self.times, [t for t in self.course.knots if t < self.times[-1]])
        found = {0.0: _means(psi, letters, sites, group)}
        for begin, end in pairwise(marks.tolist()):
            steps = max(math.ceil((end - begin) / self.longest_step), 1) << self.halvings
            step = (end - begin) / steps
            if not self.course.degree:
                self._evolve(psi, lattice, self.coefficients[0], step, steps)
            for first in begin + step * np.arange(steps if self.course.degree else 0):
                points = first + step * _GAUSS
                for half in _MAGNUS @ (self.course.weights(points, points) @ self.coefficients):
                    self._evolve(psi, lattice, half, step / 2, 1)
            if end in self.times:
                found[end] = _means(psi, letters, sites, group)
        return np.array([found[time] for time in self.times.tolist()]), max(psi.chi)

    def _evolve(self, psi: MPS, lattice: Chain, values: Floats, step: float, steps: int) -> None:
        model = NearestNeighborModel(lattice, [None, *self._bonds(psi.L, values)])
        truncation = {"chi_max": self.max_bond, "svd_min": self.threshold, "trunc_cut": None}
        # TeNPy's limits on the step and the truncation know no units; the errors are measured.
        options = {"trunc_params": truncation, "max_delta_t": np.inf}
        engine = TEBDEngine(psi, model, options)
        engine.calc_U("4_opt", step)
        for _ in range(steps):
            poll()
            side = 2**self.group * max(psi.chi)
            with long_call(2 * side, 2 * side), temporary_level(OptimizationFlag.skip_arg_checks):
                engine.evolve(1, step)

    def _bonds(self, count: int, values: Floats) -> list[Array]:
        """A term within one group is shared by the bonds on both sides."""
        group, acting = self.group, self.letters > 0
        lows = np.where(acting, self.sites, len(self.kets)).min(axis=1) // group
        highs, bonds = (self.sites * acting).max(axis=1) // group, []
        shares = np.where((lows == highs) & (lows > 0) & (lows < count - 1), 0.5, 1.0)
        for left in range(count - 1):
            poll()
            rows = np.flatnonzero((lows >= left) & (highs <= left + 1))
            places = self.sites[rows, :, None] == np.arange(left * group, (left + 2) * group)
            masks = PauliMasks.of_letters((self.letters[rows, :, None] * places).sum(axis=1))
            matrix = masks.dense_sum((shares * values)[rows]).reshape((2**group,) * 4)
            legs = [leg := LegCharge.from_trivial(2**group), leg, leg.conj(), leg.conj()]
            labels = ["p0", "p1", "p0*", "p1*"]
            bonds.append(Array.from_ndarray(matrix, legs, qtotal=[], labels=labels))
        return bonds


def _means(psi: MPS, letters: Ints, sites: Ints, group: int) -> Floats:
    tensors = [psi.get_B(k).transpose(["vL", "p", "vR"]).to_ndarray() for k in range(psi.L)]
    means = np.empty(len(letters))
    for k, (own, where) in enumerate(zip(letters, sites, strict=True)):
        poll()
        first, last = where.min() // group, where.max() // group
        row = np.bincount(where - first * group, own, (last + 1 - first) * group).astype(int)
        left = np.diag(psi.get_SL(first) ** 2)
        for tensor, its in zip(tensors[first:], row.reshape(-1, group), strict=False):
            acted = reduce(np.kron, PAULI[its]) @ np.tensordot(left, tensor, 1)
            left = np.tensordot(tensor.conj(), acted, ([0, 1], [0, 1]))
        means[k] = left.trace().real
    return means
