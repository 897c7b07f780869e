"""The reference for several factors: importance sampling of the scales, with estimated likelihoods.

The estimates are unbiased, so their noise lowers the effective size and shifts nothing.
"""

from dataclasses import replace

import numpy as np

from calibration.crossed.posterior import CrossedPosterior
from calibration.crossed.proposal import first_proposal
from calibration.design import Array
from calibration.frames import Frame
from calibration.importance import importance_sample
from calibration.summary import Reference

ROUND = 700
# Draws of the effects for each value of the scales, by round. Only hard problems need the last.
EFFECT_DRAWS = (8, 8, 16, 16, 32, 32, 64, 64, 128, 128, 128, 128)
VALUES_AT_ONCE = 12


@np.errstate(all="ignore")
def compute_crossed_reference(posterior: CrossedPosterior, seed: int = 0) -> Reference:
    """Return the posterior's summary, and whatever casts doubt on it."""
    rng, (mixture, log_masses) = np.random.default_rng(seed), first_proposal(posterior)

    def target(scales: Array, _: Frame, k: int) -> tuple[Array, dict[str, Array]]:
        inside = np.flatnonzero((scales == np.clip(scales, *posterior.bounds.T)).all(axis=1))
        heights = np.full(len(scales), -np.inf)
        beta = np.zeros((len(scales), len(posterior.design.fixed)))
        for start in range(0, len(inside), VALUES_AT_ONCE):
            part = inside[start : start + VALUES_AT_ONCE]
            heights[part], beta[part] = posterior.estimate(scales[part], rng, EFFECT_DRAWS[k])
        heights[inside] += posterior.log_prior(scales[inside])
        return heights, posterior.quantities(scales, beta)

    sample = importance_sample(target, mixture, rng, ROUND, len(EFFECT_DRAWS))
    return replace(sample.reference, mode_log_masses=log_masses)
