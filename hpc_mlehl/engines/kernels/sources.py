"""Which kernels there are, and a fingerprint of their sources. The build reads this file too."""

import zlib
from pathlib import Path

FOLDER = Path(__file__).parent
MODULES = ("sweep", "measurement", "dense", "response", "evolution")
BUILT_FROM = "built_from.txt"  # beside the compiled modules: their sources' fingerprint


def fingerprint() -> str:
    sources = sorted([*FOLDER.glob("*.pyx"), *FOLDER.glob("*.pxd"), *FOLDER.glob("*.h")])
    return f"{zlib.crc32(b''.join(source.read_bytes() for source in sources)):08x}"
