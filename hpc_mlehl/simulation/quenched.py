"""The states after some quenches, as they are measured.

Raw shots come from whole state vectors. So do means, unless there are too many sites: then they
come from the engines that learn too.
"""

from collections.abc import Iterator, Sequence
from functools import reduce

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.evolution.rotations import MAX_SITES
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements import correction
from hpc_mlehl.methods.patches.evaluation.thermal import Means
from hpc_mlehl.methods.quench.known import KnownQuenches
from hpc_mlehl.methods.quench.state import STATE_VECTOR
from hpc_mlehl.model.error_budget import ESTIMATE_SLACK
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.simulation import recording
from hpc_mlehl.simulation.blocks import Sampler
from hpc_mlehl.simulation.evolved_vectors import evolved_vectors
from hpc_mlehl.simulation.options import SimulateOptions
from hpc_mlehl.simulation.pure import VectorSampler
from hpc_mlehl.simulation.state import MeasuredState
from hpc_mlehl.simulation.subject import Subject

_FINEST_UNASKED = 1e-8  # error of a mean; a further digit nearly doubles the steps


class QuenchedState(MeasuredState):
    """One that has been evolved already, into a vector or into the means of some strings."""

    def __init__(
        self,
        team: Team,
        options: SimulateOptions,
        subject: Subject,
        found: VectorSampler | tuple[Operators, Floats],
        error: float,
    ) -> None:
        super().__init__(team, options, subject)
        self._found, self.error = found, error

    def sampler(self) -> tuple[Sampler, float]:
        assert isinstance(self._found, VectorSampler)
        return self._found, self.error

    def _true_means(self, features: Operators, begin_with_terms: bool) -> Means:
        assert isinstance(self._found, tuple)
        strings, means = self._found
        return Means(correction.expressed_in(strings, features)[0] @ means, self.error)

    def require_accuracy(self, sites: int) -> None:
        if self.error <= ESTIMATE_SLACK * (wanted := self.options.wanted_at_high_cost):
            return
        # A state vector misses little but a formula that varies faster than at the starts.
        remedy = "Start the parameters nearer their true values"
        if sites > MAX_SITES:
            remedy = f"Take shorter times or up to {MAX_SITES} sites"
        raise InputError(
            f"this quench cannot be simulated: the engine's means would be off by about "
            f"{self.error:.1g}, where {wanted:.1g} is wanted. {remedy}"
            + ", or accept that with a larger --tol"
            * (self.error < 1)
        )


def wanted_error(options: SimulateOptions, sites: int) -> float:
    if sites > MAX_SITES:
        return options.wanted_at_high_cost
    return options.tol or max(options.wanted_error, _FINEST_UNASKED)


def require_an_engine(options: SimulateOptions, sites: int) -> None:
    if options.writes_bits and sites > MAX_SITES:
        raise InputError(
            f"raw shots of a quench are drawn from its state vector, which holds up to {MAX_SITES} "
            f"sites, not {sites:,}; simulate means or --counts"
        )


def quenched_states(
    team: Team, known: KnownQuenches, each: Sequence[tuple[SimulateOptions, Subject]]
) -> Iterator[tuple[int, QuenchedState]]:
    """In no order, each with its number. Either all are measured by raw shots, or none."""
    system, first = known.system, each[0][0]
    tol = min(wanted_error(options, system.sites) for options, _ in each)
    if first.writes_bits:
        for number, vector, error in evolved_vectors(known, tol):
            sampler = VectorSampler(system.graph.sites, vector[None])
            yield number, QuenchedState(team, *each[number], sampler, error)
        return
    strings = reduce(_joined_strings, (own for pair in each for own in _needed(*pair)))
    engine = STATE_VECTOR if system.sites <= MAX_SITES else first.engine
    means, errors = known.means(team, strings, tol, engine)
    for number, error in enumerate(errors.max(axis=1).tolist()):
        yield number, QuenchedState(team, *each[number], (strings, means[number]), error)


def _needed(options: SimulateOptions, subject: Subject) -> Iterator[Operators]:
    """All whose true means a recording may ask for."""
    features = recording.features_of(options, subject.measured.operators)
    yield Operators.of_strings(features.strings, features.arrangement)
    if subject.readout is not None:
        yield correction.misread(features, subject.readout)


def _joined_strings(first: Operators, second: Operators) -> Operators:
    return Operators.of_strings(first.followed_by(second).strings, first.arrangement)
