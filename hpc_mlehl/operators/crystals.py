"""The named lattices, each cut from a grid of points and numbered row by row.

    square      triangular    honeycomb      heavy-hex
    0─1─2       0─1─2         0─1─2─3        0─1─2─3─4
    │ │ │       │╲│╲│         │   │          5       6     halfway down every fourth column
    3─4─5       3─4─5         4─5─6─7        7─8─9─…

A step on the grid is a translation of the lattice if it leads to the same sublattice. The
coordinates straighten the grid out, so that every bond but a torus's seam has the length 1.
"""

import re
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.errors import InputError
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.text import plain_text, shown

MAX_LATTICE_SITES = 10**6

# For each kind and axis: the least length that closes into a torus, and what must divide it.
_CLOSING = {
    "chain": [(3, 1)],
    "square": [(3, 1)] * 2,
    "triangular": [(3, 1)] * 2,
    "honeycomb": [(2, 2), (4, 2)],
    "heavy-hex": [(2, 2), (4, 4)],
    "cubic": [(3, 1)] * 3,
}
_CLOSED_KINDS = {"ring": "chain", "torus": "square"}
_KIND = re.compile(r"(chain|ring|square|torus|triangular|honeycomb|heavy[-_ ]?hex|cubic)\s*:(.*)")
_SIZE = re.compile(r"\s*(\d{1,18}(?:\s*[x*]\s*\d{1,18})*)\s*(:\s*torus)?")
NAMES = (
    "square:RxC, triangular:RxC, honeycomb:RxC, heavy-hex:RxC, cubic:AxBxC or chain:L, "
    "followed by :torus if it is closed"
)
_SIN_60 = np.sqrt(3) / 2


@dataclass(frozen=True)
class Crystal:
    """A lattice with its translations. The arrays follow `lattice.sites`."""

    lattice: Lattice
    points: Ints  # (site, axis) on the grid
    sublattices: Ints
    periods: Ints  # (axis,): steps that differ by these are the same step


def is_name(choice: str) -> bool:
    """Whether the text is meant as a lattice's name, and not as a file's."""
    return bool(_KIND.fullmatch(plain_text(choice).strip().lower()))


def named(name: str) -> Crystal:
    """The lattice of a name such as square:10x10 or honeycomb:4x6:torus."""
    parts = _KIND.fullmatch(plain_text(name).strip().lower())
    size = _SIZE.fullmatch(parts[2]) if parts else None
    wrong = InputError(f"--lattice {shown(name)} should be {NAMES}")
    if not parts or not size:
        raise wrong
    kind = "heavy-hex" if parts[1].startswith("heavy") else _CLOSED_KINDS.get(parts[1], parts[1])
    shape = tuple(map(int, re.findall(r"\d+", size[1])))
    closed = bool(size[2]) or parts[1] in _CLOSED_KINDS
    if len(shape) != len(_CLOSING[kind]):
        raise wrong
    if not 2 <= prod(shape) <= MAX_LATTICE_SITES:
        raise InputError(f"--lattice {name} should have from 2 to {MAX_LATTICE_SITES:,} sites")
    if closed and not can_close(kind, shape):
        needs = " by ".join(f"{n}, {n + step}, {n + 2 * step}, …" for n, step in _CLOSING[kind])
        raise InputError(f"--lattice {name} cannot be closed; its size should be {needs}")
    return crystal(kind, shape, closed)


def laps(name: str) -> Floats | None:
    """(axis, dimension): the steps in space that lead round a closed lattice of this full name."""
    kind, _, *closed = name.split(":")
    if not closed:
        return None
    periods = named(name).periods
    ends = _geometry(kind, np.vstack([0 * periods, np.diag(periods)]))[1]
    return np.asarray(ends[1:] - ends[0])


def can_close(kind: str, shape: tuple[int, ...]) -> bool:
    rules = zip(shape, _CLOSING[kind], strict=True)
    return all(length >= least and length % step == 0 for length, (least, step) in rules)


def crystal(kind: str, shape: tuple[int, ...], closed: bool) -> Crystal:
    """The lattice with so many rows and columns."""
    grid = np.array(shape)
    if kind == "heavy-hex":  # the rungs have rows of their own
        grid[0] = 2 * grid[0] - (not closed)
    points = np.indices(tuple(grid)).reshape(len(grid), -1).T
    pairs = []
    for step, bonded in _bonds(kind, points):
        sources = np.flatnonzero(bonded & (closed | (points + step < grid).all(axis=1)))
        targets = np.ravel_multi_index(tuple((points[sources] + step).T), tuple(grid), mode="wrap")
        pairs.append(np.column_stack([sources, targets]))
    used, numbers = np.unique(np.concatenate(pairs).ravel(), return_inverse=True)
    points = points[used]
    sublattices, coordinates = _geometry(kind, points)
    name = f"{kind}:{'x'.join(map(str, shape))}{':torus' * closed}"
    lattice = replace(Lattice.of(numbers.reshape(-1, 2)), coordinates=coordinates, name=name)
    return Crystal(lattice, points, sublattices, grid if closed else 2 * grid)


def _bonds(kind: str, points: Ints) -> list[tuple[tuple[int, ...], Mask]]:
    """Each step on the grid that is a bond, and the points that it starts from."""
    everywhere = np.ones(len(points), dtype=bool)
    if kind in ("chain", "square", "cubic"):
        return [(tuple(step), everywhere) for step in np.eye(points.shape[1], dtype=int)]
    row, column = points.T
    if kind == "triangular":
        return [(step, everywhere) for step in [(0, 1), (1, 0), (1, 1)]]
    if kind == "honeycomb":
        return [((0, 1), everywhere), ((1, 0), (row + column) % 2 == 0)]
    return [((0, 1), row % 2 == 0), ((1, 0), (column - row + row % 2) % 4 == 0)]


def _geometry(kind: str, points: Ints) -> tuple[Ints, Floats]:
    """Each point's sublattice and coordinates, with x along a row."""
    alike = np.zeros(len(points), dtype=np.int64)
    if kind == "chain":
        return alike, np.column_stack([points, alike]).astype(float)
    if kind in ("square", "cubic"):
        return alike, points[:, ::-1].astype(float)
    row, column = points.T
    if kind == "triangular":
        return alike, np.column_stack([column - row / 2, _SIN_60 * row])
    if kind == "honeycomb":
        sublattices, buckling = (row + column) % 2, np.array([0.25, -0.25])
    else:
        sublattices = np.where(row % 2, 4, (column - row) % 4)
        buckling = np.array([0.5, 0, -0.5, 0, 0])
    return sublattices, np.column_stack([_SIN_60 * column, 1.5 * row + buckling[sublattices]])
