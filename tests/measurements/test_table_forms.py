"""Tables of means and outcome counts, as experiments write them."""

import numpy as np
import pytest

from hpc_mlehl import InputError, learn, measurements_from_means, read_measurements
from hpc_mlehl.measurements.formats import ansatz_file
from hpc_mlehl.measurements.formats.coefficient_table import read_coefficients
from hpc_mlehl.storage.tables import write_table


@pytest.fixture
def read(tmp_path):
    def from_rows(rows, **options):
        (tmp_path / "data.csv").write_text(rows.replace(" / ", "\n") + "\n")
        return read_measurements(tmp_path / "data.csv", **options)

    return from_rows


def said(data):
    return " ".join(data.notes)


@pytest.mark.parametrize(
    "name",
    ["stds", "std", "Std. Err.", "std_err", "SEM", "error", "sigma", "mean_err", "uncertainty"],
)
def test_names_of_the_standard_error(read, name):
    data = read(f"operator,mean,{name} / X0,0.3,0.04 / Z1,0.1,0.05")
    assert (data.stderr.tolist(), data.notes) == ([0.04, 0.05], ())


@pytest.mark.parametrize("name", ["n_shots", "num shots", "NShots", "samples", "count"])
def test_names_of_the_shots(read, name):
    assert read(f"operator,mean,{name} / X0,0.3,500").shots.tolist() == [500]


@pytest.mark.parametrize(
    ("columns", "cells", "stderr", "note"),
    [
        ("std,shots", "0.8,400", None, "'std' holds the spread of single shots"),
        ("variance,shots", "0.64,400", None, "single shots"),
        ("variance", "0.64", None, "count as exact"),
        ("std,shots", "0.05,400", 0.05, "standard error of the mean"),
        ("variance", "0.0025", 0.05, "variance of the mean"),
        ("std,stderr", "0.8,0.05", 0.05, "'std' is not used"),
        ("error", "none", None, "'error' is not used, and the data count as exact"),
        ("error,shots", "-0.01,400", None, "'error' is not used"),
        ("width,Backend", "0.1,lab", None, "'width', 'Backend' are not used"),
    ],
)
def test_columns_that_may_be_errors(read, columns, cells, stderr, note):
    data = read(f"operator,mean,{columns} / X0,0.6,{cells}")
    assert (data.stderr if stderr is None else data.stderr[0]) == pytest.approx(stderr)
    assert note in said(data)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("operator,mean,std,error / X0,0,0.1,0.2", "'std' and 'error' differ"),
        ("operator,mean,variance / X0 + Z1,0,0.1", "may describe the mean or single shots"),
        ("operator,mean,sem / X0,0,0.1 / X1,0,", "line 3: the stderr is missing"),
        ("operator,mean / X0,(0.3+0.01j)", "is not real"),
        ("operator,mean / X0,(0.3)", "not a finite number"),
        ("operator,mean,stderr / Z0,1.5,0.02", "by more than 4 standard errors$"),
        ("operator,mean / Z0,1.01", "outside the spectrum"),
        ("operator,mean / II,1", "only the identity"),
        ("operator,mean / X0,0.1,lab", "name every column"),
        ("operator,mean,shots / Z0,0.1,1000 / Z0,0.9,1000", "far more than their errors"),
        ("operator,mean / Z0,0.1 / Z0,0.11", "no errors tell how to weigh"),
        ("T,operator,mean,shots / 1,Z0,0.1,10 / 2,Z0,0.1,10", "'T' is '2' here and '1' in line 2"),
        ("x,operator,mean,shots / 0.5,Z0,0.1,10 / 0.7,Z0,0.1,10", "the column 'x'"),
        ("operator,outcome,count,h / Z0,1,5,1 / Z0,-1,5,1 / Z0,1,5,2", "the column 'h'"),
        ("operator,outcome,count / Z0,1,900 / Z0,-1,100 / Z0,1,100 / Z0,-1,900", "disagree"),
        ("operator,outcome,tally / Z0,1,90 / Z0,-1,10", "If 'tally' holds the counts"),
    ],
)
def test_what_stays_ambiguous_is_refused(read, rows, message):
    with pytest.raises(InputError, match=message):
        read(rows)


@pytest.mark.parametrize(
    "cell",
    ["(-0.3+0j)", "-0.3+0.j", "(-3e-1-2e-17j)", "np.complex128(-0.3+0j)", "np.float64(-0.3)",
     "-0.3 + 0.0im", " (-3.000e-01+-1.0e-18j)", "tensor(-0.3, requires_grad=True)"],
)  # fmt: skip
def test_complex_typed_means(read, cell):
    assert read(f"operator,mean / X0,{cell} / X1,0j").means.tolist() == [-0.3, 0]


def test_complex_arrays():
    assert measurements_from_means(["X0"], np.array([0.5 + 1e-9j])).means.tolist() == [0.5]


