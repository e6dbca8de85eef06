"""The cluster expansion of an open chain, whose clusters are the windows of consecutive sites.

    θ ≈ Σ θ_window − Σ θ_overlap,        C⁻¹ ≈ Σ C⁻¹_window − Σ C⁻¹_overlap

Each window is fitted alone to the means inside it, and two neighbouring windows overlap on one that
is a site narrower. Those two and their overlap also predict the next wider window, so well that its
fit takes a step or two. What that fit adds, its weight, tells when to stop widening.

A string is addressed by its first site and its kind, so that a window is a slice of one table.
Arrays over windows have the shape (window, place), with place = site · kinds + kind.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hpc_mlehl.arrays import Floats, Ints, Tensor
from hpc_mlehl.engines.dense.fit import fit
from hpc_mlehl.engines.dense.observables import Observables
from hpc_mlehl.operators.masks import PauliMasks
from hpc_mlehl.operators.pauli import PauliStrings

WIDEST_STRING = 3
WIDEST_WINDOW = 7  # a wider one costs more than an evaluation by purification
_WIDEST_RESPONSE = 5  # likewise, for the exact response
_MOST_PLACES = 200
_NEIGHBOUR_KINDS = 12  # all strings on a site and on two neighbours
_EVALUATION_GAIN = 40.0  # roughly, by which one Newton step on the patches lowers the error
_RESPONSE_ERROR = 0.03  # at which the response is left as it is
_SINGLE_PRECISION = 1e-5  # of the response

_LEAST_RATIO, _LARGEST_RATIO = 0.02, 0.8  # that one weight is believed to have to the last
_HOT_RATIO, _COLD_RATIO = 0.06, 0.25  # as at β = 1 and 3
_STEEPENING = 0.5  # by which a size may fall short of what was expected
_ALIGNMENT = 2.0  # the weights of neighbouring windows add up to more than independent ones would
_BEYOND = 1.3  # the worst window's ratio understates that of the softest mode
_LARGEST_EXTRAPOLATION = 0.3  # of that ratio

_ROUGH = 0.04  # the tolerance of windows so narrow that they only start wider ones
_STEP_MARGIN, _LONGEST_LAST_STEP = 0.2, 4.0
_NOTHING = 1e-100


class NoFit(Exception):
    """No Gibbs state has the means of some window."""


@dataclass(frozen=True)
class Band:
    """A matrix between strings whose first sites are close."""

    blocks: Tensor  # (site, kind, place among the sites around it)
    places: Ints  # of the strings

    def times(self, rows: Floats, power: int = 1) -> Floats:
        """With the matrix's entries raised to a power."""
        sites, kinds, around = self.blocks.shape
        margin = (around - kinds) // 2
        table = np.zeros((sites * kinds + 2 * margin, len(rows)))
        table[self.places + margin] = rows.T
        nearby = sliding_window_view(table, around, axis=0)[::kinds].swapaxes(1, 2)
        product = self.blocks.astype(float) ** power @ nearby
        return np.asarray(product.reshape(-1, len(rows))[self.places].T)

    @property
    def diagonal(self) -> Floats:
        _, kinds, around = self.blocks.shape
        return self.blocks.diagonal((around - kinds) // 2, 1, 2).ravel()[self.places].astype(float)


@dataclass(frozen=True)
class WindowFit:
    """The errors are relative, and are estimated from the last two widths."""

    theta: Floats
    error: float
    ratio: float  # by which a further site lowers the error
    inverse_response: Band
    response_error: float


def fit_windows(strings: PauliStrings, means: Floats, sites: int, goal: float) -> WindowFit:
    """Widen the windows until θ is within the `goal`, or else one Newton step from it."""
    chain = _ChainMeans(strings, means, sites)
    kinds, narrowest = chain.kinds, int(strings.width.max())
    widest = min(WIDEST_WINDOW, _MOST_PLACES // kinds, sites)
    # Among few kinds of strings, a width may add nothing although the next does.
    least = 3 if (narrowest, kinds) == (2, _NEIGHBOUR_KINDS) else _WIDEST_RESPONSE
    thetas: list[Tensor] = [np.zeros((sites + 1, 0))]  # for each width
    inverses: list[Tensor] = [np.zeros((sites + 1, 0, 0), np.float32)]  # single precision is ample
    weights, changes, exact = _GeometricSizes(), _GeometricSizes(), 0
    for width in range(1, widest + 1):
        start, inverse = _predicted(thetas, kinds), _predicted(inverses, kinds)
        size = float(np.linalg.norm(start if start.any() else means) / np.sqrt(sites * width))
        if width <= narrowest:
            thetas.append(chain.fitted(start, None, _ROUGH * size))
        else:
            tolerance = _tolerance(weights, changes, goal, width > narrowest + 1)
            thetas.append(chain.fitted(start, inverse, tolerance * size))
        whole = max(float(np.linalg.norm(_summed(thetas, kinds))), _NOTHING)
        weight = _ALIGNMENT * float(np.linalg.norm(thetas[-1] - start)) / whole
        weights = weights.then(weight, width > narrowest + 1)
        if width <= least or (width <= _WIDEST_RESPONSE and changes.rest > _RESPONSE_ERROR):
            predicted, inverse, exact = inverse, chain.inverse_responses(thetas[-1]), width
            shares = _norms(inverse - predicted) / np.maximum(_norms(inverse), 1)
            changes = changes.then(float(shares.max()), width > narrowest + 1)
        inverses.append(inverse)
        if width >= _WIDEST_RESPONSE or (width >= least and changes.rest <= _RESPONSE_ERROR):
            reachable = weights.rest * weights.ratio ** (widest - width)
            if weights.rest <= goal * (1 if reachable <= goal else _EVALUATION_GAIN):
                break
    band = Band(_extrapolated(inverses[: exact + 1], kinds, changes.ratio), chain.places)
    theta = _summed(thetas, kinds).ravel()[chain.places]
    response_error = changes.rest if exact >= least else max(changes.rest, changes.last)
    return WindowFit(theta, weights.rest, weights.steeper, band, response_error + _SINGLE_PRECISION)


@dataclass(frozen=True)
class _GeometricSizes:
    """Sizes that fall about geometrically."""

    last: float = 1.0
    ratio: float = _LARGEST_RATIO
    steeper: float = _LARGEST_RATIO  # of the last two ratios, since one may be of the fits' errors
    expected: float = 0.0  # of the next size, before the last was known

    def then(self, size: float, believed: bool) -> "_GeometricSizes":
        """`believed`: whether the ratio so far says anything of later ones."""
        ratio = min(max(size / self.last, _LEAST_RATIO), _LARGEST_RATIO)
        expected = believed * self.last * self.ratio**2
        return _GeometricSizes(max(size, _NOTHING), ratio, min(ratio, self.ratio), expected)

    @property
    def rest(self) -> float:
        return max(self.last * self.ratio / (1 - self.ratio), _STEEPENING * self.expected)


def _tolerance(
    weights: _GeometricSizes, changes: _GeometricSizes, goal: float, believed: bool
) -> float:
    """On the last step of a window's fit, whose error should not hide the next width's weight."""
    ratio = min(weights.ratio, _COLD_RATIO) if believed else _HOT_RATIO
    # That step is taken, and with a good response it leaves a small part of its length.
    slack = min(max(_STEP_MARGIN / changes.rest, 1), _LONGEST_LAST_STEP)
    return max(weights.last / _ALIGNMENT * ratio**2 * slack, 2 * goal)


class _ChainMeans:
    def __init__(self, strings: PauliStrings, means: Floats, sites: int) -> None:
        codes, kind = np.unique(strings.code, return_inverse=True)
        self.kinds, self._codes = len(codes), tuple(codes.tolist())
        self.places = strings.start * self.kinds + kind
        # Where there is no string, the table has one that no window is wide enough for.
        self._means = np.zeros(sites * self.kinds)
        self._widths = np.full(sites * self.kinds, sites + 1)
        self._means[self.places], self._widths[self.places] = means, strings.width

    def fitted(self, start: Floats, inverses: Tensor | None, tolerance: float) -> Floats:
        found, means = np.zeros_like(start), self._windows(self._means, start.shape[1])
        for operators, windows, places in self._groups(start.shape[1]):
            own = _block(windows, places)
            guess = None if inverses is None else inverses[_block(windows, places, places)]
            result = fit(operators, means[own], start[own], tolerance, guess)
            if result.failed.any():
                raise NoFit
            found[own] = result.thetas
        return found

    def inverse_responses(self, thetas: Floats) -> Tensor:
        count, length = thetas.shape
        found = np.zeros((count, length, length), np.float32)
        for operators, windows, places in self._groups(length):
            own = thetas[_block(windows, places)]
            found[_block(windows, places, places)] = operators.inverse_responses(own)
        return found

    def _windows(self, table: Tensor, length: int) -> Tensor:
        return sliding_window_view(table, length)[:: self.kinds]

    def _groups(self, length: int) -> Iterator[tuple[Observables, Ints, Ints]]:
        """Of windows that hold the same strings, with the places of those."""
        width = length // self.kinds
        inside = self._windows(self._widths, length) <= width - np.arange(length) // self.kinds
        groups: dict[bytes, list[int]] = {}
        changes = np.flatnonzero(np.diff(inside, axis=0).any(axis=1)) + 1
        for first, end in pairwise([0, *changes.tolist(), len(inside)]):
            groups.setdefault(inside[first].tobytes(), []).extend(range(first, end))
        for windows in groups.values():
            if len(places := np.flatnonzero(inside[windows[0]])):
                operators = _observables(width, self._codes, tuple(places.tolist()))
                yield operators, np.array(windows), places


@lru_cache(maxsize=64)
def _observables(sites: int, codes: tuple[int, ...], places: tuple[int, ...]) -> Observables:
    site, kind = np.divmod(places, len(codes))
    letters = (np.array(codes)[kind] << 2 * site)[:, None] >> 2 * np.arange(sites) & 3
    return Observables.of_strings(PauliMasks.of_letters(letters[:, ::-1]))


def _block(*rising: Ints) -> tuple[slice, ...] | tuple[Ints, ...]:
    """As `np.ix_`, but by slices if no index skips any, which is usual and many times faster."""
    if all(index[-1] - index[0] == len(index) - 1 for index in rising):
        return tuple(slice(index[0], index[-1] + 1) for index in rising)
    return np.ix_(*rising)


def _predicted(by_width: list[Tensor], kinds: int) -> Tensor:
    """Vectors or matrices for the next width: those of two windows, less that of their overlap."""
    last = by_width[-1]
    axes = last.ndim - 1
    predicted = np.zeros((len(last) - 1, *[last.shape[1] + kinds] * axes), last.dtype)
    predicted[:, *[slice(None, -kinds)] * axes] = last[:-1]
    predicted[:, *[slice(kinds, None)] * axes] += last[1:]
    if len(by_width) > 2:
        predicted[:, *[slice(kinds, -kinds)] * axes] -= by_width[-2][1:-1]
    return predicted


def _summed(thetas: list[Floats], kinds: int) -> Floats:
    """(site, kind)"""
    table = np.zeros((len(thetas[0]) - 1, kinds))
    for sign, first, windows in ((1, 0, thetas[-1]), (-1, 1, thetas[-2][1:-1])):
        for site in range(windows.shape[1] // kinds):
            table[first + site :][: len(windows)] += sign * windows[:, site * kinds :][:, :kinds]
    return table


def _extrapolated(inverses: list[Tensor], kinds: int, ratio: float) -> Tensor:
    """The softest modes are the last to be caught, and what they lack falls geometrically too."""
    ratio = min(ratio, _LARGEST_EXTRAPOLATION)
    onward = _BEYOND * ratio / (1 - ratio)
    blocks = (1 + onward) * _banded(inverses, kinds)
    blocks[:, :, kinds:-kinds] -= onward * _banded(inverses[:-1], kinds)
    return blocks


def _banded(inverses: list[Tensor], kinds: int) -> Tensor:
    """The `blocks` of a `Band`."""
    width = len(inverses) - 1
    blocks = np.zeros((len(inverses[0]) - 1, kinds, (2 * width - 1) * kinds), np.float32)
    for sign, first, windows in ((1, 0, inverses[-1]), (-1, 1, inverses[-2][1:-1])):
        for site in range((length := windows.shape[1]) // kinds):
            rows = blocks[first + site :][: len(windows), :, (width - 1 - site) * kinds :]
            rows[:, :, :length] += sign * windows[:, site * kinds :][:, :kinds]
    return blocks


def _norms(matrices: Tensor) -> Floats:
    flat = matrices.reshape(len(matrices), -1)
    return np.asarray(np.sqrt(np.vecdot(flat, flat)))
