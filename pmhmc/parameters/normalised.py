"""The prior with the constants that sampling leaves out, for the evidence."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special, stats

from pmhmc.numerics.routines import Routine
from pmhmc.parameters.compiled import CompiledPrior, compile_prior, log_prior
from pmhmc.parameters.scalars import Density, Parameter, Prior, increasing_priors, joint_normals

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_LEVELS = special.expit(np.linspace(-30, 30, 6001))


def _uncut(prior: Prior) -> Any:
    """Return a normal, Student or uniform law, in SciPy."""
    if prior.density == Density.BETA:
        return stats.uniform(prior.lower, prior.upper - prior.lower)
    if prior.density == Density.NORMAL:
        return stats.norm(prior.location, prior.scale)
    return stats.t(prior.freedom, prior.location, prior.scale)


def _log_height(prior: Prior) -> float:
    """Return the log density at the peak of a normal, Student or uniform law, as it is cut off."""
    if prior.density == Density.BETA:
        return -math.log(prior.upper - prior.lower)
    law = _uncut(prior)
    if prior.lower > prior.location:  # only the nearer tail keeps its digits
        wider, narrower = law.logsf([prior.lower, prior.upper])
    else:
        wider, narrower = law.logcdf([prior.upper, prior.lower])
    return float(law.logpdf(prior.location) - wider - math.log(-math.expm1(narrower - wider)))


def _log_constant(prior: Prior) -> float:
    """Return what `log_prior` leaves out for one parameter."""
    match prior.density:
        case Density.FREE_NORMAL:
            return -math.log(prior.scale) - _LOG_ROOT_TWO_PI
        case Density.GAMMA | Density.INVERSE_GAMMA:
            return prior.shape * math.log(prior.rate) - math.lgamma(prior.shape)
        case Density.BETA:
            return -float(special.betaln(prior.shape, prior.second_shape))
    is_bounded = prior.upper < math.inf
    return _log_height(prior) + (math.log(prior.upper - prior.lower) if is_bounded else 0.0)


def _log_chance_of_order(laws: Sequence[Prior]) -> float:
    """Return that of independent draws from these laws coming in increasing order."""
    if len(set(laws)) == 1:
        return -math.lgamma(len(laws) + 1)
    grid = np.unique([_uncut(law).ppf(_LEVELS) for law in laws])
    in_order_below = np.ones(len(grid))
    for law in laws:
        masses = np.diff(_uncut(law).cdf(np.clip(grid, law.lower, law.upper)))
        steps = masses / masses.sum() * (in_order_below[1:] + in_order_below[:-1]) / 2
        in_order_below = np.append(0.0, steps.cumsum())
    return math.log(in_order_below[-1])


@Routine
def _log_prior(prior: CompiledPrior, _: int) -> float:
    return log_prior(prior, False)


class NormalisedPrior:
    """The density of theta. It serves one thread."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self.values = np.zeros(len(parameters))  # at the theta last given
        self._compiled = compile_prior(parameters, self.values)
        self._evaluate = _log_prior.bind(self._compiled)
        constants = [_log_constant(p.prior) for p in parameters if p.joint is None]
        for joint, members in joint_normals(parameters).items():
            constants += [np.linalg.slogdet(joint.root)[1], -len(members) * _LOG_ROOT_TWO_PI]
        for sequence in increasing_priors(parameters):
            constants += [*map(_log_height, sequence.laws), -_log_chance_of_order(sequence.laws)]
        self._constant = float(np.sum(constants))

    def log_density(self, theta: np.ndarray) -> float:
        self._compiled.theta[:] = theta
        return self._evaluate() + self._constant
