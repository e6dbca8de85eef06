"""What is chosen and concluded from made-up fitted means of quenches."""

import numpy as np
import pytest
from quench_cases import labels_of, sweep

from hpc_mlehl.experiments.description import DataEntry
from hpc_mlehl.methods.gauss_newton.trajectory import Trajectory
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.text import parse_operators
from hpc_mlehl.runs.estimate import DataSetResult
from hpc_mlehl.runs.views import sheet
from hpc_mlehl.runs.views.conditions import conditions
from hpc_mlehl.runs.views.quenches.catalogue import Catalogue
from hpc_mlehl.runs.views.quenches.curves import QuenchOutline
from hpc_mlehl.runs.views.quenches.fading import apparent_decay

SIGMA = 0.01


def entry(time, initial="0", decay=None, **controls):
    keys = {"initial": initial, "time": time, "decay": decay, "controls": controls}
    return DataEntry.checked("", {"name": "set", "state": "quench", **keys})


def outline(entries, means, tracer=lambda *_: ()):
    """`means` have, for each data set, the measured and the fitted mean by label."""
    sets = []
    for own, by_label in zip(entries, means, strict=True):
        measured, fitted = np.array(list(by_label.values()), float).T
        arrays = measured, np.full(len(fitted), SIGMA), fitted, (measured - fitted) / SIGMA
        head = "set", "quench", None, None, np.empty(0), None, list(by_label)
        sets.append(DataSetResult(*head, *arrays, own.initial, own.time))
    operators = [parse_operators(own.operators) for own in sets]
    sites = np.arange(1 + max(own.sites_in_use[-1] for own in operators))
    chain = Lattice.of(np.column_stack([sites[:-1], sites[1:]]), sites)
    return QuenchOutline(Catalogue.of(sets, operators, chain), entries, tracer)


def at_rest(sites, **changed):
    """The means of the state 0, but for some, whose labels have _ for a space."""
    means = {label: (float("Z" in label),) * 2 for label in labels_of(sites)}
    return means | {name.replace("_", " "): pair for name, pair in changed.items()}


@pytest.mark.parametrize(
    ("entries", "series"),
    [
        ([entry(2, "01"), entry(1, "10"), entry(1, "0101")], [[2, 0], [1]]),
        ([entry(1, g=sweep(1)), entry(2, g=sweep(2))], [[0, 1]]),
        ([entry(1, g=1), entry(2, g=2), entry(3, g=1)], [[0, 2], [1]]),
        ([entry(1, g=sweep(2)), entry(1, g=sweep(3)), entry(2, g=sweep(2))], [[0, 2], [1]]),
    ],
    ids=["starts", "durations of a sweep", "steady controls", "two ramps at one time"],
)
def test_which_data_sets_lie_on_one_curve(entries, series):
    assert outline(entries, [at_rest(4)] * len(entries)).series == series


def test_it_draws_varied_single_sites_that_move_and_then_the_worst_fitted():
    moved = {"Z1": (-1, -1), "Z2": (-0.2, -0.2), "X4": (0.9, 0.9), "Z6_Z7": (-1, -1)}
    missed = {"Y7": (0, 0.1), "Z3_Z4": (1, 0.7)}
    (group,) = outline([entry(1)], [at_rest(8, **moved, **missed)]).groups
    assert [curve.label for curve in group.curves] == ["Z1", "X4", "Z2", "Z3 Z4", "Y7"]


def test_an_operator_is_followed_through_data_sets_that_list_it_in_other_places():
    means = [{"Z0": (0.5, 0.4), "X1": (0, 0)}, {"Y1": (0, 0)}, {"Y0": (0, 0), "Z0": (-1, -0.9)}]
    curve = outline([entry(1), entry(2), entry(3)], means).groups[0].curves[0]
    assert curve.label == "Z0"
    assert np.array([curve.times, curve.measured, curve.fitted]).T.tolist() == [
        [1, 0.5, 0.4],
        [3, -1, -0.9],
    ]


