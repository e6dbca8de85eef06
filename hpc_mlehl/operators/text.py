"""Operators from text such as `X0 Z1`, `Sx0 Sx1 + 0.5*Sz0 Sz1` or `n0 n1`.

A long chain has a million labels but only a few shapes. The site numbers are cut out of all
labels at once, each distinct shape is parsed once, and arrays put the two together again.

A shape is a label with its site numbers cut out, so `X0 Z1` and `X7 Z8` have the same one.
"""

import itertools
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpc_mlehl.arrays import Ints, Mask, offsets_of, owners_of, take_rows
from hpc_mlehl.errors import OperatorError, UnusedSiteError
from hpc_mlehl.operators import phases
from hpc_mlehl.operators.arrangement import Arrangement, arrange, unrolled
from hpc_mlehl.operators.notations import in_own_notation
from hpc_mlehl.operators.pauli import MAX_WIDTH, PauliStrings
from hpc_mlehl.operators.table import Operators

MAX_SITES = 10**7
MAX_LENGTH = 100_000  # characters in a label
SITE = "\0"  # stands for a site number in a shape

_FACTOR_RANGE = (1e-100, 1e100)  # their squares must neither overflow nor vanish

_FACTOR = rf"(?:S_?[XYZ]|[IXYZN])_?{SITE}"
_TERM = re.compile(
    r"\s*(?P<sign>[+-])?\s*(?P<own_sign>[+-](?=[\d.]))?"
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?)?\s*"
    rf"(?P<product>(?(number)\*?)\s*{_FACTOR}(?:\s*\*?\s*{_FACTOR})*)?\s*",
    re.ASCII,
)
_HOW_TO_WRITE = "write it like 'X0 Z1', 'Sx0 Sz1', 'n0 n1' or 'X0 X1 + 0.5*Z0 Z1'"

_MOST_OCCUPATIONS = 8  # in one product, since each n = (1 − Z)/2 doubles its strings
_SITE_DIGITS = 9  # a longer number is past MAX_SITES anyway
_SIGNS = str.maketrans("−–‐·×", "---**")
_DENSE = re.compile(rb"(?<![A-Z\0])[IXYZ]{2,}(?![A-Z\0_])")  # such as IXZI
_FOREIGN = re.compile(rb"[(\[@J]|\.\.\.|(?<![A-Z\0])I(?![A-Z\0_])")  # other libraries
_OCCUPATION = re.compile(r"(?<![A-Z])N(?:_?(\d+)|[(\[](\d+)[)\]])", re.IGNORECASE)
_STRINGS_OF = {name: [(1, k)] for k, name in enumerate("IXYZ")} | {"N": [(1, 0), (-1, 3)]}
_ONE_QUBIT_LABELS = {b"I", b"X", b"Y", b"Z"}


@dataclass(frozen=True)
class _Term:
    factor: float
    letters: list[int]
    slots: list[int]  # which of the shape's site numbers each letter stands on


def parse_operators(
    labels: Sequence[str], arrangement: Arrangement | None = None, qiskit_labels: bool = False
) -> Operators:
    """Operators from labels. Without an `arrangement` of the sites, one that suits them is found.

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
    refuse_phases(labels)
    return _parsed(labels, arrangement, qiskit_labels)


def parse_stored(
    labels: Sequence[str], arrangement: Arrangement | None = None, qiskit_labels: bool = False
) -> Operators:
    """A run folder's labels. An older one may hold an `i` that was fitted as the identity."""
    return _parsed(labels, arrangement, qiskit_labels)[0]


def refuse_phases(labels: Sequence[str]) -> None:
    if not phases.may_have_imaginary_unit(plain_text("\n".join(labels))):
        return
    for index, label in enumerate(labels):
        if phases.has_imaginary_unit(plain_text(label)):
            raise OperatorError(
                f"the operator {shown(label)} has the imaginary factor i, but an observable takes "
                "only real ones; if the identity is meant, write I",
                index,
            )


