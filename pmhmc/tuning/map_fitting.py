"""Fitting a map, and a mixture in its z, to weighted draws.

Every part is shrunk towards a normal law with a given mean and covariance, by as much as its
estimate could be noise. With few draws, or many coordinates, little changes.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from pmhmc.estimators.matrices import normalised
from pmhmc.samplers.triangular_map import KNOTS, TriangularMap, features_of
from pmhmc.tuning.students import Sample

_SCORING_STEPS = 3
FLATTEST_SPLINE = 0.15


def _kept_share(sum_of_squares: np.ndarray | float, expected_by_chance: float) -> np.ndarray:
    """James and Stein's factor for estimates whose squared standard scores have this sum."""
    return np.maximum(1 - expected_by_chance / np.maximum(sum_of_squares, 1e-300), 0.0)


def _moments(x: np.ndarray, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the Cholesky factor of points that were expected to be standard."""
    count, size = sample.size, x.shape[1]
    mean = sample.weights @ x
    covariance = (x - mean).T * sample.weights @ (x - mean) + 1e-8 * np.eye(size)
    sds = np.sqrt(np.diag(covariance))
    correlations = covariance / np.outer(sds, sds) - np.eye(size)
    correlations *= min(_kept_share(count * np.sum(correlations**2), size * (size - 1)), 0.999)
    # A few large departures stand out one by one, and many small ones together.
    for estimates, variance in ((mean, 1 / count), (log_sds := np.log(sds), 0.5 / count)):
        squares = estimates**2 / variance
        estimates *= np.maximum(
            _kept_share(squares, 2 + np.log(size)), _kept_share(squares.sum(), size)
        )
    return mean, np.exp(log_sds)[:, None] * np.linalg.cholesky(np.eye(size) + correlations)


def _conditional_laws(x: np.ndarray, features: np.ndarray, sample: Sample, chance: float) -> tuple:
    """Fit each column's mean and log scale. Returns their coefficients, and what they leave."""
    weights, design = sample.weights, np.hstack([np.ones((len(x), 1)), features])
    ridge = np.diag(np.r_[1e-9, np.full(features.shape[1], 0.5 / sample.size)])
    solver = np.linalg.solve(design.T * weights @ design + ridge, design.T * weights)
    means = solver @ x
    log_scales = solver @ np.log(np.abs(x - design @ means) + 0.1)
    log_scales[0] += 0.35  # what that log falls short by, on average, for a normal law
    for _ in range(_SCORING_STEPS):
        squares = ((x - design @ means) * np.exp(-design @ log_scales)) ** 2
        log_scales += 0.5 * solver @ (np.minimum(squares, 25.0) - 1)

    def variances(coefficients: np.ndarray) -> np.ndarray:
        fitted = features @ coefficients[1:]
        return weights @ fitted**2 - (weights @ fitted) ** 2

    log_scales = log_scales[1:] * _kept_share(2 * sample.size * variances(log_scales), chance)
    scales = np.exp(features @ log_scales)
    for j in np.flatnonzero(log_scales.any(axis=0)):
        precise = design.T * (weights / scales[:, j] ** 2)
        means[:, j] = np.linalg.solve(precise @ design + ridge, precise @ x[:, j])
    has_funnel = log_scales.any(axis=0)
    means *= np.where(has_funnel, 1.0, _kept_share(sample.size * variances(means), chance))
    return means.T, log_scales.T, (x - design @ means) / scales


def spline_basis(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each knot's share in the slope, and its integral from 0, on a new last axis."""
    places = np.clip(np.rint((z - _GRID[0]) / _GRID_STEP), 0, len(_GRID) - 1).astype(int)
    return _SHARES.take(places, axis=0), _INTEGRALS.take(places, axis=0)


_GRID, _GRID_STEP = np.linspace(-8, 8, 3201, retstep=True)
_SHARES = np.column_stack([np.interp(_GRID, KNOTS, marks) for marks in np.eye(len(KNOTS))])
_INTEGRALS = (np.cumsum(_SHARES, axis=0) - _SHARES / 2) * _GRID_STEP
_INTEGRALS -= _INTEGRALS[len(_GRID) // 2]
_SCORES = np.linspace(-2.8, 2.8, 29)
_SCORE_WEIGHTS = normalised(-(_SCORES**2) / 3)
_SCORE_DESIGN = np.hstack([np.ones((len(_SCORES), 1)), spline_basis(_SCORES)[1]])


def _splines(y: np.ndarray, sample: Sample, is_standard: np.ndarray) -> tuple:
    """Fit each column's quantiles. Returns the splines' medians and slopes."""
    order = np.argsort(y, axis=0)
    weights = sample.weights[order]
    scores = ndtri(np.clip(np.cumsum(weights, axis=0) - weights / 2, 1e-12, 1 - 1e-12))
    ordered = np.take_along_axis(y, order, axis=0)
    quantiles = np.array(
        [np.interp(_SCORES, *pair) for pair in zip(scores.T, ordered.T, strict=True)]
    )
    weighted = _SCORE_DESIGN.T * _SCORE_WEIGHTS
    # The outer knots rest on few draws, so the slope is drawn towards a straight line.
    bends = np.diff(np.eye(len(KNOTS) + 1)[1:], 2, axis=0)
    penalty = 2 / sample.size * bends.T @ bends
    fitted = np.linalg.solve(weighted @ _SCORE_DESIGN + penalty, weighted @ quantiles.T).T

    mean = sample.weights @ y
    sd = np.where(is_standard, 1.0, np.sqrt(sample.weights @ (y - mean) ** 2))
    straight = np.column_stack([np.where(is_standard, 0.0, mean), *[sd] * len(KNOTS)])
    gaps = (fitted - straight) @ _SCORE_DESIGN.T / sd[:, None]
    squares = sample.size * gaps**2 @ normalised(-(_SCORES**2) / 2)
    fitted = straight + (fitted - straight) * _kept_share(squares, 4 + np.log(len(sd)))[:, None]
    return fitted[:, 0], np.maximum(fitted[:, 1:], FLATTEST_SPLINE * sd[:, None])


def fit_map(guess: TriangularMap, sample: Sample) -> TriangularMap:
    """Keep the order of the axes of `guess`, and shrink towards its centre and matrix."""
    size, n_scales, x = len(guess.centre), guess.n_scales, guess.straightened(sample.points)
    mean, root = _moments(x, sample)
    fitted = TriangularMap.linear(guess.centre + guess.matrix @ mean, guess.matrix @ root, n_scales)
    x = fitted.straightened(sample.points)
    features, y = features_of(x[:, :n_scales]), x.copy()
    for j in range(1, min(n_scales + 1, size)):
        columns = slice(j, j + 1 if j < n_scales else size)
        chance = 2 * j + 2 + np.log(size)
        means, log_scales, y[:, columns] = _conditional_laws(
            x[:, columns], features[:, : 2 * j], sample, chance
        )
        fitted.means[columns, : 2 * j + 1], fitted.log_scales[columns, : 2 * j] = means, log_scales
    is_standard = np.abs(np.hstack([fitted.means, fitted.log_scales])).sum(axis=1) == 0
    medians, slopes = _splines(y, sample, is_standard)
    return replace(fitted, medians=medians, slopes=slopes)
