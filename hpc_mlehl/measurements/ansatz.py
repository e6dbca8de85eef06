"""The Hamiltonian's terms and their ties: by name, from a file, or the measured operators."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpc_mlehl.arrays import Ints
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Ansatz, Measurements, Terms
from hpc_mlehl.operators import spectra
from hpc_mlehl.operators.arrangement import Arrangement
from hpc_mlehl.operators.dependence import independent_expansion
from hpc_mlehl.operators.families import patterns, translates
from hpc_mlehl.operators.text import parse_operators, plain_text, shown

MAX_LOCALITY = 5
MAX_TERMS = 2 * 10**8


def locality(choice: str | Sequence[str]) -> int | None:
    """The k of a name such as `2-local`."""
    text = plain_text(choice).strip().lower() if isinstance(choice, str) else ""
    if not (name := re.fullmatch(r"(\d{1,9})[-_ ]?local", text)):
        return None
    if not 1 <= int(name[1]) <= MAX_LOCALITY:
        raise InputError(f"--ansatz {choice}: the named ones are 1-local to {MAX_LOCALITY}-local")
    return int(name[1])


def named(width: int, sites: Sequence[int], arrangement: Arrangement) -> Ansatz:
    """All Pauli strings on up to `width` consecutive ones of these sites."""
    if not arrangement.along_chain:
        raise InputError("these sites do not lie along a chain; list the terms with --ansatz FILE")
    if len(sites) * 3 * 4 ** (width - 1) > MAX_TERMS:
        raise InputError(f"--ansatz {width}-local has more than the limit of {MAX_TERMS:,} terms")
    labels = translates(patterns(width), sites, bool(arrangement.ring))
    operators = parse_operators(labels, arrangement)
    return Ansatz(labels, operators, np.arange(len(labels)), origin=f"--ansatz {width}-local")


def of_measured(data: Terms) -> Ansatz:
    """One free coefficient for each measured operator."""
    untied = np.arange(len(data))
    return Ansatz(data.labels, data.operators, untied, origin=data.origin, lines=data.lines)


def uniform(ansatz: Ansatz) -> Ansatz:
    """Tie every term to its translates."""
    operators = ansatz.operators
    if not operators.arrangement.along_chain or ansatz.ties.max() + 1 < len(ansatz):
        raise InputError(
            "--uniform needs sites along a chain and no other ties; "
            "give all ties in the column 'tie' of an --ansatz file"
        )
    firsts = operators.factors.indptr[:-1]
    shapes = np.column_stack(
        [operators.terms.code[firsts], operators.factors.data[firsts].view(np.int64)]
    )
    for number, (rows, _) in enumerate(spectra.composites(operators)):
        shapes[rows] = -1, number
    ties: Ints = np.unique(shapes, axis=0, return_inverse=True)[1].ravel()
    return replace(ansatz, ties=ties)


def spanned_by(data: Measurements, ansatz: Ansatz, relabel: bool) -> Ansatz:
    """Check that the data measure every term; `relabel` names terms as the data do."""
    independent, expansion = independent_expansion(data.operators.followed_by(ansatz.operators))
    if len(lacking := np.flatnonzero(independent[len(data) :])):
        more = f", nor are {len(lacking) - 1} more" if len(lacking) > 1 else ""
        raise InputError(
            f"{ansatz.place(lacking[0])}: the term {shown(ansatz.labels[lacking[0]])} is not "
            f"measured{more}; measure it, or leave it out of the ansatz"
        )
    if not relabel:
        return ansatz
    recipes = expansion[len(data) :]
    own = np.diff(recipes.indptr) == 1
    rows = np.where(own, recipes.indices[recipes.indptr[:-1]], len(data) + np.arange(len(ansatz)))
    labels = data.labels + ansatz.labels
    operators = data.operators.followed_by(ansatz.operators).take(rows)
    return replace(ansatz, labels=[labels[row] for row in rows.tolist()], operators=operators)
