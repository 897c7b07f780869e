"""Choosing N. Costs are counted, not timed, so that a seed gives the same choice anywhere."""

import math
from dataclasses import replace

import numpy as np

from pmhmc.models.base import FormulaModel
from pmhmc.samplers.assembly import Assembly
from pmhmc.samplers.chain import OnBlock
from pmhmc.samplers.methods import METHODS, pm_hmc
from pmhmc.samplers.options import HamiltonianOptions

_MOST_PARTICLES = 1024
_PILOT_ITERATIONS, _PILOT_STEPS = 90, 3
# Where a group's posterior has several modes, a small N looks efficient while each particle stays
# in its mode. Nine groups in ten must then have some thirty effective particles.
_RAGGED_GROUP_VARIANCE = 1 / 30


def _fewest_for(parts: Assembly, variance: float, per_group: bool) -> int:
    """Return the least power of two that brings the log estimate's variance down to a level."""
    count = 1
    while count < _MOST_PARTICLES:
        trial = replace(parts, n_particles=count)
        variances = trial.noise(trial.estimator())
        if (np.quantile(variances, 0.9) if per_group else variances.sum()) <= variance:
            break
        count *= 2
    return count


def _relative_cost(parts: Assembly) -> float:
    """Count an evaluation's work in particles. What the particles share is worth a few of them."""
    assert isinstance(parts.model, FormulaModel)
    formulas = parts.model.formulas
    return parts.n_particles + 3 / (len(formulas.components) * math.sqrt(formulas.dimension))


def _pilot_efficiency(parts: Assembly, covariance: np.ndarray, on_block: OnBlock | None) -> float:
    """Return the squared step size that can be kept up, for a unit of work.

    The step counts twice: the coupling of theta to u that shortens it also slows the slowest
    oscillation, by the same factor, and so lengthens the trajectory that is needed.
    """
    options = HamiltonianOptions(n_steps=_PILOT_STEPS, target_acceptance=0.8)
    chain = pm_hmc(parts, options)
    chain.set_shape(parts.theta, covariance)
    chain.state.adapting = True
    statistics = chain.run(_PILOT_ITERATIONS, on_block).statistics
    settled = slice(_PILOT_ITERATIONS // 3, None)
    step = (
        np.median(statistics["step_size"][settled]) * statistics["acceptance_rate"][settled].mean()
    )
    return float(step**2 / _relative_cost(parts))


def choose_particle_count(
    parts: Assembly, method: str, covariance: np.ndarray, is_ragged: bool, on_block: OnBlock | None
) -> tuple[int, str]:
    """Return N, and the reason for it."""
    noise = METHODS[method].noise
    if not isinstance(parts.model, FormulaModel):
        noise = noise or 2.0
    fewest = _fewest_for(parts, _RAGGED_GROUP_VARIANCE, per_group=True) if is_ragged else 1
    if noise is not None and (count := _fewest_for(parts, noise, per_group=False)) >= fewest:
        return count, f"the fewest that bring the variance of the log estimate to {noise:g}"
    if is_ragged:
        return max(fewest, 16), "some groups' latent variables have several modes to average over"

    best, most_efficient, count = 1, 0.0, 1
    while count <= min(_MOST_PARTICLES, 4 * best):
        efficiency = _pilot_efficiency(replace(parts, n_particles=count), covariance, on_block)
        # In a near tie more particles win, for they hold up better in the posterior's tails.
        if efficiency > 0.92 * most_efficient:
            best = count
        elif efficiency < 0.85 * most_efficient:
            break
        most_efficient, count = max(most_efficient, efficiency), 2 * count
    return best, "the most efficient in pilot runs"
