"""Families of terms, the verdicts on them, and what the page says."""

import re
from dataclasses import replace

import numpy as np
import pytest
import support
from reporting import analysis, findings, page_text

from hpc_mlehl.measurements.data import Ansatz, Measurements
from hpc_mlehl.measurements.readout import Readout
from hpc_mlehl.operators.arrangement import Arrangement
from hpc_mlehl.operators.families import patterns, translates
from hpc_mlehl.operators.text import parse_operators
from hpc_mlehl.report.coefficients import coefficients, layout
from hpc_mlehl.report.facts import facts
from hpc_mlehl.runs.views.families import group
from hpc_mlehl.storage.folder import RunFolder

SIGMA = 0.01
LADDER = [f"Z{i} Z{i + 1}" for i in range(19) if i != 9] + [f"X{i} Z{i + 10}" for i in range(10)]


@pytest.fixture(scope="module")
def made_up(small, tmp_path_factory):
    """Makes the record of a run that found these coefficients, plus noise."""
    run = tmp_path_factory.mktemp("report") / "run"
    assert support.mlehl("learn", small[0], "--beta", 1, "--out", run) == 0
    real = RunFolder(run).load()
    del real.summary["entropy"], real.summary["purity"]  # not those of the made-up Hamiltonians

    def record(labels, values, sigma=SIGMA, seed=0, **summary):
        operators, count = parse_operators(labels), len(labels)
        stderr = np.full(count, sigma) if sigma else None
        return replace(
            real,
            data=Measurements(labels, operators, np.zeros(count), stderr=stderr),
            ansatz=None,
            coefficients=values + sigma * np.random.default_rng(seed).normal(size=count),
            stderr=stderr,
            residuals=None,
            summary=real.summary | {"sites": operators.extent[1]} | summary,
        )

    return record


def ising(sites, width=2):
    labels = translates(patterns(width), sites)
    couplings = {
        label: value
        for pattern, value in {"X": 0.9, "ZZ": 1.0}.items()
        for label in translates([pattern], sites)
    }
    return labels, np.array([couplings.get(label, 0.0) for label in labels])


def shapes_of(families):
    return list(families.shapes(np.arange(len(families)), [""] * len(families.family)).values())


def sizes(labels, arrangement=None):
    families = group(parse_operators(labels, arrangement))
    return {shape.name: families.sizes[k] for k, shape in enumerate(shapes_of(families))}


def test_every_pattern_is_a_family():
    expected = {p.replace("I", "·"): 8 - len(p) for p in patterns(5)}
    assert sizes(translates(patterns(5), range(100, 107))) == expected


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["X0 X1 + Y0 Y1 + Z0 Z1", "Z1 Z2 + Y2 Y1 + X1 X2"], {"XX+YY+ZZ": 2}),
        (["X0 Y1 - Y0 X1", "Y1 X2 - X1 Y2"], {"XY−YX": 1, "−XY+YX": 1}),
        (["Sx0", "Sx1", "X2", "2*X3", "Sx0 Sz2"], {"Sx": 2, "X": 1, "2 X": 1, "Sx·Sz": 1}),
        (["X0 + Z1", "Z0 + X1", "X1 + Z2"], {"X·+·Z": 2, "Z·+·X": 1}),
        (["Z7"], {"Z": 1}),
        (LADDER, {"ZZ": 18, "XZ (i, i+10)": 10}),
        (["X0 X2 + Y0 Y2", "X1 X3 + Y1 Y3"], {"XX+YY (i, i+2)": 2}),
    ],
)
def test_families_are_named_by_their_shape(labels, expected):
    assert sizes(labels) == expected


@pytest.mark.parametrize("length", [4, 8, 30])
def test_a_ring_closes(length):
    pairs = [(i, (i + 1) % length) for i in range(length)]
    families = group(parse_operators([f"X{i} Y{j} + Z{j}" for i, j in pairs]))
    assert (len(families), shapes_of(families)[0].name) == (1, "XY+·Z")
    assert families.where(length - 1) == f"{length - 1}–0"


