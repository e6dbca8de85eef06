"""The page of a method that the report has never heard of."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pytest
import support
from reporting import text_of

from hpc_mlehl.checkpointed import checkpointed
from hpc_mlehl.methods import registry
from hpc_mlehl.methods.learner import uncut
from hpc_mlehl.methods.method import Method
from hpc_mlehl.methods.state import FitState, Report
from hpc_mlehl.model.error_budget import ErrorBudget
from hpc_mlehl.model.statistics.findings import Findings
from hpc_mlehl.report import plots
from hpc_mlehl.storage.folder import RunFolder

CAUSES = {"sampling": 1e-5, r"$\no formula$": 2e-5}


@checkpointed("first order, for the report")
@dataclass(frozen=True, kw_only=True)
class FirstOrderState(FitState):
    pass


@dataclass
class FirstOrderLearner:
    """At a high temperature, βH is minus the means."""

    means: np.ndarray

    def begin(self):
        return FirstOrderState(trial=-self.means, best=-self.means)

    def advance(self, state):
        report = Report(0, np.nan, ErrorBudget(**CAUSES), None, largest_bond=0, tol=1e-4)
        reports = {"best_report": report, "last_report": report}
        return replace(state, iteration=1, status="converged", **reports)

    def coefficients(self, theta):
        return theta

    def describe(self, state):
        return uncut("<toy>", len(self.means)) | {"patches": 3}

    def assess(self, state):
        return Findings(np.full(len(self.means), np.nan))


class FirstOrder(Method):
    states, rules = ("gibbs",), ("first-order",)

    def learner(self, team, task, resumed):
        return FirstOrderLearner(task.data.means)


@pytest.mark.usefixtures("unpainted")
def test_its_page_shows_its_own_causes_and_nothing_of_other_methods(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "METHODS", [*registry.METHODS, f"{__name__}:FirstOrder"])
    data = support.write_table(tmp_path / "data.csv", operator=["X0", "X1"], mean=[-0.01, -0.01])
    run = tmp_path / "run"
    assert support.mlehl("learn", data, "--method", "first-order", "--beta", 1, "--out", run) == 0
    assert support.mlehl("report", run) == 0
    text = text_of(run)
    assert "method first-order, engine <toy>" in text
    assert re.search(r"X X0 2 \+0.01000 0 \S+ uniform", text)
    assert not re.search("cut-off|bond|0 iterations", text)
    written = {path.stem for path in (run / "plots").iterdir()}
    assert written == {"coefficients", "convergence", "error_budget", "time_per_rank"}
    budget = plots.error_budget(RunFolder(run).load_summary())
    budget.draw_without_rendering()  # raises if a cause is read as a formula
    (axes,) = budget.axes
    causes = [label.get_text() for label in axes.get_yticklabels()]
    assert dict(zip(causes, (bar.get_width() for bar in axes.patches), strict=True)) == CAUSES
