"""The options of `mlehl simulate`."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hpc_mlehl.engines.ground.registry import PURE_ENGINES
from hpc_mlehl.engines.thermal import THERMAL_ENGINES, thermal_engine_names
from hpc_mlehl.methods.registry import EngineChoice
from hpc_mlehl.operators.text import MAX_SITES, plain_text, shown
from hpc_mlehl.options.checking import Options
from hpc_mlehl.options.values import (
    AnyCase,
    Beta,
    Count,
    PathText,
    ReadoutChoice,
    Tolerance,
    check_engine,
)


class Experiment(Options):
    out: Path
    beta: Beta | None = None
    state: Annotated[Literal["gibbs", "ground", "excited", "mid-spectrum"], AnyCase] = "gibbs"
    level: Annotated[int, Field(ge=1, le=20)] | None = None
    energy_fraction: Annotated[float, Field(gt=0, lt=1)] | None = None
    model: Annotated[str, AnyCase] | None = None
    sites: Annotated[int, Field(ge=2, le=MAX_SITES)] | None = None
    lattice: Annotated[str | None, PathText] = None
    ring: bool = False
    parameter: list[str] = Field(default_factory=list)
    coefficients: Path | None = None
    measure: Path | None = None
    seed: Count = 0
    noise: Annotated[float, Field(gt=0)] | None = None
    shots: Annotated[int, Field(ge=1, le=10**15)] | None = None
    counts: bool = False
    raw: bool = False
    unitaries: Annotated[int, Field(ge=1)] | None = None
    readout: ReadoutChoice | None = None
    noise_seed: Count = 0
    tol: Tolerance | None = None
    engine: EngineChoice = "auto"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        thermal, parameters = self.state == "gibbs", self.parameters
        faults = {
            "--coefficients takes the place of --model and its options": self.coefficients
            and (self.model or self.sites or self.ring or parameters),
            "give --sites for a named --model, a --lattice, or a table with --coefficients": not (
                self.coefficients or self.sites or self.lattice
            ),
            "--lattice takes the place of --sites and --ring": self.lattice
            and (self.sites or self.ring),
            f"--engine {self.engine} only learns: simulated data are made independently of it. "
            "Leave --engine out": self.engine not in ("auto", *THERMAL_ENGINES, *PURE_ENGINES),
            "--beta is required for a Gibbs state": thermal and not self.beta,
            f"--beta has no meaning for --state {self.state}": not thermal and self.beta,
            "--level belongs to --state excited": self.level and self.state != "excited",
            "--energy-fraction belongs to --state mid-spectrum": self.energy_fraction
            and self.state != "mid-spectrum",
            "give --noise or --shots, not both": self.noise and self.shots,
            "--counts and --raw need --shots": (self.counts or self.raw) and not self.shots,
            "--unitaries needs --shots": self.unitaries and not self.shots,
            "give --counts or --raw, not both": self.counts and self.writes_bits,
            "--raw shots are drawn from Gibbs states only": self.writes_bits and not thermal,
        }
        for message, present in faults.items():
            if present:
                raise ValueError(message)
        suited = thermal_engine_names() if thermal else list(PURE_ENGINES)
        check_engine(self.engine, suited, "Gibbs" if thermal else "pure")
        return self

    @property
    def parameters(self) -> dict[str, float]:
        """The values of --parameter, by name."""
        values: dict[str, float] = {}
        for item in self.parameter:
            name, _, text = map(str.strip, plain_text(item).lower().partition("="))
            try:
                value = float(text)
            except ValueError:
                value = float("nan")
            if not abs(value) < 1e100:
                raise ValueError("--parameter should be a name and a number, as in gx=0.9")
            if values.setdefault(name, value) != value:
                raise ValueError(
                    f"--parameter gives {shown(name)} as {values[name]} and as {value}; "
                    "leave one out"
                )
        return values

    @property
    def writes_bits(self) -> bool:
        return self.raw or self.unitaries is not None

    @property
    def wanted_error(self) -> float:
        """Of the exact means: --tol, or else a small fraction of the statistical noise."""
        shots = (self.shots or 0) * (self.unitaries or 1)
        noise = self.noise or (shots**-0.5 if shots else 0.0)
        if self.writes_bits:  # every digit costs the sampler dearly
            return self.tol or min(0.03 * noise, 1e-3)
        return self.tol or min(max(1e-9, 1e-3 * noise), 1e-5)