def test_couplings_of_all_pairs_are_no_ring():
    labels = [f"Z{i} Z{j}" for j in range(8) for i in range(j)]
    assert list(sizes(labels).values()) == [7, 6, 5, 4, 3, 2, 1]


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 2, 1, 0], [2, 0, 3, 1], [40, 7, 19, 100]])
def test_a_path_through_any_sites_keeps_their_numbers(order):
    line = parse_operators(translates(["ZZ"], range(4)))
    families = group(replace(line, arrangement=Arrangement(order=np.array(order))))
    assert len(families) == 1
    assert set(map(int, families.where(0).split("–"))) == set(order[:2])


def test_two_local_families_lie_as_fields_above_a_matrix():
    shapes = shapes_of(group(parse_operators(translates(patterns(2)[::-1], range(4)))))
    cells = layout(shapes, np.arange(12))
    assert [shapes[cells[divmod(k, 3)]].name for k in range(12)] == patterns(2)


@pytest.mark.parametrize(("length", "width"), [(10, 2), (100, 3), (10, 5)])
def test_chance_makes_no_term_present_or_uneven(made_up, length, width):
    for seed in range(10):
        record = made_up(*ising(range(length), width), seed=seed)
        assert findings(record) == {"X": ("uniform",), "ZZ": ("uniform",)}


def test_single_terms_show_in_a_long_chain(made_up):
    labels, values = ising(range(100, 10_100))
    values[labels.index("Z6180 Z6181")], values[labels.index("Y777")] = 0.9, 0.1
    record = made_up(labels, values)
    expected = {"X": ("uniform",), "Y": ("zero", "777"), "ZZ": ("uniform", "6180–6181")}
    assert findings(record) == expected
    found = analysis(record)
    last = coefficients(found.families, found.ruler).axes[-1]
    assert [text.get_text() for text in last.texts] == ["6180–6181"]
    ticks = {int(tick.get_text()): tick.get_position()[0] for tick in last.get_xticklabels()}
    assert ticks[4000] == 3900


@pytest.mark.parametrize(
    ("profile", "expected"),
    [
        (np.full(400, SIGMA / 2), ("uniform",)),
        (1 + SIGMA * (np.arange(400) < 200), ("varies",)),
        (1 + 0.1 * (np.arange(400) % 2), ("varies",)),
        (np.where(np.arange(400) == 33, 0.1, 1 + 0.1 * np.sin(np.arange(400))), ("varies", "33")),
    ],
    ids=["faint", "step", "dimerised", "disorder and a defect"],
)
def test_profiles(made_up, profile, expected):
    assert findings(made_up(translates(["Z"], range(400)), profile)) == {"Z": expected}


def test_exact_data_are_judged_by_the_numerical_error(made_up):
    labels, values = ising(range(50))
    values += 1e-6  # all to one side, as a Trotter error is
    assert set(findings(made_up(labels, values, 0, estimated_error=1e-5))) == {"X", "ZZ"}
    assert len(findings(made_up(labels, values, 0, estimated_error=1e-9))) == 12


def test_a_step_shows_in_a_family_on_a_small_part_of_the_chain(made_up):
    labels = translates(["X"], range(5000)) + translates(["Z"], range(64))
    record = made_up(labels, 1)
    record.coefficients[5000:] = 1 + 2.4 * SIGMA * (np.arange(64) < 32)
    assert findings(record) == {"X": ("uniform",), "Z": ("varies",)}


def test_one_piece_keeps_any_number_of_families(made_up):
    judged = analysis(made_up([f"{1 + k / 1024}*X{k}" for k in range(1100)], 1)).families
    assert judged.sizes.tolist() == [1] * 1100


@pytest.mark.parametrize("length", [10, 300])
def test_every_panel_shows_its_error_bars(made_up, length):
    labels = translates(["X", "Y", "Z"], range(length))
    found = analysis(made_up(labels, np.tile([100, 0, 1], length)))
    for axes in coefficients(found.families, found.ruler).axes:
        (bars,) = axes.containers[0].lines[2]
        (_, low), (_, high) = bars.get_segments()[0]
        assert high - low > 0.15 * np.ptp(axes.get_ylim())


