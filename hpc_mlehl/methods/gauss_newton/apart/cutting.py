"""Cuts an experiment and its data into segments, each an experiment of its own."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Ints, Mask
from hpc_mlehl.experiments.experiment import Conditions, Experiment
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.methods.gauss_newton.joint import JointFit
from hpc_mlehl.model.parameters import Formulas, Parametrisation, PartlyHeld
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.neighbourhoods import divided, homes, is_a_line, touched_sites, within
from hpc_mlehl.operators.table import Operators

# The fewest sites that are cut, the most in a core, and the first margin.
_ON_A_LINE, _ON_A_LATTICE = (400, 64, 10), (1000, 256, 4)
_MARGIN_PER_BRINK = 3
_EVEN_SHARES = 4  # so many ranks get equally many segments


@dataclass(frozen=True)
class Cutout:
    """Its operators still lie on the whole system's line."""

    experiment: Experiment
    data_sets: list[Measurements]
    core: Mask  # of its sites
    rim: Mask  # those next to the core
    brink: Mask  # those next to the cuts
    numbers: Ints  # of its free parameters, among the whole's


class _Located:
    """Operators, by their sites."""

    def __init__(self, operators: Operators, graph: Lattice) -> None:
        self._touched = touched_sites(operators, graph)
        self.homes = homes(self._touched, graph)
        self._by_site = csr_array(self._touched.T)

    def inside(self, sites: Ints) -> Ints:
        rows, counts = np.unique(self._by_site[sites].indices, return_counts=True)
        offsets = self._touched.indptr
        return np.asarray(rows[counts == offsets[rows + 1] - offsets[rows]], np.int64)

    def at_home(self, sites: Ints) -> Ints:
        rows = np.unique(self._by_site[sites].indices)
        return np.asarray(rows[np.isin(self.homes[rows], sites)], np.int64)


class ExperimentCutter:
    def __init__(self, fit: JointFit, cores: list[Ints], first_margin: int) -> None:
        self._fit, self.cores, self.first_margin = fit, cores, first_margin
        graph, terms = fit.experiment.graph, fit.experiment.terms.operators
        each = {id(own): own for own in (terms, *(b.data.operators for b in fit.branches))}
        located = {key: _Located(own, graph) for key, own in each.items()}
        self.terms = located[id(terms)]
        self.data = [located[id(branch.data.operators)] for branch in fit.branches]

    @classmethod
    def of(cls, fit: JointFit, size: int | str) -> "ExperimentCutter | None":
        """`size` is the value of --segment-size."""
        experiment, graph = fit.experiment, fit.experiment.graph
        fewest, most, margin = _ON_A_LINE if is_a_line(graph) else _ON_A_LATTICE
        if fit.segments is None or (fit.homes < 0).any() or experiment.decaying.any():
            return None
        if not all(own.evolution for own in experiment.conditions):
            return None
        if size == "auto" and len(graph.sites) < fewest:
            return None
        count = math.ceil(len(graph.sites) / (size if isinstance(size, int) else most))
        count += -count % _EVEN_SHARES if size == "auto" else 0
        cutter = cls(fit, divided(graph.adjacency, count), margin)
        is_local = all((own.homes >= 0).all() for own in (cutter.terms, *cutter.data))
        is_everywhere = all(
            len(own.at_home(core)) for own in set(cutter.data) for core in cutter.cores
        )
        is_everywhere &= all(np.isin(fit.homes, core).any() for core in cutter.cores)
        return cutter if is_local and is_everywhere else None

    def cutout(self, number: int, margin: int) -> Cutout:
        whole, core = self._fit.experiment, self.cores[number]
        sites = within(whole.graph.adjacency, core, margin)
        terms = self.terms.inside(sites)
        used = [np.empty(0, np.int64)]

        def noted(numbers: Ints) -> Ints:
            used.append(numbers.ravel())
            return numbers

        self._conditions(sites, terms, _Renumbering(whole, noted, np.empty(0, np.int64)))
        listed = np.unique(np.concatenate(used))
        renumbering = _Renumbering(whole, listed.searchsorted, listed)
        experiment = Experiment(
            whole.description.model_copy(update={"tie_names": []}),
            whole.sites.induced(whole.graph.sites[sites]),
            whole.terms.take(terms),
            whole.decaying[terms],
            whole.listed.take(listed),
            renumbering.free,
            self._conditions(sites, terms, renumbering),
        )
        rows = {own: own.inside(sites) for own in set(self.data)}
        each = zip(self._fit.branches, self.data, strict=True)
        is_core = np.isin(sites, core)
        beyond = np.setdiff1d(within(whole.graph.adjacency, sites, 1), sites)
        return Cutout(
            experiment,
            [branch.data.take(rows[own]) for branch, own in each],
            is_core,
            np.isin(sites, within(whole.graph.adjacency, core, 1)) & ~is_core,
            np.isin(sites, within(whole.graph.adjacency, beyond, margin // _MARGIN_PER_BRINK)),
            np.searchsorted(whole.free, listed[renumbering.free]),
        )

    def _conditions(self, sites: Ints, terms: Ints, cut: "_Renumbering") -> tuple[Conditions, ...]:
        whole, found = self._fit.experiment, []
        both_ways = np.append(sites, sites + len(whole.graph.sites))
        for own in whole.conditions:
            evolution = own.evolution
            assert evolution is not None
            nodes = np.add.outer(len(whole.terms) * np.arange(evolution.course.nodes), terms)
            evolution = replace(
                evolution,
                initial=evolution.initial[sites],
                coefficients=cut(evolution.coefficients, nodes.ravel()),
                decay=evolution.decay and cut(evolution.decay, sites),
            )
            coefficients, beta = cut(own.coefficients, terms), cut(own.beta, np.zeros(1, np.int64))
            flips = own.flips and cut(own.flips, both_ways)
            found.append(Conditions(own.entry, coefficients, beta, flips, evolution))
        return tuple(found)


class _Renumbering:
    """Takes rows of the whole's formulas. Data sets that share those go on sharing them."""

    def __init__(self, whole: Experiment, renumbered: Callable[[Ints], Ints], listed: Ints) -> None:
        self._renumbered, self._values = renumbered, whole.listed.starts[listed]
        self.free = np.flatnonzero(np.isin(listed, whole.free))
        self._taken: dict[int, PartlyHeld] = {}

    def __call__(self, own: Parametrisation, rows: Ints) -> PartlyHeld:
        assert isinstance(own, PartlyHeld)
        assert isinstance(own.whole, Formulas)
        if id(own) not in self._taken:
            formulas = own.whole.take(rows, self._renumbered, len(self._values))
            self._taken[id(own)] = PartlyHeld(formulas, self._values, self.free)
        return self._taken[id(own)]
