"""No option that is given twice is dropped."""

import support
import typer
from support import mlehl

from hpc_mlehl.cli import commands

ARGUMENTS = {"simulate": [], "bases": []}
ONE_VALUE = [
    (name, option.opts[0])
    for name, command in typer.main.get_command(commands.app).commands.items()
    for option in command.params
    if option.param_type_name == "option" and not (option.is_flag or option.multiple)
]


def test_every_option_of_every_command_refuses_a_second_value(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert {("learn", "--beta"), ("plan", "--ranks"), ("report", "--out")} < set(ONE_VALUE)
    for command, option in ONE_VALUE:
        assert mlehl(command, *ARGUMENTS.get(command, ["absent"]), option, 2, f"{option}=3") == 2
        message = f"error: {option} takes one value, but is given as '2' and as '3'; leave one out"
        assert capsys.readouterr().err == f"{message}\n"
    assert not list(tmp_path.iterdir())


def test_a_value_between_two_equal_ones_is_not_dropped(capsys):
    assert mlehl("bases", "--sites", 4, "--sites", 5, "--sites", 4) == 2
    assert "as '4' and as '5'" in capsys.readouterr().err


def test_the_same_value_may_come_twice_in_any_spelling(small, tmp_path):
    (tmp_path / "run.toml").write_text("beta = 5")
    first = ["--beta", 2, "--method", "qlg", "--walltime", "1h", "--out", tmp_path / "run"]
    again = ["--beta=2.0", "--method=QLG", "--walltime=60m", f"--out={tmp_path}/./run/"]
    once = ["--max-iterations", 1, "--config", tmp_path / "run.toml"]
    assert mlehl("learn", small[0], *first, *once, *again, *once) == 3
    summary = support.summary(tmp_path / "run")
    assert [summary[key] for key in ("beta", "method", "iterations")] == [2, "qlg", 1]
    assert mlehl("status", tmp_path / "run", "--json", "--json") == 0


def test_a_parameter_takes_one_value(tmp_path, capsys):
    model = ["--model", "transverse-field-ising", "--sites", 2, "--beta", 1]
    model += ["--parameter", "g=0.5", "--parameter", "j=2"]
    assert mlehl("simulate", *model, "--parameter", "G = 3", "--out", tmp_path) == 2
    assert "--parameter gives 'g' as 0.5 and as 3.0" in capsys.readouterr().err
    case = support.simulated(tmp_path, *model, "--parameter", "G=.50")
    assert sorted(support.column(case / "truth.csv")) == [0.5, 0.5, 2]
