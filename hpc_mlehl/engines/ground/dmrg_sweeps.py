"""DMRG's sweeps for one level of one Hamiltonian, and how far their result can be trusted.

Two-site updates cannot entangle sites that no term between neighbours joins. TeNPy's mixer can,
by adding to each bond the states that H leads to. A run that is stuck nevertheless has means
that no longer move and discards nothing, and only the variance of its energy gives it away.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tenpy.algorithms.dmrg import TwoSiteDMRGEngine
from tenpy.linalg.np_conserved import Array, tensordot
from tenpy.linalg.sparse import BoostNpcLinearOperator
from tenpy.networks.mps import MPS

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines import matrix_products
from hpc_mlehl.engines.ground.levels import System
from hpc_mlehl.engines.matrix_products import Operator, State, overlap, string_elements
from hpc_mlehl.engines.tenpy_models import SPIN, PauliModel
from hpc_mlehl.interruption import long_call, poll
from hpc_mlehl.operators.sparse import PauliSum

ROUGH = 1e-2  # the error of the means in a run that only looks for the next level
_MOST_SWEEPS = 12
_ROUGH_SWEEPS = 3
_MIXED_SWEEPS = 2
_MOST_RESTARTS = 3
_MIXER = {"amplitude": 1e-2, "decay": 10.0}  # well above the weights that a rough run discards
_VARIANCE_PER_WEIGHT = 100.0  # up to 25 in runs that had converged
_VARIANCE_ROUNDING = 1e-15  # for each site
# The means are off by a power of the discarded weight, times what later sweeps make of it.
_SCHMIDT_FACTOR, _SCHMIDT_POWER, _WEIGHT_POWER = 0.03, 0.75, 0.67
_LANCZOS_SHARE, _LANCZOS_STEPS = 0.01, 20  # a local update's share of the threshold, and its limit
_LEGS = ["vL", "p", "vR"]


class _InterruptibleDmrg(TwoSiteDMRGEngine):  # type: ignore[misc]
    eff_H: Any
    penalty: float

    def update_local(self, theta: Array, optimize: bool = True) -> Any:
        poll()
        with long_call(*theta.shape):
            return super().update_local(theta, optimize)

    def make_eff_H(self) -> None:
        """Lift the levels below by a penalty, where TeNPy would project them out.

        It projects however small the overlap is. So a state that is excited in one part of the
        chain, and thereby all but orthogonal, would be excited once more wherever the sweep is.
        """
        self.eff_H, vectors = self.EffectiveH(self.env, self.i0, self.combine, self.move_right), []
        for overlaps in self.ortho_to_envs:
            left, right = overlaps.get_LP(self.i0), overlaps.get_RP(self.i0 + 1)
            vector = tensordot(left, overlaps.ket.get_theta(self.i0, 2), ("vR", "vL"))
            vector = tensordot(vector, right, ("vR", "vL"))
            vector = self.eff_H.combine_theta(vector.replace_labels(["vR*", "vL*"], ["vL", "vR"]))
            vectors.append(vector.transpose(self.eff_H.acts_on))
        if vectors:
            self.eff_H = BoostNpcLinearOperator(self.eff_H, [self.penalty] * len(vectors), vectors)


@dataclass(frozen=True)
class Level:
    energy: float
    state: State
    error: float  # of a mean
    discarded: float = 0.0  # the largest weight at one bond, in the last sweep


class Sweeper:
    """Two-site DMRG for H = Σ coefficient · string, above the levels `below`."""

    def __init__(self, system: System, coefficients: Floats, max_bond: int) -> None:
        self._system, self._coefficients, self._max_bond = system, coefficients, max_bond
        self.energy_scale = float(np.linalg.norm(coefficients) / np.sqrt(system.sites))
        # TeNPy's tolerances and the mixer's amplitude are absolute, so it gets H in this unit.
        present = [p for p, c in zip(system.products, coefficients, strict=True) if c]
        scaled = coefficients[coefficients != 0] / self.energy_scale
        self.hamiltonian = PauliSum(system.sites, present, scaled)
        self._model = PauliModel(self.hamiltonian)
        self._far = any(max(sites) - min(sites) > 1 for _, sites in present)
        loads = np.zeros(system.sites)
        for (_, sites), coefficient in zip(present, scaled, strict=True):
            loads[sites] += abs(coefficient)
        self._flip_energy = 2 * float(loads.max())  # the most that flipping one spin can cost
        self.operator = self._shifted(0.0)

    def glanced(self, start: State, below: list[Level]) -> Level:
        """Roughly, from a start that is close already."""
        return self._swept(start, below, ROUGH, 1, mixed=False)

    def explored(self, start: State, below: list[Level]) -> Level:
        """Roughly, from any start."""
        return self._swept(start, below, ROUGH, _ROUGH_SWEEPS - self._far, mixed=self._far)

    def settled(self, start: State, below: list[Level], threshold: float) -> Level:
        """With means that are right to `threshold`, or else with an error that says so."""
        level = self._swept(start, below, threshold, _MOST_SWEEPS, mixed=False)
        stuck = self._unexplained(level, below)
        for _ in range(_MOST_RESTARTS):
            if stuck <= max(threshold, level.error):
                break
            level = self._swept(level.state, below, threshold, _MOST_SWEEPS, mixed=True)
            before, stuck = stuck, self._unexplained(level, below)
            if stuck > before / 2:
                break
        return replace(level, error=level.error + stuck)

    def _unexplained(self, level: Level, below: list[Level]) -> float:
        """The error of the means that the energy's variance shows beyond the truncation's."""
        sites, scale = self._system.sites, self.energy_scale
        variance = matrix_products.squared_norm(self._shifted(level.energy), level.state)
        # A level is kept orthogonal to those below, and so inherits what they discarded.
        discarded = level.discarded + sum(other.discarded for other in below)
        explained = _VARIANCE_PER_WEIGHT * discarded + _VARIANCE_ROUNDING * max(sites, 100)
        return float(np.sqrt(max(variance / scale**2 / sites - explained, 0)))

    def _swept(
        self, start: State, below: list[Level], threshold: float, sweeps: int, mixed: bool
    ) -> Level:
        """Sweep until the means move by less than `threshold`, after any sweeps with the mixer."""
        dtype, products = self._model.H_MPO.dtype, self._system.products
        dtype = np.result_type(dtype, *(level.state[0] for level in below))
        psi = _as_mps(start, dtype)
        smallest = _SCHMIDT_FACTOR * threshold**_SCHMIDT_POWER
        options: dict[str, Any] = {
            "trunc_params": {"chi_max": self._max_bond, "svd_min": smallest},
            "lanczos_params": {"P_tol": (_LANCZOS_SHARE * threshold) ** 2, "N_max": _LANCZOS_STEPS},
            "diag_method": "lanczos",
            "combine": True,
        }
        if mixed:
            options |= {"mixer": True, "mixer_params": {**_MIXER, "disable_after": _MIXED_SWEEPS}}
        others = [_as_mps(level.state, dtype) for level in below]
        engine = _InterruptibleDmrg(psi, self._model, options, orthogonal_to=others or None)
        engine.penalty = self._flip_energy * (1 + len(below))  # above the level that is sought
        for name in ("trunc_params", "lanczos_params"):  # else TeNPy warns if a stop comes first
            engine.options[name].touch(*engine.options[name])
        if mixed:
            engine.mixer_activate()
            for _ in range(_MIXED_SWEEPS):
                engine.sweep()
        means = string_elements(start, start, products).real
        change, discarded = np.inf, 0.0
        for _ in range(sweeps):
            discarded = float(engine.sweep())
            state = [psi.get_B(site, "B").transpose(_LEGS).to_ndarray() for site in range(psi.L)]
            state[0] = state[0] / np.sqrt(abs(overlap(state, state)))
            before, means = means, string_elements(state, state, products).real
            if (change := float(np.sqrt(np.mean((means - before) ** 2)))) < threshold:
                break
        # A start that is exactly one of the levels below stays so, and must not count again.
        repeated = sum(abs(overlap(level.state, state)) ** 2 for level in below)
        energy = float(self._coefficients @ means) + engine.penalty * self.energy_scale * repeated
        return Level(energy, state, change / 3 + discarded**_WEIGHT_POWER, discarded)

    def _shifted(self, energy: float) -> Operator:
        """H − `energy`, of which each site takes its share, so that little has to cancel."""
        mpo = self._model.H_MPO
        legs = ["wL", "p", "wR", "p*"]
        tensors = [mpo.get_W(k).transpose(legs).to_ndarray() for k in range(mpo.L)]
        for site, tensor in enumerate(tensors):
            share = energy / self.energy_scale / mpo.L
            tensor[mpo.get_IdL(site), :, mpo.get_IdR(site)] -= share * np.eye(2)
        tensors[0] = tensors[0][[mpo.get_IdL(0)]] * self.energy_scale
        tensors[-1] = tensors[-1][:, :, [mpo.get_IdR(mpo.L - 1)]]
        return tensors


def _as_mps(state: State, dtype: Any) -> MPS:
    dtype = np.result_type(dtype, *state)
    tensors = [Array.from_ndarray_trivial(tensor, dtype, _LEGS) for tensor in state]
    values = [np.ones(len(tensor)) for tensor in state] + [np.ones(1)]
    psi = MPS([SPIN] * len(state), tensors, values, form=None, unit_cell_width=len(state))
    psi.canonical_form()
    return psi
