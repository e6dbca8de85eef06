import json

import numpy as np
import pytest
from experimenting import UNREAD, built, coefficients, family, held

from hpc_mlehl import InputError
from hpc_mlehl.experiments.description import Description
from hpc_mlehl.experiments.experiment import Experiment

FIELDS, BONDS = family("Zi", "h[i]"), family("Zi Zj", "J / 2")


def rows(experiment):
    """Each free parameter's start, bounds and width."""
    own = experiment.parameters
    table = zip(own.starts, own.lower, own.upper, own.widths, strict=True)
    return dict(zip(own.names, table, strict=True))


def test_starts_bounds_priors_and_held_values():
    listed = {"a": 0.3, "b": {"min": 1, "max": np.inf}, "c": {"value": 5}, "d": {"prior": 0.1}}
    experiment = built(family("Z0", "a + b + c + d + f"), parameters=listed, prior=2)
    assert rows(experiment) == {
        "a": (0.3, -np.inf, np.inf, 2),
        "b": (1, 1, np.inf, 2),
        "d": (0, -np.inf, np.inf, 0.1),
        "f": (0, -np.inf, np.inf, 2),
    }
    assert held(experiment) == {"c": 5}
    assert coefficients(experiment) == {"Z0": 6.3}
    assert experiment.parameters.has_start.tolist() == [True, False, False, False]


def test_a_member_inherits_what_it_does_not_overrule():
    whole = {"start": 1, "min": -2, "prior": 0.5}
    listed = {"h[i]": whole, "h[1]": 3, "h[ 2 ]": {"max": 4}, "h[3]": {"value": 0}}
    experiment = built(FIELDS, parameters=listed)
    free = {"h[0]": (1, -2, np.inf, 0.5), "h[1]": (3, -2, np.inf, 0.5), "h[2]": (1, -2, 4, 0.5)}
    assert (rows(experiment), held(experiment)) == (free, {"h[3]": 0})
    assert built(FIELDS, parameters={"h": {"value": 1}, "h[2]": 0}).parameters.names == ["h[2]"]


def test_unlisted_parameters_are_named():
    (note,) = built(FIELDS, BONDS, family("Xi", "g * gg"), parameters={"g": 1, "h[0]": 1}).notes
    assert note.endswith("fitted from 0: h[…] (3 of them), J, gg")
    assert not built(FIELDS, BONDS, parameters={"h": 0, "J": 1}).notes


def test_controls_belong_to_their_data_sets():
    data = [
        {"file": "a", "beta": "1 / T", "controls": {"T": 4, "g": [1, 2, 3, 4]}},
        {"file": "b", "beta": "b", "controls": {"g": 0.5}, "readout": "p"},
    ]
    listed = {"s": 2, "b": {"start": 3, "min": -1}, "p": {"start": 0.01, "max": 1}}
    experiment = built(family("Xi", "s * g[i]"), data=data, parameters=listed)
    assert [list(coefficients(experiment, k).values()) for k in (0, 1)] == [[2, 4, 6, 8], [1] * 4]
    starts, (first, second) = experiment.parameters.starts, experiment.conditions
    assert [own.beta.coefficients(starts)[0] for own in (first, second)] == [0.25, 3]
    assert first.flips is None
    assert second.flips.coefficients(starts).tolist() == [0.01] * 8
    assert [rows(experiment)[name][1:3] for name in "bp"] == [(0, np.inf), (0, 0.49)]


def test_the_jacobian_is_in_the_free_parameters():
    terms = family("ni nj", "C * J[i,j] / r**alpha", "pairs"), family("ni", "h[i % 2] - alpha")
    experiment = built(*terms, parameters={"C": {"value": 3}, "J": 0.5, "alpha": 1.2})
    own, starts = experiment.conditions[0].coefficients, experiment.parameters.starts
    steps = 1e-6 * np.eye(len(starts))
    changes = [own.coefficients(starts + step) - own.coefficients(starts - step) for step in steps]
    assert np.allclose(own.jacobian(starts).toarray(), np.transpose(changes) / 2e-6, atol=1e-8)


def test_a_stored_description_gives_the_same_experiment():
    data = [UNREAD | {"controls": {"g": [1, 2, 3]}, "readout": "p"}]
    first = built(family("Xi Y[i+1]", "J * g[i]"), lattice="ring:3", data=data, fix="J=2")
    stored = json.loads(json.dumps(first.description.model_dump(exclude_none=True)))
    again = Experiment.of(Description.model_validate(stored), first.sites, first.terms)
    assert coefficients(again) == coefficients(first) == {"X0 Y1": 2, "X1 Y2": 4, "X2 Y0": 6}


