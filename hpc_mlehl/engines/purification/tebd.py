"""The fast sweep as a TeNPy algorithm, to stand in for `PurificationTEBD`.

TeNPy's Trotter step is S†S, where S applies the bonds' gates from left to right. After n steps from
infinite temperature, the purified state is the matrix (S†S)ⁿ between its physical and ancilla legs.
`sweep` builds the same product from the inside out, in real numbers and in half as many passes:

    (S†S)ⁿ⁺² = S† S (S†S)ⁿ S† S

So one state is kept for even n and one for odd n, and a script may cool by any number of steps at a
time. See Hauschild and Pollmann, SciPost Phys. Lect. Notes 5 (2018), for the parent class.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from tenpy.algorithms.purification import PurificationTEBD
from tenpy.linalg.truncation import TruncationError
from tenpy.models.model import Model
from tenpy.networks.purification_mps import PurificationMPS

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.engines.purification.sweep import Cooled
from hpc_mlehl.engines.purification.tenpy_states import fill, open_chain
from hpc_mlehl.engines.purification.trotter import Staircase
from hpc_mlehl.engines.purification.truncation import Truncation
from hpc_mlehl.engines.thermal import TENPY_CLOCK

_BOND_LEGS = ["p0", "p1", "p0*", "p1*"]
_ROUNDING = 1e-13
_MIXED = np.eye(2).reshape(1, 2, 2, 1) / math.sqrt(2)  # a site at infinite temperature
_CUT_SHARE = 0.1  # of `trunc_cut`, which bounds all dropped values together, for each of them
_NO_LIMIT = 2**30


class StaircaseModel(Model):  # type: ignore[misc]
    """A chain of spins whose terms may be wider than `H_bond` can hold."""

    def __init__(self, staircase: Staircase) -> None:
        super().__init__(open_chain(staircase.sites))
        self.staircase = staircase


@dataclass
class _Cooling:
    """From infinite temperature, with one Hamiltonian and one step."""

    staircase: Staircase
    dt: float
    latest: Cooled
    by_parity: dict[int, Cooled] = field(default_factory=dict)  # of the number of steps
    tensors: list[Tensor] = field(default_factory=list)  # as `psi` was left

    def further(self, steps: int, truncation: Truncation) -> Cooled:
        total = self.latest.steps + steps
        start = self.by_parity.get(total % 2) or Cooled.not_yet(self.staircase.sites)
        self.latest = start.further(self.staircase, 2 * self.dt, total - start.steps, truncation)
        self.by_parity[total % 2] = self.latest
        return self.latest


class FastPurificationTEBD(PurificationTEBD):  # type: ignore[misc]
    """TeNPy's `PurificationTEBD`, with a faster `run_imaginary` and the same Trotter steps.

    It is faster on a finite chain of two-level sites without charges, cooled from infinite
    temperature with one `dt`, in one call or in many. It leaves `psi` complex, in canonical form.
    All else goes to the parent class: other sites, charges, `chi_min` and `degeneracy_tol`, and a
    state, model or `dt` that has changed since the last call.

    Parameters
    ----------
    psi : tenpy.networks.purification_mps.PurificationMPS
        The state, which is evolved in place.
    model : tenpy.models.model.NearestNeighborModel
        Its `H_bond` gives H.
    options : dict or tenpy.tools.params.Config
        The parent's, with its defaults. The fast sweep reads the step `dt`, in the inverse of H's
        unit, and `chi_max`, `svd_min` and `trunc_cut` in `trunc_params`.
    **kwargs
        Passed on to the parent.

    Attributes
    ----------
    psi : tenpy.networks.purification_mps.PurificationMPS
        The state so far.
    evolved_time : complex
        −i times the imaginary time so far.
    trunc_err : tenpy.linalg.truncation.TruncationError
        All that has been truncated so far.
    trunc_err_bonds : list of tenpy.linalg.truncation.TruncationError
        The same for each bond, of which a finite chain has `psi.L` − 1.
    """

    def __init__(self, psi: PurificationMPS, model: Model, options: Any, **kwargs: Any) -> None:
        super().__init__(psi, model, options, **kwargs)
        self._cooling: _Cooling | None = None
        self._discarded: Floats = np.zeros(psi.L + 1)

    def run_imaginary(self, beta: float) -> None:
        """Cool `psi` in place: apply exp(−`beta` H) to its physical legs, keeping its norm.

        Parameters
        ----------
        beta : float
            The imaginary time, in the inverse of H's unit, which is rounded to a multiple of `dt`.
            `psi` is the root of the density matrix, so 1/T grows by twice this.

        Raises
        ------
        FloatingPointError
            If the fast sweep loses the state's norm to an overflow or an underflow.
        """
        dt = self.options.get("dt", 0.1, "real")
        truncation, cooling = self._truncation(), self._cooling_with(dt)
        if truncation is None or cooling is None:
            self._cooling = None
            super().run_imaginary(beta)
            return
        steps, before = max(int(beta / dt + 0.5), 0), cooling.latest
        with TENPY_CLOCK.part("kernel"):
            after = cooling.further(steps, truncation)
        cooling.tensors, self._cooling = fill(self.psi, after.state), cooling

        dropped = np.maximum(after.discarded - before.discarded, 0)
        self._discarded += dropped
        self.trunc_err += _error_of(dropped.sum())
        self.evolved_time += -1j * dt * steps

    @property
    def trunc_err_bonds(self) -> list[TruncationError]:
        """The truncation error on each bond, of the parent's steps and of the fast ones."""
        own = map(_error_of, self._discarded[self.psi.nontrivial_bonds])
        return [
            sum(errors, TruncationError())
            for errors in zip(super().trunc_err_bonds, own, strict=True)
        ]

    def _truncation(self) -> Truncation | None:
        """With TeNPy's defaults; None if only the parent can truncate so."""
        asked = self.trunc_params
        if (asked.get("chi_min", None, int) or 1) > 1 or asked.get("degeneracy_tol", None, "real"):
            return None
        smallest, cut = (asked.get(name, 1e-14, "real") or 0.0 for name in ("svd_min", "trunc_cut"))
        max_bond = min(asked.get("chi_max", 100, int) or _NO_LIMIT, _NO_LIMIT)
        return Truncation.at(max(smallest, _CUT_SHARE * cut), max_bond)

    def _cooling_with(self, dt: float) -> _Cooling | None:
        """The one that `psi` begins or goes on with; None if there is none."""
        psi, known = self.psi, self._cooling
        plain = all(site.dim == 2 and site.leg.block_number == 1 for site in psi.sites)
        if psi.bc != "finite" or psi.chinfo.qnumber or not plain or None in psi.form:
            return None
        if not 0 < dt <= (self.options.get("max_delta_t", 1.0, "real") or math.inf):
            return None
        if (staircase := _staircase_of(self.model)) is None or staircase.sites != psi.L:
            return None
        if _holds(psi, [_MIXED] * psi.L):
            return _Cooling(staircase, dt, Cooled.not_yet(psi.L))
        if known is None or known.dt != dt or not _holds(psi, known.tensors):
            return None
        same_energies = np.array_equal(known.staircase.energies, staircase.energies)
        same_vectors = np.array_equal(known.staircase.vectors, staircase.vectors)
        return known if same_energies and same_vectors else None


