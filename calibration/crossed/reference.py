"""Posterior moments by adaptive importance sampling of the scales, with estimated likelihoods.

The estimates are unbiased, so their noise lowers the effective size and shifts nothing.
"""

import numpy as np
from scipy.special import logsumexp, softmax

from calibration.crossed.posterior import CrossedPosterior
from calibration.crossed.proposal import FRAME, first_proposal
from calibration.design import Array
from calibration.reference import (
    TOLERABLE_ERROR,
    TOLERABLE_ESS,
    TOLERABLE_FAILURES,
    WANTED_ESS,
    Reference,
    _moments,
)

WANTED_ERROR = 0.03
ROUND = 700
# Draws of the effects for each value of the scales, by round. Only hard problems need the last.
EFFECT_DRAWS = (16, 16, 32, 32, 64, 64, 128, 128, 128, 128)


def _weigh(
    posterior: CrossedPosterior, scales: Array, rng: np.random.Generator, draws: int
) -> tuple[float, Array]:
    """Return the log of the estimated density, which is NaN on a failure, and coefficients."""
    nothing = np.zeros(len(posterior.design.fixed))
    if (scales != np.clip(scales, *posterior.bounds.T)).any():
        return -np.inf, nothing
    try:
        log_likelihood, beta = posterior.estimate(scales, rng, draws)
    except np.linalg.LinAlgError:
        return np.nan, nothing
    return posterior.log_prior(scales) + log_likelihood, np.nan_to_num(beta)


@np.errstate(all="ignore")
def compute_crossed_reference(posterior: CrossedPosterior, seed: int = 0) -> Reference:
    """Return the posterior's means and sds, and whatever casts doubt on them."""
    rng, (mixture, log_masses) = np.random.default_rng(seed), first_proposal(posterior)
    scales, mixtures, weighed = np.empty((0, len(posterior.bounds))), [], []
    for draws in EFFECT_DRAWS:
        drawn = mixture.draw(rng, ROUND)[FRAME]
        weighed += [_weigh(posterior, each, rng, draws) for each in drawn]
        mixtures.append(mixture)
        scales = np.vstack([scales, drawn])
        log_target, beta = map(np.array, zip(*weighed, strict=True))
        coordinates = {FRAME: FRAME.enter(scales)}
        log_proposal = logsumexp([each.log_density(coordinates) for each in mixtures], axis=0)
        weights = softmax(np.where(np.isnan(log_target), -np.inf, log_target - log_proposal))
        counted = weights > 0
        values = posterior.quantities(scales[counted], beta[counted])
        mean, sd, error = _moments(np.array(list(values.values())), weights[counted])
        ess = 1 / (weights @ weights)
        if ess >= WANTED_ESS and error.max() <= WANTED_ERROR:
            break
        mixture = mixture.refit(coordinates, weights).refit(coordinates, weights)

    failures = np.isnan(log_target).mean()
    demands = {
        f"Monte Carlo error {error.max():.2f} sd": error.max() <= TOLERABLE_ERROR,
        f"ESS {ess:.0f}": ess >= TOLERABLE_ESS,
        f"no likelihood at {failures:.0%} of the draws": failures <= TOLERABLE_FAILURES,
    }
    means, sds, errors = (dict(zip(values, r.tolist(), strict=True)) for r in (mean, sd, error))
    doubts = [doubt for doubt, is_met in demands.items() if not is_met]
    nodes = 1 if posterior.is_closed_form else draws
    return Reference(means, sds, errors, float(ess), nodes, 0.0, log_masses, doubts)
