"""An experiment file in; its data sets, the truth and a file to learn them by out."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from hpc_mlehl.errors import InputError
from hpc_mlehl.experiments.experiment import Experiment
from hpc_mlehl.experiments.naming import UNLISTED
from hpc_mlehl.methods.gauss_newton.branch import decaying_strings
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.rehearsal.case import PARAMETERS, TRUTH, Case
from hpc_mlehl.rehearsal.measuring import Measuring
from hpc_mlehl.rehearsal.options import RehearsalOptions
from hpc_mlehl.rehearsal.reading import read_script
from hpc_mlehl.rehearsal.truth import TrueConditions, true_values
from hpc_mlehl.simulation import recording
from hpc_mlehl.simulation.state import MeasuredState
from hpc_mlehl.simulation.subject import Subject
from hpc_mlehl.simulation.tail import Couplings, cut_off
from hpc_mlehl.storage.tables import write_table


@dataclass(frozen=True)
class Rehearsed:
    """One simulated data set."""

    file: str
    content: str  # what was measured, in words
    error: float  # estimated, of the exact means behind it
    wanted_error: float


def rehearse(team: Team, path: Path, options: RehearsalOptions) -> list[Rehearsed]:
    """Write the case."""
    script = read_script(path, options)
    experiment = script.experiment
    for note in experiment.notes:
        if not note.startswith(UNLISTED):  # `true_values` puts that its own way
            logging.getLogger(__name__).warning(note)
    values = true_values(experiment, options.parameters)
    truths, each = [], []
    for number, conditions in enumerate(experiment.conditions):
        with _about(experiment, number):
            truths.append(TrueConditions.of(conditions, values))
            each.append(Measuring(script, number, options))
    case = Case(options.out, path, script, each)
    labels, names = experiment.terms.labels, experiment.listed.names
    tables: dict[str, recording.Columns] = {
        TRUTH: {"operator": labels, "coefficient": truths[0].coefficients},
        PARAMETERS: {"parameter": names, "value": values},
    }
    writers: dict[str, recording.Writer] = {
        name: partial(write_table, columns=columns) for name, columns in tables.items()
    }
    done = []
    for number, name in enumerate(case.data_files):
        rng = np.random.default_rng([options.seed, options.noise_seed, 1, number])
        with _about(experiment, number):
            truth, measuring = truths[number], each[number]
            kept = cut_off(team, measuring.options, _couplings(experiment, truth))
            subject = measuring.of(kept.subject, truth.flips)
            own = measuring.options.model_copy(update={"tol": kept.left_to_the_engine})
            writers[name], error = recording.record(team, MeasuredState(team, own, subject), rng)
        content = _content(subject, measuring)
        done.append(Rehearsed(name, content, error + kept.tail_error, kept.wanted_error))
    case.write(writers)
    return done


def _couplings(experiment: Experiment, truth: TrueConditions) -> Couplings:
    terms = experiment.terms.operators
    return Couplings(
        strings=Operators.of_strings(terms.strings, terms.arrangement),
        theta=truth.beta * truth.coefficients @ terms.factors,
        decaying=decaying_strings(experiment),
        graph=experiment.graph,
    )


def _content(subject: Subject, measuring: Measuring) -> str:
    options = measuring.options
    if options.unitaries:
        text = f"{options.shots:,} shots in each of {options.unitaries:,} settings"
    elif subject.bases is not None:
        count = len(subject.bases)
        text = f"{options.shots:,} shots in " + (
            f"each of {count:,} bases" if count > 1 else "one basis"
        )
    else:
        what = "noisy means of" if options.noise else "exact means of"
        if options.shots:
            what = f"{options.shots:,} shots of each of"
        text = f"{what} {len(subject.measured):,} operators"
    return text + ", after the present file" * (measuring.imitated is not None)


@contextmanager
def _about(experiment: Experiment, number: int) -> Iterator[None]:
    """Tells which data set is refused."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{experiment.description.place('data', number)}: {error}") from None
