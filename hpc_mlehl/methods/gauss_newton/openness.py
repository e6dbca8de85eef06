"""The combinations of parameters that the data leave open: the null and the wild modes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array, diags_array

from hpc_mlehl.arrays import Floats, Mask
from hpc_mlehl.methods.gauss_newton.steps import Stepper

_STRUCTURAL = 1e-5  # a mode that moves the inputs less is known exactly, from the formulas alone
# Whatever has this share of the largest parameter's part in an open mode is open too.
_SHARE_IF_STRUCTURAL, _SHARE_BY_SLOPES = 1e-5, 0.03
_ONLY_THE_PRIOR = 0.999  # of a prior's variance: with so much left, the data have said nothing
_MOST_COMBINATIONS, _MOST_NAMED, _NAMED_SHARE = 5, 8, 1e-3


@dataclass(frozen=True)
class Openness:
    here: Stepper

    @cached_property
    def parameters(self) -> Mask:
        return (
            self.moves(csr_array(diags_array(self.here.curvature.lengths))) & self.here.fit.counted
        )

    def moves(self, rows: csr_array) -> Mask:
        """Which of these combinations of the parameters an open mode changes."""
        lengths, found = self.here.curvature.lengths, abs(rows) @ self._of_segments > 0
        reach = abs(rows) @ (1 / lengths)
        for mode, is_structural in zip(self._modes.T, self._are_structural, strict=True):
            share = _SHARE_IF_STRUCTURAL if is_structural else _SHARE_BY_SLOPES
            found |= abs(rows @ (mode / lengths)) > share * reach
        return np.asarray(found)

    @cached_property
    def on_saddle(self) -> Mask:
        """The parameters that another point might fix, or that only their prior holds here."""
        moving = (abs(self._modes[:, ~self._are_structural]) > _SHARE_BY_SLOPES).any(axis=1)
        idle = abs(self.here.curvature.moves).sum(axis=0) == 0
        return np.asarray(self.unseen | self.parameters & (moving | idle | self._of_segments))

    @property
    def unseen(self) -> Mask:
        """The parameters of which the data say nothing beside a prior."""
        variances = self.here.unbounded_inverse.variances
        return np.asarray(variances * self.here.curvature.precision > _ONLY_THE_PRIOR)

    @cached_property
    def without_slopes(self) -> Mask:
        """The parameters in null modes that do move the inputs."""
        inverse = self.here.unbounded_inverse
        modes = self._modes[:, inverse.null[~inverse.fixed] & ~self._are_structural]
        return (
            np.asarray((abs(modes) > _SHARE_BY_SLOPES).any(axis=1) | self._of_segments)
            & self.here.fit.counted
        )

    def combinations(self) -> list[dict[str, Any]]:
        """For the summary: changes that change nothing measured, each as short as it can be."""
        names, lengths = self.here.fit.parameters.names, self.here.curvature.lengths
        local = np.flatnonzero(self._of_segments & self.parameters)[:_MOST_COMBINATIONS]
        found = [{"changes": {names[k]: 1.0}, "more": 0} for k in local.tolist()]
        modes = self._modes * self.parameters[:, None]
        if (modes := modes[:, abs(modes).max(axis=0) > _SHARE_IF_STRUCTURAL]).size:
            pivots = scipy.linalg.qr(modes.T, mode="r", pivoting=True)[1][: modes.shape[1]]
            modes = modes @ np.linalg.pinv(modes[np.sort(pivots)])
        for mode in modes.T[:_MOST_COMBINATIONS]:
            count = int(np.count_nonzero(abs(mode) > _NAMED_SHARE * abs(mode).max()))
            named = np.sort(np.argsort(-abs(mode), kind="stable")[: min(count, _MOST_NAMED)])
            changes = mode[named] / lengths[named]
            ratios = dict(
                zip((names[k] for k in named), (changes / changes[0]).tolist(), strict=True)
            )
            found.append({"changes": ratios, "more": count - len(named)})
        return found[:_MOST_COMBINATIONS]

    @cached_property
    def _modes(self) -> Floats:
        """In the parameters' lengths, each with a largest entry of 1."""
        inverse = self.here.unbounded_inverse
        modes = inverse.modes[:, ~inverse.fixed] * self.here.curvature.lengths[:, None]
        return np.asarray(modes / abs(modes).max(axis=0))

    @property
    def _are_structural(self) -> Mask:
        inverse = self.here.unbounded_inverse
        return inverse.moved[~inverse.fixed] <= _STRUCTURAL

    @property
    def _of_segments(self) -> Mask:
        return self.here.unbounded_inverse.local.is_open
