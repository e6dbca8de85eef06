"""Cuts couplings on all pairs off at some span, on a system too large to be solved with them all.

The tail's size is the largest sum of the dropped |θ| on one site. It moves a mean by about that
size times the state's susceptibility, which is probed by magnifying the first dropped shell.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.engines.ground.registry import MAX_LANCZOS_SITES, WIDEST_DMRG_CUT
from hpc_mlehl.engines.thermal import MAX_EXACT_SITES
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.methods.patches.evaluation.cutting import suitability
from hpc_mlehl.methods.patches.evaluation.thermal import Means
from hpc_mlehl.methods.patches.forward import MAX_SPAN
from hpc_mlehl.operators import graphs
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.simulation.models import Model
from hpc_mlehl.simulation.options import SimulateOptions
from hpc_mlehl.simulation.state import MeasuredState
from hpc_mlehl.simulation.subject import Subject

_PROBE, _PROBE_ERROR = 0.02, 2e-3  # the size of the magnified shell, and the error of a mean
_WIDEST_SPAN = {"gibbs": MAX_SPAN, "ground": WIDEST_DMRG_CUT + 1}
_SAFETY = 1.5
_SHARE_OF_THE_TAIL = 0.5  # in the wanted error
_LARGEST_ERROR = 0.01  # that a tail may cause, unless --tol allows more


@dataclass(frozen=True)
class Couplings:
    """βH, or the H of a pure state, as Σ θ · string on a graph."""

    strings: Operators
    theta: Floats
    decaying: Mask  # the strings that only terms on all pairs have
    graph: Lattice


@dataclass(frozen=True)
class Shortened:
    subject: Subject
    wanted_error: float  # from all causes
    tail_error: float = 0.0

    @property
    def left_to_the_engine(self) -> float:
        """Of the error. Digits far below the tail's would be paid for in vain."""
        return max(self.wanted_error - self.tail_error, self.tail_error / 2)


def cut_off(team: Team, options: SimulateOptions, whole: Couplings) -> Shortened:
    """As much of the couplings as the wanted error needs."""
    strings, sites, thermal = whole.strings, len(whole.graph.sites), options.state == "gibbs"
    spans = np.zeros(len(strings), np.int64)  # from which on each string is kept
    if sites > (MAX_EXACT_SITES if thermal else MAX_LANCZOS_SITES):
        spans = np.where(whole.decaying & ~_on_neighbours(whole), strings.strings.width, 0)
    widest = _WIDEST_SPAN[options.state]
    # A pure state has no unit of energy but that of its couplings.
    unit = 1.0 if thermal else float(abs(whole.theta).max()) or 1.0
    tails = np.array([_size(whole, spans > span) / unit for span in range(widest + 1)])

    def span_for(size: float) -> int:
        return int(np.argmax(tails <= max(size, tails[-1])))

    if not tails[0]:
        return Shortened(_kept(whole, spans, 0), options.wanted_error)
    wanted, allowed = options.wanted_at_high_cost, max(_LARGEST_ERROR, options.tol or 0)
    _require_small(tails[-1], allowed, sites, widest)
    rough = span_for(_PROBE)
    if not tails[rough] and tails[rough - 1] > wanted:  # all are needed, and within reach
        return Shortened(_kept(whole, spans, rough), wanted)
    susceptibility = _susceptibility(team, options, whole, spans, rough, _PROBE * unit)
    span = span_for(_SHARE_OF_THE_TAIL * wanted / susceptibility)
    _require_small(error := float(susceptibility * tails[span]), allowed, sites, widest)
    return Shortened(_kept(whole, spans, span), wanted, error)


def uncut_subject(whole: Couplings) -> Subject:
    return _kept(whole, np.zeros(len(whole.strings), np.int64), 0)


def _on_neighbours(whole: Couplings) -> Mask:
    """Which strings act on no more than one site or one edge."""
    letters, sites = whole.strings.letters_and_sites()
    counts = np.count_nonzero(letters, axis=1)
    if sites.shape[1] == 1:
        return np.asarray(counts == 1)
    joined = graphs.are_edges(whole.graph, np.sort(sites[:, :2]))
    return np.asarray((counts == 1) | ((counts == 2) & joined))


def _size(whole: Couplings, chosen: Mask) -> float:
    letters, positions = whole.strings.strings[chosen].compact()
    sizes = abs(whole.theta[chosen])[:, None] * (letters > 0)
    sites = whole.strings.arrangement.sites(positions)
    return float(np.bincount(sites.ravel(), sizes.ravel()).max(initial=0))


def _kept(whole: Couplings, spans: Ints, span: int) -> Subject:
    strong, weak = np.flatnonzero(spans == 0), np.flatnonzero((spans > 0) & (spans <= span))
    rows = np.append(strong, weak)
    strings, refusal = whole.strings.take(rows), ""
    labels = np.array(strings.string_labels())[strings.factors.indices].tolist()
    if (patches := suitability(whole.strings.take(strong))) != "good":
        refusal = (
            f"this Gibbs state cannot be simulated: its {len(whole.graph.sites):,} sites are more "
            f"than the {MAX_EXACT_SITES} that can be diagonalised, and form no chain or narrow "
            "ladder. Take fewer sites"
            + ", or try the slow --engine purification"
            * (patches == "slow")
        )
    terms = Terms(labels, strings, origin="the model")
    return Subject(Model(labels, whole.theta[rows]), terms, terms, whole.graph, refusal, len(weak))


def _susceptibility(
    team: Team, options: SimulateOptions, whole: Couplings, spans: Ints, span: int, probe: float
) -> float:
    """Of the neighbours' means, to the first shell beyond the `span` or else the last within reach.

    It is 1 at least, which is that of a dropped pair's own mean.
    """
    shells = np.unique(spans[(spans > 0) & (whole.theta != 0)])
    if not len(shells := shells[shells <= _WIDEST_SPAN[options.state]]):
        return _SAFETY
    width = int(shells[shells > span].min(initial=shells[-1]))
    shell, near = spans == width, whole.theta * (spans <= span)
    rough = options.model_copy(update={"tol": _PROBE_ERROR})

    def means(theta: Floats) -> Means:
        subject = _kept(replace(whole, theta=theta), spans, width)
        return MeasuredState(team, rough, subject).means(subject.terms.operators)

    without = means(near)
    probed = means(near + whole.theta * shell * (probe / _size(whole, shell)))
    change = abs(probed.values - without.values)[: np.count_nonzero(spans == 0)].max()
    return max(_SAFETY * float(change) / _PROBE, 1.0)


def _require_small(error: float, allowed: float, sites: int, widest: int) -> None:
    if error > allowed:
        raise InputError(
            f"this state cannot be simulated: its {sites:,} sites are too many to be solved whole, "
            f"and the couplings that span more than {widest} sites would have to be dropped, which "
            f"moves the means by about {error:.1g}. Take fewer sites or couplings that decay faster"
            + ", or accept that with a larger --tol"
            * bool(error < 1)
        )
