"""What a run on patches will cost, scaled up from learning a short stretch of the same data."""

from dataclasses import dataclass, replace

import numpy as np

from hpc_mlehl.arrays import Ints
from hpc_mlehl.engines.thermal import load_engine
from hpc_mlehl.measurements.data import Ansatz, Measurements
from hpc_mlehl.methods.costs import (
    BROADCAST_BYTES,
    MASTER_BYTES,
    Forecast,
    Plan,
    Trial,
    TrialRun,
)
from hpc_mlehl.methods.gibbs.task import GibbsTask
from hpc_mlehl.methods.patches.evaluation.geometry import Geometry
from hpc_mlehl.methods.patches.evaluation.layout import Layout, size_for_count
from hpc_mlehl.methods.patches.evaluation.start import start_layout, window_layout
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team

_SAMPLE_SITES = 96
_LONG_SERIAL = 0.3  # of the sample's serial time, most of which does not grow with the chain
_PATCH_BYTES = 350  # per operator of a rank's share, besides its rows of the preconditioner


@dataclass(frozen=True)
class PatchCosts:
    """In seconds on one rank, as measured on the sample."""

    geometry: Geometry
    per_site: float  # operators
    trial: Trial
    cutoff: int
    serial: float  # for each site of the chain
    window: float  # for each site of the preconditioner's patches
    site: float  # and of the engine's
    from_start: bool  # whether the start's windows precondition the fit
    loading: float  # of the engine, once in a job

    @classmethod
    def measured(
        cls, team: Team, geometry: Geometry, task: GibbsTask, trial_run: TrialRun
    ) -> "PatchCosts":
        data = task.data
        before = team.stopwatch.elapsed()
        load_engine(geometry.engine)
        loading = team.stopwatch.elapsed() - before
        length = max(_SAMPLE_SITES, 3 * (task.options.patch_size or 0) // 2)
        sample, its_terms = _middle(data, task.ansatz, length)
        summary, history = trial_run(sample, its_terms, task.options)
        spent, cutoff = summary["master_seconds"], int(history["cutoff"][-1])
        still_ring = geometry.ring and len(sample) == len(data)
        small = replace(geometry, sites=summary["sites"], ring=still_ring)
        from_start = task.basis.saturated and start_layout(task.basis.operators, small) is not None
        windows = _windows(small, len(sample), from_start)
        return cls(
            geometry=geometry,
            per_site=len(data) / geometry.sites,
            trial=Trial.of(summary),
            cutoff=cutoff,
            serial=_LONG_SERIAL * spent["serial"] / small.sites,
            window=spent.get("preconditioner", 0) / _sites(windows),
            # Early iterations are cheap and have narrow patches, so the last layout stands for all.
            site=spent["engine"] / _sites(small.layout(cutoff)),
            from_start=from_start,
            loading=loading,
        )

    def resized(self, share: float) -> "PatchCosts":
        """For a chain of so many times the sites."""
        geometry = replace(self.geometry, sites=round(share * self.geometry.sites))
        return replace(self, geometry=geometry)

    def plan(self, ranks: int, earlier_seconds: float) -> Plan:
        geometry, cutoff = self.geometry, self.cutoff
        operators = round(self.per_site * geometry.sites)
        windows = _windows(geometry, operators, self.from_start)

        def forecast(layout: Layout) -> Forecast:
            most = -(-len(layout) // ranks)
            seconds = self.serial * geometry.sites + self.site * most * layout.size
            seconds += self.window * -(-len(windows) // ranks) * windows.size
            return Forecast(
                patch_size=layout.size,
                patches=len(layout),
                busy_ranks=min(len(layout), ranks),
                most_patches=most,
                balance=len(layout) / (most * ranks),
                redundancy=_sites(layout) / geometry.sites,
                seconds=earlier_seconds + seconds,
            )

        as_given = forecast(geometry.layout(cutoff))
        suited = forecast(_suited(geometry, cutoff, ranks))
        blocks = geometry.response_layout(operators)[0]
        window_bytes = 8 * self.per_site * (blocks.block + blocks.memory)
        share = (_PATCH_BYTES + window_bytes) * operators / min(ranks, len(windows))
        return Plan(
            sites=geometry.sites,
            operators=operators,
            ranks=ranks,
            engine=geometry.engine,
            pieces="patches",
            cutoff=cutoff,
            sample_sites=self.trial.sites,
            sample_status=self.trial.status,
            iterations=self.trial.iterations,
            as_given=as_given,
            suggested=min(as_given, suited, key=lambda f: f.seconds),
            master_bytes=self.trial.base_bytes + MASTER_BYTES * operators + share,
            worker_bytes=self.trial.base_bytes + BROADCAST_BYTES * operators + share,
        )


def _windows(geometry: Geometry, operators: int, from_start: bool) -> Layout:
    return window_layout(geometry) if from_start else geometry.response_layout(operators)[1]


def _suited(geometry: Geometry, cutoff: int, ranks: int) -> Layout:
    """The same number of patches for every rank, with room for the cut-off to grow a little."""
    if geometry.diagonalised:
        return geometry.layout(cutoff)
    each = max(len(replace(geometry, patch_size=None).layout(cutoff)) // ranks, 1)
    size = size_for_count(geometry.sites, each * ranks, cutoff + 1, geometry.width)
    return replace(geometry, patch_size=max(size, 3 * cutoff + geometry.width)).layout(cutoff)


def _middle(
    data: Measurements, ansatz: Ansatz | None, sites: int
) -> tuple[Measurements, Ansatz | None]:
    """What lies within so many sites in the middle of the chain, as an open chain."""
    start, length = data.operators.extent
    if length <= sites:
        return data, ansatz
    centre = int(np.sort(data.operators.start)[len(data) // 2])
    first = max(min(centre - sites // 2, start + length - sites), start)

    def within(operators: Operators) -> Ints:
        return np.flatnonzero((operators.start >= first) & (operators.stop <= first + sites))

    data = data.take(within(data.operators))
    data = replace(data, operators=data.operators.shifted(0))
    if ansatz is None:
        return data, None
    ansatz = ansatz.take(within(ansatz.operators))
    return data, replace(ansatz, operators=ansatz.operators.shifted(0))


def _sites(layout: Layout) -> int:
    return len(layout) * layout.size
