"""`mlehl simulate` on experiments with quenches."""

import csv
import tomllib
from functools import reduce

import numpy as np
import pytest
import reference
import support
import tomli_w
from dense_dynamics import evolved, ising_x, uniform

from hpc_mlehl import learn
from hpc_mlehl.simulation import evolved_vectors

RAMP = {"times": [0, 0.4, 1.2], "values": [0, 1.5, 0.5]}
LABELS = ["Z0", "X1", "Y2", "X0 Y1", "Z0 Z2"]
COUPLED = uniform(3, ZZ=0.7, Y=0.3)


def document(*data, drive="w * g", parameters=None, **top):
    terms = {"Zi Zj": "J", "Yi": "h", "Xi": drive}
    return {
        "lattice": "chain:3",
        "parameters": {"J": 0.7, "h": 0.3, "w": 0.9} | (parameters or {}),
        "terms": [{"operator": own, "coefficient": text} for own, text in terms.items()],
        "data": [{"file": f"{k}.csv", "controls": {"g": 1}} | own for k, own in enumerate(data)],
    } | top


def ising(lattice, *times):
    return {
        "lattice": lattice,
        "parameters": {"J": 0.7, "h": 0.3},
        "terms": [
            {"operator": "Zi Zj", "coefficient": "J"},
            {"operator": "Zi", "coefficient": "h"},
        ],
        "data": [{"file": f"{k}.csv", "initial": "+", "time": t} for k, t in enumerate(times)],
    }


@pytest.fixture
def simulate(tmp_path):
    def run(experiment, *options, measure=None, code=0):
        (path := tmp_path / "plan.toml").write_text(tomli_w.dumps(experiment))
        if measure:
            options += "--measure", support.write_table(tmp_path / "seen.csv", operator=measure)
        assert support.mlehl("simulate", path, *options, "--out", tmp_path / "case") == code
        assert (tmp_path / "case").exists() == (code == 0)
        return tmp_path / "case"

    return run


def state(initial, time, g=1.0):
    return evolved(COUPLED | uniform(3, X=0.9 * g), initial, time)


def means(path):
    return support.column(path, "mean")


@pytest.mark.parametrize(("drive", "shape"), [("w * g", lambda g: g), ("w * cos(g)", np.cos)])
def test_exact_means_under_a_ramp_and_beside_a_thermal_state(simulate, drive, shape):
    quenches = [("0+r", 1.2), ("l1-", 0.3), ("0+r", 0), ("0+r", 0.7)]
    data = [{"initial": own, "time": t, "controls": {"g": RAMP}} for own, t in quenches]
    steady = {"initial": "1", "time": 2, "controls": {"g": 0}}
    thermal = {"beta": 0.8, "controls": {"g": 0}}
    case = simulate(document(thermal, *data, steady, drive=drive), measure=LABELS)

    def ramp(time):
        return shape(np.interp(time, RAMP["times"], RAMP["values"]))

    at_zero = COUPLED | uniform(3, X=0.9 * shape(0))
    states = [evolved(COUPLED, *own, uniform(3, X=0.9), ramp) for own in quenches]
    states = [reference.gibbs(at_zero, 0.8), *states, evolved(at_zero, "111", 2)]
    for k, rho in enumerate(states):
        assert means(case / f"{k}.csv") == pytest.approx(reference.means(rho, LABELS), abs=2e-8)


@pytest.mark.parametrize("rates", [("up", "0.08"), (0.02, 0.08)])
def test_the_contrast_decays_before_bits_are_misread(simulate, rates):
    readout = dict(zip(("flip_0_to_1", "flip_1_to_0"), rates, strict=True))
    quench = {"initial": "0+r", "time": 0.9, "decay": "0.2 * (i + 1)", "readout": readout}
    fitted = {"up": 0.02} if rates[0] == "up" else {}
    case = simulate(document(quench, parameters=fitted), measure=["Z0", "X1", "Z0 X1"])
    z, x, zx = reference.means(state("0+r", 0.9), ["Z0", "X1", "Z0 X1"])
    first, second, offset = 0.9 * np.exp(-0.18), 0.9 * np.exp(-0.36), 0.06
    pair = first * second * zx + offset * (first * z + second * x + offset)
    expected = [first * z + offset, second * x + offset, pair]
    assert means(case / "0.csv") == pytest.approx(expected, abs=2e-8)


def test_raw_shots_have_the_chances_of_whole_bitstrings(simulate, monkeypatch):
    monkeypatch.setattr(evolved_vectors, "_AMPLITUDES_AT_ONCE", 64)  # two times at once
    quenches = [(own, 0.5) for own in ("0+r", "100", "--1", "l", "0")] + [("100", 1), ("0", 1.5)]
    data = [{"initial": own, "time": time} for own, time in quenches]
    case = simulate(document(*data), "--bases", "ZXY", "--shots", 50_000)
    turn = reduce(np.kron, [np.eye(2), [[1, 1], [1, -1]], [[1, -1j], [1, 1j]]]) / 2
    for k, (initial, time) in enumerate(quenches):
        chances = (turn @ state((3 * initial)[:3], time) @ turn.conj().T).diagonal().real
        with (case / f"{k}.csv").open() as file:
            counts = {int(row["bitstring"], 2): int(row["count"]) for row in csv.DictReader(file)}
        assert [counts.get(bits, 0) / 50_000 for bits in range(8)] == pytest.approx(
            chances, abs=0.01
        )


