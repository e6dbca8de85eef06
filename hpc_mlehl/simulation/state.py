"""The state that a simulated experiment measures, and the means tr(ρ O) in it.

ρ is the Gibbs state exp(−βH)/Z, or the equal mixture of one level's eigenstates. Misread bits
turn each operator into another one, whose mean is then the one that is recorded.
"""

import logging
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import diags_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.ground.levels import LevelRequest, System
from hpc_mlehl.engines.ground.registry import (
    MAX_LANCZOS_SITES,
    choose_pure_engine,
    load_pure_engine,
)
from hpc_mlehl.engines.thermal import DEFAULT_MAX_BOND, EXACT, MAX_EXACT_SITES
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements import correction
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.measurements.formats import ansatz_file
from hpc_mlehl.measurements.formats.coefficient_table import read_coefficients
from hpc_mlehl.measurements.formats.edge_table import read_lattice
from hpc_mlehl.measurements.formats.readout_table import read_readout
from hpc_mlehl.measurements.readout import Readout
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.patches.evaluation.cutting import choose_geometry
from hpc_mlehl.methods.patches.evaluation.thermal import Means, thermal_means
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.operators.text import parse_operators
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.simulation.diagonalised import DiagonalisedState
from hpc_mlehl.simulation.experiment import Experiment
from hpc_mlehl.simulation.models import Chain, Model
from hpc_mlehl.simulation.named import named_model
from hpc_mlehl.simulation.separable import SeparableState

_EXACT_SITES = 10  # up to here, a Gibbs state is found by exact diagonalisation
_DEGENERATE = 1e-9  # levels this close, relative to the size of H, are mixed equally
_ENERGY_FRACTION = 0.3  # the very middle has an infinite temperature, which hides H
_FREE_FERMION_ERROR = 1e-13  # free fermions are cheap, so they are solved nearly to rounding


