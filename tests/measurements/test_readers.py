import numpy as np
import pytest

from hpc_mlehl import InputError, read_measurements

CLEAN = "operator,mean,shots\nX0,0.25,1000\nSz0 Sz1,-0.125,2000\n"
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode(),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "quoted decimal commas": b'operator,mean,shots\nX0,"0,25",1000\nSz0 Sz1,"-0,125",2000\n',
    "title and comments": ("Küvette 3\n\n" + CLEAN.replace("X0", '# 5" gap\n,,\nX0')).encode(
        "cp1252"
    ),
    "reordered": b"Note, SHOTS ,Mean,Operator,\na,1e3,.25, X0\n,2000.0,-1.25E-1,Sz0 Sz1,",
    "typography": CLEAN.replace("-", "−").replace("2000", "2\u00a0000").encode(),
    "numpy's header": ("# " + CLEAN).encode(),
}


def read(tmp_path, content):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_measurements(path)


@pytest.mark.parametrize("form", SAVED)
def test_every_saved_form_gives_the_clean_result(tmp_path, form):
    data = read(tmp_path, SAVED[form])
    assert data.labels == ["X0", "Sz0 Sz1"]
    assert data.means.tolist() == [0.25, -0.125]
    assert data.shots.tolist() == [1000, 2000]


def test_counts_give_means_and_unseen_outcomes(tmp_path):
    data = read(tmp_path, "operator,outcome,count\nZ0 + Z1,2,30\nX0,-1,5\nZ0 + Z1,0,10\nX0,+1,15\n")
    assert data.means.tolist() == [1.5, 0.5]
    assert data.shots.tolist() == [40, 20]
    assert data.outcomes.counts.tolist() == [0, 10, 30, 5, 15]


def test_a_rounded_outcome_names_its_eigenvalue(tmp_path):
    data = read(tmp_path, "operator,outcome,count\nX0 + Z0,1.414,3\nX0 + Z0,-1.4142,1\n")
    np.testing.assert_allclose(data.means, [2**0.5 / 2])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("op,value\nX0,1\n", "no header line with the columns"),
        ("operator,mean\n", "no rows"),
        ("operator,mean,mean\nX0,0,0\n", "line 1: the column 'mean' stands twice"),
        ("operator,mean\nX0,0.1\n\nW1,0.1\n", "line 4: the operator 'W1' is unknown"),
        ("operator,mean\nSx0,0.6\n", "line 2: the mean 0.6 lies outside the spectrum"),
        ("operator,mean\nX0 + Z0,1.5\n", "outside the spectrum .* -1.41421 to 1.41421"),
        ("operator,mean\nX0,nan\n", "line 2: the mean 'nan' is not a finite number"),
        ("operator,mean\nX0,1_0\n", "not a finite number"),
        ("operator,mean\nX0,\n", "line 2: the mean is missing"),
        ("operator,mean\nX0,0,25\n", "line 2: 3 fields"),
        ("operator,mean\nX0 Z1,0\nSz1 Sx0,0.1\n", "line 3: .* duplicate of 'X0 Z1' \\(line 2\\)"),
        ("operator,mean\nX0,0\nZ1,0\nX0 - Z1,0\n", "line 4: .* linearly dependent"),
        ("operator;mean;shots\nX0;0,5;1.000\n", "decimals or thousands"),
        ("operator,mean,shots\nX0,0.5,0\n", "positive whole number"),
        ("operator,mean,stderr\nX0,0.5,-1\n", "negative"),
        ("operator,outcome,count\nSz0,1,5\n", "line 2: .* no eigenvalue of 'Sz0': -0.5, 0.5"),
        ("operator,outcome,count\nZ0,1,0\n", "no counts"),
        ("operator,outcome,count\nZ0,1,-2\n", "negative"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_bad_files_name_the_line_and_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message) as caught:
        read(tmp_path, content)
    assert "data.csv" in str(caught.value)


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read_measurements(tmp_path / "absent.csv")
