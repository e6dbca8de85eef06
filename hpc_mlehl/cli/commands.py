"""The subcommands, and the exit code for each way that they can end."""

import json
import traceback
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from hpc_mlehl._version import __version__
from hpc_mlehl.cli import display
from hpc_mlehl.cli import options as o
from hpc_mlehl.errors import InputError, RankError, StorageError
from hpc_mlehl.interruption import Interrupted
from hpc_mlehl.measurements import ansatz as ansatze
from hpc_mlehl.measurements import bases as packing
from hpc_mlehl.measurements.formats import ansatz_file
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs import driver, planning
from hpc_mlehl.runs.result import Result
from hpc_mlehl.runs.settings import Continuation, Settings
from hpc_mlehl.simulation import simulate as simulation
from hpc_mlehl.simulation.experiment import Experiment
from hpc_mlehl.storage.folder import RunFolder

_FAILED, _BAD_INPUT, _NOT_CONVERGED, _INTERRUPTED = 1, 2, 3, 75

app = typer.Typer(
    help="Learn a quantum many-body Hamiltonian from measurements, by maximum likelihood.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def run(team: Team, arguments: list[str]) -> int:
    display.prepare_streams()
    try:
        with display.logged_warnings():
            typer.main.get_command(app).main(arguments, prog_name="mlehl", obj=team)
    except SystemExit as ending:
        return int(ending.code or 0)
    except InputError as error:
        return display.fail(str(error), _BAD_INPUT)
    except (StorageError, RankError) as error:
        return display.fail(str(error), _FAILED)
    except Interrupted:
        return display.fail("interrupted; nothing was written", _INTERRUPTED)
    except Exception:
        return display.fail(f"rank 0 failed:\n{traceback.format_exc()}", _FAILED)
    return 0


def _print_version(wanted: bool) -> None:
    if wanted:
        display.say(f"hpc-mlehl {__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def learn(
    context: typer.Context,
    data: o.Data,
    out: o.Out = None,
    beta: o.Beta = None,
    tol: o.Tol = None,
    fix: o.Fix = None,
    state: o.State = None,
    ansatz: o.Ansatz = None,
    uniform: o.Uniform = False,
    prior: o.Prior = None,
    objective: o.Objective = None,
    bit_order: o.BitOrder = None,
    label_order: o.LabelOrder = None,
    readout: o.Readout = None,
    sites: o.Subsystem = None,
    method: o.Method = None,
    rate: o.Rate = None,
    schedule: o.Schedule = None,
    g: o.G = None,
    start: o.Start = None,
    seed: o.Seed = None,
    engine: o.Engine = None,
    patch_size: o.PatchSize = None,
    cutoff: o.Cutoff = None,
    max_bond: o.MaxBond = None,
    max_iterations: o.MaxIterations = None,
    walltime: o.Walltime = None,
    checkpoint_every: o.CheckpointEvery = None,
    truth: o.Truth = None,
    config: o.Config = None,
) -> None:
    """Learn a Hamiltonian's coefficients from measurements."""
    settings = Settings.checked(_given(context, "data"), config)
    if settings.out is None:
        raise InputError("--out is required: name the run folder to create")
    with display.progress() as observer:
        result = driver.start(context.obj, data, settings, observer)
    _conclude(result, settings.out)


@app.command()
def resume(
    context: typer.Context,
    run: o.Run,
    tol: o.Tol = None,
    max_iterations: o.MaxIterations = None,
    walltime: o.Walltime = None,
    checkpoint_every: o.CheckpointEvery = None,
) -> None:
    """Carry a run on from its checkpoint, on any number of ranks."""
    changes = Continuation.checked(_given(context, "run"))
    with display.progress() as observer:
        result = driver.resume(context.obj, run, changes, observer)
    _conclude(result, run)


@app.command()
def status(run: o.Run, as_json: o.AsJson = False) -> None:
    """Show where a run stands, also while it is going."""
    folder = RunFolder(run)
    active = folder.in_use()
    summary = {**folder.load_summary(), "active": active}
    display.say(json.dumps(summary, indent=2) if as_json else display.status(summary))


@app.command()
def plan(
    context: typer.Context,
    data: o.Data,
    ranks: o.Ranks = 1,
    beta: o.Beta = None,
    tol: o.Tol = None,
    ansatz: o.Ansatz = None,
    uniform: o.Uniform = False,
    prior: o.Prior = None,
    bit_order: o.BitOrder = None,
    label_order: o.LabelOrder = None,
    readout: o.Readout = None,
    sites: o.Subsystem = None,
    method: o.Method = None,
    engine: o.Engine = None,
    patch_size: o.PatchSize = None,
    cutoff: o.Cutoff = None,
    max_bond: o.MaxBond = None,
    config: o.Config = None,
    as_json: o.AsJson = False,
) -> None:
    """Forecast patches, balance, memory and time, by learning a short stretch of the data."""
    settings = Settings.checked(_given(context, "data", "ranks", "as_json"), config)
    forecast = planning.plan(context.obj, data, settings, ranks)
    display.say(json.dumps(asdict(forecast), indent=2) if as_json else display.plan(forecast))


@app.command()
def simulate(
    context: typer.Context,
    out: o.Case = None,
    beta: o.TrueBeta = None,
    state: o.TrueState = None,
    level: o.Level = None,
    energy_fraction: o.EnergyFraction = None,
    model: o.Model = None,
    sites: o.Sites = None,
    ring: o.Ring = False,
    parameter: o.Parameter = None,
    coefficients: o.Coefficients = None,
    measure: o.Measure = None,
    seed: o.Seed = None,
    noise: o.Noise = None,
    shots: o.Shots = None,
    counts: o.Counts = False,
    raw: o.Raw = False,
    unitaries: o.Unitaries = None,
    readout: o.Readout = None,
    noise_seed: o.NoiseSeed = None,
    tol: o.MeanTol = None,
    engine: o.Engine = None,
) -> None:
    """Write measurements of a known Hamiltonian, and its coefficients."""
    experiment = Experiment.checked(_given(context))
    error = simulation.simulate(context.obj, experiment)
    display.say(f"wrote the case to {out}; its state is exact to about {error:.0e}")
    if error > 3 * experiment.wanted_error:
        display.warn(f"the wanted error of {experiment.wanted_error:.0e} could not be reached")


@app.command()
def bases(ansatz: o.BasesAnsatz = "2-local", sites: o.BasesSites = None) -> None:
    """List the few bases to measure for an ansatz, with site 0 leftmost."""
    if width := ansatze.locality(ansatz):
        if sites is None:
            raise InputError(f"--ansatz {ansatz} needs --sites")
        grid = packing.for_locality(width, sites)
    else:
        terms = ansatz_file.listed(ansatz, None)
        grid = packing.for_terms(terms.operators, sites or 0)
        for note in terms.notes:
            display.warn(note)
    display.say("\n".join(packing.as_text(grid, b"IXYZ")))


@app.command()
def report(run: o.Run, out: o.ReportOut = None) -> None:
    """Write a self-contained page about a run, and its plots as files."""
    from hpc_mlehl.report.page import write_report

    display.say(f"wrote {write_report(RunFolder(run).load(), run, out or run)}")


def _given(context: typer.Context, *others: str) -> dict[str, Any]:
    """The options as typed, without the `others`. A flag that was not typed is not given."""
    left_out = ("config", *others)
    return {k: v for k, v in context.params.items() if k not in left_out and v is not False}


def _conclude(result: Result, folder: Path) -> None:
    display.conclusion(result, folder)
    codes = {"converged": 0, "interrupted": _INTERRUPTED}
    raise typer.Exit(codes.get(result.status, _NOT_CONVERGED))
