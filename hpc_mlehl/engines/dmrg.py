"""The lowest levels of a long chain by TeNPy's DMRG, starting from the last ones found."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from tenpy.algorithms.dmrg import TwoSiteDMRGEngine
from tenpy.linalg.np_conserved import Array
from tenpy.networks.mps import MPS
from tenpy.tools.optimization import OptimizationFlag, temporary_level

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.engines.pure import WINDOW, Levels, Request, System
from hpc_mlehl.engines.tenpy_models import SPIN, PauliModel
from hpc_mlehl.interruption import poll
from hpc_mlehl.operators.pauli import PAULI
from hpc_mlehl.operators.sparse import PauliSum, Product

_MOST_LEVELS = 4
_MOST_SWEEPS = 12
_ROUGH = 1e-2  # the error of the means in a run that only looks for the next level
_LEGS = ["vL", "p", "vR"]
_LETTERS = {"X": PAULI[1].real, "Y": PAULI[2], "Z": PAULI[3].real}

State = list[Tensor]  # (left, spin, right)


class _InterruptibleDmrg(TwoSiteDMRGEngine):  # type: ignore[misc]
    def update_local(self, theta: Array, optimize: bool = True) -> Any:
        poll()
        return super().update_local(theta, optimize)


@dataclass(frozen=True)
class _Level:
    energy: float
    state: State
    error: float


class Dmrg:
    def __init__(self, system: System) -> None:
        self._system = system

    def levels(self, theta: Floats, request: Request) -> Levels:
        with temporary_level(OptimizationFlag.skip_arg_checks):
            return self._levels(theta, request)

    def _levels(self, theta: Floats, request: Request) -> Levels:
        system, warm = self._system, request.warm_start
        coefficients = theta @ system.factors
        present = [p for p, c in zip(system.products, coefficients, strict=True) if c]
        model = PauliModel(PauliSum(system.sites, present, coefficients[coefficients != 0]))
        energy_scale = float(np.linalg.norm(coefficients)) / np.sqrt(system.sites)
        found: list[_Level] = []
        while True:
            start = list(warm[len(found) * system.sites :][: system.sites])
            sweeps = 1 if start else 3
            start = start or _random_state(system.sites, seed=len(found))
            # The first level is wanted in any case, so a warm start needs no rough look.
            ahead = _Level(-np.inf, start, 1.0)
            if found or not warm:
                ahead = self._optimised(
                    model, coefficients, start, found, (_ROUGH, sweeps), request
                )
            lowest = min((level.energy for level in found), default=np.inf)
            above = ahead.energy - 0.1 * energy_scale > lowest + request.window
            if len(found) >= request.least and (
                above or len(found) >= max(_MOST_LEVELS, request.least)
            ):
                break
            # A level with little weight may be that much rougher.
            height = (
                min(max(ahead.energy - lowest, 0) / request.window, 1) if request.least == 1 else 0
            )
            threshold = min(request.threshold * np.exp(WINDOW * height), _ROUGH)
            found.append(
                self._optimised(
                    model, coefficients, ahead.state, found, (threshold, _MOST_SWEEPS), request
                )
            )
            found.sort(key=lambda level: level.energy)

        rows = [[self._elements(bra.state, ket.state) for ket in found] for bra in found]
        elements: Tensor = np.moveaxis(np.array(rows), 2, 0)

        def outer_response(weights: Floats) -> Floats:
            energies = np.array([level.energy for level in found])
            response = np.zeros((len(theta), len(theta)))
            for k in np.flatnonzero(weights > 1e-2):
                inside, state = elements[:, :, k], found[k].state
                overlaps = self._second_moments(state, None)
                moments = self._second_moments(state, model) - energies[k] * overlaps
                overlaps -= (inside.conj() @ inside.T).real
                moments -= (inside.conj() * (energies - energies[k]) @ inside.T).real
                gap = max(ahead.energy - energies[k], 1e-6 * energy_scale)
                response += weights[k] * _single_mode_response(overlaps, moments, gap)
            return response

        return Levels(
            np.array([level.energy for level in found]),
            elements,
            ahead.energy,
            outer_response,
            True,
            found[0].error,
            max(len(tensor) for level in found for tensor in level.state),
            tuple(tensor for level in [*found, ahead] for tensor in level.state),
        )

    def _optimised(
        self,
        model: PauliModel,
        coefficients: Floats,
        start: State,
        below: list[_Level],
        effort: tuple[float, int],
        request: Request,
    ) -> _Level:
        """Sweep until the means stop moving; `effort` is by how little, and the most sweeps."""
        threshold, sweeps = effort
        psi = _as_mps(start, model.H_MPO.dtype)
        options = {
            # The means are off by the discarded weight, times what later sweeps make of it.
            "trunc_params": {"chi_max": request.max_bond, "svd_min": 0.03 * threshold**0.75},
            "lanczos_params": {"P_tol": (0.01 * threshold) ** 2, "N_max": 20},
            "diag_method": "lanczos",
            "combine": True,
        }
        others = [_as_mps(level.state, model.H_MPO.dtype) for level in below]
        engine = _InterruptibleDmrg(psi, model, options, orthogonal_to=others or None)
        for name in ("trunc_params", "lanczos_params"):  # else TeNPy warns if a stop comes first
            engine.options[name].touch(*engine.options[name])
        means = _string_elements(start, start, self._system.products).real
        change, discarded = np.inf, 0.0
        for _ in range(sweeps):
            discarded = float(engine.sweep())
            state = [psi.get_B(site, "B").transpose(_LEGS).to_ndarray() for site in range(psi.L)]
            state[0] = state[0] / np.sqrt(abs(_environments(state, state)[-1][0, 0]))
            before, means = means, _string_elements(state, state, self._system.products).real
            if (change := float(np.sqrt(np.mean((means - before) ** 2)))) < threshold:
                break
        return _Level(float(coefficients @ means), state, change / 3 + discarded**0.67)

    def _elements(self, bra: State, ket: State) -> Tensor:
        return np.asarray(self._system.factors @ _string_elements(bra, ket, self._system.products))

    def _second_moments(self, state: State, model: PauliModel | None) -> Floats:
        """Re ⟨A B⟩, or Re ⟨A H B⟩ with a model's H."""
        products, factors = self._system.products, self._system.factors
        operator = None if model is None else _mpo_tensors(model)
        plain = state if operator is None else list(map(_applied, operator, state))
        moments = np.zeros((len(products), len(products)))
        for k, (text, sites) in enumerate(products):
            bra = list(plain)
            for letter, site in zip(text, sites, strict=True):
                bra[site] = _LETTERS[letter] @ state[site]
                if operator is not None:
                    bra[site] = _applied(operator[site], bra[site])
            moments[k, k:] = moments[k:, k] = _string_elements(bra, state, products[k:]).real
        return np.asarray(factors @ (factors @ moments).T)


