"""Simulated experiments: a Hamiltonian in, `measurements.csv` and `truth.csv` out."""

import logging
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy.sparse import diags_array

from hpc_mlehl.arrays import Floats, Ints, Tensor, owners_of
from hpc_mlehl.engines.ground.levels import Request, System
from hpc_mlehl.engines.ground.registry import choose_pure_engine, load_pure_engine
from hpc_mlehl.engines.purification import sampling
from hpc_mlehl.engines.thermal import DEFAULT_MAX_BOND, Hamiltonian
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements import bases, correction
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.measurements.formats import ansatz_file
from hpc_mlehl.measurements.formats.coefficient_table import read_coefficients
from hpc_mlehl.measurements.formats.readout_table import COLUMNS, read_readout
from hpc_mlehl.measurements.readout import Readout
from hpc_mlehl.operators import spectra
from hpc_mlehl.operators.arrangement import Arrangement
from hpc_mlehl.operators.pauli import PAULI
from hpc_mlehl.operators.projectors import spectral_features
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.operators.text import parse_operators
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.patches.cutting import PatchOptions, choose_geometry
from hpc_mlehl.patches.thermal import Means, thermal_means
from hpc_mlehl.simulation.chains import Model
from hpc_mlehl.simulation.experiment import Experiment
from hpc_mlehl.simulation.named import Lattice, named_model
from hpc_mlehl.storage.atomic import make_folder, replacing
from hpc_mlehl.storage.tables import write_table

Columns = dict[str, list[str] | Tensor]

_EXACT_SITES = 10
_DEGENERATE = 1e-9  # levels this close, relative to the size of H, are mixed equally
_MOST_RAW_BITS = 2 * 10**9
_ENERGY_FRACTION = 0.3  # the very middle has an infinite temperature, which hides H


def simulate(team: Team, experiment: Experiment) -> float:
    """Write the case. Returns the estimated error of the exact means behind it."""
    out = experiment.out
    measurements = out / ("measurements.npz" if experiment.unitaries else "measurements.csv")
    for file in (
        measurements,
        out / "truth.csv",
        *[out / "readout.csv"] * bool(experiment.readout),
    ):
        if file.exists():
            raise InputError(f"{file} exists already; name another --out")
    source = _Source(team, experiment)
    # The Hamiltonian and the noise have separate streams, so one can change without the other.
    rng = np.random.default_rng([experiment.seed, experiment.noise_seed, 1])
    measure = _raw_shots if experiment.writes_bits else _counted if experiment.shots else _averaged
    columns, error = measure(source, experiment, rng)
    make_folder(out)
    if experiment.unitaries:
        with replacing(measurements) as archive:
            np.savez_compressed(archive, unitaries=columns["unitaries"], bits=columns["bits"])
    else:
        write_table(measurements, columns)
    if source.readout is not None:
        found = source.readout.calibrated(rng)
        rates = dict(zip(COLUMNS, [found.sites, found.flip_0_to_1, found.flip_1_to_0], strict=True))
        shots = {} if found.shots is None else {"shots": found.shots.astype(np.int64)}
        write_table(out / "readout.csv", rates | shots)
    model = source.model
    write_table(out / "truth.csv", {"operator": model.labels, "coefficient": model.coefficients})
    return error


