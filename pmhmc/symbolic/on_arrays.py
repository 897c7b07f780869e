"""Our own functions, as they apply to columns of data."""

from functools import reduce

import numpy as np
from scipy import special


def _absorbing(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where((a == 0) | (b == 0), 0.0, a * b)


ON_ARRAYS = {
    "softplus": lambda s: np.logaddexp(0, s),
    "expit": special.expit,
    "loggamma": special.gammaln,
    "normal_cdf": special.ndtr,
    "log_normal_cdf": special.log_ndtr,
    "Absorbing": lambda *factors: reduce(_absorbing, factors),
    "Largest": lambda *terms: np.maximum.reduce(np.broadcast_arrays(*terms)),
}
