"""The default prior for noisy data: none while the data fix every coefficient, else from the data.

The width maximises the evidence, by MacKay's rule σ² = Σθ² / (coefficients that the data fix).
"""

import math

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.model.basis import Basis

WILD_SCATTER = 3.0  # shot noise that moves a θ this far leaves it undetermined
_NARROWEST, _WIDEST = 0.05, 5.0
_FIRST_WIDTH, _WIDEST_FIRST = 0.5, 2.0
_CLOSE_ENOUGH = 0.1  # in log σ
_NEAR_OPTIMUM = 0.3  # the Newton step below which θ says something about σ
_LAST_ADJUSTMENT = 60  # the iteration after which σ stays, so that the fit must end


def first_width(basis: Basis, theta: Floats) -> float:
    return min(max(math.sqrt(np.mean(theta[basis.is_term] ** 2)), _FIRST_WIDTH), _WIDEST_FIRST)


def better_width(
    width: float, squares: float, determined: float, step: float, iteration: int
) -> float:
    """For `squares` = Σ (θ / width)², and a Newton `step` that is left. The same if it will do."""
    if step > _NEAR_OPTIMUM or iteration > _LAST_ADJUSTMENT:
        return width
    better = min(max(width * math.sqrt(squares / max(determined, 1e-9)), _NARROWEST), _WIDEST)
    return width if abs(math.log(better / width)) < _CLOSE_ENOUGH else better
