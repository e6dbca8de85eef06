"""Labels as shapes: their text in our own notation, with the site numbers cut out."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from hpc_mlehl.arrays import Ints
from hpc_mlehl.errors import OperatorError
from hpc_mlehl.operators.notations import in_own_notation

MAX_SITES = 10**7
MAX_LENGTH = 100_000
SITE = "\0"  # stands for a site number in a shape

_SITE_DIGITS = 9
_SIGNS = str.maketrans("−–‐·×", "---**")
_DENSE = re.compile(rb"(?<![A-Z\0])[IXYZ]{2,}(?![A-Z\0_])")  # such as IXZI
_FOREIGN = re.compile(rb"[(\[@J]|\.\.\.|(?<![A-Z\0])I(?![A-Z\0_])")
_ONE_QUBIT_LABELS = {b"I", b"X", b"Y", b"Z"}


def plain_text(text: str) -> str:
    """Typographic minus signs, subscripts and spaces in their ASCII forms."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_SIGNS)


def shown(text: str) -> str:
    """A user's text, quoted and cut to fit a one-line message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def shapes_of(labels: Sequence[str], qiskit_labels: bool) -> tuple[list[bytes], Ints, Ints]:
    """The distinct shapes, each label's shape among them, and all site numbers in order."""
    texts, shapes, sites = _translated(labels)
    distinct = dict.fromkeys(shapes)
    if dense := {shape for shape in distinct if _DENSE.search(shape)}:
        is_dense = [shape in dense for shape in shapes]
        shapes, sites = _cut_out_sites(_spelled_out(labels, texts, is_dense, qiskit_labels))
        distinct = dict.fromkeys(shapes)
    numbers = {shape: number for number, shape in enumerate(distinct)}
    return (
        list(numbers),
        np.fromiter(map(numbers.__getitem__, shapes), np.int64, len(shapes)),
        sites,
    )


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
                texts[index] = in_own_notation(plain_text(labels[index]))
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
    names_site = np.isin(chars[edges[::2] - 1], list(b"IXYZ_"))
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