def _single_mode_response(overlaps: Floats, moments: Floats, gap: float) -> Floats:
    """2 S F⁻¹ S: the response with H − E projected on the vectors A·ψ, whose overlaps are S."""
    squares, modes = np.linalg.eigh(overlaps)
    lengths, modes = np.sqrt(squares[squares > 1e-13]), modes[:, squares > 1e-13]
    energies, turn = np.linalg.eigh((modes / lengths).T @ moments @ (modes / lengths))
    weights = (modes * lengths) @ turn
    return np.asarray(2 * (weights / np.maximum(energies, gap)) @ weights.T)


def _mpo_tensors(model: PauliModel) -> list[Tensor]:
    mpo = model.H_MPO
    tensors = [mpo.get_W(k).transpose(["wL", "p", "wR", "p*"]).to_ndarray() for k in range(mpo.L)]
    tensors[0] = tensors[0][[mpo.get_IdL(0)]]
    tensors[-1] = tensors[-1][:, :, [mpo.get_IdR(mpo.L - 1)]]
    return tensors


def _applied(operator: Tensor, tensor: Tensor) -> Tensor:
    product = np.einsum("upvq,lqr->ulpvr", operator, tensor)
    return np.asarray(product).reshape(len(operator) * len(tensor), 2, -1)


def _random_state(sites: int, seed: int) -> State:
    spins = np.random.default_rng(seed).normal(size=(sites, 1, 2, 1))
    return [spin / np.linalg.norm(spin) for spin in spins]


def _as_mps(state: State, dtype: Any) -> MPS:
    dtype = np.result_type(dtype, *state)
    tensors = [Array.from_ndarray_trivial(tensor, dtype, _LEGS) for tensor in state]
    values = [np.ones(len(tensor)) for tensor in state] + [np.ones(1)]
    psi = MPS([SPIN] * len(state), tensors, values, form=None, unit_cell_width=len(state))
    psi.canonical_form()
    return psi


def _transferred(environment: Tensor, bra: Tensor, ket: Tensor) -> Tensor:
    joined = (environment @ ket.reshape(len(ket), -1)).reshape(-1, ket.shape[2])
    return np.asarray(bra.reshape(-1, bra.shape[2]).conj().T @ joined)


def _environments(bra: State, ket: State) -> list[Tensor]:
    environments: list[Tensor] = [np.ones((1, 1))]
    for pair in zip(bra, ket, strict=True):
        environments.append(_transferred(environments[-1], *pair))
    return environments


def _string_elements(bra: State, ket: State, products: list[Product]) -> Tensor:
    poll()
    left = _environments(bra, ket)
    right = _environments([t.T for t in reversed(bra)], [t.T for t in reversed(ket)])[::-1]
    elements = []
    for text, sites in products:
        letters, carried = dict(zip(sites, text, strict=True)), left[min(sites)]
        for site in range(min(sites), max(sites) + 1):
            tensor = _LETTERS[letters[site]] @ ket[site] if site in letters else ket[site]
            carried = _transferred(carried, bra[site], tensor)
        elements.append((carried * right[max(sites) + 1]).sum())
    return np.array(elements)
