"""Operators from text such as `X0 Z1` or `Sx0 Sx1 + 0.5*Sz0 Sz1`.

A long chain has a million labels but only a few shapes. The site numbers are cut out of all
labels at once, each distinct shape is parsed once, and arrays put the two together again.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpc_mlehl.arrays import Ints, Mask, offsets_of, owners_of, take_rows
from hpc_mlehl.errors import OperatorError
from hpc_mlehl.operators.arrangement import Arrangement, arrange, unrolled
from hpc_mlehl.operators.pauli import MAX_WIDTH, PauliStrings
from hpc_mlehl.operators.shapes import (
    MAX_LENGTH,
    MAX_SITES,
    SITE,
    has_dense_labels,
    plain_text,
    shapes_of,
    shown,
)
from hpc_mlehl.operators.table import Operators

__all__ = [
    "MAX_SITES",
    "has_dense_labels",
    "parse_operators",
    "parse_with_identities",
    "plain_text",
    "shown",
]

_FACTOR_RANGE = (1e-100, 1e100)  # their squares must neither overflow nor vanish

_FACTOR = rf"(?:S_?[XYZ]|[IXYZ])_?{SITE}"
_TERM = re.compile(
    r"\s*(?P<sign>[+-])?\s*(?P<own_sign>[+-](?=[\d.]))?"
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?)?\s*"
    rf"(?P<product>(?(number)\*?)\s*{_FACTOR}(?:\s*\*?\s*{_FACTOR})*)?\s*",
    re.ASCII,
)
_HOW_TO_WRITE = "write it like 'X0 Z1', 'Sx0 Sz1' or 'X0 X1 + 0.5*Z0 Z1'"


@dataclass(frozen=True)
class _Term:
    factor: float
    letters: list[int]


def parse_operators(
    labels: Sequence[str], arrangement: Arrangement | None = None, qiskit_labels: bool = False
) -> Operators:
    """Without an `arrangement` of the sites, the one that suits these operators is found.

    With `qiskit_labels`, dense labels have site 0 rightmost. A given arrangement overrules it.
    """
    operators, identities = parse_with_identities(labels, arrangement, qiskit_labels)
    if identities.any():
        index = int(identities.argmax())
        raise OperatorError(
            f"the operator {shown(labels[index])} is a multiple of the identity, which has no "
            "coefficient to learn",
            index,
        )
    return operators


def parse_with_identities(
    labels: Sequence[str], arrangement: Arrangement | None = None, qiskit_labels: bool = False
) -> tuple[Operators, Mask]:
    """Also marks the multiples of the identity, which the caller must `take` out."""

    def refuse(faulty: Mask, owners: Ints, cause: str) -> None:
        if faulty.any():
            index = int(owners[faulty.argmax()])
            raise OperatorError(f"the operator {shown(labels[index])} {cause}", index)

    if arrangement is not None:
        qiskit_labels = arrangement.qiskit_labels
    shapes, shape_of, sites = shapes_of(labels, qiskit_labels)
    parsed = [_parse_shape(shape[:MAX_LENGTH].decode(errors="replace")) for shape in shapes]
    everyone = np.arange(len(labels))
    refuse(
        np.array([len(shape) > MAX_LENGTH for shape in shapes])[shape_of],
        everyone,
        f"is longer than the limit of {MAX_LENGTH:,} characters",
    )
    unknown = np.array([not terms for terms in parsed])
    refuse(unknown[shape_of], everyone, f"is unknown; {_HOW_TO_WRITE}")

    known = [term for terms in parsed for term in terms]
    term_offsets, terms = take_rows(offsets_of(np.array(list(map(len, parsed)))), shape_of)
    site_offsets, slots = take_rows(offsets_of(np.array([len(t.letters) for t in known])), terms)
    factors = np.array([term.factor for term in known])[terms]
    letters = np.array([letter for term in known for letter in term.letters], dtype=np.int64)[slots]
    owners, term_of = owners_of(term_offsets), owners_of(site_offsets)
    refuse(sites >= MAX_SITES, owners[term_of], f"lies past the limit of {MAX_SITES:,} sites")
    low, high = _FACTOR_RANGE
    extreme = (abs(factors) > high) | ((factors != 0) & (abs(factors) < low))
    refuse(extreme, owners, f"has a factor outside {low} to {high}")

    acting = letters > 0
    sites, letters, term_of = sites[acting], letters[acting], term_of[acting]
    counts = np.bincount(term_of, minlength=len(terms))
    products = counts > 0
    constants = np.bincount(owners[~products], factors[~products], len(labels)).astype(float)
    counts, owners, factors = counts[products], owners[products], factors[products]
    if arrangement is None:
        sizes = np.bincount(owners, counts).astype(np.int64)
        arrangement = arrange(sites, sizes[sizes > 0]) if len(sites) else Arrangement()
        arrangement = replace(arrangement, qiskit_labels=qiskit_labels)
    sites = arrangement.positions(sites)
    refuse(sites < 0, np.repeat(owners, counts), "acts on a site that is not among those in use")
    if arrangement.ring:
        refuse(sites >= arrangement.ring, np.repeat(owners, counts), "lies outside the ring")
        sites = unrolled(sites, counts, arrangement.ring)
    firsts = offsets_of(counts)[:-1]
    start = np.minimum.reduceat(sites, firsts)
    places = sites - np.repeat(start, counts)
    too_wide = np.maximum.reduceat(places, firsts) >= MAX_WIDTH
    refuse(too_wide, owners, f"spans more than {MAX_WIDTH} sites, the limit for one product")
    occupied = np.bitwise_count(np.bitwise_or.reduceat(1 << places, firsts))
    refuse(occupied < counts, owners, "names a site twice in one product")
    strings = PauliStrings(start, np.add.reduceat(letters << 2 * places, firsts))

    operators = Operators.from_terms(owners, strings, factors, constants, arrangement)
    return operators, np.diff(operators.factors.indptr) == 0


def _parse_shape(shape: str) -> list[_Term]:
    """The terms of a shape; none if it is not an operator."""
    terms: list[_Term] = []
    position = 0
    while position < len(shape):
        match = _TERM.match(shape, position)
        if not match or not (match["number"] or match["product"]) or (terms and not match["sign"]):
            return []
        product = match["product"] or ""
        sign = (-1) ** [match["sign"], match["own_sign"]].count("-")
        factor = sign * float(match["number"] or 1) * 0.5 ** product.count("S")
        terms.append(_Term(factor, ["IXYZ".index(c) for c in product if c in "IXYZ"]))
        position = match.end()
    return terms
