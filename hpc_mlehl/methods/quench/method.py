"""The method of quenches. It has a forward model only, so every fit of one is an experiment."""

from typing import Any

from hpc_mlehl.engines.evolution.rotations import MAX_SITES
from hpc_mlehl.experiments.description import QUENCH
from hpc_mlehl.experiments.experiment import Experiment
from hpc_mlehl.experiments.observables import Breadth
from hpc_mlehl.methods.method import Method
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.quench.state import ENGINES
from hpc_mlehl.model.forward import ForwardModel, Target
from hpc_mlehl.operators.neighbourhoods import is_a_line
from hpc_mlehl.options.values import check_engine
from hpc_mlehl.parallel.team import Team

_ALWAYS_BROAD = 12  # sites; on more, distant strings would rule the cheaper pieces out


class Quenches(Method):
    states = (QUENCH,)

    def engines(self, state: str) -> list[str]:
        return list(ENGINES)

    def check(self, options: FitOptions) -> None:
        check_engine(options.engine, ENGINES, options.state)

    def breadth(self, experiment: Experiment, options: FitOptions) -> Breadth:
        limit = MAX_SITES if experiment.decaying.any() else _ALWAYS_BROAD
        if len(experiment.sites.sites) <= limit and options.engine in ("auto", ENGINES[0]):
            return "any"
        return "short" if is_a_line(experiment.graph) else "edges"

    def model(self, team: Team, target: Target, options: FitOptions) -> ForwardModel[Any]:
        from hpc_mlehl.methods.quench.forward import QuenchModel  # few runs need it

        return QuenchModel(team, target, options)