@pytest.mark.parametrize(("label", "name"), [("n3", "n"), ("n3 n5", "n·n")])
def test_occupations_keep_their_name(label, name):
    (shape,) = group(parse_operators([label])).shapes(np.arange(1), [label]).values()
    assert shape.name == name


def test_tied_terms_count_once(made_up):
    labels = translates(["X", "Z"], range(100))
    record = made_up(labels, 0)
    tied = Ansatz(labels, record.data.operators, np.arange(200) % 2)
    record = replace(record, ansatz=tied, coefficients=np.tile([2 * SIGMA, 1], 100))
    assert findings(record) == {"Z": ("tied",)}


def test_the_term_that_sets_the_scale_is_no_outlier(made_up):
    record = made_up(translates(["Z"], range(30)), 1)
    record.stderr[0], record.coefficients[0] = 0, 1 + SIGMA
    assert findings(record) == {"Z": ("uniform",)}


@pytest.mark.parametrize("error", [None, 0.5, 1e300])
@pytest.mark.usefixtures("unpainted")
def test_an_unfinished_run_is_not_judged(made_up, tmp_path, error):
    record = made_up(["X0"], 0, 0, status="interrupted", estimated_error=error)
    assert "X X0 1 +0 – – not judged" in page_text(record, tmp_path)


def test_the_page_lists_the_families_that_matter(made_up, tmp_path):
    labels, values = ising(range(100, 120), 4)
    values[labels.index("Z107 Z108")] = 0.4
    text = page_text(made_up(labels, values, 0, estimated_error=1e-6), tmp_path)
    assert re.search(r"ZZ Z100 Z101 19 \+0.9684 0.13 \S+ uniform, except Z107 Z108 = \+0.4 ", text)
    assert "its median Z107 Z108 +0.4 ZZ +1 " in text
    assert "Families not listed: 190, all zero within their errors" in text
    assert not re.search("entropy|Purity|Misfit|Readout", text)


@pytest.mark.parametrize(
    ("status", "iterations", "cost"),
    [
        ("converged", 0, "the first estimate already met the tolerance, 2.0 s"),
        ("interrupted", 0, "2.0 s"),
        ("converged", 1, "1 iteration, 2.0 s"),
        ("stalled", 7, "7 iterations, 2.0 s"),
    ],
)
def test_the_cost_counts_only_iterations_that_were_made(made_up, status, iterations, cost):
    summary = made_up(["X0"], 1, status=status, iterations=iterations, seconds=2.0).summary
    assert facts(summary, 1, 1)["Cost"] == f"{cost}, ranks: 1"


def test_the_page_gives_the_state_and_the_readout_and_keeps_text_as_text(made_up, tmp_path):
    summary = {"flip_0_to_1": [0.01, 0.015, 0.02], "flip_1_to_0": [0.05] * 3}
    summary["calibration_shots"] = 1000
    record = made_up(["Z4", "Z9"], 1, entropy=0.0, purity=0.91, misfit=0.002, readout=summary)
    rates = Readout(np.array([4, 9]), np.array([0.01, 0.02]), np.full(2, 0.05), np.full(2, 1e3))
    label = r"<b>$\nothing$"
    record = replace(record, data=replace(record.data, labels=[label, "Z9"], readout=rates))
    text = page_text(record, tmp_path)
    for part in [
        "Von Neumann entropy 0 nats Purity 0.91",
        "Misfit of the means, relative 2.00e-03",
        "0 read as 1: 1.50% (1.00% to 2.00%); 1 read as 0: 5.00%; calibrated with 1,000 shots",
        "9 2.00% 5.00% 1,000",
        f"Z {label} 2 ",
    ]:
        assert part in text
    assert (tmp_path / "plots" / "readout.png").exists()