def test_of_many_starts_the_worst_fitted_are_drawn():
    starts = [f"{k:04b}" for k in range(8)]
    means = [at_rest(4, X0=(0, miss)) for miss in (0.1, 0, 0.4, 0, 0, 0.3, 0.2, 0)]
    groups = outline([entry(1, start) for start in starts], means).groups
    assert [own.title for own in groups] == [f"initial {starts[k]}" for k in (0, 2, 5, 6)]


@pytest.mark.parametrize(("ends", "kept"), [((0.1, 0.5), 0.5), ((0.1, 0.3), None)])
def test_a_smooth_curve_must_pass_through_the_fitted_means(ends, kept):
    def tracer(*_):
        return (Trajectory(np.array([0.0, 1.0]), np.array([[1], [end]])) for end in ends)

    (curve,) = outline([entry(1)], [{"Z1": (0.3, 0.5)}], tracer).groups[0].curves
    assert (curve.smooth and curve.smooth[1][-1]) == kept


def test_the_time_axis_of_sweeps_spans_just_their_durations():
    quenches = outline([entry(t, g=sweep(t)) for t in (10, 11)], [{"Z1": (0.3, 0.5)}] * 2)
    (axes,) = sheet.stacked(sheet.of_curves(quenches)).axes
    assert axes.get_xlim() == pytest.approx((10, 11), abs=0.1)


def test_the_misfit_is_placed_and_drawn_on_a_long_chain():
    means = [at_rest(500), at_rest(500, Z300_Z301=(0.9, 1), Y301=(0.02, 0))]
    quenches = outline([entry(1), entry(2)], means)
    places = quenches.misfit.for_summary()
    assert [own["time"] for own in places["by_time"]] == [2, 1]
    assert [own["kind"] for own in places["by_kind"][:2]] == ["ZZ", "Y"]
    assert places["by_site"][:2] == [
        {"site": 301, "rms": pytest.approx(np.sqrt((10**2 + 2**2) / 10))},
        {"site": 300, "rms": pytest.approx(np.sqrt(10**2 / 10))},
    ]
    by_site = sheet.stacked(sheet.of_misfit(quenches)).axes[1]
    assert [text.get_text().strip() for text in by_site.texts] == ["301"]


@pytest.mark.parametrize(
    ("fault", "rate"),
    [
        (lambda true, widths, time, _: true * np.exp(-0.05 * widths * time), 0.05),
        (lambda true, widths, time, _: true * 0.9**widths, None),
        (lambda true, widths, time, _: true * np.exp(0.05 * widths * (time - 3)), None),
        (lambda true, widths, time, _: true * np.exp(0.05 * widths * (3.5 - time)), None),
        (lambda true, _, time, other: np.cos(time / 3) * true + np.sin(time / 3) * other, None),
    ],
    ids=["decay", "poor readout", "growth", "never short", "wrong model"],
)
def test_only_means_that_fade_suggest_a_decay(fault, rate):
    labels, random, means = labels_of(100), np.random.default_rng(1), []
    widths = np.array([len(label.split()) for label in labels])
    for time in (1, 2, 3):
        true, other = random.uniform(-0.6, 0.6, (2, len(labels)))
        measured = fault(true, widths, time, other) + SIGMA * random.normal(size=len(labels))
        means.append(dict(zip(labels, zip(measured, true, strict=True), strict=True)))
    found = apparent_decay(outline([entry(1), entry(2), entry(3)], means).catalogue)
    assert found == (rate and pytest.approx(rate, rel=0.1))


def test_conditions_in_words():
    jagged = {"times": list(range(9)), "values": [0, 3, -1] * 3}
    assert conditions(entry(1.5, "01" * 20, "gamma", g=sweep(2), h=jagged, k=[1, 2]), None) == (
        "initial 01010101010101010101010…, time 1.5, decay gamma, g = 0 → 2 at the times 0 / 2, "
        "h ramped through 9 points between -1 and 3, k by site"
    )
