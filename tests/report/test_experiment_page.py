"""The page of an experiment."""

import re
from dataclasses import replace

import numpy as np
import pytest
import reference
from reporting import ALONE, findings, text_of

from hpc_mlehl import driver, learn, measurements_from_means
from hpc_mlehl.report.page import write_report
from hpc_mlehl.runs.estimate import with_error
from hpc_mlehl.runs.experiment import ExperimentRun
from hpc_mlehl.storage.folder import RunFolder

pytestmark = pytest.mark.usefixtures("unpainted")

SIGMA, FIELDS, NAME = 0.004, [0.1, -0.2, 0.3, 0.0, 0.2, -0.1], r"<i>$\cold$"
TERMS = [
    {"operator": "Xi", "coefficient": "Omega * g"},
    {"operator": "Zi", "coefficient": "h[i]"},
    {"operator": "ni nj", "on": "pairs", "coefficient": "C / r**20"},
]


def data_set(g, name):
    terms = {f"X{i}": g for i in range(6)} | {f"Z{i}": h for i, h in enumerate(FIELDS)}
    for a, b in [
        (0, 1),
        (1, 2),
        (3, 4),
        (4, 5),
        (0, 3),
        (1, 4),
        (2, 5),
    ]:  # 4 n n, less its constant
        terms |= {f"Z{a} Z{b}": 1.0, f"Z{a}": terms[f"Z{a}"] - 1, f"Z{b}": terms[f"Z{b}"] - 1}
    labels = [*terms, "Z0 Z4", "Z1 Z3"]
    means = reference.means(reference.gibbs(terms, 0.3), labels)
    means += SIGMA * np.random.default_rng(0).normal(size=len(labels))
    data = measurements_from_means(labels, means, stderr=np.full(len(labels), SIGMA))
    return {"file": data, "name": name, "beta": 0.3, "controls": {"g": g}}


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    experiment = {
        "lattice": "square:2x3",
        "parameters": {"Omega": 0.8, "C": {"value": 4}, "h": 0},
        "terms": TERMS,
        "data": [data_set(0.5, NAME), data_set(1.0, "strong")],
    }
    folder = tmp_path_factory.mktemp("experiment") / "run"
    assert learn(experiment, readout=0, out=folder).converged
    return driver.opened(RunFolder(folder)).record


def page(record, folder):
    write_report(ALONE, ExperimentRun(record), folder, folder)
    return text_of(folder)


def test_the_parameters_lead_and_the_data_sets_follow(record, tmp_path):
    text, found = page(record, tmp_path), record.estimates
    correlation = found.covariance[0, 2] / (found.stderr[0] * found.stderr[2])
    test = record.summary["data_sets"][1]["goodness_of_fit"]
    parts = [
        f"Omega {with_error(found.values[0], found.stderr[0])} C 4 held",
        f"Omega 1 {correlation:+z.2f}",
        f"h[i] 6 {found.values[2:].mean():+#.4g}",
        f"{NAME} β = 0.3, g = 0.5 21",
        f"strong β = 0.3, g = 1 21 {test['deviance']:.1f} on",
        "6 sites, 27 terms, 42 measured operators",
        "no edge joins are left out: 8 of them",
        f"under the controls of the first data set ({NAME})",
        "n0 n1 +4, held",
    ]
    assert [part for part in parts if part not in text] == []
    places = [text.index(part) for part in parts]
    assert places == sorted(places)
    assert not re.search("Readout|widened|h.0. -?0", text)
    drawn = {path.stem for path in (tmp_path / "plots").iterdir()}
    assert {"parameters", "data_set_1", "data_set_2"} <= drawn
    assert "readout" not in drawn


def test_a_held_term_is_present_however_weak(record):
    record = replace(record, summary=record.summary | {"estimated_error": 0.01})
    found = findings(ExperimentRun(record))
    assert found["nn (1, 1)"] == found["nn →"] == ("held",)
    assert found["X"] == ("tied",)


def test_doubts_are_stated_and_many_parameters_and_data_sets_are_cut_short(record, tmp_path):
    count, copies, found, summary = 3000, 60, record.estimates, record.summary
    names = ["Omega", "edge", "lost", *(f"h[{k}]" for k in range(count))]
    values, stderr = np.full(len(names), 1.376), np.full(len(names), 0.069)
    values[[2, 9]], stderr[[2, 9]] = np.nan, np.inf
    estimates = replace(
        found,
        joined_names="\n".join(names),
        values=values,
        stderr=stderr,
        held=np.zeros(len(names), bool),
        covariance=0.069**2 * np.array([[1, -0.5, np.nan], [-0.5, 1, np.nan], [np.nan] * 3]),
        data_sets=found.data_sets[:1] * copies,
    )
    first = summary["data_sets"][0]
    lines = [first | {"name": f"set{k}"} for k in range(copies)]
    lines[55] = lines[55] | {"goodness_of_fit": first["goodness_of_fit"] | {"p_value": 1e-9}}
    remarks = {"on_bound": ["edge"], "open_signs": ["Omega"], "widening": 2.0}
    segments = {"count": 8, "size": 375, "margin": 8, "done": 8, "rounds": 2, "seam_error": None}
    crowded = replace(
        record,
        estimates=estimates,
        stderr=np.where(np.arange(len(record.stderr)) < 6, np.inf, record.stderr),
        others=(record.data,) * (copies - 1),
        description=record.description.model_copy(
            update={"data": record.description.data[:1] * copies}
        ),
        summary=summary | remarks | {"data_sets": lines, "segments": segments},
    )
    text = page(crowded, tmp_path)
    for part in [
        "Omega 1.376(69) 1.38(14) up to its sign edge 1.376(69) 1.38(14) on its bound lost open",
        "Omega edge Omega 1 -0.50 edge -0.50 1 ",
        "h[i] 3,000 +1.376",
        "open: 1",
        "40 worst fitted of 60",
        "set55",
        "one fit of the whole",
        "X X0 6 – – – open",
        "X0 open",
    ]:
        assert part in text
    assert not re.search(r"\b(nan|inf|set59)\b|differ in their coefficients", text)
    drawn = {path.stem for path in (tmp_path / "plots").glob("data_set_*")}
    assert len(drawn) == 6
    assert "data_set_56" in drawn


def test_a_run_that_has_only_begun(tmp_path):
    data = [data_set(0.5, "only")]
    learn({"parameters": {"C": 3}, "terms": TERMS, "data": data}, walltime=0, out=tmp_path)
    text = page(driver.opened(RunFolder(tmp_path)).record, tmp_path)
    assert re.search("C 3 .* no errors yet.* only β = 0.3, g = 0.5 21 – – –", text)
    assert not list((tmp_path / "plots").glob("data_set_*"))
