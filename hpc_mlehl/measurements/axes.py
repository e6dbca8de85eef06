"""Shots along any axes."""

from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.measurements.shots import Bytes
from hpc_mlehl.operators.pauli import PAULI


@dataclass(frozen=True)
class AxisShots:
    axes: Floats  # (setting, site, 3): the unit vector n of the measured n·σ
    bits: Bytes  # (setting, shot, site): 0 for the eigenvalue +1

    @classmethod
    def of(cls, unitaries: Tensor, bits: Bytes) -> "AxisShots":
        """Each unitary is applied and then Z is read, which measures U†ZU."""
        observables = unitaries.conj().swapaxes(2, 3) @ PAULI[3] @ unitaries
        axes = np.einsum("rsij,aji->rsa", observables, PAULI[1:]).real
        return cls(axes / np.linalg.norm(axes, axis=2, keepdims=True), bits)

    @property
    def sites(self) -> int:
        return int(self.bits.shape[2])
