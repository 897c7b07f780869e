"""The seam between models and samplers.

A model supplies a `Likelihood`: a routine from parameter values and standard normal variables u to
the log of an unbiased estimate. Priors and a map from unconstrained theta turn it into a `Target`,
which is all that a sampler sees.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pmhmc.numerics.lanes import lane_zeros
from pmhmc.numerics.routines import Bound, Routine, call
from pmhmc.numerics.structs import Floats, Integers, Lanes1, Struct
from pmhmc.numerics.vector import WIDTH
from pmhmc.parameters.compiled import CompiledPrior, compile_prior, log_prior
from pmhmc.parameters.scalars import Parameter

# What an evaluation is asked for.
VALUE, GRADIENT = 0, 1
# A likelihood in shards can leave the groups out of up to so many values, and then add them all.
DEFER, COMPLETE, MOST_DEFERRED = -1, -2, 32
# A tally counts the particles of all groups, and evaluations: N for a value, 2N with its gradient.
PARTICLES, EVALUATIONS = 0, 1


@dataclass
class Likelihood:
    """A routine and the arrays that it reads (`values`, `u`) and writes (the rest)."""

    estimate: Bound
    values: np.ndarray
    value_gradient: np.ndarray
    particles: int  # over all groups
    u: np.ndarray = field(default_factory=lambda: lane_zeros(0))
    grad_u: np.ndarray = field(default_factory=lambda: lane_zeros(0))
    # Where the last part of u splits into independent groups, on its first and last axes: that
    # part, and the groups' factors of the estimate.
    group_u: np.ndarray = field(default_factory=lambda: lane_zeros(0))
    group_log_estimates: np.ndarray | None = None
    # Holds the number of the region whose sites are in use.
    region: np.ndarray = field(default_factory=lambda: np.zeros(1, np.int64))
    # While this holds 1, a gradient is needed only in u.
    is_theta_held: np.ndarray = field(default_factory=lambda: np.zeros(1, np.int64))
    # N, and what the last estimate spent on its proposal besides, in evaluations.
    n_particles: int = 1
    extra_evaluations: np.ndarray = field(default_factory=lambda: np.zeros(1, np.int64))
    # If it has any. After COMPLETE, their `totals` hold what the deferred values left out.
    shards: Bound | None = None
    # An exception cannot cross compiled code, so an estimator written in Python leaves it here.
    errors: list[BaseException] = field(default_factory=list)

    @property
    def other_u(self) -> np.ndarray:
        """The lanes of u that are no group's."""
        return self.u.reshape(-1, WIDTH)[: (self.u.size - self.group_u.size) // WIDTH]

    def raise_errors(self) -> None:
        if self.errors:
            raise self.errors[0]


class Target(Struct):
    """Set `theta` and `u`; `evaluate` returns log prior + log estimate and fills the gradients."""

    evaluate: Bound
    theta: Floats
    u: Lanes1
    grad_theta: Floats
    grad_u: Lanes1
    tally: Integers


class _Posterior(Struct):
    prior: CompiledPrior
    estimate: Bound
    value_gradient: Floats
    particles: int
    n_particles: int
    extra_evaluations: Integers
    tally: Integers


@Routine
def _log_posterior(posterior: _Posterior, mode: int) -> float:
    prior = posterior.prior
    total = log_prior(prior, mode == GRADIENT)
    total += call(posterior.estimate, mode)
    posterior.tally[PARTICLES] += posterior.particles
    posterior.tally[EVALUATIONS] += posterior.n_particles * (2 if mode == GRADIENT else 1)
    posterior.tally[EVALUATIONS] += posterior.extra_evaluations[0]
    if mode == GRADIENT:
        for j in range(prior.theta.size):
            prior.grad_theta[j] += posterior.value_gradient[j] * prior.value_slopes[j]
    return total


def new_tally() -> np.ndarray:
    """Return the counters that everything in one chain shares."""
    return np.zeros(2, np.int64)


def count_value(tally: np.ndarray, likelihood: Likelihood) -> None:
    """Count a value that was taken without a target."""
    tally += likelihood.particles, likelihood.n_particles + likelihood.extra_evaluations[0]


def build_target(
    parameters: Sequence[Parameter], likelihood: Likelihood, tally: np.ndarray
) -> Target:
    prior = compile_prior(parameters, likelihood.values)
    posterior = _Posterior(
        prior=prior,
        estimate=likelihood.estimate,
        value_gradient=likelihood.value_gradient,
        particles=likelihood.particles,
        n_particles=likelihood.n_particles,
        extra_evaluations=likelihood.extra_evaluations,
        tally=tally,
    )
    return Target(
        evaluate=_log_posterior.bind(posterior),
        theta=prior.theta,
        u=likelihood.u.reshape(-1, WIDTH),
        grad_theta=prior.grad_theta,
        grad_u=likelihood.grad_u.reshape(-1, WIDTH),
        tally=tally,
    )
