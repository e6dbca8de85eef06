import copy
import datetime
import math
from contextlib import suppress

import numpy as np
import pytest
import support
from experimenting import coefficients, read

from hpc_mlehl import InputError
from hpc_mlehl.runs import experiment_sources
from hpc_mlehl.runs.request import requested

CLEAN = """\
lattice = "chain:3"

[parameters]
"Ω" = 1.5
"J[0,1]" = -2

[[terms]]
operator = "Xi"
coefficient = "Ω * g"

[[terms]]
operator = "Zi Zj"
coefficient = "J[i,j]"

[[data]]
file = "runs/new.csv"
beta = 2
controls.g = 0.5
"""


@pytest.fixture
def saved(tmp_path):
    (tmp_path / "runs").mkdir()
    labels = ["X0", "X1", "X2", "Z0 Z1", "Z1 Z2"]
    support.write_table(tmp_path / "runs/new.csv", operator=labels, mean=[0.1] * 5)

    def save(old="", new="", encoding="utf-8", name="experiment.toml"):
        assert old in CLEAN
        (tmp_path / name).write_bytes(CLEAN.replace(old, new).encode(encoding))
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "change",
    [
        ("", ""),
        ("\n", "\r\n", "utf-8-sig"),
        ("\n", " # Ω = it's \\ \"\n", "utf-16", "experiment.toml.txt"),
        ('"Ω" =', "Ω ="),
        ('"Ω" = 1.5\n"J[0,1]" = -2', "J[0][1] = −2\n[parameters.Ω]\nstart = 1.5"),
        ('"J[0,1]"', "J[0, 1]"),
        ('"Xi"', "“Xi”"),
        ("[[data]]", "[Data]"),
        ("operator =", "Operator ="),
        ("beta = 2", 'beta = "2"'),
        ("runs/new", "runs\\new"),
        ("runs/new", ".\\\\runs\\\\new"),
        ('"runs/new.csv"', "'runs\\new.csv'"),
    ],
)
def test_a_file_however_it_was_typed_or_saved(saved, change):
    path = saved(*change)
    assert coefficients(read(path)) == {"X0": 0.75, "X1": 0.75, "X2": 0.75, "Z0 Z1": -2, "Z1 Z2": 0}
    assert requested(path, {})[0].sources[0].file == str(path.parent / "runs/new.csv")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lattice", "latice", "line 1: 'latice' is not an option; did you mean 'lattice'"),
        ("beta = 2", "beta = 2\ntol = 0.1", "an option belongs above the first table"),
        ("controls.g", "g", "written controls.g"),
        ("[[terms]]", "[terms]", "with [[terms]]"),
        ("[[terms]]", "[[term]]", "did you mean 'terms'"),
        ("1.5", "1,5", "decimal point"),
        ('"Ω * g"', '"\\tau * g"', "has the character"),
        ('"Ω * g"', '"Ω * g / K"', "is not finite at the start"),
        ('"Ω * g"', '"g"', "'Ω' is listed, but nothing uses it"),
        ('coefficient = "J[i,j]"', "", "[[terms]] number 2: 'coefficient' is missing"),
        ("beta = 2", "beta = inf", "write state = 'ground'"),
        ("beta = 2", "beta = 2\nstate = 'ground'", "beta has no meaning"),
        ("beta = 2", "beta = 2\nreadout = true", "chance of a wrong bit"),
        ("beta = 2", "beta = 2\nreadout.flip_0_to_1 = 0.1", "'flip_1_to_0' is missing"),
        ("beta = 2", "beta = 2\nbit_order = 'last'", "should be site0-first or"),
        ("beta = 2", "initial = '10'", "do not divide the 3 sites"),
        ("runs/new", "C:\\Users\\me\\new", "Windows drive"),
        ("runs/new", "\\u0000", "the name of a file"),
        ("controls.g = 0.5", "controls.g = 1\n[[data]]\nfile = 'b'\nbeta = 1", "lacks the control"),
        ("g = 0.5", "g = 1\n[[data]]\nfile = 'b'\nbeta = 1\ncontrols.g = 1", "no such file"),
        ('lattice = "chain:3"', "positions = [0, 1, 1]", "in one place"),
        ('lattice = "chain:3"', "ansatz = '2-local'", "take the place of ansatz"),
        pytest.param("1.5", "[" * 5000, "too deeply", id="nesting"),
        pytest.param("1.5", "0x" + "f" * 5000, "not valid TOML", id="digits"),
    ],
)
def test_a_bad_file_is_refused_before_its_data_are_read(
    saved, old, new, message, monkeypatch, capsys
):
    monkeypatch.delattr(experiment_sources, "read_data_sets")
    path = saved(old, new)
    assert support.mlehl("learn", path, "--out", path.parent / "run") == 2
    assert message in capsys.readouterr().err
    assert not (path.parent / "run").exists()


@pytest.mark.parametrize("sites", ["{ 1 = 0, 2 = 1, 3 = 2 }", "{ 0 = 0, 1 = 1 }"])
def test_the_data_lie_on_the_experiments_sites(tmp_path, saved, sites):
    path = saved(
        'lattice = "chain:3"\n\n[parameters]\n"Ω" = 1.5\n"J[0,1]" = -2', f"positions = {sites}"
    )
    message = "lacks the data's site 2" if "0 =" in sites else "number both from 0"
    with pytest.raises(InputError, match=message):
        experiment_sources.prepared_experiment(*requested(path, {}))


def test_options_that_are_given_win_unless_they_cannot(saved):
    assert requested(saved(), {"lattice": "chain:5"})[1].lattice == "chain:5"
    with pytest.raises(InputError, match="would have no effect"):
        requested(saved(), {"beta": 1})


WHOLE = {
    "positions": [[0, 0], [1, 0]],
    "lattice": [[0, 1]],
    "fix": {"h[0]": 1},
    "readout": {"flip_0_to_1": "p", "flip_1_to_0": 0.1},
    "ansatz": None,
    "prior": 1,
    "parameters": {"h": {"start": 1, "value": None, "min": 0, "max": 2, "prior": 1}},
    "terms": [{"operator": "Zi", "coefficient": "g * h[i]", "on": [0, 1]}],
    "data": [
        {"file": "a", "name": "b", "state": "gibbs", "beta": 1, "controls": {"g": 1}}
        | {"readout": None, "bit_order": None}
    ],
}
WRONG = [
    *(True, -1, 1.5, 10**400, math.nan, 1j, "", "\0", "a" * 300, b"x", datetime.date(2000, 1, 1)),
    *([], [[]], [[0], 1], [["X0"], 1], [None], {}, {1: 2}, {"a": {}}, np.ones((2, 2)), np.array(1)),
]


def paths_in(node):
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else [0]:
            yield (key,)
            yield from ((key, *rest) for rest in paths_in(node[key]))


def test_no_type_or_shape_of_any_key_gives_a_traceback():
    assert coefficients(read(WHOLE)) == {"Z0": 1, "Z1": 1}
    for *above, key in paths_in(WHOLE):
        for value in WRONG:
            node = changed = copy.deepcopy(WHOLE)
            for step in above:
                node = node[step]
            node[key] = value
            with suppress(InputError):
                read(changed)
