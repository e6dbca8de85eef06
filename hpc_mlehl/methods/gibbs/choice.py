"""Whether clusters or patches fit a Gibbs state, and the fit that tries one after the other."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_mlehl.engines.thermal import MAX_EXACT_SITES
from hpc_mlehl.errors import InputError
from hpc_mlehl.methods.clusters.expansion.series import skipped_shares
from hpc_mlehl.methods.clusters.state import CLUSTERS, ClusterState
from hpc_mlehl.methods.gibbs.in_turn import InTurn
from hpc_mlehl.methods.gibbs.learner import GibbsLearner
from hpc_mlehl.methods.gibbs.task import GibbsTask
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.patches.engine_choice import patch_learner
from hpc_mlehl.methods.patches.evaluation.cutting import suitability
from hpc_mlehl.methods.patches.learner import PatchLearner
from hpc_mlehl.methods.patches.state import PatchState
from hpc_mlehl.methods.state import AnyState
from hpc_mlehl.model.reach.transmission import Transmissions
from hpc_mlehl.parallel.team import Team

if TYPE_CHECKING:
    from hpc_mlehl.methods.clusters.passes import Passes

_USEFUL_ORDER = 3  # clusters take over from slow patches only if this order fits their cap
# A chain is correlated over more than ten sites if this share of its edges transmits this much.
_LONG_RANGE_SHARE, _STRONG_TRANSMISSION = 0.2, 0.9
_STRONG_MEAN = 0.7  # without which no edge can, as a quick first look
_SHORTEST_LONG_RANGE = 32  # sites; a shorter chain is a patch or two anyway
_TRIAL_CAP = 6  # so that clusters cost little beside the patches, should those be needed after all


def wants_clusters(options: FitOptions) -> bool:
    return options.engine == CLUSTERS or options.max_cluster is not None


def allows_clusters(options: FitOptions) -> bool:
    plain = options.method == "newton" and options.start != "random"
    cut_by_hand = options.patch_size or options.cutoff
    return plain and options.engine in ("auto", CLUSTERS) and not cut_by_hand


def gibbs_learner(team: Team, task: GibbsTask, resumed: AnyState | None) -> GibbsLearner[Any]:
    """Clusters if they are asked for, or if patches cannot serve or would be slow.

    A run that is `resumed` on patches stays on them, whatever a new one would choose.
    """
    options, operators = task.options, task.basis.operators
    if isinstance(resumed, PatchState):
        if wants_clusters(options):
            raise InputError("--max-cluster has no effect on this run, which is one on patches")
        return patch_learner(team, task)
    if wants_clusters(options):
        return _cluster_learner(task, _passes(team, task), options.max_cluster)
    if not allows_clusters(options) or operators.extent[1] <= MAX_EXACT_SITES:
        return patch_learner(team, task)
    if (patches := suitability(operators)) != "good":
        passes = _passes(team, task)
        if patches == "none" or _clusters_suit(passes):
            return _cluster_learner(task, passes, None)
    elif _is_correlated_far(task):
        with suppress(InputError):
            return ClustersFirst(team, task)
    return patch_learner(team, task)


def _passes(team: Team, task: GibbsTask) -> "Passes":
    """The clusters' modules are imported late, since most chains never need them."""
    from hpc_mlehl.methods.clusters.passes import Passes

    return Passes(team, task.basis)


def _cluster_learner(task: GibbsTask, passes: "Passes", cap: int | None) -> GibbsLearner[Any]:
    from hpc_mlehl.methods.clusters.learner import ClusterLearner
    from hpc_mlehl.methods.clusters.limits import DEFAULT_CAP

    return ClusterLearner(task, passes, cap or DEFAULT_CAP)


def _clusters_suit(passes: "Passes") -> bool:
    from hpc_mlehl.methods.clusters.expansion.growth import Reach
    from hpc_mlehl.methods.clusters.limits import DEFAULT_CAP

    census = passes.expansion.forecast(Reach(_USEFUL_ORDER, DEFAULT_CAP)).census
    return not skipped_shares(census, DEFAULT_CAP).any()


def _is_correlated_far(task: GibbsTask) -> bool:
    operators, means = task.basis.operators, task.likelihood.target
    bonds = operators.stop - operators.start > 1
    if operators.extent[1] < _SHORTEST_LONG_RANGE or not (abs(means[bonds]) > _STRONG_MEAN).any():
        return False
    strengths = Transmissions.of(operators, operators.sites_in_use, means).strengths
    return bool(np.sum(strengths > _STRONG_TRANSMISSION) > _LONG_RANGE_SHARE * operators.extent[1])


class ClustersFirst(InTurn):
    """For a chain whose correlations outreach any patch. Its coefficients may still be local.

    If small clusters do not meet the tolerance, the patches begin as they would have without them.
    """

    def __init__(self, team: Team, task: GibbsTask) -> None:
        self._team, self._task = team, task
        self.first = _cluster_learner(task, _passes(team, task), _TRIAL_CAP)

    @cached_property
    def _patches(self) -> PatchLearner:
        return PatchLearner(self._team, self._task)

    def learner_of(self, state: AnyState) -> GibbsLearner[Any]:
        return self.first if isinstance(state, ClusterState) else self._patches

    def advance(self, state: AnyState) -> AnyState:
        advanced: AnyState = self.learner_of(state).advance(state)
        if isinstance(advanced, ClusterState) and advanced.status in ("stalled", "unbounded"):
            return replace(self._patches.begin(), iteration=state.iteration)
        return advanced
