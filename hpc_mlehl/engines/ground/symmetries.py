"""What every one of a system's operators conserves, from their commutators with the total spin."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Literal

from scipy.sparse import csr_array

from hpc_mlehl.engines.ground.levels import System
from hpc_mlehl.operators.masks import Product

_ROUNDING = 1e-15  # of a commutator of normalised operators


@dataclass(frozen=True)
class Symmetry:
    products: list[Product]  # the system's, after the cyclic turn of the axes that shows the most
    charge: Literal["none", "parity", "magnetisation"]  # ΠZ or ΣZ
    flip: bool  # ΠX
    scalar: bool  # all of SU(2)
    turns: int  # of X → Y → Z → X, that gave the `products`

    @classmethod
    def of(cls, system: System) -> "Symmetry":
        turns = [str.maketrans("XYZ", order) for order in ("XYZ", "YZX", "ZXY")]
        frames = [[(text.translate(turn), at) for text, at in system.products] for turn in turns]
        parities = [_is_even(products, "XY") for products in frames]
        spins = [_conserves_z(products, system.factors) for products in frames]
        best = max(range(3), key=lambda k: (spins[k], parities[k]))
        return cls(
            frames[best],
            "magnetisation" if spins[best] else "parity" if parities[best] else "none",
            _is_even(frames[best], "YZ"),
            all(spins),
            best,
        )


def _is_even(products: list[Product], letters: str) -> bool:
    return not any(sum(map(text.count, letters)) % 2 for text, _ in products)


def _conserves_z(products: list[Product], factors: csr_array) -> bool:
    if not _is_even(products, "XY"):
        return False
    commutators: dict[tuple[int, frozenset[tuple[str, int]]], float] = defaultdict(float)
    entries = factors.tocoo()
    for row, column, factor in zip(entries.row, entries.col, entries.data, strict=True):
        letters = frozenset(zip(*products[column], strict=True))
        for letter, site in letters:
            if letter != "Z":
                turned = letters ^ {("X", site), ("Y", site)}
                commutators[row, turned] += factor if letter == "X" else -factor
    return all(abs(value) <= _ROUNDING for value in commutators.values())
