"""The options of a fit. None leaves the choice to the program."""

import re
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hpc_mlehl.engines.thermal import DEFAULT_MAX_BOND
from hpc_mlehl.methods.patches.evaluation.cutting import PatchOptions
from hpc_mlehl.methods.patches.rules.registry import RULES
from hpc_mlehl.methods.schedule import Schedule
from hpc_mlehl.options.checking import Options, flag
from hpc_mlehl.options.values import (
    REAL,
    AnyCase,
    Beta,
    ClusterSites,
    Count,
    EngineChoice,
    Prior,
    Tolerance,
    check_engine,
    one_of,
)


class FitOptions(Options):
    tol: Tolerance | None = None
    max_iterations: Count | None = None
    beta: Beta | None = None
    state: Annotated[Literal["gibbs", "ground"], AnyCase] = "gibbs"
    prior: Prior = "auto"
    objective: Annotated[Literal["auto", "likelihood"], AnyCase] = "auto"
    method: Annotated[str, one_of(*RULES, "cm")] = "newton"
    rate: Annotated[float, Field(gt=0)] | None = None
    schedule: str | None = None
    g: Annotated[float, Field(gt=1)] | None = None
    start: Annotated[Literal["auto", "zero", "random"], AnyCase] = "auto"
    seed: Count = 0
    engine: EngineChoice = "auto"
    patch_size: Annotated[int, Field(ge=1)] | None = None
    cutoff: Annotated[int, Field(ge=1)] | None = None
    max_cluster: ClusterSites | None = None
    max_bond: Annotated[int, Field(ge=1)] = DEFAULT_MAX_BOND

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.rate is not None and self.method in ("newton", "cm"):
            raise ValueError(
                f"--rate has no effect on --method {self.method}, which needs no tuning"
            )
        if self.state == "ground" and self.method not in ("newton", "qlg", "qlg-plain", "cm"):
            raise ValueError(
                f"--method {self.method} descends on log Z, which a ground state does not have"
            )
        if self.g is not None and self.method != "qlg":
            raise ValueError("--g belongs to --method qlg")
        if self.schedule is not None and self.rates() is None:
            raise ValueError("--schedule changes the --rate, which is not given")
        check_engine(self.engine, thermal=self.state == "gibbs")
        if self.wants_clusters and not self.allows_clusters:
            raise ValueError(
                "clusters fit a Gibbs state by their own Newton steps, so --engine clusters and "
                "--max-cluster take no other --engine, --state, --method, --start, --patch-size or "
                "--cutoff"
            )
        thermal_only = {"beta": self.beta, "patch_size": self.patch_size, "cutoff": self.cutoff}
        thermal_only["prior"] = self.prior if isinstance(self.prior, float) else None
        for name, value in thermal_only.items():
            if self.state == "ground" and value is not None:
                raise ValueError(f"{flag(name)} has no meaning for --state ground")
        return self

    def rates(self, unit: float = 1.0) -> Schedule | None:
        """The user's learning rates, times `unit`."""
        changes = []
        for change in self.schedule.split(",") if self.schedule is not None else []:
            if not (found := re.fullmatch(rf"\s*(\d+)\s*:\s*({REAL})\s*", change)):
                raise ValueError(
                    "--schedule should be iterations with rates, as in 490:0.05,900:0.01"
                )
            changes.append((int(found[1]), unit * float(found[2])))
        return Schedule(unit * self.rate, tuple(changes)) if self.rate else None

    @property
    def finds_scale(self) -> bool:
        return self.state == "gibbs" and self.method != "cm"

    @property
    def tuning(self) -> float | None:
        """The g of R̃; None for the plain R."""
        return (self.g or 2.0) if self.method == "qlg" else None

    @property
    def iteration_limit(self) -> int:
        if self.max_iterations is not None:
            return self.max_iterations
        return 200 if self.method == "newton" else 1000

    @property
    def beta_or_one(self) -> float:
        return (self.beta if self.finds_scale else None) or 1.0

    @property
    def wants_clusters(self) -> bool:
        return self.engine == "clusters" or self.max_cluster is not None

    @property
    def allows_clusters(self) -> bool:
        usual = (self.state, self.method) == ("gibbs", "newton") and self.start != "random"
        return (
            usual and self.engine in ("auto", "clusters") and not (self.patch_size or self.cutoff)
        )

    @property
    def likely_engine(self) -> str | None:
        """For patches, as far as can be told before the data are read."""
        if not self.finds_scale or self.wants_clusters:
            return None
        return "purification" if self.engine == "auto" else self.engine

    @property
    def patches(self) -> PatchOptions:
        return PatchOptions(self.engine, self.tol, self.patch_size, self.cutoff, self.max_bond)
