"""The few measurement bases that cover an ansatz.

Bases are arrays (basis, site) of the letters X, Y, Z = 1, 2, 3. For a k-local ansatz they are the
rows of an orthogonal array: each site's letter is a linear form, modulo 3, of k free digits.
On a lattice the form follows the site's colour, which differs from those of its neighbours.
"""

from itertools import product

import numpy as np

from hpc_mlehl.arrays import Bytes, Ints
from hpc_mlehl.measurements.ansatz import require_few_terms
from hpc_mlehl.operators import graphs
from hpc_mlehl.operators.colouring import colouring
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.masks import Product
from hpc_mlehl.operators.table import Operators

_COLUMNS = 4  # of the orthogonal array of nine bases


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


def for_lattice(lattice: Lattice, width: int, sites: int = 0) -> Bytes:
    """Bases for the strings on up to `width` connected sites, for the sites from 0 to the last.

    Pairs take 9 bases if four colours do, and 6 more for each tripling of the colours.
    """
    sites = max(sites, int(lattice.sites[-1]) + 1)
    if width == 1 or not len(lattice.edges):
        return for_locality(1, sites)
    if (np.diff(lattice.edges) == 1).all():
        return for_locality(width, sites)
    if width > 2:
        require_few_terms(lattice, width)
        supports = sorted(graphs.local_supports(lattice, width), key=len, reverse=True)
        return _packed(
            [
                ("".join(text), list(where))
                for where in supports
                for text in product("XYZ", repeat=len(where))
            ],
            sites,
        )
    palette = _COLUMNS
    while (colours := colouring(lattice, palette)) is None:
        palette *= 3
    letters = _for_colours(colours)
    bases = np.full((len(letters), sites), 3, dtype=np.uint8)
    bases[:, lattice.sites] = letters
    return bases


def _for_colours(colours: Ints) -> Bytes:
    """Bases in which any two different colours take all nine pairs of letters."""
    array = for_locality(2, _COLUMNS)
    blocks = [array[:, colours % _COLUMNS]]
    # Colours that share a column have had equal letters, so these rows give them the unequal ones.
    unequal = array[array[:, 0] != array[:, 2]][:, [0, 2, 3]]
    digits = colours // _COLUMNS
    while digits.any():
        blocks.append(unequal[:, digits % 3])
        digits = digits // 3
    return np.vstack(blocks)


def for_terms(terms: Operators, sites: int) -> Bytes:
    """Greedy packing, unless the bases for the terms' locality or for their graph are as few."""
    products = sorted(terms.products(), key=lambda item: -len(item[1]))
    sites = max(sites, *(max(where) + 1 for _, where in products))
    bases = _packed(products, sites)
    width = max(max(where) - min(where) + 1 for _, where in products)
    if 3**width <= len(bases):
        return for_locality(width, sites)
    off_line = width > _COLUMNS or not graphs.form_a_chain(terms)
    if off_line and len(bases) >= 3**2 and len(products[0][1]) == 2:
        coloured = for_lattice(graphs.graph_of(terms), 2, sites)
        return min(coloured, bases, key=len)
    return bases


def _packed(products: list[Product], sites: int) -> Bytes:
    """Each string goes into the basis that agrees with it most. The heaviest should come first."""
    bases = np.zeros((1, sites), dtype=np.uint8)
    for text, where in products:
        letters = np.array(["IXYZ".index(letter) for letter in text])
        agree = bases[:, where] == letters
        fits = (agree | (bases[:, where] == 0)).all(axis=1)
        if not fits.any():
            bases = np.vstack([bases, np.zeros(sites, dtype=np.uint8)])
        bases[np.argmax(fits * (1 + agree.sum(axis=1))) if fits.any() else -1, where] = letters
    bases[bases == 0] = 3
    return bases


def as_text(grid: Bytes, alphabet: bytes) -> list[str]:
    """Each row as a string, in which the code c is written as `alphabet[c]`."""
    text = grid.tobytes().translate(alphabet.ljust(256)).decode()
    return [text[first : first + grid.shape[1]] for first in range(0, len(text), grid.shape[1])]