class _Source:
    """The state that is measured."""

    def __init__(self, team: Team, experiment: Experiment) -> None:
        self._team, self._experiment = team, experiment
        notes: tuple[str, ...] = ()
        if experiment.coefficients:
            table = read_coefficients(experiment.coefficients)
            self.model, operators = Model(table.labels, table.coefficients), table.operators
            notes += table.notes
        else:
            lattice = Lattice(experiment.sites or 0, experiment.ring)
            rng = np.random.default_rng(experiment.seed)
            self.model = named_model(
                experiment.model or "random", lattice, experiment.parameters, rng
            )
            operators = parse_operators(self.model.labels)
        self.terms = self.measured = Terms(self.model.labels, operators, origin="the model")
        if experiment.measure:
            self.measured = ansatz_file.listed(str(experiment.measure), operators.arrangement)
        self.readout: Readout | None = None
        if experiment.readout:
            sites = self.measured.operators.sites_in_use
            if experiment.writes_bits:
                sites = np.arange(max(sites[-1], operators.sites_in_use[-1]) + 1)
            readout, its_notes = read_readout(experiment.readout, sites)
            self.readout, notes = readout.on(sites), notes + its_notes
        for note in notes + self.measured.notes:
            logging.getLogger(__name__).warning(note)

    def means(self, features: Operators) -> Means:
        """As recorded, of operators of norm 1, the first of which are the measured ones."""
        if self.readout is None:
            return self._true_means(features, self.measured is self.terms)
        misread = correction.misread(features, self.readout)
        weights, lacking = correction.expressed_in(features, misread)
        if lacking.any():
            weights = diags_array(misread.norms)
            found = self._true_means(misread.normalised(), begin_with_terms=False)
        else:
            found = self._true_means(features, self.measured is self.terms)
        return replace(found, values=misread.constants + weights @ found.values)

    def _true_means(self, features: Operators, begin_with_terms: bool) -> Means:
        operators, offset = features, 0
        if not begin_with_terms:
            operators, offset = (
                self.terms.operators.normalised().followed_by(features),
                len(self.terms),
            )
        theta = np.zeros(len(operators))
        theta[: len(self.terms)] = self.model.coefficients * self.terms.operators.norms
        thermal = self._experiment.state == "gibbs"
        found = self._thermal(operators, theta) if thermal else self._pure(operators, theta)
        return replace(found, values=found.values[offset:])

    def _thermal(self, operators: Operators, theta: Floats) -> Means:
        experiment, terms = self._experiment, self.terms
        auto, beta, wanted = (
            experiment.engine == "auto",
            experiment.beta or 1.0,
            experiment.wanted_error,
        )
        settings = PatchOptions(
            engine="exact" if auto and operators.extent[1] <= _EXACT_SITES else experiment.engine
        )
        if self.measured is not terms:
            labels = terms.labels + self.measured.labels
            terms = Terms(labels, terms.operators.followed_by(self.measured.operators))
        geometry, limits = choose_geometry(terms, settings, acting=len(self.terms))
        if not (auto and self.model.free_form and len(operators) == len(self.terms)):
            return thermal_means(self._team, operators, beta * theta, (geometry, limits), wanted)
        coefficients, turned = self.model.free_form
        theta, cutting = (
            beta * coefficients * terms.operators.norms,
            (replace(geometry, engine="fermions"), limits),
        )
        found = thermal_means(self._team, operators, theta, cutting, min(wanted, 1e-13))
        return replace(found, values=turned(found.values))

    def _pure(self, operators: Operators, theta: Floats) -> Means:
        experiment, system = self._experiment, System.of(operators)
        if not theta.any():
            raise InputError("all coefficients are zero, so every state is an eigenstate")
        if experiment.state == "mid-spectrum":
            from hpc_mlehl.engines.ground.interior import MAX_INTERIOR_SITES, interior_means

            if not 3 <= system.sites <= MAX_INTERIOR_SITES:
                raise InputError(f"--state mid-spectrum takes 3 to {MAX_INTERIOR_SITES} sites")
            return Means(
                *interior_means(system, theta, experiment.energy_fraction or _ENERGY_FRACTION)
            )
        level = experiment.level or int(experiment.state == "excited")
        if level >= 2**system.sites:
            raise InputError(f"{system.sites} sites have no --level {level}")
        engine = load_pure_engine(choose_pure_engine(system, experiment.engine), system)
        window = _DEGENERATE * float(np.linalg.norm(theta))
        levels = engine.levels(
            theta, Request(window, experiment.wanted_error, DEFAULT_MAX_BOND, least=level + 1)
        )
        equal = abs(levels.energies - levels.energies[level]) <= window
        return Means(levels.diagonals[:, equal].mean(axis=1), levels.error)


def _averaged(
    source: _Source, experiment: Experiment, rng: np.random.Generator
) -> tuple[Columns, float]:
    operators = source.measured.operators
    found = source.means(operators.normalised())
    means = operators.constants + operators.norms * found.values
    means += rng.normal(0, experiment.noise or 0, len(means))
    means = np.clip(means, *spectra.extremes(operators).T)
    columns: Columns = {"operator": source.measured.labels, "mean": means}
    if experiment.noise:
        columns["stderr"] = np.full(len(means), experiment.noise)
    return columns, found.error


