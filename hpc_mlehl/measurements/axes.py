"""Shots along any axes, reduced to the means of Pauli strings by least squares.

In the setting r, the site i is measured along the unit vector n_ri. The product of the outcomes on
k sites then has the mean Σ_P D_rP ⟨P⟩ over the 3^k strings P on those sites, where D_rP is the
product of the components of n_ri that P names. Solving this for the axes that were really used
leaves only shot noise; the classical-shadow estimator assumes that they are spread evenly.

The shots of one setting share whatever went wrong in it. If the settings' means scatter about the
fit by more than their shots explain, that excess is added by the cluster-robust (HC2) formula.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array, eye_array

from hpc_mlehl.arrays import Floats, Ints, Tensor, offsets_of
from hpc_mlehl.interruption import poll
from hpc_mlehl.measurements.readout import Readout
from hpc_mlehl.measurements.shots import CORRELATED_SITES, Bytes
from hpc_mlehl.operators import graphs
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.pauli import PAULI
from hpc_mlehl.operators.table import Operators

_MOST_LETTERS = 6  # of a string; its sites have 3^letters unknowns
_RANK_TOLERANCE = 1e-6  # on DᵀD, so that axes rounded to four digits do not seem to span more
_SIGNIFICANT_EXCESS = 2.0  # in standard deviations of the settings' χ²
_SHOT_ROUNDING = 1e-6  # keeps 99.9999999 effective shots from being floored to 99


@dataclass(frozen=True)
class Estimates:
    """One entry a Pauli string. A string that the settings do not determine has no shots."""

    means: Floats
    shots: Floats  # in the string's own basis that would be as informative
    covariance: csr_array  # on and above the diagonal


@dataclass(frozen=True)
class _Fit:
    """The least-squares fit of the wanted strings on one set of sites."""

    strings: Ints
    weights: Floats  # (string, setting): of each setting's mean product
    errors: Tensor  # (setting, shot + 1): independent contributions to that mean's error


@dataclass(frozen=True)
class AxisShots:
    """Randomised measurements: each setting has an axis on every site, and equally many shots."""

    axes: Floats  # (setting, site, 3): the unit vector n of the measured n·σ
    bits: Bytes  # (setting, shot, site): 0 for the eigenvalue +1
    counted = True  # as in `Shots`: every row is a real shot, so the noise is known

    @classmethod
    def of(cls, unitaries: Tensor, bits: Bytes) -> "AxisShots":
        """Each unitary is applied and then Z is read, which measures U†ZU."""
        observables = unitaries.conj().swapaxes(2, 3) @ PAULI[3] @ unitaries
        axes = np.einsum("rsij,aji->rsa", observables, PAULI[1:]).real
        return cls(axes / np.linalg.norm(axes, axis=2, keepdims=True), bits)

    @property
    def sites(self) -> int:
        return int(self.bits.shape[2])

    def estimates(
        self,
        operators: Operators,
        readout: Readout | None,
        correlated: bool,
        lattice: Lattice | None = None,
    ) -> Estimates:
        """Estimate the operators' strings; with covariances between nearby ones if `correlated`."""
        count = len(operators.strings)
        means, shots = np.zeros((2, count))
        entries: list[tuple[Ints, Ints, Floats]] = []
        slopes: list[tuple[Ints, Ints, Floats, Floats]] = []
        groups = self._by_sites(operators)
        nearby = eye_array(len(groups), format="csr")
        if correlated and groups:
            starts = operators.strings.start[[strings[0] for strings, _ in groups.values()]]
            nearby = _along_line(starts) if lattice is None else _touching(list(groups), lattice)
        last_use = np.maximum.reduceat(nearby.indices, nearby.indptr[:-1])
        fits: dict[int, _Fit] = {}
        for index, (sites, (strings, columns)) in enumerate(groups.items()):
            poll()
            partners = nearby.indices[nearby.indptr[index] : nearby.indptr[index + 1]].tolist()
            earlier = [
                fits.pop(k) if last_use[k] == index else fits[k] for k in partners if k in fits
            ]
            design = self._design(sites)
            gram = design.T @ design
            inverse = np.linalg.pinv(gram, _RANK_TOLERANCE, hermitian=True)
            determined = (inverse @ gram).diagonal()[columns] > 1 - _RANK_TOLERANCE**0.5
            solver, outcomes = inverse @ design.T, self._outcomes(sites, readout)
            strings, weights = strings[determined], solver[columns[determined]]
            if not len(strings):
                continue
            products = outcomes.prod(axis=0)
            means[strings] = weights @ products.mean(axis=1, dtype=float)
            shots[strings] = products.shape[1] / np.vecdot(weights, weights)
            fit = _Fit(strings, weights, _errors(products, design, solver))
            entries += [_covariances(other, fit) for other in (*earlier, fit)]
            if last_use[index] > index:
                fits[index] = fit
            for k, site in enumerate(sites if readout and readout.shots is not None else ()):
                without = weights @ np.delete(outcomes, k, 0).prod(axis=0).mean(axis=1, dtype=float)
                slopes.append((strings, np.full(len(strings), site), means[strings], without))

        # A floor on the variance: N equal outcomes do not show that a mean is exact.
        seen = np.flatnonzero(shots)
        entries.append((seen, seen, 1 / shots[seen] ** 2))
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        covariance = coo_array((values, (rows, columns)), shape=(count, count)).tocsr()
        if readout and slopes:
            owners, where, whole, without = map(np.concatenate, zip(*slopes, strict=True))
            matrix = readout.slopes(owners, where, whole, without, count)
            covariance = covariance + matrix @ matrix.T
        return Estimates(means, np.floor(shots + _SHOT_ROUNDING), covariance)

    def _by_sites(self, operators: Operators) -> dict[tuple[int, ...], tuple[Ints, Ints]]:
        """The strings on each set of sites, along the chain, with their columns of the design."""
        groups = defaultdict(list)
        for string, (text, sites) in enumerate(operators.products()):
            if max(sites) < self.sites and len(sites) <= _MOST_LETTERS:
                column = int(text.translate(str.maketrans("XYZ", "012")), 3)
                groups[tuple(sites)].append((string, column))
        return {sites: (*np.array(pairs).T,) for sites, pairs in groups.items()}

    def _design(self, sites: tuple[int, ...]) -> Floats:
        """D, of the shape (settings, 3^k): the Kronecker product of the sites' axes."""
        design = np.ones((len(self.axes), 1))
        for site in sites:
            design = (design[:, :, None] * self.axes[:, site, None]).reshape(len(design), -1)
        return design

    def _outcomes(self, sites: tuple[int, ...], readout: Readout | None) -> Tensor:
        """(site, setting, shot): ±1, or unbiased estimates of them if bits are misread."""
        outcomes = 1 - 2 * np.moveaxis(self.bits[:, :, sites], 2, 0).astype(np.float32, order="C")
        if readout is not None:
            rows = readout.rows_of(np.array(sites))[:, None, None]
            outcomes -= readout.offset[rows]
            outcomes /= readout.contrast[rows]
        return outcomes


