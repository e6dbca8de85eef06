"""Terms grouped into families, the translates of one shape: X, ZZ, X·Z, XX+YY+ZZ."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hpc_mlehl.arrays import Ints, offsets_of, owners_of
from hpc_mlehl.operators.arrangement import spans, unrolled
from hpc_mlehl.operators.table import Operators

_MOST_DOTS = 3  # wider gaps, and those in sums, are written as distances
_LONGEST_NAME, _SHORTEST_CUT = 30, 12  # characters
_OCCUPATIONS = re.compile(r"(?:n\d+ ?)+")  # as Pauli strings, n0 n1 is past recognition


@dataclass(frozen=True)
class Letters:
    """Every X, Y and Z of every term, string by string."""

    letter: Ints
    position: Ints
    of_string: Ints  # offsets, for the entries of `Operators.factors`
    of_term: Ints  # offsets

    @classmethod
    def of(cls, operators: Operators) -> "Letters":
        letter, position = operators.terms.compact()
        acts = letter > 0
        of_string = offsets_of(acts.sum(axis=1))
        return cls(letter[acts], position[acts], of_string, of_string[operators.factors.indptr])


@dataclass(frozen=True)
class FamilyShape:
    """What a family's terms have in common."""

    strings: list[tuple[float, dict[int, str]]]  # each one's factor, and its letters by their steps
    width: int
    norm: float
    example: str  # the label of its first term
    direction: str  # on a lattice with coordinates

    @property
    def name(self) -> str:
        return f"{self.letters} {self.direction}".rstrip()

    @property
    def gapless_name(self) -> str:
        """The same for all families that differ only in how far apart their sites are."""
        steps = sorted({step for _, string in self.strings for step in string})
        closed = [(f, {steps.index(k): own[k] for k in own}) for f, own in self.strings]
        return replace(self, strings=closed, width=len(steps)).letters

    @property
    def letters(self) -> str:
        strings, width = self.strings, self.width
        if _OCCUPATIONS.fullmatch(self.example):
            strings = [(1.0, {step: "n" for _, string in strings for step in string})]
        spins = all(abs(factor) == 0.5 ** len(string) for factor, string in strings)
        steps = sorted({step for _, string in strings for step in string})
        name, suffix = "", ""
        if width - len(steps) > (_MOST_DOTS if len(strings) == 1 else 0):
            suffix = f" (i, {', '.join(f'i+{step}' for step in steps[1:])})"
        else:
            steps = list(range(width))
        for factor, string in strings:
            name += "−" if factor < 0 else "+"
            if spins:
                string = {step: f"S{letter.lower()}" for step, letter in string.items()}
            elif abs(factor) != 1:
                name += f"{abs(factor):.4g} "
            name += "".join(string.get(step, "·") for step in steps)
        room = max(_LONGEST_NAME - len(suffix), _SHORTEST_CUT)
        return shortened(name.removeprefix("+"), room) + suffix


@dataclass(frozen=True)
class Families:
    """Families are numbered from the narrowest. Places count along the axis that they lie on."""

    family: Ints  # of each term
    first: Ints  # each term's first place
    last: Ints
    sites: Ints  # the user's site at each place
    hashes: NDArray[np.uint64]  # of each term: a word that only its family shares
    operators: Operators
    _letters: Letters
    _steps: Ints  # of each letter from its term's first place

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.family)

    @cached_property
    def examples(self) -> Ints:
        """Each family's first term."""
        return np.lexsort((self.first, self.family))[offsets_of(self.sizes)[:-1]]

    @cached_property
    def widths(self) -> Ints:
        return (self.last - self.first + 1)[self.examples]

    def where(self, term: int) -> str:
        """A term's sites as the user numbers them, such as '17–18'."""
        first, last = self.sites[np.array([self.first[term], self.last[term]]) % len(self.sites)]
        return f"{first}" if first == last else f"{first}–{last}"

    def shapes(self, families: Ints, labels: list[str]) -> dict[int, FamilyShape]:
        """By their hashes. The labels are those of all terms."""
        factors, letters, found = self.operators.factors, self._letters, {}
        for family, term in zip(families.tolist(), self.examples[families].tolist(), strict=True):
            strings = []
            for entry in range(factors.indptr[term], factors.indptr[term + 1]):
                own = range(letters.of_string[entry], letters.of_string[entry + 1])
                string = sorted((int(self._steps[k]), "IXYZ"[letters.letter[k]]) for k in own)
                strings.append((string, float(factors.data[entry])))
            found[int(self.hashes[term])] = FamilyShape(
                strings=[(factor, dict(string)) for string, factor in sorted(strings)],
                width=int(self.widths[family]),
                norm=float(self.operators.norms[term]),
                example=labels[term],
                direction=self._direction(family),
            )
        return found

    def _direction(self, family: int) -> str:
        return ""  # a chain has only one


