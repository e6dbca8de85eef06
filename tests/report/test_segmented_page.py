"""The page of a run in segments."""

import csv
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import support
from reporting import ALONE, analysis, findings, text_of

from hpc_mlehl import driver
from hpc_mlehl.report import passes
from hpc_mlehl.report.raster import rastered
from hpc_mlehl.report.source import reader_of
from hpc_mlehl.report.verdicts import chance_limit
from hpc_mlehl.segments.parts import Parts
from hpc_mlehl.storage.folder import RunFolder

FIRST, SITES, SIZE, SIGMA, BETA = 1000, 256, 64, 0.002, 0.1


def learned(folder, terms, *options, sigma=SIGMA, tol=0.003):
    """From means of first order in β, which are those of some H close to these terms."""
    noise = np.random.default_rng(0).normal(size=len(terms))
    columns = {"mean": -BETA * (np.array(list(terms.values())) + sigma * noise)}
    if sigma:
        columns["stderr"] = np.full(len(terms), BETA * sigma)
    data = support.write_table(folder / "data.csv", operator=list(terms), **columns)
    run = folder / "<script>"
    options = "--beta", BETA, "--segment-size", SIZE, "--tol", tol, *options
    assert support.mlehl("learn", data, *options, "--out", run) == 0
    return run


def ising():
    sites = range(FIRST, FIRST + SITES)
    return {f"X{i}": 0.5 for i in sites} | {f"Z{i} Z{i + 1}": 0.3 for i in sites[:-1]}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """With a weak bond across a cut, a stray field, and a short family."""
    terms = ising() | {f"Y{FIRST + i}": 0.0 for i in range(SITES)}
    terms |= {"Z1127 Z1128": 0.27, "Y1201": 0.03, "X1005 X1006": 0.1, "X1250 X1251": 0.1}
    return learned(tmp_path_factory.mktemp("segments"), terms)


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / finished.name)


def opened(run):
    return driver.opened(RunFolder(run))


def written(run):
    with (run / "coefficients.csv").open(newline="") as file:
        return {row["operator"]: float(row["coefficient"]) for row in csv.DictReader(file)}


def refitted(run, number, change):
    """Change a segment's fitted βH in its file."""
    parts, name = Parts.of(run), opened(run).manifest.fits[number]
    fit = parts.fit(name)
    fitted = change(np.array(parts.owned(number).labels), fit.results.fitted)
    parts.remove([name])
    parts.write_fit(name, replace(fit, results=replace(fit.results, fitted=fitted)))


def rewritten(run, **changes):
    manifest = replace(opened(run).manifest, **changes)
    with (run / "run.h5").open("w+b") as file:
        manifest.encode(file)


def test_the_sums_are_those_of_the_coefficients_written(finished):
    found, terms = analysis(opened(finished)), written(finished)
    judged = found.families
    for family, shape in enumerate(judged.shapes):
        own = [value for label, value in terms.items() if re.sub(r"[\d ]", "", label) == shape.name]
        assert judged.sizes[family] == len(own)
        moments = judged.mean[family], judged.spread[family]
        assert moments == pytest.approx((np.mean(own), np.std(own)))
        assert judged.level[family] == pytest.approx(np.median(own), abs=SIGMA / 4)
    band, fields = judged.bins.row(0), [terms[f"X{FIRST + i}"] for i in range(SITES)]
    assert (band.low.min(), band.high.max()) == (min(fields), max(fields))
    assert band.means("value")[-1] == fields[-1]
    assert judged.members(3)["place"].tolist() == [5, 250]
    largest = sorted(terms, key=lambda label: -abs(terms[label]))[:20]
    assert judged.listed_terms(len(terms))["label"].tolist() == largest
    assert found.residuals.histogram.sum() == found.residuals.bins.totals("count")[0] == len(terms)


