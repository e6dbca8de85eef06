"""The accuracy that a first evaluation will need, guessed from the cluster expansion's ratio r.

The rules of thumb are fits to the error estimates of random, Ising and XXZ chains at β = 0.3 to 3:

    Trotter      2r² · (0.35 r^1.2)^(level − 1)
    truncation   0.19 (1 + 10r) · softness · threshold^0.85
    cut-off      min(r^0.55, 1/3)^Λ

A wrong guess costs one more evaluation, and nothing else: the errors are always measured.
"""

import math

from hpc_mlehl.methods.patches.evaluation.accuracy import FINEST_THRESHOLD, Accuracy, AccuracyLimits
from hpc_mlehl.model.error_budget import ErrorBudget

_HIGHEST_LEVEL, _LARGEST_CUTOFF, _COARSEST_THRESHOLD = 5, 14, 3e-5


def foreseen(aims: ErrorBudget, ratio: float, softness: float, limits: AccuracyLimits) -> Accuracy:
    """`softness` is the factor from an error of the state to the relative error of θ."""
    level = 1 + math.ceil(math.log(aims["trotter"] / (2 * ratio**2), 0.35 * ratio**1.2))
    threshold = (aims["truncation"] / (0.19 * (1 + 10 * ratio) * softness)) ** (1 / 0.85)
    cutoff = math.ceil(math.log(aims["cutoff"], min(ratio**0.55, 1 / 3)))
    return Accuracy(
        min(max(min(cutoff, _LARGEST_CUTOFF), limits.min_cutoff), limits.max_cutoff),
        min(max(level, 1), _HIGHEST_LEVEL),
        min(max(threshold, FINEST_THRESHOLD), _COARSEST_THRESHOLD),
    )
