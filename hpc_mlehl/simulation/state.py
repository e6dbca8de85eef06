"""The state that a simulated experiment measures, and the means tr(ρ O) in it.

ρ is the Gibbs state exp(−βH)/Z, or the equal mixture of one level's eigenstates. Misread bits
turn each operator into another one, whose mean is then the one that is recorded.
"""

import logging
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import diags_array

from hpc_mlehl.arrays import Floats, Mask
from hpc_mlehl.engines.ground.levels import LevelRequest, Levels, System
from hpc_mlehl.engines.ground.registry import PURE_ENGINES, choose_pure_engine, load_pure_engine
from hpc_mlehl.engines.thermal import DEFAULT_MAX_BOND, EXACT, MAX_EXACT_SITES
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements import correction
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.patches.evaluation.cutting import choose_geometry
from hpc_mlehl.methods.patches.evaluation.thermal import Means, thermal_means
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.simulation.blocks import Sampler
from hpc_mlehl.simulation.diagonalised import DiagonalisedState
from hpc_mlehl.simulation.lines import folded
from hpc_mlehl.simulation.options import SimulateOptions
from hpc_mlehl.simulation.pure import ProductSampler, VectorSampler
from hpc_mlehl.simulation.purified import PurifiedState
from hpc_mlehl.simulation.separable import SeparableState
from hpc_mlehl.simulation.subject import Subject

_EXACT_SITES = 10  # up to here, a Gibbs state is found by exact diagonalisation
_SHORT_RING = 32  # sites; long couplings leave its patches too little room for their cut-off
_DEGENERATE = 1e-9  # levels this close, relative to the size of H, are mixed equally
_ROUGHLY_DEGENERATE = 1e-6  # likewise, for a level whose energy is known only roughly
_ENERGY_FRACTION = 0.3  # the very middle has an infinite temperature, which hides H
_FREE_FERMION_ERROR = 1e-13  # free fermions are cheap, so they are solved nearly to rounding


class MeasuredState:
    """That of a `Subject`, as the options ask for it."""

    def __init__(self, team: Team, options: SimulateOptions, subject: Subject) -> None:
        self._team, self.options, self.subject = team, options, subject
        self.model, self.terms, self.measured = subject.model, subject.terms, subject.measured
        self.readout = subject.readout

    @property
    def theta(self) -> Floats:
        """The coefficients of βH."""
        return (self.options.beta or 1.0) * self.model.coefficients

    @cached_property
    def solved(self) -> SeparableState | DiagonalisedState | None:
        """The Gibbs state of a lattice, solved exactly. None leaves it to the engines of chains."""
        options, terms = self.options, self.terms.operators
        if options.state != "gibbs" or options.engine not in ("auto", EXACT):
            return None
        if self.subject.lattice is None and self._suits_patches():
            return None
        sites = len(terms.sites_in_use)
        coefficients = self.theta @ terms.factors
        if separable := SeparableState.of(terms, coefficients):
            return separable
        if sites <= MAX_EXACT_SITES:
            return DiagonalisedState(terms, coefficients)
        if self.subject.refusal:
            raise InputError(self.subject.refusal)
        return None

    def _suits_patches(self) -> bool:
        try:
            choose_geometry(self.terms, FitOptions(engine=self.options.engine))
        except InputError:
            return False
        return True

    def sampler(self) -> tuple[Sampler, float]:
        """For raw shots, with the error of a mean in the state that it draws from."""
        if self.options.state != "gibbs":
            return self._pure_sampler()
        if self.solved is not None:
            return self.solved.sampler(), self.solved.error
        line = np.arange(self.subject.bits) if self.subject.line is None else self.subject.line
        purified = PurifiedState(self.terms, self.theta, line, self.options.wanted_error)
        return purified, purified.error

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
        thermal = self.options.state == "gibbs"
        found = self._thermal(operators, theta) if thermal else self._pure(operators, theta)
        return replace(found, values=found.values[offset:])

    def _thermal(self, operators: Operators, theta: Floats) -> Means:
        options, terms = self.options, self.terms
        beta, wanted = options.beta or 1.0, options.wanted_error
        auto = options.engine == "auto"
        engine = EXACT if auto and operators.extent[1] <= _EXACT_SITES else options.engine
        if self.measured is not terms:
            labels = terms.labels + self.measured.labels
            terms = Terms(labels, terms.operators.followed_by(self.measured.operators))
        if self.subject.weak and 0 < operators.arrangement.ring <= _SHORT_RING:
            operators, terms = folded(operators), replace(terms, operators=folded(terms.operators))
        geometry, limits = choose_geometry(terms, FitOptions(engine=engine), self.subject.strong)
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
        options, system = self.options, System.of(operators)
        _require_terms(theta)
        if options.state == "mid-spectrum":
            from hpc_mlehl.engines.ground.interior import MAX_INTERIOR_SITES, interior_means

            if not 3 <= system.sites <= MAX_INTERIOR_SITES:
                raise InputError(f"--state mid-spectrum takes 3 to {MAX_INTERIOR_SITES} sites")
            fraction = options.energy_fraction or _ENERGY_FRACTION
            return Means(*interior_means(system, theta, fraction))
        levels, equal = self._levels(choose_pure_engine(system, options.engine), system, theta)
        return Means(levels.diagonals[:, equal].mean(axis=1), levels.error)

    def _pure_sampler(self) -> tuple[Sampler, float]:
        # Single strings are never scalars, so every state of a multiplet is solved.
        terms = self.terms.operators
        system = System.of(Operators.of_strings(terms.strings, terms.arrangement))
        _require_terms(theta := self.theta @ terms.factors)
        engine = choose_pure_engine(system, self.options.engine)
        levels, equal = self._levels(engine, system, theta)
        assert levels.state is not None
        states = [levels.state(level) for level in np.flatnonzero(equal).tolist()]
        sites = terms.sites_in_use[np.argsort(terms.arrangement.positions(terms.sites_in_use))]
        if PURE_ENGINES[engine].holds_vectors:
            return VectorSampler(sites, np.vstack(states)), levels.error
        return ProductSampler(sites, states), levels.error

    def _levels(self, engine: str, system: System, theta: Floats) -> tuple[Levels, Mask]:
        """The lowest ones, and which of them are mixed."""
        options, size = self.options, float(np.linalg.norm(theta))
        level = options.level or int(options.state == "excited")
        if level >= 2**system.sites:
            raise InputError(f"{system.sites} sites have no --level {level}")
        window = _DEGENERATE * size
        request = LevelRequest(window, options.wanted_error, DEFAULT_MAX_BOND, least=level + 1)
        levels = load_pure_engine(engine, system).levels(theta, request)
        equal = abs(levels.energies - levels.energies[level]) <= window
        if levels.next_energy <= levels.energies[level] + _ROUGHLY_DEGENERATE * size:
            logging.getLogger(__name__).warning(
                f"the level seems to have more states than the {equal.sum()} that were found and "
                "mixed, so the data depend on which those were; a cold Gibbs state mixes them all"
            )
        return levels, equal


def _require_terms(theta: Floats) -> None:
    if not theta.any():
        raise InputError("all coefficients are zero, so every state is an eigenstate")
