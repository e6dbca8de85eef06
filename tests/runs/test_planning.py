"""What `mlehl plan` suggests."""

import json

import support
from support import mlehl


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
