"""An experiment as a fit sees it: its terms, its parameters, and each data set's conditions."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Mask, first_rows
from hpc_mlehl.errors import InputError, first_few
from hpc_mlehl.experiments.description import DataEntry, Description, parameter_name
from hpc_mlehl.experiments.families import Family, expanded, families_of
from hpc_mlehl.experiments.naming import Limits, Names
from hpc_mlehl.experiments.site_map import SiteMap
from hpc_mlehl.measurements.ansatz import term_named
from hpc_mlehl.measurements.data import Ansatz
from hpc_mlehl.model.formula import Formula, Varied, evaluated
from hpc_mlehl.model.parameters import Formulas, Parameters, Parametrisation, PartlyHeld
from hpc_mlehl.operators import graphs
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.text import shown

_LARGEST = 1e100
_COEFFICIENT_LIMITS, _BETA_LIMITS, _FLIP_LIMITS = (-np.inf, np.inf), (0.0, np.inf), (0.0, 0.49)
_AGREEMENT = 1e-12  # relative, of two values at which one thing is held
_MOST_NAMED = 10


@dataclass(frozen=True)
class _Bound:
    """A formula under one data set's controls."""

    place: str  # what a message calls it
    formula: Formula
    limits: Limits


@dataclass(frozen=True)
class _DataFormulas:
    coefficients: list[_Bound]  # of each family
    beta: _Bound
    flips: list[_Bound]  # 0 read as 1, and 1 read as 0; or none


@dataclass(frozen=True)
class Conditions:
    """Under which one data set was taken."""

    entry: DataEntry
    coefficients: Parametrisation  # of the terms in H
    beta: Parametrisation  # one number; 1 for a state without a temperature
    flips: Parametrisation | None  # 0 read as 1 on each site, and then 1 read as 0


@dataclass(frozen=True)
class Experiment:
    description: Description
    sites: SiteMap
    terms: Ansatz
    decaying: Mask  # the terms on all pairs, which may be cut off where they are weak
    listed: Parameters  # all, also the held ones, whose starts are their values
    free: Ints  # among those
    conditions: tuple[Conditions, ...]
    notes: tuple[str, ...] = ()

    @staticmethod
    def of(description: Description, sites: SiteMap, ansatz: Ansatz | None) -> "Experiment":
        """The `ansatz` gives the terms unless the description has any."""
        names, families = Names(description, sites), families_of(description, sites)
        tied = None
        if not families:
            assert ansatz is not None
            tied = _tied(names, ansatz)
        each = [_bound(names, families, tied, k) for k in range(len(description.data))]
        names.require_all_used()
        listed, held = names.parameters()
        if not description.fixed:  # which may move the start; labels take long to make
            _require_sound_start(each, listed.starts, held)
        if families:
            members = expanded(description, families, sites)
            ansatz, rows, decaying = members.terms, members.rows, members.decaying
        else:
            assert ansatz is not None
            rows, decaying = [np.arange(len(ansatz))], np.zeros(len(ansatz), bool)
        sums = [_summed(own.coefficients, rows, len(ansatz), listed) for own in each]
        if description.fixed:
            listed, held = _with_fixed(description, ansatz, listed, held, sums)
            _require_sound_start(each, listed.starts, held)
        free = np.setdiff1d(np.arange(len(listed)), list(held))
        of_free = partial(PartlyHeld, values=listed.starts, free=free)
        halves = np.arange(2 * len(sites.sites)).reshape(2, -1)
        conditions = tuple(
            Conditions(
                entry,
                coefficients=of_free(coefficients),
                beta=of_free(_summed([own.beta], [np.zeros(1, int)], 1, listed)),
                flips=of_free(_summed(own.flips, halves, halves.size, listed))
                if own.flips
                else None,
            )
            for entry, own, coefficients in zip(description.data, each, sums, strict=True)
        )
        return Experiment(
            description, sites, ansatz, decaying, listed, free, conditions, names.notes()
        )

    @cached_property
    def parameters(self) -> Parameters:
        """Those that are fitted."""
        return self.listed.take(self.free)

    @cached_property
    def graph(self) -> Lattice:
        """What is near what: by the terms, and where those reach everywhere, by the lattice."""
        edges = [np.empty((0, 2), np.int64)]
        if len(near := np.flatnonzero(~self.decaying)):
            edges.append(graphs.graph_of(self.terms.operators.take(near)).edges)
        if self.decaying.any() or not len(edges[-1]):
            edges.append(self.sites.lattice.edges)
        return Lattice.of(np.vstack(edges), self.sites.sites)


def _tied(names: Names, terms: Ansatz) -> _Bound:
    """An ansatz's coefficients: a parameter for each tie, named after it or its first term."""
    labels = [terms.labels[row] for row in first_rows(terms.ties).tolist()]
    ties = zip(names.description.tie_names or labels, labels, strict=True)
    numbers = np.array([names.number(name or label, "") for name, label in ties])
    return _Bound("a coefficient", Varied(numbers[terms.ties]), _COEFFICIENT_LIMITS)


