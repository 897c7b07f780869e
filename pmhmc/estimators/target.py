"""The seam between models and samplers.

A model supplies a `Likelihood`: a routine from parameter values and standard normal variables u to
the log of an unbiased estimate. Priors and a map from unconstrained theta turn it into a `Target`,
which is all that a sampler sees.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pmhmc.numerics.lanes import lane_zeros
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Floats, Floats2, Integers, Lanes1, Struct
from pmhmc.numerics.vector import WIDTH
from pmhmc.parameters.scalars import Density, Parameter, joint_normals

# What an evaluation is asked for.
VALUE, GRADIENT = 0, 1
# In place of a `Density`, for a parameter whose own prior is only a marginal of a joint one.
_JOINT = -1


@dataclass
class Likelihood:
    """A routine and the arrays that it reads (`values`, `u`) and writes (the rest)."""

    estimate: Bound
    values: np.ndarray
    value_gradient: np.ndarray
    particles: int
    u: np.ndarray = field(default_factory=lambda: lane_zeros(0))
    grad_u: np.ndarray = field(default_factory=lambda: lane_zeros(0))
    # The estimate's factors, where u splits into independent parts on its first and last axes.
    group_log_estimates: np.ndarray | None = None
    # Holds the number of the region whose sites are in use.
    region: np.ndarray = field(default_factory=lambda: np.zeros(1, np.int64))
    # An exception cannot cross compiled code, so an estimator written in Python leaves it here.
    errors: list[BaseException] = field(default_factory=list)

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


class _Posterior(Struct):
    estimate: Bound
    theta: Floats
    grad_theta: Floats
    values: Floats
    value_gradient: Floats
    value_slopes: Floats
    densities: Integers
    constants: Floats2
    # The joint normal priors' roots, as a sparse matrix by rows, with a column for each parameter.
    root_starts: Integers
    root_columns: Integers
    root_entries: Floats
    particles: int
    tally: Integers


@inline
def _constrain(free: float, lower: float, upper: float) -> tuple[float, float, float, float]:
    """Return the value, its slope, the log of that slope and the slope of that log."""
    if lower == -math.inf:
        return free, 1.0, 0.0, 0.0
    if upper == math.inf:
        excess = math.exp(free)
        return lower + excess, excess, free, 1.0
    odds = math.exp(-abs(free))
    share = (1.0 if free > 0 else odds) / (1.0 + odds)
    slope = (upper - lower) * odds / (1.0 + odds) ** 2
    log_slope = -abs(free) - 2.0 * math.log1p(odds)
    return lower + (upper - lower) * share, slope, log_slope, 1.0 - 2.0 * share


@inline
def _joint_log_prior(posterior: _Posterior, mode: int) -> float:
    """Return the joint normal priors' log density, and add to the gradient."""
    starts, columns, entries = posterior.root_starts, posterior.root_columns, posterior.root_entries
    total = 0.0
    for row in range(starts.size - 1):
        z = 0.0
        for k in range(starts[row], starts[row + 1]):
            z += entries[k] * (posterior.values[columns[k]] - posterior.constants[columns[k], 2])
        total -= 0.5 * z * z
        if mode == GRADIENT:
            for k in range(starts[row], starts[row + 1]):
                j = columns[k]
                posterior.grad_theta[j] -= z * entries[k] * posterior.value_slopes[j]
    return total


@Routine
def _log_posterior(posterior: _Posterior, mode: int) -> float:
    theta, gradient, constants = posterior.theta, posterior.grad_theta, posterior.constants
    total = 0.0
    for j in range(theta.size):
        a, b, c = constants[j, 2], constants[j, 3], constants[j, 4]
        free, stretch, log_stretch_slope = theta[j], 1.0, 0.0
        line, gain, past_knee = constants[j, 6], constants[j, 7], theta[j] - constants[j, 8]
        if gain:
            bent, bending, log_bending, _ = _constrain(past_knee, 0.0, 1.0)
            softplus = 0.5 * (past_knee - log_bending)
            free, stretch = constants[j, 5] + line * theta[j] + gain * softplus, line + gain * bent
            total += math.log(abs(stretch))
            log_stretch_slope = gain * bending / stretch
        value, slope, log_slope, tilt = _constrain(free, constants[j, 0], constants[j, 1])

        # The prior's log density for `free`, up to a constant, and its derivative.
        density = posterior.densities[j]
        if density == _JOINT:
            term, derivative = 0.0, 0.0
        elif density == Density.NORMAL:
            z = (value - a) / b
            term, derivative = log_slope - 0.5 * z * z, tilt - z / b * slope
        elif density == Density.STUDENT:
            z = (value - a) / b
            term = log_slope - 0.5 * (c + 1.0) * math.log1p(z * z / c)
            derivative = tilt - (c + 1.0) * z / (c + z * z) / b * slope
        elif density == Density.FREE_NORMAL:
            z = (free - a) / b
            term, derivative = -0.5 * z * z, -z / b
        elif density == Density.GAMMA:
            term, derivative = a * free - b * value, a - b * value
        elif density == Density.INVERSE_GAMMA:
            term, derivative = -a * free - b / value, b / value - a
        else:
            term = 0.5 * ((a + b) * log_slope + (a - b) * free)
            derivative = 0.5 * ((a + b) * tilt + (a - b))

        total += term
        if mode == GRADIENT:
            gradient[j] = derivative * stretch + log_stretch_slope
        posterior.values[j], posterior.value_slopes[j] = value, slope * stretch

    total += _joint_log_prior(posterior, mode)
    posterior.tally[0] += posterior.particles
    total += call(posterior.estimate, mode)
    if mode == GRADIENT:
        for j in range(theta.size):
            gradient[j] += posterior.value_gradient[j] * posterior.value_slopes[j]
    return total


def new_tally() -> np.ndarray:
    """Return a counter of particle evaluations, to be shared by everything that one chain runs."""
    return np.zeros(1, np.int64)


def _stacked_roots(parameters: Sequence[Parameter]) -> np.ndarray:
    blocks = [np.zeros((0, len(parameters)))]
    for joint, members in joint_normals(parameters).items():
        blocks.append(np.zeros((len(members), len(parameters))))
        blocks[-1][:, members] = joint.root
    return np.vstack(blocks)


def build_target(
    parameters: Sequence[Parameter], likelihood: Likelihood, tally: np.ndarray
) -> Target:
    theta, grad_theta, value_slopes = np.zeros((3, len(parameters)))
    constants = [
        (p.prior.lower, p.prior.upper, *p.prior.constants, *(p.stretch or (0, 0, 0, 0)))
        for p in parameters
    ]
    roots = _stacked_roots(parameters)
    rows, columns = np.nonzero(roots)
    posterior = _Posterior(
        estimate=likelihood.estimate,
        theta=theta,
        grad_theta=grad_theta,
        values=likelihood.values,
        value_gradient=likelihood.value_gradient,
        value_slopes=value_slopes,
        densities=np.array([_JOINT if p.joint else p.prior.density for p in parameters], np.int64),
        constants=np.array(constants, float),
        root_starts=np.searchsorted(rows, np.arange(len(roots) + 1)),
        root_columns=columns.copy(),
        root_entries=roots[rows, columns],
        particles=likelihood.particles,
        tally=tally,
    )
    return Target(
        evaluate=_log_posterior.bind(posterior),
        theta=theta,
        u=likelihood.u.reshape(-1, WIDTH),
        grad_theta=grad_theta,
        grad_u=likelihood.grad_u.reshape(-1, WIDTH),
    )
