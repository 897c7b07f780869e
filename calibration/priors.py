"""pmhmc's default priors, written from their specification."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from calibration.design import Array
from calibration.links import softplus

# Of the coefficients and of the sds, in units; and of the coefficients of an own parameter.
PRIOR_SD, OWN_PRIOR_SD = 5.0, 2.5
# Beyond these bounds the priors leave next to no mass, and rounding errors grow.
LOG_SD_BOUNDS, ATANH_BOUNDS, OWN_BOUNDS = (-20.0, np.log(8 * PRIOR_SD)), (-9.0, 9.0), (-20.0, 20.0)


@dataclass(frozen=True)
class OwnPrior:
    """That of a family's own parameter, whose coordinate is its log or logit.

    If it is `in_units`, all here describes its ratio to the response's unit.
    """

    name: str
    log_density: Callable[[Array], Array]  # of the coordinate
    centre: float  # the value on which the prior of a formula is centred
    starts: tuple[float, float, float]  # for a search, from noisy rows to quiet ones
    in_units: bool = False
    value: Callable[[Array], Array] = np.exp
    coordinate: Callable[[float], float] = np.log


def _normal(mean: float, sd: float) -> Callable[[Array], Array]:
    return lambda x: -0.5 * ((x - mean) / sd) ** 2


SIGMA = OwnPrior("sigma", lambda x: x - 0.5 * (np.exp(x) / 2.5) ** 2, 0.5, (1, 0.5, 0.1), True)
DF = OwnPrior("df", lambda x: 2 * x - 0.1 * np.exp(x), 8, (10, 10, 10))
DISPERSION = OwnPrior("dispersion", _normal(1, 2.5), 2, (1, 5, 30))
PRECISION = OwnPrior("precision", _normal(2, 2.5), 7, (2, 10, 50))
GAMMA_SHAPE = OwnPrior("shape", _normal(1, 2.5), 2, (0.7, 3, 20))
WEIBULL_SHAPE = OwnPrior("shape", _normal(0, 1.5), 1, (0.5, 1, 2))
ZERO = OwnPrior(
    "zero", lambda x: x - 2 * softplus(x), 0.25, (0.4, 0.2, 0.1), value=expit, coordinate=logit
)
