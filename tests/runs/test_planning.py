"""What `mlehl plan` suggests."""

import json
from dataclasses import replace

import pytest
import support
from support import mlehl

from hpc_mlehl.methods.clusters.costs import ClusterCosts
from hpc_mlehl.methods.costs import Trial


def test_plan_suggests_a_layout_that_learn_then_uses(tmp_path, capsys):
    case = support.simulated(tmp_path, "--model", "solvable", "--sites", 200, "--beta", 0.5)
    common = [case / "measurements.csv", "--beta", 0.5, "--tol", 1e-2]
    capsys.readouterr()
    assert mlehl("plan", *common, "--ranks", 8, "--json") == 0
    plan = json.loads(capsys.readouterr().out)
    assert plan["as_given"]["busy_ranks"] == 4
    assert plan["suggested"]["busy_ranks"] == 8
    size = plan["suggested"]["patch_size"]
    assert mlehl("learn", *common, "--patch-size", size, "--out", tmp_path / "run") == 0
    assert support.summary(tmp_path / "run")["patches"] == 8
    assert mlehl("plan", *common, "--ranks", 8) == 0
    assert f"--patch-size {size}" in capsys.readouterr().out


def test_the_shapes_of_a_regular_lattice_are_counted_once():
    trial = Trial(32, "converged", 2, 0.0)
    regular = ClusterCosts(
        1000, 0, 0, trial, 3, 6, 1.0, 0.0, 0.0, ((8.0, 8),), kinds=10, per_kind=0.1
    )
    irregular = replace(regular, kinds=1000)
    assert [regular.plan(n, 0).as_given.seconds for n in (1, 4)] == pytest.approx([9, 3])
    assert [irregular.plan(n, 0).as_given.seconds for n in (1, 4)] == pytest.approx([108, 27])
