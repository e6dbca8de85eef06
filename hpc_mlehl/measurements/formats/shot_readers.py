"""Raw shots from tables, Qiskit's JSON, classical-shadow records and arrays."""

import io
import json
import re
import statistics
from typing import Any, cast, get_args

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hpc_mlehl.arrays import Ints
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.formats.bitstrings import BitOrder
from hpc_mlehl.measurements.formats.tables import Table, is_comment
from hpc_mlehl.measurements.shots import Bytes, Shots
from hpc_mlehl.operators.text import MAX_SITES, plain_text, shown

# Which of the basis and the bitstring have site 0 at their right end: neither, both, the bits.

_ORDERS = (
    "--bit-order qiskit if site 0 is rightmost in both bases and bitstrings, qiskit-bits if it is "
    "so in the bitstrings only, or site0-first"
)
_INVALID = 255
_MOST_SHOTS = 2.0**53
_SPREADSHEET_QUOTING = str.maketrans("", "", "'=\" _")


def _codes(alphabet: dict[str, int]) -> bytes:
    return bytes(alphabet.get(chr(byte).upper(), _INVALID) for byte in range(256))


_LETTERS = _codes({"I": 0, "X": 1, "Y": 2, "Z": 3})
_BITS = _codes({"0": 0, "1": 1})
_EIGENVALUES = _codes({"P": 0, "M": 1})


def from_table(table: Table, order: BitOrder | None) -> Shots:
    bases, outcomes = table.columns["basis"], table.columns["bitstring"]
    # The usual length, so that an odd first row is blamed itself.
    sites = statistics.mode(len(basis.translate(_SPREADSHEET_QUOTING)) for basis in bases[:25])
    if not 0 < sites <= MAX_SITES:
        raise table.error(0, f"a basis should have 1 to {MAX_SITES:,} letters")
    letters = _grid(table, "basis", bases, sites, _LETTERS, "the letters X, Y, Z and I")
    bits = _grid(table, "bitstring", outcomes, sites, _BITS, "the digits 0 and 1")
    counts = np.ones(len(bases))
    if "count" in table:
        counts = table.numbers("count", counting=True)
        faulty = (counts < 0) | (counts % 1 != 0) | (counts > _MOST_SHOTS)
        table.refuse(faulty, "count", "is not a whole number of shots")
    if not counts.any():
        raise InputError(f"{table.source} has no shots: every count is zero")
    return _ordered(letters, bits, counts.astype(np.int64), order)


def from_clean_table(raw: bytes, order: BitOrder | None) -> Shots | None:
    """A shortcut for a large table as a program writes it; None at the first irregularity."""
    first = re.match(rb"basis,bitstring,count(\r?\n)([XYZ]+),", raw)
    if first is None or not raw.endswith(first[1]):
        return None
    sites, text = len(first[2]), np.frombuffer(raw, np.uint8)
    breaks = np.flatnonzero(text == ord("\n"))
    starts, ends = breaks[:-1] + 1, breaks[1:] + 1 - len(first[1])
    lengths = ends - starts - (2 * sites + 2)
    if lengths.min() < 1 or lengths.max() > 15 or (text[ends] != first[1][0]).any():
        return None
    rows = sliding_window_view(text, 2 * sites + 2)[starts]
    letters, bits = rows[:, :sites] - ord("X"), rows[:, sites + 1 : -1] - ord("0")
    places = np.arange(lengths.max())
    digits = np.where(places < lengths[:, None], text[ends[:, None] - 1 - places] - ord("0"), 0)
    separated = (rows[:, [sites, -1]] == ord(",")).all()
    if not (separated and letters.max() < 3 and bits.max() < 2 and 0 < digits.max() < 10):
        return None
    letters += 1
    return _ordered(letters, bits, digits @ 10**places, order)


def _ordered(letters: Bytes, bits: Bytes, counts: Ints, order: BitOrder | None) -> Shots:
    letters = letters[:, ::-1] if order == "qiskit" else letters
    bits = bits[:, ::-1] if order in ("qiskit", "qiskit-bits") else bits
    return Shots.of(letters, bits, counts)