def _bound(names: Names, families: list[Family], tied: _Bound | None, number: int) -> _DataFormulas:
    description = names.description
    entry, place = description.data[number], description.place("data", number)

    def bound(place: str, text: str, variables: Mapping[str, Ints], limits: Limits) -> _Bound:
        formula = names.formula(place, text, variables, number, limits)
        return _Bound(f"{place} = {shown(text)}", formula, limits)

    coefficients = [tied] if tied else []
    for k, (own, family) in enumerate(zip(description.terms, families, strict=True)):
        key = f"{description.place('terms', k)}: coefficient"
        coefficients.append(bound(key, own.coefficient, family.variables, _COEFFICIENT_LIMITS))
    beta = bound(f"{place}: beta", entry.beta or "1", {}, _BETA_LIMITS)
    rates, on_sites = entry.readout.model_dump() if entry.readout else {}, {"i": names.sites.sites}
    flips = [bound(f"{place}: {key}", text, on_sites, _FLIP_LIMITS) for key, text in rates.items()]
    return _DataFormulas(coefficients, beta, flips)


def _summed(parts: list[_Bound], rows: Iterable[Ints], count: int, listed: Parameters) -> Formulas:
    formulas = (part.formula for part in parts)
    return Formulas(tuple(zip(rows, formulas, strict=True)), count, len(listed))


def _with_fixed(
    description: Description,
    terms: Ansatz,
    listed: Parameters,
    held: dict[int, float],
    each: list[Formulas],
) -> tuple[Parameters, dict[int, float]]:
    """--fix holds a parameter, a family of them, or the one that a term's coefficient follows."""
    starts, held = listed.starts.copy(), dict(held)

    def hold(number: int, value: float) -> None:
        holds = f"--fix holds {shown(listed.names[number])} at {value:g}"
        if not np.isclose(before := held.get(number, value), value, rtol=_AGREEMENT, atol=0):
            raise InputError(f"{holds}, but it is held at {before:g} already; leave one out")
        low, high = listed.lower[number], listed.upper[number]
        if not low <= value <= high:
            raise InputError(f"{holds}, but it should lie between {low:g} and {high:g}")
        starts[number] = held[number] = value

    numbers_of: dict[str, list[int]] = {}
    for number, name in enumerate(listed.names):
        for key in {name, name.partition("[")[0] if description.terms else name}:
            numbers_of.setdefault(key, []).append(number)
    of_terms = []  # last, since they may follow parameters that are held
    for label, value in description.fixed:
        if not (numbers := numbers_of.get(parameter_name(label), [])):
            of_terms.append((label, value))
        for number in numbers:
            hold(number, value)
    for label, value in of_terms:
        try:
            row, factor = term_named(terms, label)
        except InputError as error:
            known = first_few([key for key in numbers_of if "[" not in key], _MOST_NAMED)
            raise InputError(f"{error}. Nor is it one of the parameters: {known}") from None
        if solution := _solved(label, each, row, factor * value, starts, held):
            hold(*solution)
    return replace(listed, starts=starts), held


def _solved(
    label: str, each: list[Formulas], row: int, value: float, starts: Floats, held: dict[int, float]
) -> tuple[int, float] | None:
    """The one free parameter that gives a term this coefficient in `each` data set, and its value.

    None if the held ones give it already.
    """

    def is_met(parameters: Floats, scale: float) -> bool:
        found = [own.coefficients(parameters)[row] for own in each]
        return np.allclose(found, value, rtol=_AGREEMENT, atol=_AGREEMENT * scale)

    slopes = each[0].jacobian(starts)[[row]]
    free = [pair for pair in zip(slopes.indices, slopes.data, strict=True) if pair[0] not in held]
    if not free:
        if is_met(starts, 0.0):
            return None
        raise InputError(
            f"--fix gives {shown(label)} another coefficient than it is held at already, "
            f"{each[0].coefficients(starts)[row]:g}; leave one out"
        )
    (number, slope), moved = free[0], starts.copy()
    moved[number] = 0
    offset = each[0].coefficients(moved)[row]
    if len(free) == 1 and slope and np.isfinite([slope, offset]).all():
        moved[number] = (value - offset) / slope
        if is_met(moved, abs(offset)):
            return int(number), float(moved[number])
    raise InputError(
        f"--fix: the coefficient of {shown(label)} does not follow one free parameter linearly, "
        "and alike in all data sets; hold the parameters instead, as in --fix J0=1.5"
    )


def _require_sound_start(each: list[_DataFormulas], starts: Floats, held: Iterable[int]) -> None:
    is_free = ~np.isin(np.arange(len(starts)), list(held))
    for part in (part for own in each for part in (*own.coefficients, own.beta, *own.flips)):
        values, slopes = evaluated(part.formula, starts, sloped=True)
        is_steep = any((~np.isfinite(slope) & is_free[numbers]).any() for numbers, slope in slopes)
        if is_steep or not np.isfinite(values).all():
            fault = "has no finite slope" if np.isfinite(values).all() else "is not finite"
            raise InputError(
                f"{part.place} {fault} at the start; give its parameters other starts under "
                "[parameters]"
            )
        low, high = np.clip(part.limits, -_LARGEST, _LARGEST)
        if len(outside := values[(values < low) | (values > high)]):
            raise InputError(
                f"{part.place} is {outside[0]:g} at the start, but should lie between {low:g} and "
                f"{high:g}"
            )
