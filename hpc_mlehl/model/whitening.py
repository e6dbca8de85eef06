"""The inverse covariance W = GᵀG of means that share their shots, with G sparse.

A small system is whitened whole. In a large one, each block of means is whitened given those on the
sites just before it (Vecchia's approximation).

Weights from the very shots that they weigh would bias the fit: an outcome that came out too seldom
gets too much weight. That is about one count for each mean, so it outgrows the error of a parameter
that many sites share. Leaving each shot out of its own weights removes it, and by the
Sherman-Morrison formula that is a shift of the means by Σ d·h / (1 − h), where d is a shot's
deviation and h its leverage. An outcome that was never seen is not impossible, so the covariance
gets a ridge, as if some shots of an infinite temperature were added.
"""

from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.linalg import splu

from hpc_mlehl.arrays import Floats, Ints, owners_of, take_rows
from hpc_mlehl.engines.response.whitener import conditional_rows
from hpc_mlehl.measurements.covariance import Covariance
from hpc_mlehl.measurements.shot_sample import ShotSample
from hpc_mlehl.operators import neighbourhoods
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.parallel.team import Team

SHOTS_PER_OPERATOR = 20  # at least, among means that are whitened together
_MOST_WHOLE, _BLOCK, _MOST_GIVEN = 800, 32, 128  # means
_STEPS_ON_A_LINE, _STEPS_ON_A_LATTICE = 4, 2
_BLOCKS_AT_ONCE, _GROUPS_A_RANK = 16, 8
_HIGHEST_LEVERAGE = 0.9
# The ridge: so many shots, and by a mean's letters so many more for each mean that has no more.
_PSEUDO_SHOTS, _PSEUDO_SHOTS_A_MEAN = 12.0, np.array([0, 0.5, 1, 6, 12])
_NOTHING = 1e-100

_Window = tuple[Ints, int]  # its rows, and how many of those come first, as given


@dataclass(frozen=True)
class Whitening:
    rows: csr_array  # G
    shift: Floats  # to be added to the whitened means
    expected: float  # the whitened means' sum of squares, from noise alone
    inflation: Floats  # of each whitened mean's noise, if no shot sets its own weight (jackknife)


@dataclass(frozen=True)
class _Whitened:
    rows: Floats  # of G, over its window
    pull: Floats  # what it adds to W times the means' shift
    expected: float
    inflation: Floats


@dataclass(frozen=True)
class Noise:
    """Of some means."""

    covariance: Covariance
    letters: Ints  # the most in any of its strings
    single: Floats  # what one shot of deviation 1 adds to its variance

    def take(self, rows: Ints) -> "Noise":
        return Noise(self.covariance.take(rows), self.letters[rows], self.single[rows])

    def regularised(self) -> Floats:
        """The more means there are of so few letters, the rarer the outcomes that they show."""
        simpler = np.searchsorted(np.sort(self.letters), self.letters, "right")
        each = _PSEUDO_SHOTS_A_MEAN.take(self.letters, mode="clip")
        ridge = (_PSEUDO_SHOTS + each * simpler) * self.single
        return np.asarray(self.covariance.dense() + np.diag(ridge))


def whitenings_of(team: Team, sets: list[tuple[Noise, Ints]], graph: Lattice) -> list[Whitening]:
    """Beside each noise are its means' first sites, as places in the graph, equal ones together."""
    each = [_windows(homes, graph, noise.covariance.shots) for noise, homes in sets]
    groups = [
        (noise, windows[k : k + _BLOCKS_AT_ONCE])
        for (noise, _), windows in zip(sets, each, strict=True)
        for k in range(0, len(windows), _BLOCKS_AT_ONCE)
    ]
    found: list[_Whitened] = []
    for first in range(0, len(groups), batch := _GROUPS_A_RANK * team.size):
        items = [_cut_out(*group) for group in groups[first : first + batch]]
        for blocks in team.map("preconditioner", _whitened, items, np.ones(len(items))):
            found += blocks
    rest = iter(found)
    return [_joined(windows, list(islice(rest, len(windows)))) for windows in each]


