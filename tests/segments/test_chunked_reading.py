"""A table that is read in chunks means the same however it was saved, and names the right lines."""

import numpy as np
import pytest
import reference
import support

from hpc_mlehl import InputError, driver, learn
from hpc_mlehl.measurements.formats import chunks
from hpc_mlehl.segments import shared_table

SITES = 100
LABELS = reference.translates(SITES, "Z")
MEANS = np.random.default_rng(0).uniform(-0.5, 0.5, SITES).round(6)
ROWS = [f"{label},{mean}" for label, mean in zip(LABELS, MEANS, strict=True)]


def text(rows=ROWS, header="operator,mean"):
    return "\n".join([header, *rows]) + "\n"


@pytest.fixture(autouse=True)
def tiny_pieces(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 200)
    monkeypatch.setattr(shared_table, "BLOCK_KEYS", 16)
    monkeypatch.setattr(shared_table, "STRIPE_BYTES", 300)
    monkeypatch.setattr(driver, "prepared", lambda *_: pytest.fail("the master read it whole"))


def learned(folder, raw, **options):
    (folder / "data.csv").write_bytes(raw)
    options = {"engine": "native", **options}
    return learn(folder / "data.csv", 1, out=folder / "run", segment_size=33, tol=1e-6, **options)


FORMS = {
    "clean": text().encode(),
    "windows": text().replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": text().replace("\n", "\r").encode(),
    "utf-16": text().encode("utf-16"),
    "no last newline": text().strip().encode(),
    "decimal commas": text().replace(",", ";").replace(".", ",").encode(),
    "comments": ("# a run\n\n" + text([f"{row}\n# {'-' * 250}\n" for row in ROWS])).encode(),
    "an identity": text([*ROWS, "I,1"]).encode(),
    "a remark over lines": text(
        [f'{row},"{"x" * 90}\nZ0,1\n{"x" * 90}"' for row in ROWS], "operator,mean,note"
    ).encode(),
    "a remark on one row": text([*ROWS[:-1], f"{ROWS[-1]},checked"], "operator,mean,note").encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(tmp_path, form):
    result = learned(tmp_path, FORMS[form])
    assert result.coefficients == pytest.approx(-np.arctanh(MEANS), abs=1e-6)
    rows = [
        f"{label},{value!r},"
        for label, value in zip(LABELS, result.coefficients.tolist(), strict=True)
    ]
    written = (tmp_path / "run" / "coefficients.csv").read_text()
    assert written == text(rows, "operator,coefficient,stderr")


def test_shuffled_rows_keep_their_order_and_meet_a_truth_in_another(tmp_path):
    order = np.random.default_rng(1).permutation(SITES)
    true = np.append(-np.arctanh(MEANS) / 2, [0.3, 0.4, 0.5])
    terms = [*(f"2*{label}" for label in LABELS), "X32 X33", "X1 X98", "X500"]
    truth = support.write_table(tmp_path / "truth.csv", operator=terms, coefficient=true)
    result = learned(tmp_path, text([ROWS[row] for row in order]).encode(), truth=truth)
    assert result.operators == [LABELS[row] for row in order]
    assert result.coefficients == pytest.approx(-np.arctanh(MEANS[order]), abs=1e-6)
    expected = np.sqrt(0.5 / (0.5 + np.sum(np.arctanh(MEANS) ** 2)))
    assert result.summary["delta_mu"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("Z80,1.5", "outside the spectrum"),
        ("Z80,", "the mean is missing"),
        ("Z80,0.1,0.2", "3 fields"),
        ("Z80 Q81,0.1", "is unknown"),
        ("Z(80,0.1", "the operator"),
        ("#REF!,0.1", "spreadsheet's error"),
    ],
)
def test_a_fault_is_named_by_its_line_in_the_whole_file(tmp_path, row, cause):
    with pytest.raises(InputError, match=f"line 83: .*{cause}"):
        learned(tmp_path, ("# a run\r\n" + text([*ROWS[:80], row, *ROWS[81:]])).encode())
    assert not (tmp_path / "run").exists()


def test_a_note_that_every_segment_makes_is_given_once(tmp_path):
    result = learned(tmp_path, text(ROWS * 2).encode())
    (note,) = result.warnings
    assert note.endswith("Likewise in 2 more segments.")
