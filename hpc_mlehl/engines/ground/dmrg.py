"""The lowest levels of a long chain by TeNPy's DMRG, starting from the last ones found.

Each level is a matrix product state, optimised with those below it lifted by a penalty. The
response is that of the single-mode approximation, 2 S F⁻¹ S with S = ⟨A Q B⟩ and
F = ⟨A Q (H − E) Q B⟩, where Q projects out the known levels. It errs on the low side.
For error bars, the lowest level's response is also solved in its tangent space.
"""

from itertools import islice

import numpy as np
from tenpy.tools.optimization import OptimizationFlag, temporary_level

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.engines.ground.dmrg_starts import ClassicalStates, lowest_excitations
from hpc_mlehl.engines.ground.dmrg_sweeps import ROUGH, Level, Sweeper
from hpc_mlehl.engines.ground.levels import (
    RESPONDING,
    WINDOW,
    LevelRequest,
    Levels,
    System,
    gram_roots,
)
from hpc_mlehl.engines.ground.tangent_space import TangentSpace
from hpc_mlehl.engines.matrix_products import State, second_moments, string_elements

_MOST_LEVELS = 4
_CLASSICAL_PER_LEVEL = 8  # many differ from a known level only in spins that fluctuate
_RIVALS = 3  # starts of each kind for an excited level, since their energies order them roughly
_CLEARLY_LOWER = 1e-10  # in units of the energy per site
_ROUGH_ENERGY, _LEAST_GAP = 0.1, 1e-6  # likewise: the error of a rough run, and a floor on gaps
_NULL_OVERLAP = 1e-13  # a vector A·ψ of this squared norm is rounding
_MOST_TANGENT_BYTES = 4 * 10**8  # of one block of tangent vectors; the master holds about five


class Dmrg:
    """The `PureEngine` that holds matrix product states."""

    def __init__(self, system: System) -> None:
        self._system = system

    def levels(self, theta: Floats, request: LevelRequest) -> Levels:
        with temporary_level(OptimizationFlag.skip_arg_checks):
            return self._levels(theta, request)

    def _levels(self, theta: Floats, request: LevelRequest) -> Levels:
        system, warm = self._system, request.warm_start
        sweeper = Sweeper(system, theta @ system.factors, request.max_bond)
        most, energy_scale = max(_MOST_LEVELS, request.least), sweeper.energy_scale
        classical = ClassicalStates.lowest(sweeper.hamiltonian, _CLASSICAL_PER_LEVEL * most)
        found: list[Level] = []
        while True:
            start = list(warm[len(found) * system.sites :][: system.sites])
            # The first level is wanted in any case, so a warm start needs no rough look.
            ahead = Level(-np.inf, start, 1.0)
            if found or not warm:
                ahead = _next_level(sweeper, classical, start, found, request.least)
            lowest = min((level.energy for level in found), default=np.inf)
            if len(found) >= request.least:
                # Levels need not turn up in order, so the last one asked for may yet be displaced.
                last = found[request.least - 1].energy
                above = ahead.energy - _ROUGH_ENERGY * energy_scale > lowest + request.window
                displaces = ahead.energy < last - _CLEARLY_LOWER * energy_scale
                complete = above and ahead.energy > last + request.window
                if complete or len(found) >= most * (1 + displaces):
                    break
            # A level with little weight may be that much rougher.
            rise = max(ahead.energy - lowest, 0)
            height = min(rise / request.window, 1) if request.least == 1 else 0
            threshold = min(request.threshold * np.exp(WINDOW * height), ROUGH)
            found.append(sweeper.settled(ahead.state, found, threshold))
            found.sort(key=lambda level: level.energy)

        factors, products = system.factors, system.products
        energies, states = np.array([each.energy for each in found]), [each.state for each in found]
        rows = [[factors @ string_elements(bra, ket, products) for ket in states] for bra in states]
        elements: Tensor = np.moveaxis(np.array(rows), 2, 0)
        tangents = TangentSpace.at(states[0], sweeper.operator) if request.for_error_bars else None
        if tangents and tangents.offsets[-1] * len(theta) * elements.itemsize > _MOST_TANGENT_BYTES:
            tangents = None

        def outer_response(weights: Floats) -> Floats:
            response = np.zeros((len(theta), len(theta)))
            for k in np.flatnonzero(weights > RESPONDING):
                inside, state = elements[:, :, k], states[k]
                overlaps, moments = (
                    factors @ (factors @ second_moments(state, products, between)).T
                    for between in (None, sweeper.operator)
                )
                moments = moments - energies[k] * overlaps
                overlaps -= (inside.conj() @ inside.T).real
                moments -= (inside.conj() * (energies - energies[k]) @ inside.T).real
                gap = max(ahead.energy - energies[k], _LEAST_GAP * energy_scale)
                own = _single_mode_response(overlaps, moments, gap)
                if tangents and k == 0:
                    gaps = np.maximum(energies[1:] - energies[0], _LEAST_GAP * energy_scale)
                    inner = 2 * (inside[:, 1:].conj() / gaps @ inside[:, 1:].T).real
                    whole = tangents.response(
                        system, energies[0], gaps.min(initial=gap), request.spread
                    )
                    own = _larger(whole, own + inner) - inner
                response += weights[k] * own
            return response

        error = max(found[0].error, found[request.least - 1].error)
        bond = max(len(tensor) for state in states for tensor in state)
        warm = tuple(tensor for state in [*states, ahead.state] for tensor in state)
        found_levels = energies, elements, ahead.energy, outer_response, not tangents
        return Levels(*found_levels, error, bond, warm, state=states.__getitem__)


def _single_mode_response(overlaps: Floats, moments: Floats, gap: float) -> Floats:
    """2 S F⁻¹ S: the response with H − E projected on the vectors A·ψ, whose overlaps are S."""
    whitening, root = gram_roots(overlaps, _NULL_OVERLAP)
    energies, turn = np.linalg.eigh(whitening.T @ moments @ whitening)
    weights = root @ turn
    return np.asarray(2 * (weights / np.maximum(energies, gap)) @ weights.T)


def _larger(first: Floats, second: Floats) -> Floats:
    """Of two lower bounds, the larger in each direction of the basis that diagonalises both.

    Where a state is nearly a product, an operator can lead out of its tangent space.
    """
    whitening, root = gram_roots(first + second, _NULL_OVERLAP)
    shares, turn = np.linalg.eigh(whitening.T @ first @ whitening)
    weights = root @ turn
    return np.asarray((weights * np.maximum(shares, 1 - shares)) @ weights.T)


def _next_level(
    sweeper: Sweeper, classical: ClassicalStates, warm: State, found: list[Level], least: int
) -> Level:
    """Roughly: the lowest that a warm or random start and a few rival starts lead to."""
    if warm:
        level = sweeper.glanced(warm, found)
    else:
        level = sweeper.explored(_random_state(len(classical.axes), seed=len(found)), found)
    states, count = [each.state for each in found], _RIVALS if 0 < len(found) < least else 1
    rivals: list[State] = []
    if not warm or classical.has_domains(states[0]):
        rivals += islice(classical.besides(states), count)
    if found and least > 1:
        energies = np.array([each.energy for each in found])
        rivals += islice(lowest_excitations(sweeper.operator, states, energies), count)
    for start in rivals:
        rival = sweeper.explored(start, found)
        if rival.energy < level.energy - _CLEARLY_LOWER * sweeper.energy_scale:
            level = rival
    return level


def _random_state(sites: int, seed: int) -> State:
    spins = np.random.default_rng(seed).normal(size=(sites, 1, 2, 1))
    return [spin / np.linalg.norm(spin) for spin in spins]
