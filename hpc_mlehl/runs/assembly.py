"""Puts a fit together from the data and the settings, and refuses what cannot work."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.base import MAX_EXACT_SITES, MAX_TENPY_WIDTH, EngineName
from hpc_mlehl.engines.trotter import MAX_GATE_WIDTH
from hpc_mlehl.errors import InputError
from hpc_mlehl.learning.accuracy import Limits
from hpc_mlehl.learning.basis import effective_shots, formulate
from hpc_mlehl.learning.fit import Fit, Goal
from hpc_mlehl.learning.problem import MomentMatching
from hpc_mlehl.learning.rules import LikelihoodGradient, Newton, Rule
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.operators.pauli import MAX_WIDTH
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.operators.text import shown
from hpc_mlehl.parallel.chain import Geometry, PatchedChain
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.patches.layout import largest_cutoff
from hpc_mlehl.runs.settings import Settings

_FIRST_CUTOFF = 3
_LARGEST_CUTOFF = 128
_ALWAYS_EXACT_SITES = 8
_FINEST_PURIFICATION_TOL = 1e-9  # below this a small system is diagonalised instead
_LARGEST_RANDOM_THETA = 1.5
_PAPER_RATES = {"qlg": 1.0, "qlg-plain": 0.1}  # as γβ
_PAPER_G = 2.0


@dataclass(frozen=True)
class Assembly:
    fit: Fit
    geometry: Geometry
    limits: Limits


def assemble(team: Team, data: Measurements, settings: Settings) -> Assembly:
    geometry, limits = choose_geometry(
        data.operators, settings, lambda k: f"{data.place(k)}: the term {shown(data.labels[k])}"
    )
    basis, likelihood = formulate(data)
    chain = PatchedChain(team, basis.operators.shifted(-int(data.operators.start.min())), geometry)
    noise = None
    if (shots := effective_shots(data)) is not None:
        noise = np.full(len(basis.operators), shots.mean() ** -0.5)
        noise[basis.term_rows] = shots**-0.5
    problem = MomentMatching(chain, basis, likelihood, noise)
    # Next to a diagonalisation the preconditioner is cheap, and a fresh one saves iterations.
    stale = 0.001 if geometry.engine == "exact" and settings.method == "newton" else 0.05
    goal = Goal(settings.tol, settings.iteration_limit, limits, stale)
    return Assembly(Fit(problem, _rule(problem, settings), goal), geometry, limits)


def starting_point(problem: MomentMatching, settings: Settings) -> Floats:
    theta = np.zeros(problem.size)
    if settings.start == "random":
        basis = problem.basis
        coefficients = np.random.default_rng(settings.seed).uniform(-1, 1, len(basis.term_rows))
        theta[basis.term_rows] = settings.beta_or_one * coefficients * basis.term_norms
        theta *= min(1.0, _LARGEST_RANDOM_THETA / problem.peak(theta))
    return theta


def choose_geometry(
    operators: Operators, settings: Settings, named: Callable[[int], str]
) -> tuple[Geometry, Limits]:
    """The engine and the room for the cut-off. `named` introduces an operator in a message."""
    widths = operators.stop - operators.start
    sites, width = int(operators.stop.max() - operators.start.min()), int(widths.max())
    widest = f"{named(int(widths.argmax()))} spans {width} sites"
    size = settings.patch_size and min(settings.patch_size, sites)
    engine = _engine(settings, sites, width, whole=size in (None, sites))
    if width > MAX_WIDTH:
        raise InputError(f"{widest}, more than the {MAX_WIDTH} that a patch's interior can hold")
    if engine == "tenpy" and width > MAX_TENPY_WIDTH:
        raise InputError(f"{widest}; --engine tenpy takes {MAX_TENPY_WIDTH}, purification more")
    if engine == "exact" and size and size > MAX_EXACT_SITES:
        raise InputError(
            f"--engine exact diagonalises at most {MAX_EXACT_SITES} sites, not patches of {size}; "
            "lower --patch-size or use --engine purification"
        )
    largest = size or (MAX_EXACT_SITES if engine == "exact" else None)
    room = (
        _LARGEST_CUTOFF if largest is None or largest >= sites else largest_cutoff(largest, width)
    )
    if largest and largest < sites and (cutoff := settings.cutoff or 1) > room:
        raise InputError(
            f"{widest}, wider than a patch's interior: {largest} sites less twice the cut-off "
            f"{cutoff} leave {max(largest - 2 * cutoff, 0)}. Use --patch-size {width + 2 * cutoff} "
            "or more" + (" with --engine purification" if engine == "exact" else "")
        )
    limits = Limits(
        settings.cutoff or min(_FIRST_CUTOFF, room), settings.cutoff or room, settings.max_bond
    )
    return Geometry(sites, width, engine, size), limits


def _engine(settings: Settings, sites: int, width: int, whole: bool) -> EngineName:
    if settings.engine != "auto":
        return settings.engine
    demanding = width > MAX_GATE_WIDTH or (settings.tol or 1) < _FINEST_PURIFICATION_TOL
    if whole and sites <= (MAX_EXACT_SITES if demanding else _ALWAYS_EXACT_SITES):
        return "exact"
    return "purification"


def _rule(problem: MomentMatching, settings: Settings) -> Rule:
    if settings.method == "newton":
        return Newton(problem)
    stride = (
        settings.rate * settings.beta_or_one if settings.rate else _PAPER_RATES[settings.method]
    )
    g = (settings.g or _PAPER_G) if settings.method == "qlg" else None
    return LikelihoodGradient(problem, stride, g, adaptive=settings.rate is None)