def from_json(source: str, text: str, order: BitOrder | None) -> Shots:
    """{basis: {bitstring: count}}, or a list of {"basis": …, "counts": …}."""
    try:
        # Objects are kept as tuples of pairs, so that a basis measured twice counts twice.
        document = json.loads(text, object_pairs_hook=tuple)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is not valid JSON: {error}") from None
    fields = document if isinstance(document, tuple) else ()
    stated = next((str(v).strip().lower() for key, v in fields if _is_order(key) and v), None)
    if stated is not None and stated not in get_args(BitOrder):
        raise InputError(f"{source}: bit_order should be one of {', '.join(get_args(BitOrder))}")
    if stated and order and stated != order:
        raise InputError(f"{source} states the bit order {stated}, but --bit-order says {order}")
    rows = [
        (basis, _bitstring(outcome, len(basis)), str(count))
        for basis, counts in _settings(source, document)
        for outcome, count in counts
    ]
    if not (order := order or cast(BitOrder | None, stated)):
        raise InputError(f"{source} does not say which bit is site 0. Give {_ORDERS}")
    if not rows:
        raise InputError(f"{source} has no shots")
    columns = dict(
        zip(("basis", "bitstring", "count"), map(list, zip(*rows, strict=True)), strict=True)
    )
    return from_table(Table(source, columns, np.arange(len(rows)) + 1, unit="outcome"), order)


def is_shadow_text(lines: list[str]) -> bool:
    content = [line for line in lines[:1000] if line.strip() and not is_comment(line)]
    return any(re.match(r"\s*[XYZxyz]\s+[-+−]?1(\s|$)", line) for line in content[:3])


def from_shadow_text(source: str, lines: list[str]) -> Shots:
    """The number of sites, then one shot a line: X 1 Z -1 Y 1 …"""
    numbered = [
        (k, line) for k, line in enumerate(lines, 1) if line.strip() and not is_comment(line)
    ]
    header = next((k for k, (_, line) in enumerate(numbered[:2]) if line.strip().isdecimal()), None)
    if header is None or len(numbered[header][1].strip()) > 9:
        raise InputError(
            f"{source}, line {numbered[0][0]}: shadow records begin with the number of sites, "
            f"at most {MAX_SITES:,}"
        )
    sites, numbered = int(numbered[header][1]), numbered[header + 1 :]
    text = plain_text("\n".join(line for _, line in numbered)).upper()
    text = text.replace("P", "?").replace("M", "?").replace("-1", "M").replace("+1", "P")
    shots = text.translate(str.maketrans("1", "P", " \t")).split("\n")
    table = Table(
        source, {"shot": [line.strip() for _, line in numbered]}, np.array([k for k, _ in numbered])
    )
    form = f"is not {sites} pairs of a letter X, Y or Z and an outcome 1 or -1"
    table.refuse(np.array([len(shot) != 2 * sites for shot in shots]), "shot", form)
    raw = "".join(shots).encode("ascii", errors="replace")
    letters, bits = (
        np.frombuffer(raw[k::2].translate(codes), np.uint8).reshape(-1, sites)
        for k, codes in enumerate([_LETTERS, _EIGENVALUES])
    )
    table.refuse((np.maximum(letters, bits) == _INVALID).any(axis=1), "shot", form)
    return Shots.of(letters, bits, np.ones(len(shots), dtype=np.int64))


def from_npz(source: str, raw: bytes) -> Shots:
    try:
        with np.load(io.BytesIO(raw), allow_pickle=False) as archive:
            arrays = {name.lower(): archive[name] for name in archive.files if "/" not in name}
    except Exception:  # NumPy, zipfile and zlib each have their own
        raise InputError(
            f"{source} is a workbook, or an archive that NumPy cannot read without pickles; "
            "save tables as CSV text"
        ) from None
    if not {"bits", "recipes"} <= arrays.keys():
        raise InputError(
            f"{source} is a workbook, or an archive without the arrays 'bits' and 'recipes'; save "
            "tables as CSV text, and shadows with numpy.savez(file, bits=bits, recipes=recipes)"
        )
    return from_arrays(source, arrays["bits"], arrays["recipes"], arrays.get("counts"))


