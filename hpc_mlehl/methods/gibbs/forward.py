"""Which forward model serves a Gibbs state: diagonalisation, patches or clusters."""

from typing import Any

import numpy as np

from hpc_mlehl.arrays import Mask
from hpc_mlehl.engines.thermal import EXACT, MAX_EXACT_SITES
from hpc_mlehl.errors import InputError
from hpc_mlehl.experiments.experiment import Experiment
from hpc_mlehl.experiments.observables import Breadth
from hpc_mlehl.methods.gibbs.choice import allows_clusters, wants_clusters
from hpc_mlehl.methods.gibbs.diagonalised import ExactModel
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.patches.evaluation.cutting import suitability
from hpc_mlehl.methods.patches.forward import PatchModel
from hpc_mlehl.model.forward import ForwardModel, Target
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.operators.text import parse_operators, shown
from hpc_mlehl.parallel.team import Team

# A short chain is purified from so many sites on; or from fewer, if many parameters need slopes.
_SLOW_EXACT_SITES, _SLOW_WITH_MANY, _MANY_PARAMETERS = 11, 9, 24
_NARROW = 3  # positions that such a chain's terms span


def gibbs_breadth(experiment: Experiment, options: FitOptions) -> Breadth:
    terms, count = experiment.terms.operators, len(experiment.parameters)
    return _way(terms, experiment.decaying, experiment.graph, count, options)


def gibbs_model(team: Team, target: Target, options: FitOptions) -> ForwardModel[Any]:
    way = _way(target.strings, target.decaying, target.graph, target.parameters, options)
    if way == "any":
        return ExactModel(team, target)
    if way == "short":
        return PatchModel(team, target, options)
    _require_clusters(target, options)
    from hpc_mlehl.methods.clusters.forward import ClusterModel  # most chains never need it

    return ClusterModel(team, target, options)


def _way(
    terms: Operators, decaying: Mask, graph: Lattice, parameters: int, options: FitOptions
) -> Breadth:
    """By the strings that each gives: diagonalisation any, patches short ones, clusters terms."""
    sites = len(graph.sites)
    if wants_clusters(options):
        return "terms"
    if sites <= MAX_EXACT_SITES:
        slow = _SLOW_WITH_MANY if parameters > _MANY_PARAMETERS else _SLOW_EXACT_SITES
        purified = options.engine != EXACT and sites >= slow and terms.reach <= _NARROW
        asked = options.engine not in ("auto", EXACT) or options.patch_size or options.cutoff
        return "short" if purified or asked else "any"
    patches = suitability(_skeleton(terms, decaying, graph))
    return (
        "short"
        if patches == "good" or (patches == "slow" and options.engine != "auto")
        else "terms"
    )


def _skeleton(terms: Operators, decaying: Mask, graph: Lattice) -> Operators:
    """What no patch can cut off: all but the couplings between pairs that are no neighbours."""
    if not decaying.any():
        return terms
    edges = parse_operators([f"Z{a} Z{b}" for a, b in graph.edges.tolist()], terms.arrangement)
    return edges if decaying.all() else terms.take(np.flatnonzero(~decaying)).followed_by(edges)


def _require_clusters(target: Target, options: FitOptions) -> None:
    """Leaving terms or sites out would make it fit, but to another Hamiltonian: no such advice."""
    sites = len(target.graph.sites)
    lead = "clusters cannot serve this model: they"
    if not wants_clusters(options):
        lead = (
            f"no engine can serve this model. Its {sites:,} sites are more than the "
            f"{MAX_EXACT_SITES} that can be diagonalised, and form no chain or narrow ladder for "
            "patches. Clusters"
        )
    if target.decaying.any():
        raise InputError(f"{lead} take no terms on all pairs")
    if target.unmeasured is not None:
        slow = suitability(target.strings) == "slow"
        raise InputError(
            f"{lead} need every term measured, and {shown(target.unmeasured)} is not. Measure the "
            "bases that `mlehl bases` lists" + ", or try the slow --engine purification" * slow
        )
    if not allows_clusters(options):
        raise InputError(
            f"{lead} take no other --engine, --patch-size or --cutoff; leave those out"
        )
