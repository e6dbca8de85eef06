"""From a user's file to lines of text. The one place that decodes."""

import codecs
from pathlib import Path

from hpc_mlehl.errors import InputError

MAX_LINE = 10**8  # characters; a shot of the longest chain fits

_MARKS = [  # UTF-32's marks begin with UTF-16's, so they come first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def read_lines(path: Path) -> list[str]:
    return decoded_lines(str(path), read_bytes(path))


def decoded_lines(source: str, raw: bytes) -> list[str]:
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{source} is a workbook or an archive; save or unpack it as text")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) // 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # A legacy code page. Operators and numbers are ASCII in all of them.
        text = raw.decode("cp1252", errors="replace")
    if not text.isascii():
        text = text.replace("\ufeff", "").replace("\u200b", "").replace("\u00a0", " ")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    lines = text.rstrip("\x1a").split("\n")
    if len(text) > MAX_LINE and (longest := max(map(len, lines))) > MAX_LINE:
        number = [len(line) for line in lines].index(longest) + 1
        raise InputError(
            f"{source}, line {number}: longer than the limit of {MAX_LINE:,} characters"
        )
    return lines
