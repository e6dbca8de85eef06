"""The covariance of the parameters, and the errors of anything that follows from them.

With a covariance Σ of each set's means that W inverts only nearly, it is the sandwich

    A⁻¹ (Σ JᵀWΣWJ + Λ) A⁻¹

which is worked out from the shots for all parameters, or in segments for the shared ones.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.methods.gauss_newton.steps import Stepper

_LEAST_FILLING = 0.1  # where the shots show no noise at all, it is the ridge that stands for it
_LIKELY_SHARE = 0.4  # of its estimate, that a numerical error typically has
_ENTRIES_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class Spread:
    """The covariance local + root · rootᵀ."""

    local: csr_array
    root: Floats

    @classmethod
    def of(cls, here: Stepper, drifts: Floats) -> "Spread":
        """A bound does not narrow it. The numerical errors, the `drifts`, widen it."""
        inverse = here.unbounded_inverse
        root = _sandwiched(here, inverse.root(~inverse.null))
        return cls(inverse.local.matrix, np.hstack([root, _LIKELY_SHARE * drifts.T]))

    def variances(self, rows: csr_array) -> Floats:
        """Of `rows` @ the parameters."""
        step, found = max(_ENTRIES_AT_ONCE // max(self.root.shape[1], 256), 1), []
        for first in range(0, rows.shape[0], step):
            some = rows[first : first + step]
            found.append(((some @ self.root) ** 2).sum(axis=1))
            if self.local.nnz:
                found[-1] += (some @ self.local).multiply(some).sum(axis=1)
        return np.concatenate(found).clip(0)

    def among(self, parameters: Ints) -> Floats:
        root = self.root[parameters]
        return np.asarray(root @ root.T + self.local[parameters][:, parameters].toarray())


def _sandwiched(here: Stepper, root: Floats) -> Floats:
    fit, curvature = here.fit, here.curvature
    if not any(branch.weighing.is_rough for branch in fit.branches) or not root.size:
        return root
    filling = np.eye(root.shape[1])  # each column of the root has the curvature 1
    for branch, slopes, weights in zip(
        fit.branches, curvature.slopes, curvature.weights, strict=True
    ):
        if branch.weighing.is_rough:
            changes = slopes @ root
            filling += branch.weighing.noise_of(changes) - changes.T @ (weights @ changes)
    values, turn = np.linalg.eigh(filling)
    return np.asarray(root @ (turn * np.sqrt(values.clip(_LEAST_FILLING))))
