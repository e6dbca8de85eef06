"""What the segments are asked in a round, and what each answers."""

from dataclasses import dataclass

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.checkpointed import checkpointed
from hpc_mlehl.methods.state import FitState, Status
from hpc_mlehl.model.error_budget import ErrorBudget
from hpc_mlehl.model.statistics.goodness import Evidence
from hpc_mlehl.segments.line import Line


@checkpointed("consensus")
@dataclass(frozen=True)
class Consensus:
    """The coefficients in βH of the ties that reach across segments."""

    values: Floats
    covariance: Floats | None


@checkpointed("round")
@dataclass(frozen=True)
class Round:
    """It follows from the outcomes of the round before, and from nothing else."""

    number: int
    margin: int
    tol: float | None = None  # the segments', where it is below the run's
    goal: float | None = None  # the run's default tolerance, once theirs no longer shows it
    prior: float | None = None  # the default prior's width in θ, once some segment has needed it
    consensus: Consensus | None = None
    first: int = 0  # the number at which a user last changed the settings


@checkpointed("seam")
@dataclass(frozen=True)
class Seam:
    """A segment's terms around one end of its core."""

    keys: Ints
    distances: Floats  # from that end, in margins
    values: Floats
    scales: Floats  # turn a difference of values into one of coefficients


@checkpointed("passage")
@dataclass(frozen=True)
class Passage:
    """How strongly a segment's core is joined to its two cuts; see `passages`."""

    fields: Floats  # (cut, kind, axis): from its nearest fields, and from those past the margin
    loops: Floats  # (cut,): from there past the margin, and back
    hidden: float  # from one cut to the other, past no field
    across: float  # and by any way


@checkpointed("tie share")
@dataclass(frozen=True)
class TieShare:
    """A segment's part in the ties that reach across segments. Vectors follow `numbers`."""

    numbers: Ints
    values: Floats
    owned: Floats  # how many of each tie's terms
    shares: Floats  # of its terms in the subdomain, those that are owned
    gradient: Floats  # of the owned terms' likelihood
    precision: Floats  # of the prior
    curvature: Floats  # from the response, with the prior and with all other terms adapted
    stiffness: Floats  # the same, corrected by how the values have followed the tilt
    tilt: Floats  # under which `values` are its optimum
    widening: Floats | None = None  # the variances, over those that `curvature` gives


@checkpointed("fixed term")
@dataclass(frozen=True)
class FixedTerm:
    """The one that --fix names."""

    value: float  # of its coefficient in H
    fitted: float  # and in βH
    variance: float | None
    long_tie: int  # or −1
    key: int = -1  # as in a `Seam`


@checkpointed("segment outcome")
@dataclass(frozen=True)
class Outcome:
    """How a segment's fit ended. Sums are over what its core owns."""

    status: Status
    cause: str
    iteration: int
    errors: ErrorBudget
    tol: float
    largest_bond: int
    prior: float | None  # the width that it estimated by itself
    terms: int
    squares: float  # of the coefficients in βH
    scale: float  # the same, had they the size of the subdomain's, which `errors` refer to
    likelihood: tuple[float, float, float]  # see `Likelihood.totals`
    variances: tuple[float, float] | None  # summed: with the ties shared, and on its own
    evidence: tuple[Evidence | None, ...]
    fixed: FixedTerm | None  # if it is owned
    seams: tuple[Seam, Seam]
    ties: TieShare | None
    entries: str  # JSON of the learner's entries in the summary
    columns: tuple[str, ...]
    history: Floats  # (column, iteration)
    passage: Passage | None = None


@checkpointed("segmented")
@dataclass(frozen=True, kw_only=True)
class SegmentedState(FitState[None]):
    """The run as a whole. It holds no θ: each segment has a state of its own."""

    line: Line
    long_ties: tuple[str, ...]
    round: Round
    consensus: Consensus | None = None  # of the last round that ended
    fixed: FixedTerm | None = None  # likewise