def _joined(windows: list[_Window], found: list[_Whitened]) -> Whitening:
    count = sum(len(rows) - given for rows, given in windows)
    pulls, entries = np.zeros(count), []
    for (rows, given), block in zip(windows, found, strict=True):
        own, columns = np.nonzero(block.rows)
        entries.append((rows[given:][own], rows[columns], block.rows[own, columns]))
        pulls[rows] += block.pull
    own, columns, values = map(np.concatenate, zip(*entries, strict=True))
    root = coo_array((values, (own, columns)), (count, count)).tocsr()
    shift = splu(root.T.tocsc(), "NATURAL", diag_pivot_thresh=0).solve(pulls)
    inflation = np.concatenate([block.inflation for block in found])
    return Whitening(root, shift, sum(block.expected for block in found), inflation)


def _windows(homes: Ints, graph: Lattice, shots: float) -> list[_Window]:
    if len(homes) <= max(min(_MOST_WHOLE, affordable := shots / SHOTS_PER_OPERATOR), _BLOCK):
        return [(np.arange(len(homes)), 0)]
    on_a_line = neighbourhoods.is_a_line(graph)
    near = neighbourhoods.closeness(graph, _STEPS_ON_A_LINE if on_a_line else _STEPS_ON_A_LATTICE)
    by_site = np.argsort(homes, kind="stable")
    offsets = np.searchsorted(homes[by_site], np.arange(len(graph.sites) + 1))
    size = int(np.clip(affordable / 3, 1, _BLOCK))
    most_given, windows = int(np.clip(affordable - size, 2 * size, _MOST_GIVEN)), []
    for first, end in pairwise([*range(0, len(homes), size), len(homes)]):
        around = near[np.unique(homes[first:end])]
        sites = around.indices[np.argsort(-around.data, kind="stable")]
        sites = sites[np.sort(np.unique(sites, return_index=True)[1])]
        counts, entries = take_rows(offsets, sites)
        rows, ranks = by_site[entries], owners_of(counts)
        rows = rows[np.lexsort((-rows, ranks))]
        given = np.sort(rows[rows < first][:most_given])
        windows.append((np.append(given, np.arange(first, end)), len(given)))
    return windows


def _cut_out(noise: Noise, group: list[_Window]) -> tuple[Noise, list[_Window]]:
    needed = np.unique(np.concatenate([rows for rows, _ in group]))
    return noise.take(needed), [(np.searchsorted(needed, rows), given) for rows, given in group]


def _whitened(item: tuple[Noise, list[_Window]]) -> list[_Whitened]:
    noise, windows = item
    return [_block(noise.take(rows), given) for rows, given in windows]


def _block(noise: Noise, given: int) -> _Whitened:
    """The sums over shots are those of the window, less those of its given part."""
    root, shots = conditional_rows(noise.regularised(), 0), noise.covariance.root
    rest = np.sum(root[given:] * (root[given:] @ noise.covariance.rest), axis=1)
    shift, expected, done = np.zeros(len(root)), float(rest.sum()), 0
    inside, left_out = rest + _NOTHING, rest + _NOTHING
    for present, block in shots.blocks() if shots else ():
        assert shots is not None
        white = (root @ shots.mixing[:, present]).astype(np.float32) @ block
        first, done = done, done + block.shape[1]
        weights = np.ones(done - first)
        if isinstance(shots.sample, ShotSample):
            weights = np.maximum(shots.sample.weights[first:done], 1)
        squares = white * white
        for sign, rows in ((-1, slice(given)), (1, slice(None))):
            leverages = np.minimum(squares[rows].sum(axis=0) / weights, _HIGHEST_LEVERAGE)
            odds = leverages / (1 - leverages)
            shift[rows] += sign * (white[rows] @ (np.sqrt(weights) * odds).astype(np.float32))
            expected += sign * float(weights @ odds)
        inside += squares[given:].sum(axis=1)
        left_out += squares[given:] @ ((1 + odds) ** 2).astype(np.float32)
    return _Whitened(root[given:], shift @ root, expected, np.sqrt(left_out / inside))
