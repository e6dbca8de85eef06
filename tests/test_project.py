"""The documentation's examples, the layering, and the promise to released run folders."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import support

import hpc_mlehl
from hpc_mlehl.options.checking import flag
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.simulation.experiment import Experiment

ROOT = Path(__file__).parent.parent
LAYERS = (
    "cli report api runs simulation storage learning patches parallel options engines measurements "
    "operators"
)
SOLE_IMPORTERS = {
    "h5py": {"storage", "measurements"},
    "tenpy": {"engines"},
    "mpi4py": {"parallel", "api"},
}


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.mpi
@pytest.mark.parametrize("page", ["tutorial.md", "reference.md", "../README.md"])
def test_the_examples_run(page, tmp_path):
    env = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    programs = {"sh": ["bash", "-ec"], "python": [sys.executable, "-c"]}
    assert blocks(page)
    for language, code in blocks(page):
        code = re.sub(r"(?m)^(tools/|pip ).*", "", code)  # the set-up that has led here
        job = subprocess.run(
            [*programs[language], code],
            cwd=tmp_path,
            env=env,
            capture_output=True,
            stdin=subprocess.DEVNULL,
        )
        assert job.returncode == 0, (code, job.stderr)


def test_the_example_files_are_read(tmp_path):
    for language, text in blocks("formats.md"):
        (tmp_path / language).write_text(text)
    assert Settings.checked({}, tmp_path / "toml").walltime == 11 * 3600 + 50 * 60
    data = hpc_mlehl.measurements_from_means(["X0", "X1", "Z0 Z1", "Z1 Z2"], [0.1, 0.2, 0.3, 0.4])
    assert len(set(hpc_mlehl.learn(data, ansatz=tmp_path / "csv").coefficients)) == 3


def test_links_lead_to_files():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    links = [(p, to) for p in pages for to in re.findall(r"\]\(([^)#]+)", p.read_text("utf-8"))]
    assert links
    assert [to for page, to in links if not (page.parent / to).exists()] == []


def test_the_reference_names_every_option_and_export():
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    names = [flag(name) for name in {**Settings.model_fields, **Experiment.model_fields}]
    assert [name for name in [*names, *hpc_mlehl.__all__] if name not in page] == ["__version__"]


def test_imports_point_down_only():
    layers, faults = LAYERS.split(), []
    for path in (ROOT / "hpc_mlehl").rglob("*.py"):
        own = path.relative_to(ROOT / "hpc_mlehl").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom) and own in layers:
                top, second, *_ = f"{getattr(node, 'module', node.names[0].name)}.".split(".")
                upward = top == "hpc_mlehl" and second in layers[: layers.index(own)]
                if upward or own not in SOLE_IMPORTERS.get(top, {own}):
                    faults.append(f"{path.name}: {top}.{second}")
    assert faults == []


@pytest.mark.parametrize("name", ["format1-means", "format1-shots", "format1-ground"])
def test_released_run_folders_open_and_resume(tmp_path, name):
    run = shutil.copytree(ROOT / "tests" / "released" / name, tmp_path / "run")
    stored = hpc_mlehl.load_result(run)
    assert stored.coefficients.tolist() == support.column(run / "coefficients.csv").tolist()
    assert stored.history["iteration"].tolist() == [0, 1, 2]
    result = hpc_mlehl.resume(run, max_iterations=50)
    assert result.converged
    np.testing.assert_allclose(
        result.coefficients, support.column(run / "converged.csv"), atol=1e-5
    )
