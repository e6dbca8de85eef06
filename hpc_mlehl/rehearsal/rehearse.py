"""An experiment file in; its data sets, the truth and a file to learn them by out."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.errors import InputError
from hpc_mlehl.experiments.experiment import Experiment
from hpc_mlehl.experiments.naming import UNLISTED
from hpc_mlehl.methods.gauss_newton.branch import decaying_strings
from hpc_mlehl.methods.quench.known import KnownQuenches
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.rehearsal.case import PARAMETERS, TRUTH, Case
from hpc_mlehl.rehearsal.measuring import Measuring
from hpc_mlehl.rehearsal.options import RehearsalOptions
from hpc_mlehl.rehearsal.reading import Script, read_script
from hpc_mlehl.rehearsal.truth import TrueConditions, true_values
from hpc_mlehl.simulation import quenched, recording
from hpc_mlehl.simulation.state import MeasuredState
from hpc_mlehl.simulation.subject import Subject
from hpc_mlehl.simulation.tail import Couplings, cut_off, uncut_subject
from hpc_mlehl.storage.tables import write_table


@dataclass(frozen=True)
class Rehearsed:
    """One simulated data set."""

    file: str
    content: str  # what was measured, in words
    error: float  # estimated, of the exact means behind it
    wanted_error: float


class _Prepared(NamedTuple):
    """A data set's state, ready to be measured."""

    number: int
    state: MeasuredState
    tail_error: float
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
        with _about(script, number):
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
    done = {}
    states = chain(
        _quenched(team, script, values, truths, each), _at_rest(team, script, truths, each)
    )
    for number, state, tail_error, wanted_error in states:
        rng = np.random.default_rng([options.seed, options.noise_seed, 1, number])
        name, content = case.data_files[number], _content(state.subject, each[number])
        with _about(script, number):
            writers[name], error = recording.record(team, state, rng)
        done[number] = Rehearsed(name, content, error + tail_error, wanted_error)
    case.write(writers)
    return [done[number] for number in range(len(done))]


def _at_rest(
    team: Team, script: Script, truths: Sequence[TrueConditions], each: Sequence[Measuring]
) -> Iterator[_Prepared]:
    """The data sets that are no quenches."""
    for number, (truth, measuring) in enumerate(zip(truths, each, strict=True)):
        if script.experiment.conditions[number].evolution is None:
            with _about(script, number):
                kept = cut_off(team, measuring.options, _couplings(script.experiment, truth))
                subject = measuring.of(kept.subject, truth.flips)
            own = measuring.options.model_copy(update={"tol": kept.left_to_the_engine})
            state = MeasuredState(team, own, subject)
            yield _Prepared(number, state, kept.tail_error, kept.wanted_error)


def _quenched(
    team: Team,
    script: Script,
    values: Floats,
    truths: Sequence[TrueConditions],
    each: Sequence[Measuring],
) -> Iterator[_Prepared]:
    """Those with raw shots are evolved together, and so are the others."""
    experiment, sites = script.experiment, len(script.experiment.sites.sites)
    evolutions = {k: own.evolution for k, own in enumerate(experiment.conditions) if own.evolution}
    if not evolutions:
        return
    whole, measured = uncut_subject(_couplings(experiment, truths[min(evolutions)])), {}
    for number in evolutions:
        with _about(script, number):
            quenched.require_an_engine(each[number].options, sites)
            measured[number] = each[number].options, each[number].of(whole, truths[number].flips)
    for is_raw in (False, True):
        if numbers := [k for k in evolutions if each[k].options.writes_bits == is_raw]:
            known = KnownQuenches(experiment, [evolutions[k] for k in numbers], values)
            for k, state in quenched.quenched_states(team, known, [measured[k] for k in numbers]):
                with _about(script, numbers[k]):
                    state.require_accuracy(sites)
                yield _Prepared(numbers[k], state, 0.0, quenched.wanted_error(state.options, sites))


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
def _about(script: Script, number: int) -> Iterator[None]:
    """Tells which data set is refused."""
    try:
        yield
    except InputError as error:
        description, table = script.written.description, script.tables[number]
        part = f" ({description.data[number].name})" * (script.tables.count(table) > 1)
        raise InputError(f"{description.place('data', table)}{part}: {error}") from None