def test_the_page_names_the_defects_on_any_number_of_ranks(run, tmp_path):
    assert support.mlehl("report", run) == 0
    text, terms = text_of(run), written(run)
    assert f"uniform, except Z1127 Z1128 = {terms['Z1127 Z1128']:+.3g} " in text
    assert f"zero, except Y1201 = {terms['Y1201']:+.3g} " in text
    assert text.count("except") == 2
    assert "256 sites, 769 terms, 769 measured operators" in text
    assert "1064 to 1127 converged" in text
    assert support.launch("report", run, "--out", tmp_path / "shared", ranks=2).returncode == 0
    assert (tmp_path / "shared/report.html").read_bytes() == (run / "report.html").read_bytes()


def test_a_step_within_single_errors_makes_a_family_vary(run):
    for number in (2, 3):
        refitted(
            run, number, lambda labels, h: h + 2 * BETA * SIGMA * np.char.startswith(labels, "X")
        )
    assert findings(opened(run), "label")["X"] == ("varies",)


def test_a_defect_stands_out_from_disorder(run):
    def disordered(labels, fitted):
        fields = BETA * (0.1 * np.sin(np.arange(len(labels))) + (labels == "X1100"))
        return fitted + fields * np.char.startswith(labels, "X")

    for number in range(4):
        refitted(run, number, disordered)
    assert findings(opened(run), "label")["X"] == ("varies", "X1100")


@pytest.mark.parametrize("begun", [(), (1, 3)])
@pytest.mark.usefixtures("unpainted")
def test_segments_that_have_not_begun_are_not_shown(run, begun):
    manifest = opened(run).manifest
    rewritten(
        run,
        fits=tuple(name if k in begun else None for k, name in enumerate(manifest.fits)),
        state=replace(manifest.state, status="interrupted"),
        summary=manifest.summary | {"status": "interrupted"},
    )
    assert support.mlehl("report", run) == 0
    text = text_of(run)
    assert f"Segments not begun: {4 - len(begun)} of 4." in text
    assert "769 measured operators" in text
    assert bool(re.search(r"X X1064 128 \+0\.5 0\.00\d+ – not judged", text)) == bool(begun)


def test_a_fit_that_a_job_has_replaced_is_followed_and_a_lost_one_is_named(run, capsys):
    stale, before, folder = opened(run), opened(run).manifest, Parts.of(run).folder
    (folder / before.fits[0]).rename(folder / "newer.h5")
    assert support.mlehl("report", run) == 2
    assert f"{before.fits[0]} is damaged" in capsys.readouterr().err
    rewritten(run, fits=("newer.h5", *before.fits[1:]))
    assert analysis(stale).families.sizes.sum() == 769


def test_families_beyond_the_limit_are_counted(finished, monkeypatch):
    monkeypatch.setattr(passes, "MOST_FAMILIES", 3)
    judged = analysis(opened(finished)).families
    assert (judged.sizes.tolist(), judged.baseline.terms) == ([256, 256, 255], 769)


@pytest.mark.usefixtures("native_patches")
def test_a_tie_across_segments_is_one_estimate(tmp_path):
    fields = {f"X{i}": 0.5 for i in range(2 * SIZE)}
    judged = analysis(opened(learned(tmp_path, fields, "--uniform", sigma=0))).families
    assert (judged.word(0), judged.sizes[0]) == ("tied", 2 * SIZE)
    assert judged.threshold == chance_limit(1)


@pytest.mark.usefixtures("unpainted")
def test_a_lattice_has_families_by_direction_and_a_map(tmp_path):
    terms = {f"X{i}": 0.5 for i in range(129)} | {f"Z{i} Z{i + 3}": 0.2 for i in range(126)}
    terms |= {f"Z{i} Z{i + 1}": 0.3 for i in range(129) if i % 3 < 2} | {"Z100 Z103": 0.1}
    run = learned(tmp_path, terms, "--lattice", "square:43x3", "--engine", "clusters", tol=0.01)
    assert findings(opened(run), "label") == {
        "X": ("uniform",),
        "ZZ →": ("uniform",),
        "ZZ ↓": ("uniform", "Z100 Z103"),
    }
    raster = rastered(ALONE, reader_of(opened(run)), analysis(opened(run)))
    assert raster.values[1, 1, 33] == written(run)["Z100 Z103"]
    assert raster.outliers.tolist() == [[1, 1, 33]]
    assert support.mlehl("report", run) == 0
    assert "its single sites and bonds are not drawn" in text_of(run)