def _staircase_of(model: Model) -> Staircase | None:
    if isinstance(model, StaircaseModel):
        return model.staircase
    bonds = getattr(model, "H_bond", [])
    if len(bonds) < 2 or bonds[0] is not None:
        return None
    terms = np.zeros((len(bonds) - 1, 4, 4), dtype=complex)
    for term, bond in zip(terms, bonds[1:], strict=True):
        if bond is not None:
            term[:] = bond.transpose(_BOND_LEGS).to_ndarray().reshape(4, 4)
    hermitian = abs(terms - terms.conj().swapaxes(1, 2)).max() <= _ROUNDING * abs(terms).max()
    return Staircase.of_bonds(terms) if hermitian else None


def _holds(psi: PurificationMPS, tensors: list[Tensor]) -> bool:
    if psi.chi != [len(tensor) for tensor in tensors[1:]]:
        return False
    arrays = [psi.get_B(site) for site in range(psi.L)]
    distinct = {key: array.to_ndarray() for key, array in {id(a): a for a in arrays}.items()}
    own = [distinct[id(array)] for array in arrays]
    differences = np.concatenate(own, axis=None) - np.concatenate(tensors, axis=None)
    return bool(abs(differences).max() <= _ROUNDING)


def _error_of(discarded: float) -> TruncationError:
    return TruncationError(discarded, 1 - 2 * discarded)