def _parsed(
    labels: Sequence[str], arrangement: Arrangement | None, qiskit_labels: bool
) -> tuple[Operators, Mask]:
    def refuse(
        faulty: Mask, owners: Ints, cause: str, kind: type[OperatorError] = OperatorError
    ) -> None:
        if faulty.any():
            index = int(owners[faulty.argmax()])
            raise kind(f"the operator {shown(labels[index])} {cause}", index)

    if arrangement is not None:
        qiskit_labels = arrangement.qiskit_labels
    shapes, shape_of, sites = _shapes_of(labels, qiskit_labels)
    parsed = [_parse_shape(shape[:MAX_LENGTH].decode(errors="replace")) for shape in shapes]
    everyone = np.arange(len(labels))
    too_long = np.array([len(shape) > MAX_LENGTH for shape in shapes])
    refuse(too_long[shape_of], everyone, f"is longer than the limit of {MAX_LENGTH:,} characters")
    unknown = np.array([not terms for terms in parsed])
    refuse(unknown[shape_of], everyone, f"is unknown; {_HOW_TO_WRITE}")

    known = [term for terms in parsed for term in terms]
    term_offsets, terms = take_rows(offsets_of(np.array(list(map(len, parsed)))), shape_of)
    site_offsets, slots = take_rows(offsets_of(np.array([len(t.letters) for t in known])), terms)
    factors = np.array([term.factor for term in known])[terms]
    letters = np.array([letter for term in known for letter in term.letters], dtype=np.int64)[slots]
    owners, term_of = owners_of(term_offsets), owners_of(site_offsets)
    if len(letters) > len(sites):  # the strings of an n share its site
        named = np.array([shape.count(ord(SITE)) for shape in shapes])[shape_of]
        within = np.array([slot for term in known for slot in term.slots])[slots]
        sites = sites[offsets_of(named)[owners[term_of]] + within]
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
    refuse(
        sites < 0,
        np.repeat(owners, counts),
        "acts on a site that is not among those in use",
        UnusedSiteError,
    )
    if arrangement.ring:
        refuse(sites >= arrangement.ring, np.repeat(owners, counts), "lies outside the ring")
        sites = unrolled(sites, counts, arrangement.ring)
    refuse(
        counts > MAX_WIDTH,
        owners,
        f"spans more than {MAX_WIDTH} sites with letters other than I, the limit for one product",
    )
    refuse(_repeats_a_site(sites, counts), owners, "names a site twice in one product")
    strings = PauliStrings.of(letters, sites, counts)

    operators = Operators.from_terms(owners, strings, factors, constants, arrangement)
    return operators, np.diff(operators.factors.indptr) == 0


def _repeats_a_site(sites: Ints, counts: Ints) -> Mask:
    """For each group of `counts` consecutive sites, whether one stands twice."""
    group = owners_of(offsets_of(counts))
    keys = np.sort(group * (sites.max(initial=0) + 1) + sites, kind="stable")
    return np.bincount(group[1:][keys[1:] == keys[:-1]], minlength=len(counts)) > 0


def _parse_shape(shape: str) -> list[_Term]:
    """The terms of a shape; none if it is not an operator."""
    terms: list[_Term] = []
    position = slot = 0
    while position < len(shape):
        match = _TERM.match(shape, position)
        if not match or not (match["number"] or match["product"]) or (terms and not match["sign"]):
            return []
        product = match["product"] or ""
        sign = (-1) ** [match["sign"], match["own_sign"]].count("-")
        if product.count("N") > _MOST_OCCUPATIONS:
            return []
        factor = sign * float(match["number"] or 1) * 0.5 ** len(re.findall("[SN]", product))
        choices = [_STRINGS_OF[letter] for letter in product if letter in _STRINGS_OF]
        slots = list(range(slot, slot + len(choices)))
        for chosen in itertools.product(*choices):
            signs = math.prod(own for own, _ in chosen)
            terms.append(_Term(factor * signs, [letter for _, letter in chosen], slots))
        position, slot = match.end(), slot + len(choices)
    return terms


def plain_text(text: str) -> str:
    """Typographic minus signs, subscripts and spaces in their ASCII forms."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_SIGNS)


def name_key(name: str) -> str:
    """Equal for names that differ only in letter case or in how Unicode spells them.

    Superscripts are kept, or J² would be J₂.
    """
    if name.isascii():
        return name.lower()
    plain = (
        letter if unicodedata.decomposition(letter).startswith("<super>") else plain_text(letter)
        for letter in unicodedata.normalize("NFD", name)
    )
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", "".join(plain)).casefold())


def shown(text: str) -> str:
    """A user's text, quoted and cut to fit a one-line message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _shapes_of(labels: Sequence[str], qiskit_labels: bool) -> tuple[list[bytes], Ints, Ints]:
    """The distinct shapes, each label's shape among them, and all site numbers in order."""
    texts, shapes, sites = _translated(labels)
    distinct = dict.fromkeys(shapes)
    if dense := {shape for shape in distinct if _DENSE.search(shape)}:
        is_dense = [shape in dense for shape in shapes]
        shapes, sites = _cut_out_sites(_spelled_out(labels, texts, is_dense, qiskit_labels))
        distinct = dict.fromkeys(shapes)
    numbers = {shape: number for number, shape in enumerate(distinct)}
    shape_of = np.fromiter(map(numbers.__getitem__, shapes), np.int64, len(shapes))
    return list(numbers), shape_of, sites


