"""What is simulated: a Hamiltonian, the operators that are measured, and how bits are misread."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from hpc_mlehl.arrays import Bytes, Ints, Tensor
from hpc_mlehl.engines.ground.registry import MAX_LANCZOS_SITES
from hpc_mlehl.engines.thermal import MAX_EXACT_SITES
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.measurements.formats import ansatz_file
from hpc_mlehl.measurements.formats.coefficient_table import read_coefficients
from hpc_mlehl.measurements.formats.edge_table import read_lattice
from hpc_mlehl.measurements.formats.readout_table import read_readout
from hpc_mlehl.measurements.readout import Readout
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.text import parse_operators
from hpc_mlehl.simulation.models import Chain, Model
from hpc_mlehl.simulation.named import named_model
from hpc_mlehl.simulation.options import SimulateOptions


@dataclass(frozen=True)
class Subject:
    model: Model
    terms: Terms  # the model's
    measured: Terms
    lattice: Lattice | None = None  # with one, an exact solution is tried before a chain's engines
    refusal: str = ""  # why those engines may not take its Gibbs state, if so
    weak: int = 0  # the last so many terms are faint, and do not make a chain a wide lattice
    readout: Readout | None = None
    bases: Bytes | None = None  # (basis, site) of raw shots, unless the operators decide
    unitaries: Tensor | None = None  # (setting, site, 2, 2), unless they are to be drawn
    line: Ints | None = None  # along which shots are purified, unless that is the sites' numbers

    @property
    def bits(self) -> int:
        """In a raw shot: one for every site up to the last."""
        used = [self.terms.operators.sites_in_use, self.measured.operators.sites_in_use]
        return 1 + max(
            int(sites[-1]) for sites in used + ([self.lattice.sites] if self.lattice else [])
        )

    @property
    def strong(self) -> int:
        """The number of terms before the `weak` ones."""
        return len(self.terms) - self.weak


def subject_of(options: SimulateOptions) -> Subject:
    """A named model or a table of coefficients, with the files that the options name."""
    lattice, notes = read_lattice(options.lattice) if options.lattice else (None, ())
    if options.coefficients:
        table = read_coefficients(options.coefficients)
        model, operators = Model(table.labels, table.coefficients), table.operators
        notes += table.notes
        if lattice and len(off := np.setdiff1d(operators.sites_in_use, lattice.sites)):
            raise InputError(f"--coefficients acts on the site {off[0]}, which --lattice lacks")
    else:
        graph = lattice or Chain(options.sites or 0, options.ring)
        large = lattice is not None and len(lattice.sites) > MAX_EXACT_SITES
        # The solvable model's eigenstates are product states, which tell nothing about H.
        default = "solvable" if large and options.state == "gibbs" else "random"
        name, rng = options.model or default, np.random.default_rng(options.seed)
        model = named_model(name, graph, options.parameters, rng)
        operators = parse_operators(model.labels)
    terms = measured = Terms(model.labels, operators, origin="the model")
    if options.measure:
        measured = ansatz_file.listed(str(options.measure), operators.arrangement)
    refusal = _no_exact_solution(len(operators.sites_in_use)) if lattice else ""
    subject = Subject(model, terms, measured, lattice, refusal)
    subject = replace(subject, bases=options.chosen_bases(subject.bits))
    if options.readout:
        sites = np.arange(subject.bits) if options.writes_bits else measured.operators.sites_in_use
        readout, its_notes = read_readout(options.readout, sites)
        subject, notes = replace(subject, readout=readout.on(sites)), notes + its_notes
    for note in notes + measured.notes:
        logging.getLogger(__name__).warning(note)
    return subject


def _no_exact_solution(sites: int) -> str:
    return (
        f"this Gibbs state of {sites:,} sites cannot be found exactly. A --lattice takes any "
        f"model on up to {MAX_EXACT_SITES} sites, and at any length --model solvable or a "
        "classical one, such as --model transverse-field-ising --parameter g=0. A ladder takes "
        f"--engine purification, and up to {MAX_LANCZOS_SITES} sites take --state ground"
    )