def _along_line(starts: Ints) -> csr_array:
    """Which sets of sites, with these rising first positions, start near each other."""
    lows = np.searchsorted(starts, starts - CORRELATED_SITES)
    counts = np.searchsorted(starts, starts + CORRELATED_SITES, side="right") - lows
    offsets = offsets_of(counts)
    columns = np.arange(offsets[-1]) + np.repeat(lows - offsets[:-1], counts)
    return csr_array((np.ones(len(columns), dtype=bool), columns, offsets))


def _touching(supports: list[tuple[int, ...]], lattice: Lattice) -> csr_array:
    """Which sets of sites overlap or are neighbours."""
    columns = np.searchsorted(lattice.sites, np.concatenate(supports))
    offsets, shape = (
        offsets_of(np.array(list(map(len, supports)))),
        (len(supports), len(lattice.sites)),
    )
    members = csr_array((np.ones(len(columns)), columns, offsets), shape=shape)
    return csr_array(graphs.surroundings(members, lattice) @ members.T)


def _errors(products: Tensor, design: Floats, solver: Floats) -> Tensor:
    """(setting, shot + 1): residuals whose squares add up to the variance of a setting's mean.

    The last column is the scatter between settings beyond shot noise, if that is significant.
    """
    shots, means = products.shape[1], products.mean(axis=1, dtype=float)
    fitted, leverages = design @ (solver @ means), np.vecdot(design, solver.T)
    left = np.maximum(1 - leverages, _RANK_TOLERANCE)  # of a setting's noise, after the fit
    by_shot = (products - fitted[:, None]) / np.sqrt(shots * (shots - 1 + left))[:, None]
    freedom, expected = left.sum(), float(left @ np.vecdot(by_shot, by_shot))
    dispersion = ((means - fitted) ** 2).sum() / max(expected, 1e-300)  # χ² per degree of freedom
    significant = freedom > 1 and dispersion > 1 + _SIGNIFICANT_EXCESS * np.sqrt(2 / freedom)
    by_setting = (means - fitted) * np.sqrt((1 - 1 / dispersion if significant else 0) / left)
    return np.column_stack([by_shot, by_setting]).astype(np.float32)


def _covariances(first: _Fit, second: _Fit) -> tuple[Ints, Ints, Floats]:
    """Each pair of their strings once, above the diagonal."""
    block = (first.weights * np.vecdot(first.errors, second.errors)) @ second.weights.T
    rows, columns = np.meshgrid(first.strings, second.strings, indexing="ij")
    once = rows <= columns if first is second else np.full(block.shape, True)
    return np.minimum(rows, columns)[once], np.maximum(rows, columns)[once], block[once]
