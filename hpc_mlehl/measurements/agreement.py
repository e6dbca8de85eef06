"""Whether the lattice that the user gives is the one that the data were measured on."""

from itertools import combinations

import numpy as np

from hpc_mlehl.arrays import Ints
from hpc_mlehl.errors import InputError, more
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.measurements.subsystem import sites_text
from hpc_mlehl.operators import graphs
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.operators.text import shown

_LONGEST_LIST = 100  # characters
_REMEDY = "the lattice should number the sites as the data do"


def require_same_sites(lattice: Lattice, present: Ints, chosen: Ints | None) -> None:
    """The lattice has only sites that are `present` in the data, and all that are to be fitted."""
    listed = sites_text(present)[:_LONGEST_LIST]
    if len(absent := np.setdiff1d(lattice.sites, present)):
        raise InputError(
            f"--lattice has the site {absent[0]}{more(len(absent))}, but the data have only the "
            f"sites {listed}; {_REMEDY}"
        )
    if len(absent := np.setdiff1d(present if chosen is None else chosen, lattice.sites)):
        raise InputError(
            f"--lattice lacks the data's site {absent[0]}{more(len(absent))}; give the whole "
            "lattice, or choose its sites with --sites"
        )


def require_measured_edges(lattice: Lattice, measured: Operators) -> None:
    """Some measured string acts on both ends of every edge."""
    sites = measured.letters_and_sites()[1]
    places = np.array(list(combinations(range(sites.shape[1]), 2)), dtype=int).reshape(-1, 2)
    joined = Lattice.of(sites[:, places].reshape(-1, 2), lattice.sites)
    if len(absent := lattice.edges[~graphs.are_edges(joined, lattice.edges)]):
        raise InputError(
            f"--lattice has the edge {absent[0, 0]},{absent[0, 1]}{more(len(absent))} on which "
            f"nothing is measured; {_REMEDY}, and list only their bonds"
        )


def check_pairs(lattice: Lattice, terms: Terms, refuse: bool) -> tuple[str, ...]:
    """A warning, or a refusal, if some operators join two sites that share no edge."""
    strings, pairs = graphs.site_pairs(terms.operators)
    strays = strings[~graphs.are_edges(lattice, pairs)]
    if not len(strays):
        return ()
    rows = np.flatnonzero(np.diff(terms.operators.factors[:, strays].indptr))
    fault = (
        f"{terms.place(rows[0])}: no edge of --lattice joins the sites of "
        f"{shown(terms.labels[rows[0]])}{more(len(rows))}"
    )
    if refuse:
        raise InputError(f"{fault}; add the edges, or choose the terms with --ansatz")
    return (f"{fault}; check that it is the data's lattice",)
