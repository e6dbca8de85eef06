"""The ways of recording a state: means with Gaussian noise, counts of outcomes, or raw shots.

Each returns what it recorded, and the numerical error of the state behind that.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from numpy.random import Generator

from hpc_mlehl.arrays import Bytes, Floats, Ints, Tensor, owners_of
from hpc_mlehl.engines.purification.sampling import PAULI_EIGENVECTORS
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements import bases
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.patches.evaluation.cutting import choose_geometry
from hpc_mlehl.operators import spectra
from hpc_mlehl.operators.pauli import PAULI
from hpc_mlehl.operators.projectors import spectral_features
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.simulation import shot_files
from hpc_mlehl.simulation.blocks import cut
from hpc_mlehl.simulation.drawing import draw
from hpc_mlehl.simulation.options import SimulateOptions
from hpc_mlehl.simulation.state import MeasuredState
from hpc_mlehl.simulation.subject import Subject
from hpc_mlehl.storage.tables import write_table

Columns = dict[str, list[str] | Tensor]
Writer = Callable[[Path], None]

_MOST_RAW_BITS = 2 * 10**9


def record(team: Team, state: MeasuredState, rng: Generator) -> tuple[Writer, float]:
    """Measure the state in the way that its options ask for."""
    if state.options.writes_bits:
        return _raw_shots(team, state, rng)
    columns, error = _counted(state, rng) if state.options.shots else _averaged(state, rng)
    return partial(write_table, columns=columns), error


def features_of(options: SimulateOptions, measured: Operators) -> Operators:
    """Those whose means `record` asks of the state, unless it draws raw shots."""
    if not options.shots:
        return measured
    return spectral_features(measured, *spectra.eigenvalues(measured))[0]


def _averaged(state: MeasuredState, rng: Generator) -> tuple[Columns, float]:
    operators, noise = state.measured.operators, state.options.noise
    found = state.means(operators.normalised())
    means = operators.constants + operators.norms * found.values
    means += rng.normal(0, noise or 0, len(means))
    means = np.clip(means, *spectra.extremes(operators).T)
    columns: Columns = {"operator": state.measured.labels, "mean": means}
    if noise:
        columns["stderr"] = np.full(len(means), noise)
    return columns, found.error


def _counted(state: MeasuredState, rng: Generator) -> tuple[Columns, float]:
    labels, operators = state.measured.labels, state.measured.operators
    shots = state.options.shots or 1
    offsets, outcomes = spectra.eigenvalues(operators)
    features, uniform, projectors = spectral_features(operators, offsets, outcomes)
    if state.readout is not None and operators.factors.nnz > len(operators):
        raise InputError("--readout with --shots takes single Pauli strings; for sums, add --raw")
    found = state.means(features)
    counts = _multinomial(uniform + projectors @ found.values, offsets, shots, rng)
    if state.options.counts or len(features) > len(operators):
        labels = [labels[owner] for owner in owners_of(offsets).tolist()]
        return {"operator": labels, "outcome": outcomes.round(14) + 0, "count": counts}, found.error
    means = np.add.reduceat(counts * outcomes, offsets[:-1]) / shots
    return {"operator": labels, "mean": means, "shots": np.full(len(means), shots)}, found.error


def _raw_shots(team: Team, state: MeasuredState, rng: Generator) -> tuple[Writer, float]:
    options, subject = state.options, state.subject
    shots, sites = options.shots or 1, subject.bits
    if options.state == "gibbs" and state.solved is None:
        choose_geometry(state.terms, FitOptions(), subject.strong)  # refuses what no engine can do
    settings = _bases(subject)
    if (options.unitaries or len(settings)) * shots * sites > _MOST_RAW_BITS:
        raise InputError(f"--raw writes at most {_MOST_RAW_BITS:,} bits; lower --shots or --sites")
    sampler, error = state.sampler()
    if options.unitaries:
        if (unitaries := subject.unitaries) is None:
            unitaries = _haar_unitaries((options.unitaries, sites), rng)
        blocks = cut(unitaries.conj().swapaxes(2, 3), shots, sampler.limits, rng)
        bits = draw(team, sampler, blocks, state.readout, shot_files.packed)
        return partial(shot_files.write_archive, unitaries, shots, bits), error
    blocks = cut(PAULI_EIGENVECTORS[settings], shots, sampler.limits, rng)
    drawn = draw(team, sampler, blocks, state.readout, shot_files.tallied)
    by_basis: list[list[shot_files.Tally]] = [[] for _ in settings]
    for block, tallies in zip(blocks, drawn, strict=True):
        for basis, tally in enumerate(tallies, block.first):
            by_basis[basis].append(tally)
    return partial(shot_files.write_counts, bases.as_text(settings, b"IXYZ"), by_basis), error


def _bases(subject: Subject) -> Bytes:
    """Those for all terms on a lattice's sites and edges, unless others are to be measured."""
    operators, lattice = subject.measured.operators, subject.lattice
    if subject.bases is not None:
        return subject.bases
    if lattice is not None and subject.measured is subject.terms:
        edges = set(map(tuple, lattice.edges.tolist()))
        if all(len(at) == 1 or tuple(sorted(at)) in edges for _, at in operators.products()):
            return bases.for_lattice(lattice, 2, subject.bits)
    return bases.for_terms(operators, subject.bits)


def _haar_unitaries(shape: tuple[int, int], rng: Generator) -> Tensor:
    """A unit quaternion in a random direction is a Haar-random element of SU(2)."""
    quaternions = rng.normal(size=(*shape, 4))
    quaternions /= np.linalg.norm(quaternions, axis=-1, keepdims=True)
    return np.tensordot(quaternions * [1, 1j, 1j, 1j], PAULI, 1)


def _multinomial(probabilities: Floats, offsets: Ints, shots: int, rng: Generator) -> Ints:
    counts = np.empty(len(probabilities), dtype=np.int64)
    for size in np.unique(np.diff(offsets)):
        places = offsets[:-1][np.diff(offsets) == size, None] + np.arange(size)
        chances = np.maximum(probabilities[places], 0)
        counts[places] = rng.multinomial(shots, chances / chances.sum(axis=1, keepdims=True))
    return counts