def group(operators: Operators) -> Families:
    """Sort the terms into families, along whichever order of the sites gives the fewest."""
    letters, arrangement = Letters.of(operators), operators.arrangement
    origin, length = operators.extent
    sites, places = arrangement.sites(origin + np.arange(length)), letters.position - origin
    if arrangement.ring:
        return _grouped(operators, letters, places, sites)
    # A ladder repeats in the user's numbering, a path through a device in the engines' order.
    ranks = np.argsort(np.argsort(sites))
    axes = [(ranks[places], np.sort(sites))]
    if (np.diff(sites) < 0).any():
        axes.append((places, sites))
    found = [_grouped(operators, letters, _closed(p, letters, length), s) for p, s in axes]
    return min(found, key=len)


def group_in_line(operators: Operators) -> Families:
    """Along the engines' order of the sites, on which all parts of a long system agree."""
    letters = Letters.of(operators)
    sites = operators.arrangement.sites(np.arange(operators.stop.max()))
    return _grouped(operators, letters, letters.position, sites)


def _closed(places: Ints, letters: Letters, length: int) -> Ints:
    """The engines treat a small ring as an open line, but its last bond belongs with the rest."""
    counts = np.diff(letters.of_term)
    if 2 * (widest := spans(places, counts).max()) <= length:
        return places
    around = unrolled(places, counts, length)
    return around if 2 * spans(around, counts).max() <= widest else places


def _grouped(operators: Operators, letters: Letters, places: Ints, sites: Ints) -> Families:
    starts = letters.of_term[:-1]
    first = np.minimum.reduceat(places, starts)
    steps = places - first[owners_of(letters.of_term)]
    reach = np.maximum.reduceat(steps, starts)
    shapes = shape_hashes(operators, letters, steps)
    _, examples, family = np.unique(shapes, return_index=True, return_inverse=True)
    numbers = np.argsort(np.lexsort((examples, reach[examples])))
    first %= len(sites)
    last = first + reach
    return Families(numbers[family], first, last, sites, shapes, operators, letters, steps)


def shape_hashes(operators: Operators, letters: Letters, steps: Ints) -> NDArray[np.uint64]:
    """A word for each term, shared by those with the same letters at the same steps."""
    factors = operators.factors
    # Sums of hashes name a shape whatever the order of its strings, which a ring's seam changes.
    codes = (4 * steps + letters.letter).astype(np.uint64)
    strings = np.add.reduceat(hashed(codes), letters.of_string[:-1])
    weighted = hashed(strings + hashed(factors.data.view(np.uint64)))
    return np.asarray(np.add.reduceat(weighted, factors.indptr[:-1]))


def shortened(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def hashed(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Multiplying spreads each bit upwards and shifting folds it down, so every bit counts."""
    for odd in (0x9E3779B97F4A7C15, 0xD1342543DE82EF95, 0xA24BAED4963EE407):
        words = words * np.uint64(odd)
        words ^= words >> np.uint64(32)
    return words
