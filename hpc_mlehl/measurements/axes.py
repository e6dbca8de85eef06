"""Shots along any axes, reduced to the means of Pauli strings by least squares.

In the setting r, the site i is measured along the unit vector n_ri. The product of the outcomes on
k sites then has the mean Σ_P D_rP ⟨P⟩ over the 3^k strings P on those sites, where D_rP is the
product of the components of n_ri that P names. Solving this for the axes that were really used
leaves only shot noise; the classical-shadow estimator assumes that they are spread evenly.

The shots of one setting share whatever went wrong in it. If the settings' means scatter about the
fit by more than their shots explain, that excess is added by the cluster-robust (HC2) formula.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from hpc_mlehl.arrays import Bytes, Floats, Ints, Tensor
from hpc_mlehl.interruption import poll
from hpc_mlehl.measurements.covariance import ENTRIES_AT_ONCE, Covariance, Recorded, Root
from hpc_mlehl.measurements.readout import Readout
from hpc_mlehl.operators.pauli import PAULI
from hpc_mlehl.operators.table import Operators

_MOST_LETTERS = 6  # of a string; its sites have 3^letters unknowns
_RANK_TOLERANCE = 1e-6  # on DᵀD, so that axes rounded to four digits do not seem to span more
_SIGNIFICANT_EXCESS = 2.0  # in standard deviations of the settings' χ²
_SHOT_ROUNDING = 1e-6  # keeps 99.9999999 effective shots from being floored to 99


@dataclass(frozen=True)
class StringMeans:
    """One entry a Pauli string. A string that the settings do not determine has no shots."""

    means: Floats
    shots: Floats  # in the string's own basis that would be as informative
    variances: Floats
    covariance: Covariance


@dataclass(frozen=True)
class _LeastSquares:
    """The least-squares fit of the wanted strings on one set of sites."""

    sites: tuple[int, ...]
    strings: Ints  # those that the settings determine
    weights: Floats  # (string, setting): of each setting's mean product
    means: Floats
    variances: Floats
    # For each setting: the fitted mean product, the factor from a shot's residual to its share of
    # that mean's error, and the scatter beyond shot noise.
    errors: Floats


@dataclass(frozen=True)
class AxisShots:
    """Randomised measurements: each setting has an axis on every site, and equally many shots.

    They are their own `covariance.Sample`.
    """

    axes: Floats  # (setting, site, 3): the unit vector n of the measured n·σ
    bits: Bytes  # (setting, shot, site): 0 for the eigenvalue +1
    offset: Floats  # with `contrast`, each site's readout as `Readout` has it
    contrast: Floats
    counted = True  # as in `Shots`: every row is a real shot, so the noise is known

    @classmethod
    def of(cls, unitaries: Tensor, bits: Bytes) -> "AxisShots":
        """Each unitary is applied and then Z is read, which measures U†ZU."""
        observables = unitaries.conj().swapaxes(2, 3) @ PAULI[3] @ unitaries
        axes = np.einsum("rsij,aji->rsa", observables, PAULI[1:]).real
        axes = axes / np.linalg.norm(axes, axis=2, keepdims=True)
        return cls(axes, bits, offset=np.zeros(bits.shape[2]), contrast=np.ones(bits.shape[2]))

    @property
    def sites(self) -> int:
        return int(self.bits.shape[2])

    @property
    def shots(self) -> float:
        return float(np.prod(self.bits.shape[:2]))

    def on(self, sites: Ints) -> "AxisShots":
        axes, bits = self.axes[:, sites], self.bits[:, :, sites]
        return AxisShots(axes, bits, self.offset[sites], self.contrast[sites])

    def deviations(self, strings: Recorded) -> Iterator[tuple[Ints, Tensor]]:
        """A setting has a column for each shot, and one for its scatter beyond them."""
        if not (fits := list(self.fits(strings.letters, strings.sites))):
            return
        present = np.concatenate([fit.strings for fit in fits])
        weights = np.concatenate([fit.weights for fit in fits], dtype=np.float32)
        fit_of = np.repeat(np.arange(len(fits)), [len(fit.strings) for fit in fits])
        by_setting = np.stack([fit.errors for fit in fits], 1, dtype=np.float32)
        fitted, scales, excess = by_setting[..., None]
        supports = np.full((len(fits), strings.sites.shape[1]), -1)
        for row, fit in zip(supports, fits, strict=True):
            row[: len(fit.sites)] = fit.sites
        step = max(ENTRIES_AT_ONCE // (len(present) * (self.bits.shape[1] + 1)), 1)
        for some in (slice(k, k + step) for k in range(0, len(self.axes), step)):
            outcomes = self.outcomes(np.arange(self.sites), some)
            products = np.concatenate([outcomes, np.ones_like(outcomes[:1])])[supports].prod(axis=1)
            by_shot = (products - fitted[:, some]) * scales[:, some]
            errors = np.concatenate([by_shot, excess[:, some]], axis=2)
            yield present, (errors[fit_of] * weights[:, some, None]).reshape(len(present), -1)

    def fits(self, letters: Ints, sites: Ints) -> Iterator[_LeastSquares]:
        """Of the strings with these rows of letters and sites."""
        for support, (strings, columns) in _by_sites(letters, sites, self.sites).items():
            poll()
            design = np.ones((len(self.axes), 1))  # D: the Kronecker product of the sites' axes
            for site in support:
                design = (design[:, :, None] * self.axes[:, site, None]).reshape(len(design), -1)
            gram = design.T @ design
            inverse = np.linalg.pinv(gram, _RANK_TOLERANCE, hermitian=True)
            determined = (inverse @ gram).diagonal()[columns] > 1 - _RANK_TOLERANCE**0.5
            if determined.any():
                solver, products = inverse @ design.T, self.outcomes(np.array(support)).prod(axis=0)
                weights = solver[columns[determined]]
                errors, variances = _errors(products, design, solver)
                means = weights @ products.mean(axis=1, dtype=float)
                yield _LeastSquares(
                    support, strings[determined], weights, means, weights**2 @ variances, errors
                )

    def outcomes(self, sites: Ints, settings: slice = slice(None)) -> Tensor:
        """(site, setting, shot): ±1, or unbiased estimates of them if bits are misread."""
        bits = np.moveaxis(self.bits[settings][:, :, sites], 2, 0)
        outcomes = 1 - 2 * bits.astype(np.float32, order="C")
        outcomes -= self.offset[sites, None, None]
        outcomes /= self.contrast[sites, None, None]
        return outcomes

    def estimates(self, operators: Operators, readout: Readout | None) -> StringMeans:
        """Of the operators' strings."""
        count, (letters, sites) = len(operators.strings), operators.letters_and_sites()
        sample = self
        if readout is not None:
            rows = readout.rows_of(np.arange(self.sites))
            sample = replace(self, offset=readout.offset[rows], contrast=readout.contrast[rows])
        means, shots, variances = np.zeros((3, count))
        slopes: list[tuple[Ints, Ints, Floats, Floats]] = []
        for fit in sample.fits(letters, sites):
            means[fit.strings], variances[fit.strings] = fit.means, fit.variances
            shots[fit.strings] = self.bits.shape[1] / np.vecdot(fit.weights, fit.weights)
            for k, site in enumerate(fit.sites if readout and readout.shots is not None else ()):
                others = sample.outcomes(np.delete(fit.sites, k)).prod(axis=0)
                without = fit.weights @ others.mean(axis=1, dtype=float)
                slopes.append((fit.strings, np.full(len(without), site), fit.means, without))
        # A floor on the variance: N equal outcomes do not show that a mean is exact.
        rest = csr_array(diags_array(1 / np.where(shots > 0, shots, np.inf) ** 2))
        if readout and slopes:
            owners, where, whole, without = map(np.concatenate, zip(*slopes, strict=True))
            matrix = readout.slopes(owners, where, whole, without, count)
            rest = csr_array(rest + matrix @ matrix.T)
        determined = eye_array(count, format="csr").multiply(shots > 0).tocsr()
        determined.eliminate_zeros()
        root = Root(sample, Recorded(letters, sites, means), determined)
        shots = np.floor(shots + _SHOT_ROUNDING)
        return StringMeans(means, shots, variances + rest.diagonal(), Covariance(rest, root))


