"""A chain's means from TeNPy's TEBD on overlapping patches, for times that pieces cannot reach.

    sites        ──────────────────────────────────
    patch 1            [ Λ │    core    │ Λ ]

Each patch gives the strings that begin in its core, and just beyond it to be compared. The errors
of the steps and of the truncation are what coarser runs change.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.engines.evolution.product_states import KETS
from hpc_mlehl.engines.evolution.tebd import Stretch
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.quench.line import SiteLine
from hpc_mlehl.methods.quench.state import QuenchAccuracy
from hpc_mlehl.methods.quench.strings import SiteStrings
from hpc_mlehl.methods.quench.system import QuenchedSystem
from hpc_mlehl.model.forward import Evaluation
from hpc_mlehl.parallel.team import Team

_CORE_PER_MARGIN = 4
_STEP_ERROR, _WIDEST_STEP = 4e-4, 2.0  # of a mean, from steps of one radian; and radians
_HALVING_GAIN = 8.0  # as in `splitting`
_LOOSER, _LOOSENING_GAIN, _FEWER_STATES = 10.0, 2.0, 0.6


@dataclass(frozen=True)
class _EvolvedPatch:
    stretch: Stretch
    observed: SiteStrings
    rows: Ints  # of those, in the whole system
    owned: Ints  # how many positions each begins beyond the core
    data_sets: Ints  # (data set, 2): its number and its time

    def means(self) -> tuple[Floats, int]:
        return self.stretch.means(self.observed.letters, self.observed.sites)

    def changed(self, **fields: Any) -> "_EvolvedPatch":
        return replace(self, stretch=replace(self.stretch, **fields))


class TebdPatches:
    def __init__(
        self, team: Team, system: QuenchedSystem, line: SiteLine, options: FitOptions
    ) -> None:
        self._team, self._system, self._line, self._options = team, system, line, options

    def cores(self, margin: int) -> list[range]:
        length, size = self._system.sites, self._options.patch_size
        core = _CORE_PER_MARGIN * margin if size is None else size - 2 * margin - self._line.widest
        if self._line.is_ring:
            core = min(core, length - 2 * margin - self._line.widest)
        elif core + 2 * margin + self._line.widest >= length:
            core = length
        ends = np.linspace(0, length, math.ceil(length / max(core, 1)) + 1).round().astype(int)
        return list(map(range, ends[:-1].tolist(), ends[1:].tolist()))

    def evaluate(self, theta: Floats, accuracy: QuenchAccuracy) -> Evaluation:
        coarse, fewer = list(self._patches(theta, accuracy, theta)), self._options.max_bond
        fewer, looser = math.ceil(_FEWER_STATES * fewer), _LOOSER * accuracy.threshold
        fine = [patch.changed(halvings=1) for patch in coarse]
        loose = [patch.changed(threshold=looser, max_bond=fewer) for patch in coarse]
        found, bond = self._run([fine, coarse, loose])
        (means, seams), (by_steps, _), (by_bonds, _) = found
        gain = _LOOSENING_GAIN if bond < fewer else 1.0
        errors = {
            "trotter": (by_steps - means) / _HALVING_GAIN,
            "truncation": (by_bonds - by_steps) / gain,
        }
        bounds = {"cutoff": seams}
        if (tail := self._tail(theta)) > 0:
            bounds["tail"] = np.full(len(means), tail)
        return Evaluation(means, errors, bounds, largest_bond=bond)

    def rough_means(self, theta: Floats, accuracy: QuenchAccuracy, anchor: Floats) -> Floats:
        """With the steps that suit the `anchor`, so that differences make sense."""
        return self._run([list(self._patches(theta, accuracy, anchor))])[0][0][0]

    def _run(self, variants: list[list[_EvolvedPatch]]) -> tuple[list[tuple[Floats, Floats]], int]:
        """Each variant's means and their disagreement at the seams; and the largest bond."""
        patches, system = [patch for own in variants for patch in own], self._system
        costs = np.array([len(p.stretch.kets) << p.stretch.halvings for p in patches], float)
        found = iter(results := self._team.map("engine", _EvolvedPatch.means, patches, costs))
        outcome = []
        for own in variants:
            means, beside = np.full((2, len(system.target.quenches), len(system.observed)), np.nan)
            for patch, (values, _) in zip(own, found, strict=False):
                numbers, stops = patch.data_sets.T
                for sums, kept in ((means, patch.owned == 0), (beside, patch.owned > 0)):
                    sums[numbers[:, None], patch.rows[kept]] = values[stops][:, kept]
            seams = np.nan_to_num(abs(means - beside))
            outcome.append((means[:, system.wanted].ravel(), seams[:, system.wanted].ravel()))
        return outcome, max(bond for _, bond in results)

    def _patches(
        self, theta: Floats, accuracy: QuenchAccuracy, anchor: Floats
    ) -> Iterator[_EvolvedPatch]:
        system, line, margin = self._system, self._line, accuracy.order
        angle = min((accuracy.step_error / _STEP_ERROR) ** 0.25, _WIDEST_STEP)
        for core in self.cores(margin):
            sites = line.sites_along(core.start - margin, core.stop + margin + line.widest - 1)
            places = np.full(system.sites, -1)
            places[sites] = np.arange(len(sites))
            touching = np.unique(system.terms_at[sites].indices)
            terms, where = system.terms[touching], places[system.terms.sites[touching]]
            # A term too wide for TEBD acts on each of its sites as the others' frozen field.
            rows, outside = line.cut(terms, where)
            terms, where = terms[rows], np.where(outside, 0, where[rows])
            seen = np.unique(system.observed_at[sites].indices)
            beyond = line.beyond(line.starts[seen], core)
            is_whole = (places[system.observed.sites[seen]] >= 0).all(axis=1)
            seen, beyond = seen[kept := is_whole & (beyond <= 1)], beyond[kept]
            if not len(seen):
                continue
            observed = SiteStrings(
                system.observed.letters[seen], places[system.observed.sites[seen]]
            )
            for drive in system.drives:
                values = system.values(drive, theta)[:, touching[rows]]
                step = angle / max(system.strength(drive, anchor), 1e-300)
                for start, frozen in enumerate(terms.frozen(outside, drive.initial)):
                    stretch = Stretch(
                        KETS[drive.initial[start, sites]],
                        terms.letters * ~outside,
                        where,
                        values * frozen,
                        drive.course,
                        drive.times,
                        step,
                        accuracy.threshold,
                        self._options.max_bond,
                    )
                    sets = drive.data_sets[drive.data_sets[:, 1] == start][:, ::2]
                    yield _EvolvedPatch(stretch, observed, seen, beyond, sets)

    def _tail(self, theta: Floats) -> float:
        """About what the wide terms do to a mean, beyond their frozen fields."""
        system, wide = self._system, self._line.is_too_wide
        return max(
            float((system.terms_at @ (abs(system.values(d, theta)).max(axis=0) * wide)).mean())
            * float(d.times[-1])
            for d in system.drives
        )