def named_sites(labels: Sequence[str], qiskit_labels: bool) -> tuple[Ints, Ints]:
    """All site numbers in the labels, and how many each has; far cheaper than parsing them."""
    shapes, shape_of, sites = _shapes_of(labels, qiskit_labels)
    return sites, np.array([shape.count(ord(SITE)) for shape in shapes])[shape_of]


def has_dense_labels(labels: Sequence[str]) -> bool:
    """Whether some label, such as IXZ, depends on the end at which site 0 stands."""
    return any(map(_DENSE.search, set(_translated(labels)[1])))


def _translated(labels: Sequence[str]) -> tuple[Sequence[str], list[bytes], Ints]:
    """The labels with other libraries' notations rewritten, their shapes and their sites."""
    shapes, sites = _cut_out_sites(labels)
    distinct = set(shapes)
    if distinct <= _ONE_QUBIT_LABELS:
        texts = [f"{label}0" for label in labels]
    elif foreign := {s for s in distinct if len(s) <= MAX_LENGTH and _FOREIGN.search(s)}:
        texts = list(labels)
        for index in np.flatnonzero([shape in foreign for shape in shapes]).tolist():
            try:
                in_paulis = _OCCUPATION.sub(r"(0.5 - 0.5*Z\1\2)", plain_text(labels[index]))
                texts[index] = in_own_notation(in_paulis)
            except OperatorError as cause:
                raise OperatorError(f"the operator {shown(labels[index])} {cause}", index) from None
    else:
        return labels, shapes, sites
    return texts, *_cut_out_sites(texts)


def _spelled_out(
    labels: Sequence[str], texts: Sequence[str], is_dense: list[bool], qiskit_labels: bool
) -> list[str]:
    """Dense words with site numbers: IXZI becomes I0 X1 Z2, or in Qiskit's order I0 Z1 X2."""
    lengths: set[int] = set()

    def spell(word: re.Match[bytes]) -> bytes:
        lengths.add(len(word[0]))
        acting = re.finditer(rb"^.|[XYZ]", word[0][::-1] if qiskit_labels else word[0])
        return b" ".join(b"%s%d" % (letter[0], letter.start()) for letter in acting)

    spelled = list(texts)
    for index in np.flatnonzero(is_dense).tolist():
        text = plain_text(texts[index]).encode(errors="replace").upper()
        words = re.subn(rb"(?<![A-Z\d])[IXYZ]{2,}(?![A-Z\d_])", spell, text)
        spelled[index] = words[0].decode() if words[1] else "?"
        if len(lengths) > 1:
            raise OperatorError(
                f"the operator {shown(labels[index])} has another length than the dense strings "
                "before it; give each a letter for every site",
                index,
            )
    return spelled


def _cut_out_sites(labels: Sequence[str]) -> tuple[list[bytes], Ints]:
    """Each label with its site numbers replaced by a mark, and all those numbers in order."""
    text = "\n".join(labels)
    if text.count("\n") >= len(labels):
        text = "\n".join(label.replace("\n", "?") for label in labels)
    text = plain_text(text).replace(SITE, "?")
    chars = np.frombuffer(f" {text} ".encode(errors="replace").upper(), dtype=np.uint8).copy()
    is_digit = (chars >= ord("0")) & (chars <= ord("9"))
    edges = np.flatnonzero(is_digit[1:] != is_digit[:-1]) + 1
    names_site = np.isin(chars[edges[::2] - 1], list(b"IXYZN_"))
    begins, ends = edges[::2][names_site], edges[1::2][names_site]

    lengths = ends - begins
    sites = np.where(lengths > _SITE_DIGITS, MAX_SITES, 0)
    for place in range(min(int(lengths.max(initial=0)), _SITE_DIGITS)):
        digits = np.where(place < lengths, chars[np.maximum(ends - 1 - place, 0)] - ord("0"), 0)
        sites += digits.astype(np.int64) * 10**place
    switches = np.zeros(len(chars), dtype=np.int8)
    switches[begins + 1] += 1
    switches[ends] -= 1
    chars[begins] = ord(SITE)
    return chars[np.cumsum(switches, dtype=np.int8) == 0][1:-1].tobytes().split(b"\n"), sites