def test_shots_along_any_axes(simulate):
    case = simulate(document({"initial": "0+r", "time": 1}), "--unitaries", 2, "--shots", 50_000)
    with np.load(case / "0.npz") as arrays:
        for unitaries, bits in zip(arrays["unitaries"], arrays["bits"], strict=True):
            turn = reduce(np.kron, unitaries)
            chances = (turn @ state("0+r", 1) @ turn.conj().T).diagonal().real
            seen = np.bincount(bits @ [4, 2, 1], minlength=8) / len(bits)
            assert seen == pytest.approx(chances, abs=0.01)


def test_a_start_is_evolved_once_and_its_vectors_are_within_tol(simulate, monkeypatch):
    found, original = [], evolved_vectors.evolved_states
    monkeypatch.setattr(
        evolved_vectors, "evolved_states", lambda *own: found.append(original(*own)) or found[-1]
    )
    data = [{"initial": "0+r", "time": time} for time in (1, 2, 30)]
    simulate(document(*data), "--bases", "Z", "--shots", 10, "--tol", 1e-7)
    assert {own.shape for own in found} == {(1, 3, 8)}
    ket = found[-1][0, -1]
    assert abs(np.outer(ket, ket.conj()) - state("0+r", 30)).max() < 1e-7


@pytest.mark.parametrize("form", [["--counts"], ["--bases", "X,Y,Z"]])
def test_learn_gives_the_parameters_back(simulate, form):
    data = [{"initial": "0+r", "time": t, "controls": {"g": RAMP}} for t in (0.4, 1.2)]
    experiment = document(
        *data, {"beta": 0.5}, parameters={"loss": 0.05}, decay="loss", readout=0.03
    )
    truth = {"J": 0.5, "h": -0.2, "w": 1.1, "loss": 0.15}
    given = [word for pair in truth.items() for word in ("--parameter", "{}={}".format(*pair))]
    case = simulate(experiment, *form, "--shots", 20_000, *given)
    result = learn(case / "experiment.toml")
    assert result.converged
    for name, value in truth.items():
        assert abs(result[name] - value) < 4 * result[name].stderr < 0.08


@pytest.mark.parametrize("measure", [None, LABELS[::-1]])
def test_a_table_of_times_and_starts_becomes_a_file_for_each(simulate, tmp_path, measure):
    quenches = [(initial, time) for initial in ("001", "+r0") for time in (0.3, 0.8)]
    initial, time, operator = zip(
        *[(*own, label) for own in quenches for label in LABELS], strict=True
    )
    support.write_table(
        tmp_path / "scan.csv", initial=initial, time=time, operator=operator, mean=[0] * len(time)
    )
    experiment = document({"file": "scan.csv"}, {"beta": 1})
    case = simulate(experiment, "--parameter", "J=0.7", measure=measure)
    tables = tomllib.loads((case / "experiment.toml").read_text())["data"]
    assert [(own["initial"], own["time"]) for own in tables[:-1]] == quenches
    for k, own in enumerate(quenches, 1):
        expected = reference.means(state(*own), measure or LABELS)
        assert means(case / f"scan-{k}.csv") == pytest.approx(expected, abs=2e-8)
    assert tables[1]["name"] == "scan.csv, initial 001, time 0.8"


def test_a_column_of_times_goes_with_a_start_at_the_top(simulate, tmp_path):
    times = np.repeat([0.3, 0.8], len(LABELS))
    support.write_table(tmp_path / "0.csv", t=times, operator=2 * LABELS, mean=0 * times)
    case = simulate(document({}, initial="0+r"), "--parameter", "J=0.55")
    assert learn(case / "experiment.toml", tol=1e-5)["J"].value == pytest.approx(0.55, abs=1e-4)


def test_a_long_chain_has_means_from_the_engines_that_learn(simulate):
    case = simulate(ising("chain:30", 0.3, 0.9), measure=["X0", "X14"])
    for k, time in enumerate((0.3, 0.9)):
        assert means(case / f"{k}.csv") == pytest.approx(ising_x(time, 0.7, 0.3, [1, 2]), abs=1e-4)


def test_means_that_the_engine_cannot_give_are_refused(simulate, capsys, monkeypatch):
    monkeypatch.setattr("hpc_mlehl.methods.quench.ladder.LARGEST_CLOSURE", 6)
    experiment = ising("square:5x5", 1e-3, 1)
    experiment["terms"][1]["operator"] = "Yi"
    simulate(experiment, "--tol", 1e-3, measure=["X12"], code=2)
    assert "number 2: this quench cannot be simulated" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("experiment", "options", "cause"),
    [
        (ising("chain:23", 1), ["--raw", "--shots", 5], "up to 22 sites, not 23"),
        (ising("chain:3", 1), ["--engine", "lanczos"], "does not do quench states"),
        (ising("chain:3", 1e9), [], "turns by about 1e+09 radians"),
        (document({"initial": "0"}), [], "is a quench, but has no time"),
        (document({"initial": "01", "time": 1}), [], "do not divide the 3 sites"),
        (document({"initial": "0", "time": 1, "decay": "J"}), ["--parameter", "J=-1"], "decay is"),
    ],
)
def test_refusals_write_nothing(simulate, capsys, experiment, options, cause):
    simulate(experiment, *options, code=2)
    assert cause in capsys.readouterr().err
