"""Simulated experiments: a Hamiltonian in, `measurements.csv` and `truth.csv` out."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from hpc_mlehl.arrays import Floats, Tensor, owners_of
from hpc_mlehl.errors import InputError
from hpc_mlehl.learning.accuracy import Accuracy, ErrorBudget
from hpc_mlehl.measurements.readers import read_coefficients
from hpc_mlehl.models.chains import Model, random_chain, solvable_chain
from hpc_mlehl.operators import spectra
from hpc_mlehl.operators.projectors import spectral_features
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.operators.text import MAX_SITES, parse_operators, shown
from hpc_mlehl.parallel.chain import PatchedChain
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs.assembly import choose_geometry
from hpc_mlehl.runs.settings import AnyCase, Beta, Count, EngineChoice, Options, Settings, Tolerance
from hpc_mlehl.storage.atomic import cause_of
from hpc_mlehl.storage.tables import write_table

Columns = dict[str, list[str] | Tensor]

_MODELS = {"random": random_chain, "solvable": solvable_chain}
_EXACT_SITES = 10


class Experiment(Options):
    out: Path
    beta: Beta
    model: Annotated[Literal["random", "solvable"], AnyCase] | None = None
    sites: Annotated[int, Field(ge=2, le=MAX_SITES)] | None = None
    coefficients: Path | None = None
    seed: Count = 0
    noise: Annotated[float, Field(gt=0)] | None = None
    shots: Annotated[int, Field(ge=1, le=10**18)] | None = None
    counts: bool = False
    noise_seed: Count = 0
    tol: Tolerance | None = None
    engine: EngineChoice = "auto"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.coefficients and (self.model or self.sites):
            raise ValueError("--coefficients takes the place of --model and --sites")
        if not self.coefficients and not self.sites:
            raise ValueError("give --sites for a named --model, or a table with --coefficients")
        if self.noise and self.shots:
            raise ValueError("give --noise or --shots, not both")
        if self.counts and not self.shots:
            raise ValueError("--counts needs --shots")
        return self

    @property
    def wanted_error(self) -> float:
        noise = self.noise or (self.shots**-0.5 if self.shots else 0.0)
        return self.tol or min(max(1e-9, 1e-3 * noise), 1e-5)


def simulate(team: Team, experiment: Experiment) -> tuple[int, float]:
    """Write the case. Returns the number of operators and the estimated error of their means."""
    files = [experiment.out / "measurements.csv", experiment.out / "truth.csv"]
    for file in files:
        if file.exists():
            raise InputError(f"{file} exists already; name another --out")
    model = _model(experiment)
    terms = parse_operators(model.labels)
    # The Hamiltonian and the noise have separate streams, so one can change without the other.
    rng = np.random.default_rng([experiment.seed, experiment.noise_seed, 1])
    columns: Columns
    if experiment.shots:
        offsets, outcomes = spectra.eigenvalues(terms)
        features, uniform, projectors = spectral_features(terms, offsets, outcomes)
        means, error = _thermal_means(team, model, terms, features, experiment)
        counts = _sampled(uniform + projectors @ means, offsets, experiment.shots, rng)
        if experiment.counts or len(features) > len(terms):
            labels = [model.labels[owner] for owner in owners_of(offsets).tolist()]
            columns = {"operator": labels, "outcome": outcomes.round(14) + 0, "count": counts}
        else:
            means = np.add.reduceat(counts * outcomes, offsets[:-1]) / experiment.shots
            shots = np.full(len(terms), experiment.shots)
            columns = {"operator": model.labels, "mean": means, "shots": shots}
    else:
        means, error = _thermal_means(team, model, terms, terms.normalised(), experiment)
        means = terms.constants + terms.norms * means
        means += rng.normal(0, experiment.noise or 0, len(means))
        columns = {"operator": model.labels, "mean": np.clip(means, *spectra.extremes(terms).T)}
        if experiment.noise:
            columns["stderr"] = np.full(len(terms), experiment.noise)
    try:
        experiment.out.mkdir(parents=True, exist_ok=True)
    except OSError as failure:
        raise InputError(f"cannot write to {experiment.out}: {cause_of(failure)}") from None
    write_table(files[0], columns)
    write_table(files[1], {"operator": model.labels, "coefficient": model.coefficients})
    return len(terms), error


def _model(experiment: Experiment) -> Model:
    if experiment.coefficients:
        table = read_coefficients(experiment.coefficients)
        return Model(table.labels, table.coefficients)
    assert experiment.sites is not None
    rng = np.random.default_rng(experiment.seed)
    return _MODELS[experiment.model or "random"](experiment.sites, rng)


def _thermal_means(
    team: Team, model: Model, terms: Operators, features: Operators, experiment: Experiment
) -> tuple[Floats, float]:
    """The means of the features, of which the first are the terms, and their largest error."""
    small = terms.stop.max() - terms.start.min() <= _EXACT_SITES and experiment.engine == "auto"
    settings = Settings(engine="exact" if small else experiment.engine)
    geometry, limits = choose_geometry(terms, settings, lambda k: shown(model.labels[k]))
    coefficients, wanted = model.coefficients, experiment.wanted_error
    free_form = model.free_form if experiment.engine == "auto" else None
    if free_form:
        coefficients, wanted = free_form[0], min(wanted, 1e-13)
        geometry = replace(geometry, engine="fermions")
    theta = np.zeros(len(features))
    theta[: len(terms)] = experiment.beta * coefficients * terms.norms
    order = np.argsort(features.start, kind="stable")
    chain = PatchedChain(team, features.take(order).shifted(-int(terms.start.min())), geometry)

    accuracy = Accuracy(limits.min_cutoff)
    while True:
        found = chain.evaluate(theta[order], accuracy.precision(limits), accuracy.cutoff)
        causes = (found.trotter_error, found.truncation_error, found.cutoff_error)
        errors = ErrorBudget(0.0, *[*(float(abs(error).max()) for error in causes), 1e-15])
        floor = sum(accuracy.exhausted(errors, limits, found.largest_bond).values())
        if errors.total <= max(wanted, 2 * floor):
            break
        accuracy = accuracy.refined(errors, max(wanted, floor) / 4, limits)
    means = np.empty(len(features))
    means[order] = found.means
    return (free_form[1](means) if free_form else means), errors.total


def _sampled(
    probabilities: Floats, offsets: Tensor, shots: int, rng: np.random.Generator
) -> Tensor:
    counts = np.empty(len(probabilities), dtype=np.int64)
    for size in np.unique(np.diff(offsets)):
        places = offsets[:-1][np.diff(offsets) == size, None] + np.arange(size)
        chances = np.maximum(probabilities[places], 0)
        counts[places] = rng.multinomial(shots, chances / chances.sum(axis=1, keepdims=True))
    return counts
