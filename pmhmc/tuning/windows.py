"""A chain's own warm-up: steps adapt at every iteration, shapes and lengths between windows."""

import numpy as np
from scipy.linalg import solve_triangular

from pmhmc.samplers.budget import Limit
from pmhmc.samplers.chain import Chain, OnBlock, Trace

# The first window finds the typical set, and the last settles the step size.
_WINDOW_ENDS = (0.08, 0.2, 0.4, 0.7, 1.0)
# A window with fewer draws teaches nothing, and one before this has no settled shape to review.
SHORTEST_WINDOW, _FIRST_REVIEWED_WINDOW = 20, 2
# Jumps overrate a chain that mirrors its position, so a draw counts as this much at most.
_MOST_WORTH_OF_A_DRAW = 0.7
# A coordinate whose variance is below this share of the expected one has not moved.
_STUCK_VARIANCE = 1e-20
# What the earlier estimate is worth, in effective draws: of the scales, and of the correlations.
_WORTH_OF_SCALES = 15
# That of the log of a normal sample's variance, times the number of draws.
_VARIANCE_OF_A_LOG = 2.0
_WORTH_OF_CORRELATIONS, _WORTH_PER_DIMENSION = 10, 6


def rough_effective_size(theta: np.ndarray) -> float:
    """A rough count of independent draws, from how far the chain jumps."""
    jumps = np.mean(np.diff(theta, axis=0) ** 2, axis=0) / (2 * theta.var(axis=0))
    return len(theta) * min(
        float(np.mean(jumps / (2 - np.minimum(jumps, 1)))), _MOST_WORTH_OF_A_DRAW
    )


def blended_covariance(covariance: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Move an estimate towards the draws' covariance, as far as their number justifies.

    Scales are blended on the log scale, so that an estimate wrong by orders of magnitude is
    corrected. Correlations take many more draws to learn, and move more slowly.
    """
    variances = theta.var(axis=0)
    if not (variances > _STUCK_VARIANCE * np.diag(covariance)).all():
        return covariance
    count, dimension = rough_effective_size(theta), len(covariance)
    changes = np.log(variances / np.diag(covariance))
    # Among many coordinates some change by chance, and all those errors add up (Breiman's garrote).
    by_chance = 2 * np.log(dimension) * _VARIANCE_OF_A_LOG / count
    changes *= np.maximum(1 - by_chance / (changes**2 + 1e-300), 0.0)
    rescaling = np.exp(0.5 * changes * count / (count + _WORTH_OF_SCALES))
    factor = np.linalg.cholesky(covariance) * rescaling[:, None]
    whitened = solve_triangular(factor, (theta - theta.mean(axis=0)).T, lower=True)
    trust = count / (count + _WORTH_OF_CORRELATIONS + _WORTH_PER_DIMENSION * dimension)
    sizes, axes = np.linalg.eigh(whitened @ whitened.T / len(theta))
    # Chance alone spreads the sds along the axes this far from 1 (Marchenko and Pastur).
    is_real = np.abs(np.sqrt(np.abs(sizes)) - 1) > np.sqrt(dimension / count)
    factor = factor @ axes * np.sqrt(1 + trust * is_real * (sizes - 1))
    return factor @ factor.T


def tune_in_windows(
    chain: Chain,
    iterations: int,
    centre: np.ndarray,
    covariance: np.ndarray,
    on_block: OnBlock | None,
    limit: Limit,
) -> Trace:
    """Tune the chain from a guess at theta's shape, freeze it, and return its last window."""
    move, earlier = chain.theta_move, np.zeros((0, len(centre)))
    lengths = np.diff(np.round(np.array(_WINDOW_ENDS) * iterations), prepend=0).astype(int)
    limits = [limit.part(end) for end in _WINDOW_ENDS]
    chain.set_shape(centre, covariance)
    chain.state.adapting = True
    for window, end in enumerate(_WINDOW_ENDS):
        trace = chain.run(lengths[window], on_block, limits[window])
        if window == 0 or len(trace.theta) < SHORTEST_WINDOW:
            continue
        if window >= _FIRST_REVIEWED_WINDOW:
            move.review(trace.theta, trace.statistics)
        if end < 1:
            recent, earlier = np.vstack([earlier, trace.theta]), trace.theta
            covariance = blended_covariance(covariance, recent)
            chain.set_shape(recent.mean(axis=0), covariance)
    chain.state.adapting = False
    return trace
