"""Which learner fits the data."""

from typing import Any

from hpc_mlehl.learning.correlation.learner import CorrelationLearner
from hpc_mlehl.learning.gibbs.learner import GibbsLearner
from hpc_mlehl.learning.ground.learner import GroundLearner
from hpc_mlehl.learning.learner import Learner
from hpc_mlehl.learning.options import FitOptions
from hpc_mlehl.measurements.data import Ansatz, Measurements
from hpc_mlehl.parallel.team import Team


def learner_for(
    team: Team, data: Measurements, ansatz: Ansatz | None, options: FitOptions
) -> Learner[Any]:
    if options.method == "cm":
        return CorrelationLearner(team, data, ansatz, options)
    if options.state == "ground":
        return GroundLearner(team, data, ansatz, options)
    return GibbsLearner(team, data, ansatz, options)
