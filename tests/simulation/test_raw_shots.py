"""Simulated raw shots."""

import csv
import json
from collections import Counter
from functools import reduce

import numpy as np
import pytest
import reference
import support
from scipy.stats import chi2

from hpc_mlehl.simulation import shot_files
from hpc_mlehl.simulation.blocks import BlockLimits, cut

STATES = {
    "purified": ["--sites", 4],
    "separable": ["--lattice", "triangular:2x2", "--model", "solvable"],
    "diagonalised": ["--lattice", "triangular:2x2", "--model", "random"],
}


def test_simulated_shots_follow_the_born_rule(tmp_path):
    case = support.simulated(tmp_path, "--sites", 3, "--beta", 2, "--shots", 200000, "--raw")
    terms = dict(zip(reference.random_chain(3, 0), support.column(case / "truth.csv"), strict=True))
    rho, deviations = reference.gibbs(terms, 2), []
    for line in (case / "measurements.csv").read_text().splitlines()[1:]:
        basis, bits, count = line.split(",")
        projector = np.eye(8)
        for site, (letter, bit) in enumerate(zip(basis, bits, strict=True)):
            projector = (
                projector
                @ (np.eye(8) + (-1) ** int(bit) * reference.matrix(f"{letter}{site}", 3))
                / 2
            )
        expected = 200000 * np.trace(rho @ projector).real
        deviations.append((int(count) - expected) / np.sqrt(expected))
    assert len(deviations) == 72
    assert np.std(deviations) < 1.2


def test_a_seed_keeps_the_shots_that_it_was_released_with(tmp_path):
    case = support.simulated(tmp_path, "--sites", 3, "--beta", 1, "--shots", 4100, "--raw")
    counts = support.column(case / "measurements.csv", "count").tolist()
    assert counts[:8] == [470, 547, 182, 337, 897, 1024, 267, 376]
    assert counts[-8:] == [427, 621, 786, 1167, 101, 172, 318, 508]


@pytest.mark.parametrize("state", STATES)
@pytest.mark.parametrize(("settings", "shots"), [(150, 800), (8, 300000)])
def test_misread_shots_along_any_axes_follow_the_born_rule(tmp_path, state, settings, shots):
    """Several settings share a block in the first case, and several blocks a setting after it."""
    options = *STATES[state], "--unitaries", settings, "--shots", shots, "--readout", 0.1
    case = support.simulated(tmp_path, "--beta", 2, *options)
    with (case / "truth.csv").open() as file:
        terms = {row["operator"]: float(row["coefficient"]) for row in csv.DictReader(file)}
    rho, confusion = reference.gibbs(terms, 2), reduce(np.kron, [[[0.9, 0.1], [0.1, 0.9]]] * 4)
    chi_square = 0
    with np.load(case / "measurements.npz") as file:
        assert file["bits"].shape == (settings, shots, 4)
        for turns, bits in zip(file["unitaries"], file["bits"], strict=True):
            unitary = reduce(np.kron, turns)
            expected = shots * confusion @ np.diag(unitary @ rho @ unitary.conj().T).real
            found = np.bincount(bits @ [8, 4, 2, 1], minlength=16)
            chi_square += ((found - expected) ** 2 / expected).sum()
    assert 1e-4 < chi2.cdf(chi_square, 15 * settings) < 1 - 1e-4


@pytest.mark.parametrize("model", ["solvable", "random"])
def test_sites_without_a_term_give_fair_bits(tmp_path, model):
    (tmp_path / "list").write_text("Z0 Z5")
    options = "--lattice", "square:2x2", "--model", model, "--measure", tmp_path / "list"
    case = support.simulated(tmp_path, *options, "--beta", 2, "--unitaries", 4, "--shots", 5000)
    with np.load(case / "measurements.npz") as file:
        outcomes = file["bits"][..., 4:] @ [2, 1]
    np.testing.assert_allclose(np.bincount(outcomes.ravel()), [5000] * 4, rtol=0.05)


@pytest.mark.parametrize("shots", [3, 25])
def test_blocks_cover_the_shots_and_share_no_random_number(shots):
    rng, covered, numbers = np.random.default_rng(0), np.zeros(7), []
    for block in cut(np.zeros((7, 5, 2, 2)), shots, BlockLimits(10, 4, draws_per_bit=2), rng):
        covered[block.first : block.first + len(block.settings)] += block.shots
        for generator in (block.generator(), block.readout_generator()):
            numbers += generator.random(2 * np.prod(block.shape)).tolist()
    numbers += rng.random(100).tolist()
    assert covered.tolist() == [shots] * 7
    assert len(set(numbers)) == len(numbers)


@pytest.mark.parametrize("sites", [1, 8, 19])
def test_the_table_counts_the_bitstrings_of_all_blocks(tmp_path, monkeypatch, sites):
    monkeypatch.setattr(shot_files, "_BITS_AT_ONCE", 100)
    bits = (np.random.default_rng(0).random((1, 3000, sites)) < 0.1).astype(np.uint8)
    tallies = [shot_files.tallied(block)[0] for block in np.split(bits, 3, axis=1)]
    shot_files.write_counts(["X" * sites], [tallies], tmp_path / "table")
    counts = Counter("".join(map(str, shot)) for shot in bits[0])
    lines = [f"{'X' * sites},{text},{counts[text]}" for text in sorted(counts)]
    assert (tmp_path / "table").read_text().splitlines() == ["basis,bitstring,count", *lines]


ON_ALL_RANKS = """
import json, sys
from mpi4py import MPI
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.simulation import drawing

world, calls, draw = MPI.COMM_WORLD, [], drawing._recorded
def counted(*arguments):
    calls.append(1)
    return draw(*arguments)
drawing._recorded = counted

def lead(team, words):
    from hpc_mlehl.cli.commands import run
    return run(team, words)

for words in json.loads(sys.argv[1]):
    calls.clear()
    assert Team(world).perform(lambda team: lead(team, words)) == 0
    everyone = world.allgather(len(calls))
    assert sum(map(bool, everyone)) > 1, (words, everyone)
"""


@pytest.mark.mpi
def test_ranks_share_the_shots_and_write_the_same_bytes(tmp_path):
    rates = support.write_table(
        tmp_path / "rates.csv",
        site=range(4),
        flip_0_to_1=[0.02] * 4,
        flip_1_to_0=[0.05] * 4,
        shots=[1000] * 4,
    )
    kinds = ["--raw", "--shots", 100000, "--readout", rates], ["--unitaries", 200, "--shots", 3000]
    cases = [[*state, "--beta", 1, *kind] for state in STATES.values() for kind in kinds]
    commands = [
        [str(word) for word in ("simulate", *case, "--out", tmp_path / f"shared{number}")]
        for number, case in enumerate(cases)
    ]
    (tmp_path / "program.py").write_text(ON_ALL_RANKS)
    job = support.launch(json.dumps(commands), ranks=3, script=tmp_path / "program.py")
    assert job.returncode == 0, job.stderr
    for number, case in enumerate(cases):
        alone = support.simulated(tmp_path / f"alone{number}", *case)
        assert support.snapshot(tmp_path / f"shared{number}") == support.snapshot(alone)
