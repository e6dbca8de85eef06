"""The command's options and their help. `runs.settings` checks their values."""

from pathlib import Path
from typing import Annotated, Any

import typer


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
Method = Annotated[str | None, _option("newton (default), qlg or qlg-plain.", "NAME")]
Rate = Annotated[
    float | None, _option("Fixed learning rate γ. Default: 1/β, or 0.1/β for qlg-plain.", "GAMMA")
]
G = Annotated[float | None, _option("The g of qlg's tuning function. Default: 2.", "G")]
Start = Annotated[str | None, _option("zero (default) or random.", "NAME")]
Seed = Annotated[int | None, _option("Seed of the random Hamiltonian. Default: 0.", "N")]
Engine = Annotated[str | None, _option("auto (default), exact, purification or tenpy.", "NAME")]
PatchSize = Annotated[int | None, _option("Sites in a patch. Default: from --tol.", "N")]
Cutoff = Annotated[
    int | None, _option("Sites between an operator and its patch's ends. Default: from --tol.", "N")
]
MaxBond = Annotated[int | None, _option("Cap on the bond dimension. Default: 256.", "N")]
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

Case = Annotated[Path | None, _option("Folder for measurements.csv and truth.csv.", "CASE")]
TrueBeta = Annotated[float | None, _option("Inverse temperature.", "B")]
Model = Annotated[
    str | None, _option("random (the paper's chain; default) or solvable (exact at any L).", "NAME")
]
Sites = Annotated[int | None, _option("Length of the model's chain.", "L")]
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
