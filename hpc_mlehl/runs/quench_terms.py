"""The terms of a quench that lists none. All data sets have a say, and need not measure them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements import ansatz as ansatze
from hpc_mlehl.measurements import reduction, subsystem
from hpc_mlehl.measurements.data import Ansatz, Measurements, Terms
from hpc_mlehl.operators.dependence import independent_expansion
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.text import has_dense_labels, parse_operators, shown
from hpc_mlehl.runs.settings import Settings

_DEFAULT_WIDTH = 2
_NAME_THEM = (
    "List the few terms that H can have, with --ansatz FILE or as [[terms]]; those need not be "
    "measured"
)


def default_terms(wholes: Sequence[Measurements], settings: Settings, lattice: Lattice) -> Ansatz:
    """Those of a named ansatz, or else what the data measure: for raw shots, all on two sites."""
    width = ansatze.locality(settings.ansatz)
    if width is None and all(whole.records is None for whole in wholes):
        return _listed(wholes)
    qiskit_labels = wholes[0].operators.arrangement.qiskit_labels
    terms = ansatze.named_on(lattice, width or _DEFAULT_WIDTH, None, qiskit_labels)
    if width is None:
        chosen = lattice.sites if settings.sites is None else subsystem.parse_sites(settings.sites)
        _require_measured(wholes, subsystem.restricted(terms, chosen))
    return terms


def _listed(wholes: Sequence[Measurements]) -> Ansatz:
    """Every operator that some table lists, unless the earlier ones span it."""
    first, *others = {id(whole.labels): whole for whole in wholes}.values()
    terms: Terms = first
    if others := [whole for whole in others if whole.labels != first.labels]:
        qiskit_labels = first.operators.arrangement.qiskit_labels
        for whole in others:
            differs = whole.operators.arrangement.qiskit_labels != qiskit_labels
            if differs and has_dense_labels(whole.labels):
                raise InputError(f"the data sets have different label orders. {_NAME_THEM}")
        labels = list(dict.fromkeys(label for whole in (first, *others) for label in whole.labels))
        operators = parse_operators(labels, None, qiskit_labels)
        terms = Terms(labels, operators, origin="the measured operators")
        terms = terms.take(np.flatnonzero(independent_expansion(operators)[0]))
    letters = terms.operators.letters_and_sites()[0]
    if np.ptp(letters[letters > 0]) == 0:
        raise InputError(
            f"only products of {'IXYZ'[letters.max()]} are measured, which would never change if "
            f"they were the terms of H. {_NAME_THEM}"
        )
    return ansatze.of_measured(terms)


def _require_measured(wholes: Sequence[Measurements], terms: Ansatz) -> None:
    arrangement, seen = terms.operators.arrangement, np.zeros(len(terms), bool)
    for whole in wholes:
        if whole.records is not None:
            seen |= reduction.measured(whole.records, terms.operators)
        elif subsystem.inside(whole.operators, terms.operators.sites_in_use).any():
            own = replace(arrangement, qiskit_labels=whole.operators.arrangement.qiskit_labels)
            means = subsystem.restricted(whole, terms.operators.sites_in_use, own).operators
            seen |= ~independent_expansion(means.followed_by(terms.operators))[0][len(means) :]
        if seen.all():
            return
    raise InputError(
        f"no basis measures {shown(terms.labels[int(seen.argmin())])}, so the data cannot tell the "
        f"terms of H. {_NAME_THEM}"
    )