def test_the_identity_is_skipped(read):
    data = read("operator,mean,stderr / II,1.0, / IX,0.1,0.1 / ZZ,0.2,0.1")
    assert (data.labels, data.means.tolist(), data.lines.tolist()) == (
        ["IX", "ZZ"],
        [0.1, 0.2],
        [3, 4],
    )
    assert "'II' is skipped" in said(data)
    assert "0.9 instead of 1" in said(read("operator,mean / I,0.9 / X0,0.1"))
    assert read("operator,outcome,count / I0,1,4 / Z0,1,3 / Z0,-1,1").means.tolist() == [0.5]


@pytest.mark.parametrize(
    "rows", ["operator,mean,stderr / Z0,1.01,0.02", "operator,mean / Z0,1.0000001"]
)
def test_a_mean_just_outside_is_clipped(read, rows):
    data = read(rows)
    assert data.means.tolist() == [1]
    assert "clipped" in said(data)


def test_repeats_are_pooled(read):
    data = read(",operator,mean,shots / 0,Z0,0.20,1000 / 1,X0,0,50 / 2,0.5 - 0.5*Z0,0.38,3000")
    assert (data.labels, data.shots.tolist()) == (["Z0", "X0"], [4000, 50])
    np.testing.assert_allclose(data.means, [0.23, 0])
    assert "repeats line 2" in said(data)
    data = read("operator,mean,stderr / X0 Z1,0.2,0.03 / Sz1 Sx0,0.06,0.01")
    np.testing.assert_allclose([data.means[0], data.stderr[0]], [0.2144, 0.024])


def test_a_symmetric_matrix_counts_once(read):
    pairs = [(i, j) for i in range(3) for j in range(3) if i != j]
    data = read("operator,mean,shots / " + " / ".join(f"Z{i} Z{j},0.{i + j},100" for i, j in pairs))
    assert data.shots.tolist() == [100] * 3


@pytest.mark.parametrize(
    ("rows", "shots"),
    [
        ("operator,outcome,count / Z0,1,2 / Z0,-1,2 / Z0,1,4", [8]),
        ("operator,outcome,count / Z0,1,3 / Z0,-1,1 / -Sz0,-0.5,3 / -Sz0,0.5,1", [8]),
        ("operator,outcome / Z0,1 / Z0,1 / Z0,-1 / Z0,1", [4]),
        ("operator,outcome,Counts / Z0,1,30 / Z0,-1,10", [40]),
        ("operator,outcome,probability,shots / Z0,1,0.75,80 / Z0,-1,0.25,80", [80]),
        ("operator,outcome,probability / Z0,1,0.75 / Z0,-1,0.25", None),
        (
            "operator,outcome,count / Z0+Z1,2,50.5 / Z0+Z1,0,-1 / Z0+Z1,-2,30.5",
            [80],
        ),
    ],
)
def test_forms_of_outcome_counts(read, rows, shots):
    data = read(rows)
    assert data.means == pytest.approx([0.5])
    assert shots is None or data.shots.tolist() == shots


@pytest.mark.parametrize("option", ["bit_order", "label_order"])
def test_qiskits_label_order(read, option):
    data = read("operator,mean / IIZ,0.5 / XZI,0.25", **{option: "qiskit"})
    assert data.operators.products() == [("Z", [0]), ("ZX", [1, 2])]
    assert ansatz_file.listed(["IIZ"], data.operators.arrangement).operators.start.tolist() == [0]


def test_labels_with_commas_survive_a_table(tmp_path):
    labels = ["SparsePauliOp(['XI', 'ZZ'],\n   coeffs=[1.+0.j, 2.+0.j])", 'Pauli("IX")', "1.0 []"]
    write_table(tmp_path / "h.csv", {"operator": labels, "coefficient": np.array([1, 2, 3 + 0j])})
    table = read_coefficients(tmp_path / "h.csv")
    assert len((tmp_path / "h.csv").read_text().splitlines()) == 4
    assert table.labels == [" ".join(label.split()) for label in labels[:2]]
    assert table.coefficients.tolist() == [1, 2]


def test_deviations_at_the_limits_of_telling(read):
    assert read("operator,mean,std / Z0,0.999,0.04").stderr.tolist() == [0.04]
    assert read("operator,mean,variance,shots / X0 + Z1,0,2,1000").stderr is None


@pytest.mark.parametrize("error", ["#N/A", "#NAME?", '"#REF!"', "#DIV/0!"])
def test_a_spreadsheets_error_is_no_comment(read, tmp_path, error):
    with pytest.raises(InputError, match=r"line 3: #\S+ is a spreadsheet's error"):
        read(f"operator,mean / Z0,0.1 / {error},0.2")
    (tmp_path / "terms.txt").write_text(f"Z0\n{error}\n")
    with pytest.raises(InputError, match="line 2: #"):
        learn(read("operator,mean / Z0,0.1 / # TODO! / Z1,0.2"), ansatz=tmp_path / "terms.txt")
