"""What is found about one site holds for all sites that have the same surroundings.

On a lattice that is numbered row by row, all but the sites near its edges are a few such sites
with their numbers shifted. Any other graph just gains nothing.
"""

from collections.abc import Hashable
from typing import Generic, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from hpc_mlehl.methods.clusters.expansion.supports import Supports
from hpc_mlehl.stopwatch import Stopwatch

T = TypeVar("T")

OVERHEADS = Stopwatch()  # the work that does not grow with a regular lattice, for `mlehl plan`

_WIDEST = 16  # radius; surroundings so wide are seldom the same


class Translates(Generic[T]):
    """Answers about the sites of any lattices, kept for as long as those are."""

    def __init__(self) -> None:
        # By the question and the radius, and then by the surroundings: an answer, and its site.
        self._kept: WeakKeyDictionary[
            Supports, dict[tuple[Hashable, int], dict[int, tuple[T, int]]]
        ]
        self._kept = WeakKeyDictionary()

    def find(self, supports: Supports, site: int, question: Hashable) -> tuple[T, int] | None:
        """The answer for another site, and the shift from there to this one."""
        known = self._kept.get(supports, {})
        for radius in range(_WIDEST + 1):
            answers = known.get((question, radius))
            if answers and (kept := answers.get(supports.surroundings(radius)[site])):
                return kept[0], site - kept[1]
        return None

    def keep(
        self, supports: Supports, site: int, question: Hashable, answer: T, radius: int
    ) -> None:
        """The `answer` must follow from the operators on the sites within the `radius`."""
        if radius <= _WIDEST:
            labels = supports.surroundings(radius)
            if np.count_nonzero(labels == labels[site]) > 1:
                answers = self._kept.setdefault(supports, {}).setdefault((question, radius), {})
                answers[labels[site]] = answer, site