def from_arrays(source: str, bits: Any, recipes: Any, counts: Any = None) -> Shots:
    """PennyLane's arrays (shot, site): bit 0 is the eigenvalue +1; recipes 0, 1, 2 are X, Y, Z."""
    bits, recipes = np.asarray(bits), np.asarray(recipes)
    if bits.ndim != 2 or bits.shape != recipes.shape or not bits.size or bits.shape[1] > MAX_SITES:
        raise InputError(
            f"{source}: bits and recipes should both have the shape (shots, sites), "
            f"but have {bits.shape} and {recipes.shape}"
        )
    weights = np.ones(len(bits), dtype=np.int64) if counts is None else np.asarray(counts)
    if weights.shape != (len(bits),) or not weights.any():
        raise InputError(f"{source}: counts should hold {len(bits)} numbers, not all zero")
    _require_whole(source, "bits", bits, 1, "0 for the eigenvalue +1, or 1 for -1")
    _require_whole(source, "recipes", recipes, 2, "0, 1 or 2 for X, Y or Z")
    _require_whole(source, "counts", weights, _MOST_SHOTS, "a whole number of shots")
    return Shots.of(recipes.astype(np.uint8) + 1, bits.astype(np.uint8), weights.astype(np.int64))


def _require_whole(source: str, name: str, array: Any, largest: float, meaning: str) -> None:
    if array.dtype.kind not in "biuf":
        raise InputError(f"{source}: {name} should hold numbers: {meaning}")
    faulty = ~((array >= 0) & (array <= largest))
    if array.dtype.kind == "f":
        faulty |= array != array.round()
    if faulty.any():
        where = np.unravel_index(faulty.argmax(), array.shape)
        place = ", ".join(map(str, where))
        raise InputError(f"{source}: {name}[{place}] is {array[where]}, but should be {meaning}")


def _grid(
    table: Table, name: str, cells: list[str], sites: int, codes: bytes, alphabet: str
) -> Bytes:
    """The cells' characters as codes, one row a cell."""

    def lengths() -> Ints:
        return np.fromiter(map(len, cells), np.int64, len(cells))

    if (lengths() != sites).any():
        cells = [plain_text(cell).translate(_SPREADSHEET_QUOTING) for cell in cells]
    if (wrong := lengths() != sites).any():
        cause = f"should have {sites} characters, one for each site"
        if name == "bitstring" and re.fullmatch(
            r"[01]*|.*E\+.*", cells[int(wrong.argmax())].upper()
        ):
            cause += (
                ". Spreadsheets take bitstrings for numbers and drop their leading zeros: "
                "export the data again, with this column as text"
            )
        table.refuse(wrong, name, cause)
    raw = "".join(cells).encode("ascii", errors="replace").translate(codes)
    grid = np.frombuffer(raw, np.uint8).reshape(-1, sites)
    if _INVALID in raw:
        table.refuse((grid == _INVALID).any(axis=1), name, f"should have only {alphabet}")
    return grid


def _settings(source: str, document: Any) -> list[tuple[str, Any]]:
    """The pairs of a basis and its counts."""
    if isinstance(document, tuple):
        fields = {key.lower(): value for key, value in document}
        if "basis" in fields:
            return _settings(source, ((fields["basis"], fields.get("counts")),))
        if "counts" in fields:
            return _settings(source, fields["counts"])
        pairs = [pair for pair in document if not _is_order(pair[0])]
        for basis, counts in pairs:
            if not isinstance(basis, str) or not isinstance(counts, tuple):
                raise InputError(
                    f"{source}: {shown(str(basis))} should be a basis with its counts, as in "
                    '{"XZ": {"00": 17, "10": 3}}'
                )
        return pairs
    if isinstance(document, list):
        return [pair for item in document for pair in _settings(source, item)]
    raise InputError(f'{source} should hold bases with their counts, as in {{"XZ": {{"00": 17}}}}')


def _is_order(key: object) -> bool:
    return str(key).lower().replace("-", "_") == "bit_order"


def _bitstring(outcome: str, sites: int) -> str:
    """Qiskit's raw results write outcomes in hexadecimal."""
    return f"{int(outcome, 16):0{sites}b}" if re.fullmatch("0x[0-9a-fA-F]+", outcome) else outcome