class MeasuredState:
    """The Hamiltonian's `model` and `terms`, the `measured` operators, and the `readout`."""

    def __init__(self, team: Team, experiment: Experiment) -> None:
        self._team, self.experiment = team, experiment
        notes: tuple[str, ...] = ()
        self.lattice: Lattice | None = None
        if experiment.lattice:
            self.lattice, its_notes = read_lattice(experiment.lattice)
            notes += tuple(its_notes)
        if experiment.coefficients:
            table = read_coefficients(experiment.coefficients)
            self.model, operators = Model(table.labels, table.coefficients), table.operators
            notes += table.notes
            if self.lattice and len(
                off := np.setdiff1d(operators.sites_in_use, self.lattice.sites)
            ):
                raise InputError(f"--coefficients acts on the site {off[0]}, which --lattice lacks")
        else:
            graph = self.lattice or Chain(experiment.sites or 0, experiment.ring)
            large = self.lattice is not None and len(self.lattice.sites) > MAX_EXACT_SITES
            # The solvable model's eigenstates are product states, which tell nothing about H.
            default = "solvable" if large and experiment.state == "gibbs" else "random"
            name, rng = experiment.model or default, np.random.default_rng(experiment.seed)
            self.model = named_model(name, graph, experiment.parameters, rng)
            operators = parse_operators(self.model.labels)
        self.terms = self.measured = Terms(self.model.labels, operators, origin="the model")
        if experiment.measure:
            self.measured = ansatz_file.listed(str(experiment.measure), operators.arrangement)
        self.readout: Readout | None = None
        if experiment.readout:
            sites = self.measured.operators.sites_in_use
            if experiment.writes_bits:
                sites = np.arange(self.bits)
            readout, its_notes = read_readout(experiment.readout, sites)
            self.readout, notes = readout.on(sites), notes + its_notes
        for note in notes + self.measured.notes:
            logging.getLogger(__name__).warning(note)

    @property
    def bits(self) -> int:
        """In a raw shot: one for every site up to the last."""
        used = [self.terms.operators.sites_in_use, self.measured.operators.sites_in_use]
        return 1 + max(
            int(sites[-1]) for sites in used + ([self.lattice.sites] if self.lattice else [])
        )

    @property
    def theta(self) -> Floats:
        """The coefficients of βH."""
        return (self.experiment.beta or 1.0) * self.model.coefficients

    @cached_property
    def solved(self) -> SeparableState | DiagonalisedState | None:
        """The Gibbs state of a lattice, solved exactly. None leaves it to the engines of chains."""
        experiment, terms = self.experiment, self.terms.operators
        if experiment.state != "gibbs" or experiment.engine not in ("auto", EXACT):
            return None
        if self.lattice is None and self._suits_patches():
            return None
        sites = len(terms.sites_in_use)
        coefficients = self.theta @ terms.factors
        if separable := SeparableState.of(terms, coefficients):
            return separable
        if sites <= MAX_EXACT_SITES:
            return DiagonalisedState(terms, coefficients)
        if self.lattice is None:
            return None
        raise InputError(
            f"this Gibbs state of {sites:,} sites cannot be found exactly. A --lattice takes any "
            f"model on up to {MAX_EXACT_SITES} sites, and at any length --model solvable or a "
            "classical one, such as --model transverse-field-ising --parameter g=0. A ladder takes "
            f"--engine purification, and up to {MAX_LANCZOS_SITES} sites take --state ground"
        )

    def _suits_patches(self) -> bool:
        try:
            choose_geometry(self.terms, FitOptions(engine=self.experiment.engine))
        except InputError:
            return False
        return True

    def means(self, features: Operators) -> Means:
        """The means as recorded. `features` have norm 1, and the measured operators come first."""
        if self.readout is None:
            return self._true_means(features, self.measured is self.terms)
        misread = correction.misread(features, self.readout)
        weights, lacking = correction.expressed_in(features, misread)
        if lacking.any():
            weights = diags_array(misread.norms)
            found = self._true_means(misread.normalised(), begin_with_terms=False)
        else:
            found = self._true_means(features, self.measured is self.terms)
        return replace(found, values=misread.constants + weights @ found.values)

    def _true_means(self, features: Operators, begin_with_terms: bool) -> Means:
        if self.solved is not None:
            return Means(features.factors @ self.solved.means(features), self.solved.error)
        operators, offset = features, 0
        if not begin_with_terms:
            operators = self.terms.operators.normalised().followed_by(features)
            offset = len(self.terms)
        theta = np.zeros(len(operators))
        theta[: len(self.terms)] = self.model.coefficients * self.terms.operators.norms
        thermal = self.experiment.state == "gibbs"
        found = self._thermal(operators, theta) if thermal else self._pure(operators, theta)
        return replace(found, values=found.values[offset:])

    def _thermal(self, operators: Operators, theta: Floats) -> Means:
        experiment, terms = self.experiment, self.terms
        beta, wanted = experiment.beta or 1.0, experiment.wanted_error
        auto = experiment.engine == "auto"
        engine = EXACT if auto and operators.extent[1] <= _EXACT_SITES else experiment.engine
        if self.measured is not terms:
            labels = terms.labels + self.measured.labels
            terms = Terms(labels, terms.operators.followed_by(self.measured.operators))
        geometry, limits = choose_geometry(terms, FitOptions(engine=engine), acting=len(self.terms))
        if not (auto and self.model.free_form and len(operators) == len(self.terms)):
            return thermal_means(self._team, operators, beta * theta, (geometry, limits), wanted)
        coefficients, turned = self.model.free_form
        theta = beta * coefficients * terms.operators.norms
        cutting = replace(geometry, engine="fermions"), limits
        found = thermal_means(
            self._team, operators, theta, cutting, min(wanted, _FREE_FERMION_ERROR)
        )
        return replace(found, values=turned(found.values))

    def _pure(self, operators: Operators, theta: Floats) -> Means:
        experiment, system = self.experiment, System.of(operators)
        if not theta.any():
            raise InputError("all coefficients are zero, so every state is an eigenstate")
        if experiment.state == "mid-spectrum":
            from hpc_mlehl.engines.ground.interior import MAX_INTERIOR_SITES, interior_means

            if not 3 <= system.sites <= MAX_INTERIOR_SITES:
                raise InputError(f"--state mid-spectrum takes 3 to {MAX_INTERIOR_SITES} sites")
            fraction = experiment.energy_fraction or _ENERGY_FRACTION
            return Means(*interior_means(system, theta, fraction))
        level = experiment.level or int(experiment.state == "excited")
        if level >= 2**system.sites:
            raise InputError(f"{system.sites} sites have no --level {level}")
        engine = load_pure_engine(choose_pure_engine(system, experiment.engine), system)
        window = _DEGENERATE * float(np.linalg.norm(theta))
        request = LevelRequest(window, experiment.wanted_error, DEFAULT_MAX_BOND, least=level + 1)
        levels = engine.levels(theta, request)
        equal = abs(levels.energies - levels.energies[level]) <= window
        return Means(levels.diagonals[:, equal].mean(axis=1), levels.error)
