"""The few measurement bases that cover an ansatz.

Bases are arrays (basis, site) of the letters X, Y, Z = 1, 2, 3. For a k-local ansatz they are the
rows of an orthogonal array: each site's letter is a linear form, modulo 3, of k free digits.
"""

from itertools import product

import numpy as np

from hpc_mlehl.measurements.shots import Bytes
from hpc_mlehl.operators.table import Operators


def for_locality(width: int, sites: int) -> Bytes:
    """3^width bases in which any `width` consecutive sites take all combinations of letters.

    The letters repeat with a period longer than `width`, so sites somewhat further apart take all
    combinations too, and a fit can be tested on operators beyond its ansatz.
    """
    width = min(width, sites)
    columns = np.vstack([np.eye(width, dtype=int), np.ones(width, dtype=int)])
    if width == 2:
        columns = np.vstack([columns, [1, 2]])  # any two of these four are independent modulo 3
    settings = np.array(list(product(range(3), repeat=width)))
    period = (settings @ columns.T % 3 + 1).astype(np.uint8)
    return np.asarray(period[:, np.arange(sites) % len(columns)])


def for_terms(terms: Operators, sites: int) -> Bytes:
    """Greedy packing, heaviest strings first, unless the bases for their locality are as few."""
    products = sorted(terms.products(), key=lambda item: -len(item[1]))
    sites = max(sites, *(max(where) + 1 for _, where in products))
    bases = np.zeros((1, sites), dtype=np.uint8)
    for text, where in products:
        letters = np.array(["IXYZ".index(letter) for letter in text])
        agree = bases[:, where] == letters
        fits = (agree | (bases[:, where] == 0)).all(axis=1)
        if not fits.any():
            bases = np.vstack([bases, np.zeros(sites, dtype=np.uint8)])
        bases[np.argmax(fits * (1 + agree.sum(axis=1))) if fits.any() else -1, where] = letters
    width = max(max(where) - min(where) + 1 for _, where in products)
    if 3**width <= len(bases):
        return for_locality(width, sites)
    bases[bases == 0] = 3
    return bases


def as_text(grid: Bytes, alphabet: bytes) -> list[str]:
    """Each row as a string, in which the code c is written as `alphabet[c]`."""
    text = grid.tobytes().translate(alphabet.ljust(256)).decode()
    return [text[first : first + grid.shape[1]] for first in range(0, len(text), grid.shape[1])]
