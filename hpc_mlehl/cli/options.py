"""The command's options and their help. `runs.settings` checks their values."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hpc_mlehl.operators.text import MAX_SITES
from hpc_mlehl.simulation.named import NAMES


def _option(help: str, metavar: str) -> Any:
    return typer.Option(help=help, metavar=metavar, show_default=False)


Data = Annotated[Path, typer.Argument(metavar="DATA", help="The measurements.")]
Run = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Config = Annotated[Path | None, _option("Options in TOML; the command line wins.", "FILE")]

Out = Annotated[Path | None, _option("The run folder to create.", "RUN")]
Beta = Annotated[float | None, _option("Inverse temperature; left out, βH is learned.", "B")]
Tol = Annotated[
    float | None,
    _option(
        "Wanted numerical error of the coefficient vector, relative, from all causes together. "
        "Default: 1e-4, looser under shot noise.",
        "T",
    ),
]
Fix = Annotated[
    str | None,
    _option("One known coefficient, as in 'Z0 Z1=1.5': gives β, or the scale.", "TERM=X"),
]
State = Annotated[str | None, _option("gibbs (default) or ground.", "NAME")]
Ansatz = Annotated[
    str | None,
    _option(
        "The terms: 2-local, 3-local, ... or a file. Default: the measured operators, or 2-local "
        "for raw shots.",
        "NAME|FILE",
    ),
]
Uniform = Annotated[bool, typer.Option("--uniform", help="One coefficient for all translates.")]
Prior = Annotated[
    str | None,
    _option(
        "Width of a Gaussian prior on the coefficients, or none. Default: auto, which estimates "
        "one only if the data need it.",
        "SIGMA",
    ),
]
Objective = Annotated[
    str | None,
    _option(
        "auto (default), or likelihood to maximise it also for exact means of more operators than "
        "there are coefficients, where auto matches the terms' means.",
        "NAME",
    ),
]
BitOrder = Annotated[
    str | None,
    _option("site0-first, qiskit (bases and bits reversed) or qiskit-bits (bits only).", "NAME"),
]
LabelOrder = Annotated[
    str | None,
    _option("site0-first, or qiskit if dense labels such as IZ have site 0 rightmost.", "NAME"),
]
Readout = Annotated[
    str | None,
    _option(
        "Rates of misread bits: one for all, or a table site,flip_0_to_1,flip_1_to_0, optionally "
        "with the calibration's shots.",
        "P|FILE",
    ),
]
Subsystem = Annotated[str | None, _option("Fit these sites alone, as in 0-2,7.", "LIST")]
Schedule = Annotated[str | None, _option("Later rates, as in 490:0.05,900:0.01.", "LIST")]
Method = Annotated[str | None, _option("newton (default), qlg, qlg-plain, gd or cm.", "NAME")]
Rate = Annotated[
    float | None,
    _option("Fixed learning rate γ of qlg, qlg-plain or gd. Default: adaptive.", "GAMMA"),
]
G = Annotated[float | None, _option("The g of qlg's tuning function. Default: 2.", "G")]
Start = Annotated[str | None, _option("zero (default) or random.", "NAME")]
Seed = Annotated[int | None, _option("Seed of the random Hamiltonian. Default: 0.", "N")]
Engine = Annotated[
    str | None, _option("auto (default), exact, purification, tenpy; lanczos, dmrg.", "NAME")
]
PatchSize = Annotated[int | None, _option("Sites in a patch. Default: from --tol.", "N")]
Cutoff = Annotated[
    int | None, _option("Sites between an operator and its patch's ends. Default: from --tol.", "N")
]
MaxBond = Annotated[int | None, _option("Cap on the bond dimension. Default: 512.", "N")]
MaxIterations = Annotated[
    int | None, _option("Counted over the whole run. Default: 200 for newton, else 1000.", "N")
]
Walltime = Annotated[
    str | None, _option("Stop with exit code 75 after 90s, 30m, 12h or 1-12:00:00.", "TIME")
]
CheckpointEvery = Annotated[
    str | None, _option("Least time between checkpoints. Default: every iteration.", "TIME")
]
Truth = Annotated[Path | None, _option("True coefficients; only adds Δμ to the record.", "FILE")]
Ranks = Annotated[int, typer.Option(min=1, metavar="N", help="The number of ranks to plan for.")]

BasesAnsatz = Annotated[str, typer.Option(metavar="NAME|FILE", help="The terms to cover.")]
BasesSites = Annotated[
    int | None, typer.Option(min=1, max=MAX_SITES, metavar="L", help="The number of sites.")
]
ReportOut = Annotated[Path | None, _option("Where to write. Default: the run folder.", "FOLDER")]

Case = Annotated[Path | None, _option("Folder for measurements.csv and truth.csv.", "CASE")]
TrueBeta = Annotated[float | None, _option("Inverse temperature.", "B")]
TrueState = Annotated[
    str | None, _option("gibbs (default), ground, excited or mid-spectrum.", "NAME")
]
Level = Annotated[int | None, _option("Which excited state. Default: 1.", "N")]
EnergyFraction = Annotated[
    float | None, _option("How far up the spectrum a mid-spectrum state is. Default: 0.3.", "F")
]
Model = Annotated[str | None, _option(f"{', '.join(NAMES)}. Default: random.", "NAME")]
Ring = Annotated[bool, typer.Option("--ring", help="Close the chain.")]
Parameter = Annotated[list[str] | None, _option("Of the model; may be repeated.", "NAME=X")]
Measure = Annotated[Path | None, _option("The operators to measure. Default: the terms.", "FILE")]
Raw = Annotated[bool, typer.Option("--raw", help="Write basis,bitstring,count; --shots a basis.")]
Unitaries = Annotated[
    int | None, _option("Write measurements.npz: so many random settings, of --shots each.", "N")
]
Sites = Annotated[int | None, _option("The model's number of sites.", "L")]
Coefficients = Annotated[
    Path | None, _option("An operator,coefficient table, in place of a model.", "FILE")
]
Noise = Annotated[float | None, _option("Gaussian noise on every mean.", "SIGMA")]
Shots = Annotated[int | None, _option("Measure every operator this many times.", "N")]
Counts = Annotated[bool, typer.Option("--counts", help="Write operator,outcome,count.")]
NoiseSeed = Annotated[int | None, _option("Draws other noise on the same Hamiltonian.", "N")]
MeanTol = Annotated[
    float | None, _option("Largest error of a mean. Default: 1e-9, looser under noise.", "T")
]
