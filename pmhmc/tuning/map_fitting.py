"""Fitting a triangular map to the posterior's density at some draws.

The draws are weighed twice: for the posterior, and for the map's own distribution. Fisher scoring
on the Kullback-Leibler divergence brings the second weights to the first. Their chance errors are
alike and cancel, so that a few hundred draws do what would take many thousands of their moments.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pmhmc.estimators.matrices import normalised
from pmhmc.samplers.triangular_map import KNOTS, TriangularMap, features_of
from pmhmc.tuning.students import Sample

# A divergence, in nats, that is not worth another of so many steps.
_CLOSE_ENOUGH, _STEPS = 0.01, 6
# Levenberg and Marquardt's damping: the least, and more for each coefficient an effective draw.
_LEAST_DAMPING, _DAMPING_FOR_FEW_DRAWS = 0.01, 0.25
# No slope of a spline falls below this share of its median one.
_FLATTEST = 0.15
_ORIGINS = np.r_[KNOTS[0], KNOTS]
_GRID, _SPACING = np.linspace(-8, 8, 1601, retstep=True)  # a table is faster than the formula


@cache
def _spline_table() -> np.ndarray:
    shares = np.array([np.interp(_GRID, KNOTS, marks) for marks in np.eye(len(KNOTS))])
    integrals = (np.cumsum(shares, axis=1) - shares / 2) * _SPACING
    return np.array([shares, integrals - integrals[:, len(_GRID) // 2, None]], np.float32)


def _spline_basis(z: np.ndarray) -> np.ndarray:
    """Return each knot's share in the slope, and its integral from 0, on two new first axes."""
    places = np.clip(np.rint((z - _GRID[0]) / _SPACING), 0, len(_GRID) - 1).astype(int)
    return _spline_table().take(places, axis=2)


@dataclass(frozen=True)
class Inverted:
    """What a map's inverse makes of some theta, as (draw, coordinate)."""

    x: np.ndarray
    features: np.ndarray
    scales: np.ndarray
    y: np.ndarray
    z: np.ndarray
    slopes: np.ndarray
    bends: np.ndarray
    log_densities: np.ndarray  # of theta, up to a constant


def invert(fitted: TriangularMap, theta: np.ndarray) -> Inverted:
    x = fitted.straightened(theta)
    features = features_of(x[:, : fitted.n_scales])
    log_scales = features @ fitted.log_scales.T
    scales = np.exp(log_scales)
    y = (x - fitted.means[:, 0] - features @ fitted.means[:, 1:].T) / scales
    pieces = fitted.pieces()
    piece = np.sum(y > pieces[0].T[1:, None], axis=0)
    value, slope, bends = pieces.reshape(3, -1).take(
        piece + len(_ORIGINS) * np.arange(y.shape[1]), 1
    )
    slopes = np.sqrt(slope**2 + 2 * bends * (y - value))
    z = _ORIGINS[piece] + 2 * (y - value) / (slope + slopes)
    log_densities = -np.sum(0.5 * z**2 + log_scales + np.log(slopes), axis=1)
    return Inverted(x, features, scales, y, z, slopes, bends, log_densities)


class Coefficients:
    """The coefficients of a map that may change, in one vector."""

    def __init__(self, fitted: TriangularMap) -> None:
        size = len(fitted.centre)
        self._lower = np.tril_indices(size)
        is_earlier = np.arange(2 * fitted.n_scales) < 2 * np.arange(size)[:, None]
        self._scaling = np.nonzero(is_earlier)
        # A straight dependence of the mean is the matrix's job.
        self._bending = np.nonzero(is_earlier & (np.arange(2 * fitted.n_scales) % 2 == 1))
        sizes = [size, len(self._lower[0]), len(self._bending[0]), len(self._scaling[0])]
        self._ends, self.count = np.cumsum(sizes), sum(sizes) + size * len(KNOTS)

    def scores(self, fitted: TriangularMap, at: Inverted) -> np.ndarray:
        """Return the log density's derivative in each, as (coefficient, draw).

        Single precision will do for a damped step, and halves the cost of their products.
        """
        by_y = -(at.z + at.bends / at.slopes) / at.slopes
        by_mean, by_log_scale = -by_y / at.scales, -(by_y * at.y + 1)
        by_feature = by_mean @ fitted.means[:, 1:] + by_log_scale @ fitted.log_scales
        by_x, count = -by_mean, fitted.n_scales
        hyperbola_slopes = at.features[:, ::2] / at.features[:, 1::2]
        by_x[:, :count] += by_feature[:, ::2] + by_feature[:, 1::2] * hyperbola_slopes
        by_y, by_x, by_mean, by_log_scale, x, features, z, slopes = (
            np.array(each.T, np.float32, order="C")
            for each in (by_y, by_x, by_mean, by_log_scale, at.x, at.features, at.z, at.slopes)
        )
        shares, integrals = _spline_basis(z)
        return np.vstack(
            [
                -by_x,
                -by_x[self._lower[0]] * x[self._lower[1]],
                by_mean[self._bending[0]] * features[self._bending[1]],
                by_log_scale[self._scaling[0]] * features[self._scaling[1]],
                *-(by_y * integrals + shares / slopes),
            ]
        )

    def moved(self, fitted: TriangularMap, step: np.ndarray) -> TriangularMap:
        shift, shear, bending, scaling, slopes = np.split(step, self._ends)
        mixing = np.eye(len(shift))
        means, log_scales = fitted.means.copy(), fitted.log_scales.copy()
        mixing[self._lower] += shear
        means[:, 1:][self._bending] += bending
        log_scales[self._scaling] += scaling
        slopes = fitted.slopes + slopes.reshape(len(KNOTS), -1).T
        floor = _FLATTEST * np.median(fitted.slopes, axis=1, keepdims=True)
        return replace(
            fitted,
            centre=fitted.centre + fitted.matrix @ shift,
            matrix=fitted.matrix @ mixing,
            means=means,
            log_scales=log_scales,
            slopes=np.maximum(slopes, floor),
        )


def fit_map(fitted: TriangularMap, sample: Sample, log_sources: np.ndarray) -> TriangularMap:
    """`log_sources` is the log density, at the sample's points, of the proposal that made them."""
    coefficients, wanted = Coefficients(fitted), sample.weights

    def weigh(candidate: TriangularMap) -> tuple[Inverted, np.ndarray, float]:
        at = invert(candidate, sample.points)
        weights = normalised(at.log_densities - log_sources)
        return at, weights, float(wanted @ np.log(wanted / (weights + 1e-300)))

    at, weights, divergence = weigh(fitted)
    damping = _LEAST_DAMPING + _DAMPING_FOR_FEW_DRAWS * coefficients.count / sample.size
    for _ in range(_STEPS):
        if not divergence > _CLOSE_ENOUGH:
            break
        both, lack = np.array([(wanted + weights) / 2, wanted - weights], np.float32)
        scores = coefficients.scores(fitted, at)
        scores -= (scores @ both)[:, None]
        gradient = scores @ lack
        scores *= np.sqrt(both)
        information = (scores @ scores.T).astype(float)
        # The floor holds back a coefficient on which the draws say nothing.
        information += damping * np.diag(np.diag(information) + 0.1)
        step = np.linalg.solve(information, gradient)
        for fraction in (1, 1 / 3):
            candidate = coefficients.moved(fitted, fraction * step)
            if (result := weigh(candidate))[2] < divergence:
                break
        else:
            break
        gain, fitted, (at, weights, divergence) = divergence - result[2], candidate, result
        if gain < 2 * _CLOSE_ENOUGH:
            break
    return fitted
