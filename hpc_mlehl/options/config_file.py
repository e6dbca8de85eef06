"""Options from a TOML file."""

import re
import tomllib
from pathlib import Path
from typing import Any

from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.ansatz import locality
from hpc_mlehl.measurements.formats.decoding import read_lines
from hpc_mlehl.operators import crystals
from hpc_mlehl.operators.text import plain_text, shown
from hpc_mlehl.options.values import REAL

_PLAIN_QUOTES = str.maketrans("“”„‘’\u00a0−", '"""\'\' -')


def read_config(path: Path) -> tuple[dict[str, Any], dict[str, str]]:
    """The file's options by field name, and where each stands."""
    text = "\n".join(read_lines(path))
    try:
        try:
            document = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            document = tomllib.loads(text.translate(_PLAIN_QUOTES))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write lines such as beta = 1.5 and "
            "method = 'qlg', with a decimal point and with text in quotes"
        ) from None
    options: dict[str, Any] = {}
    lines = {}
    for key, value in document.items():
        name = plain_text(key).lower().lstrip("-").replace("-", "_")
        if name in options:
            raise InputError(f"{path} sets {shown(name)} twice")
        if isinstance(value, bool) and name != "uniform":
            value = str(value).lower()  # or it would pass for the number 1 or 0
        # A file that the configuration names lies beside it, wherever the job was started.
        is_file = name in ("truth", "out") or (name == "ansatz" and not locality(value))
        is_file |= name == "readout" and not re.fullmatch(rf"\s*[+-]?{REAL}\s*%?\s*", str(value))
        is_file |= name == "lattice" and not crystals.is_name(str(value))
        options[name] = path.parent / value if is_file and isinstance(value, str) else value
        if found := re.search(rf"^[ \t\[\"']*{re.escape(key)}\b", text, re.MULTILINE):
            lines[name] = f", line {text.count(chr(10), 0, found.start()) + 1}"
    return options, lines