def _by_sites(letters: Ints, sites: Ints, count: int) -> dict[tuple[int, ...], tuple[Ints, Ints]]:
    """The strings on each set of the `count` sites, with their columns of the design."""
    groups = defaultdict(list)
    for string, (row, where) in enumerate(zip(letters.tolist(), sites.tolist(), strict=True)):
        digits = "".join(str(letter - 1) for letter in row if letter)
        if max(support := where[: len(digits)]) < count and len(digits) <= _MOST_LETTERS:
            groups[tuple(support)].append((string, int(digits, 3)))
    return {support: (*np.array(pairs).T,) for support, pairs in groups.items()}


def _errors(products: Tensor, design: Floats, solver: Floats) -> tuple[Floats, Floats]:
    """The `errors` of a `_LeastSquares`, and the variance of each setting's mean product.

    The scatter between settings beyond shot noise counts only if it is significant.
    """
    shots, means = products.shape[1], products.mean(axis=1, dtype=float)
    fitted, leverages = design @ (solver @ means), np.vecdot(design, solver.T)
    left = np.maximum(1 - leverages, _RANK_TOLERANCE)  # of a setting's noise, after the fit
    scales = 1 / np.sqrt(shots * (shots - 1 + left))
    variances = ((products - fitted[:, None]) ** 2).sum(axis=1) * scales**2
    freedom, expected = left.sum(), float(left @ variances)
    dispersion = ((means - fitted) ** 2).sum() / max(expected, 1e-300)  # χ² per degree of freedom
    significant = freedom > 1 and dispersion > 1 + _SIGNIFICANT_EXCESS * np.sqrt(2 / freedom)
    excess = (means - fitted) * np.sqrt((1 - 1 / dispersion if significant else 0) / left)
    return np.array([fitted, scales, excess]), variances + excess**2