def _counted(
    source: _Source, experiment: Experiment, rng: np.random.Generator
) -> tuple[Columns, float]:
    labels, operators, shots = (
        source.measured.labels,
        source.measured.operators,
        experiment.shots or 1,
    )
    offsets, outcomes = spectra.eigenvalues(operators)
    features, uniform, projectors = spectral_features(operators, offsets, outcomes)
    if source.readout is not None and operators.factors.nnz > len(operators):
        raise InputError("--readout with --shots takes single Pauli strings; for sums, add --raw")
    found = source.means(features)
    counts = _multinomial(uniform + projectors @ found.values, offsets, shots, rng)
    if experiment.counts or len(features) > len(operators):
        labels = [labels[owner] for owner in owners_of(offsets).tolist()]
        return {"operator": labels, "outcome": outcomes.round(14) + 0, "count": counts}, found.error
    means = np.add.reduceat(counts * outcomes, offsets[:-1]) / shots
    return {"operator": labels, "mean": means, "shots": np.full(len(means), shots)}, found.error


def _raw_shots(
    source: _Source, experiment: Experiment, rng: np.random.Generator
) -> tuple[Columns, float]:
    terms, shots = source.terms.operators, experiment.shots or 1
    choose_geometry(source.terms, PatchOptions())
    if terms.arrangement.ring or terms.arrangement.order is not None:
        terms = parse_operators(source.terms.labels, Arrangement())
    settings = bases.for_terms(source.measured.operators, int(terms.stop.max()))
    sites = settings.shape[1]
    if (experiment.unitaries or len(settings)) * shots * sites > _MOST_RAW_BITS:
        raise InputError(f"--raw writes at most {_MOST_RAW_BITS:,} bits; lower --shots or --sites")
    coefficients = (experiment.beta or 1.0) * source.model.coefficients @ terms.factors
    hamiltonian = Hamiltonian(sites, terms.strings, coefficients)
    tensors, error = sampling.purification(hamiltonian, experiment.wanted_error, DEFAULT_MAX_BOND)

    def recorded(eigenvectors: Tensor) -> Tensor:
        bits = sampling.sample(tensors, eigenvectors, shots, rng)
        return bits if source.readout is None else source.readout.misread(bits, rng)

    if experiment.unitaries:
        unitaries = _haar_unitaries((experiment.unitaries, sites), rng)
        bits = np.array([recorded(setting.conj().swapaxes(1, 2)) for setting in unitaries])
        return {"unitaries": unitaries, "bits": bits}, error
    names, bitstrings, counts = [], [], []
    for basis, name in zip(settings, bases.as_text(settings, b"IXYZ"), strict=True):
        tally = Counter(bases.as_text(recorded(sampling.PAULI_EIGENVECTORS[basis]), b"01"))
        names += [name] * len(tally)
        bitstrings += sorted(tally)
        counts += [tally[bitstring] for bitstring in bitstrings[-len(tally) :]]
    return {"basis": names, "bitstring": bitstrings, "count": np.array(counts)}, error


def _haar_unitaries(shape: tuple[int, int], rng: np.random.Generator) -> Tensor:
    """A unit quaternion in a random direction is a Haar-random element of SU(2)."""
    quaternions = rng.normal(size=(*shape, 4))
    quaternions /= np.linalg.norm(quaternions, axis=-1, keepdims=True)
    return np.tensordot(quaternions * [1, 1j, 1j, 1j], PAULI, 1)


def _multinomial(
    probabilities: Floats, offsets: Ints, shots: int, rng: np.random.Generator
) -> Ints:
    counts = np.empty(len(probabilities), dtype=np.int64)
    for size in np.unique(np.diff(offsets)):
        places = offsets[:-1][np.diff(offsets) == size, None] + np.arange(size)
        chances = np.maximum(probabilities[places], 0)
        counts[places] = rng.multinomial(shots, chances / chances.sum(axis=1, keepdims=True))
    return counts