@pytest.mark.parametrize(
    ("fix", "expected"),
    [
        (["J=3", "h[1]=0"], {"J": 3, "h[1]": 0}),
        ({"Z1 Z2": 1.5, "Sz3 Sz2": 6, "Z0": -1}, {"J": 3, "h[0]": -1}),
        ("h=0", {f"h[{i}]": 0 for i in range(4)}),
        (["X0=6", "J=3"], {"J": 3, "g": 2}),
    ],
)
def test_fix_holds_parameters_and_terms(fix, expected):
    assert held(built(FIELDS, BONDS, family("X0", "g * J"), fix=fix)) == expected


def test_without_beta_fix_sets_the_scale():
    experiment = built(BONDS, data=[{"file": "a"}], fix="J=4")
    assert rows(experiment) == {"beta": (0.25, 0, np.inf, np.inf)}
    with pytest.raises(InputError, match="a coefficient uses too"):
        built(family("Zi Zj", "J / r**beta"), data=[{"file": "a"}], fix="J=4")


def with_controls(*controls):
    return {"data": [UNREAD | {"controls": own} for own in controls]}


@pytest.mark.parametrize(
    ("coefficient", "top", "message"),
    [
        ("Omega", {"parameters": {"omega": 1}}, "nothing uses it; is it meant for Omega"),
        ("J", {"parameters": {"tol": 1e-3}}, "above the first table"),
        ("J", {"parameters": {"beta": 2}}, "write beta = 'beta'"),
        ("J[i,j]", {"parameters": {"J[1,0]": 1}}, r"there are only J\[0,1\], J\[1,2\]"),
        ("J", {"parameters": {"J": {"strat": 1}}}, "did you mean 'start'"),
        ("J", {"parameters": {"J": {"start": 1, "value": 1}}}, "takes no start"),
        ("J", {"parameters": {"J": {"start": 2, "max": 1}}}, "between its min and its max"),
        ("J", {"parameters": {"J": {"min": np.inf}}}, "finite number"),
        ("J", {"parameters": {"J": {"prior": 0}}}, "positive width"),
        ("J", {"parameters": {"J": "0,5"}}, "such as 1.5"),
        ("J[i]", {"parameters": {"J": {"max": 1}, "J[0]": 2}}, "between its min and its max"),
        ("J/r", {"parameters": {"r": 1}}, "another name"),
        ("J/r", with_controls({"r": 1}), "another name"),
        ("g", with_controls({"g": 1}, {}), "number 2 .* lacks the control g"),
        ("Delta", with_controls({"delta": 1}), "is it meant for Delta"),
        ("g", with_controls({"g": 1}) | {"parameters": {"g": 1}}, "is a control too"),
        ("g[j]", with_controls({"g": [1, 2, 3]}), "from 0 to 2"),
        ("g", with_controls({"g": {"times": [0], "values": [1]}}), "quench"),
        ("J_ij", {}, r"write J\[i,j\]"),
        ("hᵢ", {"parameters": {"hᵢ": 1}}, r"write h\[i\]"),
        ("1/rij", {}, "r for the distance"),
        ("1/r[i,j]", {}, "take none"),
        ("J[j,i]", {}, "a pair has one parameter"),
        ("J[i] + J", {}, "number of indices"),
        ("J[i/2]", {}, "no whole number"),
        ("J[a]", {}, "parameter in the index"),
        ("1/J", {}, "not finite at the start"),
        ("sqrt(J)", {}, "no finite slope at the start"),
        ("1/(r - 1)", {}, "divides by zero"),
        ("J", {"beta": -1, "data": ["a"]}, "is -1 at the start"),
        ("J", {"readout": "p", "parameters": {"p": {"min": 0.6}}}, "between 0 and 0.49"),
        ("J", {"fix": ["Z0 Z1=1", "Z1 Z2=2"]}, "held at already"),
        ("J", {"fix": "J=1", "parameters": {"J": {"value": 2}}}, "held at 2 already"),
        ("J", {"fix": "J=-1", "parameters": {"J": {"min": 0}}}, "between 0 and inf"),
        ("J", {"fix": "K=1"}, "one of the parameters: J"),
        ("exp(J)", {"fix": "Z0 Z1=2"}, "hold the parameters instead"),
        ("J * g", with_controls({"g": 1}, {"g": 2}) | {"fix": "Z0 Z1=2"}, "in all data sets"),
        ("1/J", {"fix": "J=0", "parameters": {"J": 1}}, "not finite at the start"),
    ],
)
def test_refused_parameters(coefficient, top, message):
    with pytest.raises(InputError, match=message):
        built(family("Zi Zj", coefficient), **top)
