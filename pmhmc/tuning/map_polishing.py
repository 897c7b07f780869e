"""Improving a map by what the posterior's density is at the draws, and not only where they lie.

The draws are weighed twice: for the posterior, and for the map's own law. Fisher scoring brings
the second weights to the first. Their chance errors are alike and cancel, so that a few hundred
draws do what would take many thousands of their moments.
"""

from dataclasses import dataclass, replace

import numpy as np

from pmhmc.estimators.matrices import normalised
from pmhmc.samplers.mechanisms import uses
from pmhmc.samplers.triangular_map import KNOTS, TriangularMap, features_of
from pmhmc.tuning.map_fitting import FLATTEST_SPLINE, spline_basis
from pmhmc.tuning.students import Sample

_STEPS, _MOST_NUMBERS = 6, 700
_LEAST_DAMPING, _DAMPING_FOR_FEW_DRAWS = 0.01, 0.25
# A divergence, in nats, that is not worth another step.
_CLOSE_ENOUGH = 0.01
_ORIGINS = np.r_[KNOTS[0], KNOTS]


@dataclass(frozen=True)
class Flattened:
    """What a map's inverse makes of some theta, as (draw, coordinate)."""

    x: np.ndarray
    features: np.ndarray
    scales: np.ndarray
    y: np.ndarray
    z: np.ndarray
    slopes: np.ndarray
    bends: np.ndarray
    log_densities: np.ndarray  # of theta, up to a constant


def flatten(fitted: TriangularMap, theta: np.ndarray) -> Flattened:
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
    return Flattened(x, features, scales, y, z, slopes, bends, log_densities)


class _Numbers:
    """The numbers of a map that may change, in one vector."""

    def __init__(self, fitted: TriangularMap) -> None:
        size = len(fitted.centre)
        self._lower = np.tril_indices(size)
        is_earlier = np.arange(2 * fitted.n_scales) < 2 * np.arange(size)[:, None]
        self._scaling = np.nonzero(is_earlier)
        # A straight dependence of the mean is the matrix's job.
        self._bending = np.nonzero(is_earlier & (np.arange(2 * fitted.n_scales) % 2 == 1))
        sizes = [size, len(self._lower[0]), len(self._bending[0]), len(self._scaling[0])]
        self._ends, self.count = np.cumsum(sizes), sum(sizes) + size * len(KNOTS)

    def scores(self, fitted: TriangularMap, at: Flattened) -> np.ndarray:
        """Return the log density's derivative in each number, as (draw, number)."""
        by_y = -(at.z + at.bends / at.slopes) / at.slopes
        by_mean, by_log_scale = -by_y / at.scales, -(by_y * at.y + 1)
        by_feature = by_mean @ fitted.means[:, 1:] + by_log_scale @ fitted.log_scales
        by_x, count = -by_mean, fitted.n_scales
        hyperbola_slopes = at.features[:, ::2] / at.features[:, 1::2]
        by_x[:, :count] += by_feature[:, ::2] + by_feature[:, 1::2] * hyperbola_slopes
        shares, integrals = spline_basis(at.z)
        by_slope = -(by_y[..., None] * integrals + shares / at.slopes[..., None])
        return np.hstack(
            [
                -by_x,
                -by_x[:, self._lower[0]] * at.x[:, self._lower[1]],
                by_mean[:, self._bending[0]] * at.features[:, self._bending[1]],
                by_log_scale[:, self._scaling[0]] * at.features[:, self._scaling[1]],
                by_slope.reshape(len(by_x), -1),
            ]
        )

    def moved(self, fitted: TriangularMap, step: np.ndarray) -> TriangularMap:
        shift, shear, bending, scaling, slopes = np.split(step, self._ends)
        mixing, means, log_scales = (
            np.eye(len(shift)),
            fitted.means.copy(),
            fitted.log_scales.copy(),
        )
        mixing[self._lower] += shear
        means[:, 1:][self._bending] += bending
        log_scales[self._scaling] += scaling
        slopes = fitted.slopes + slopes.reshape(fitted.slopes.shape)
        floor = FLATTEST_SPLINE * np.median(fitted.slopes, axis=1, keepdims=True)
        return replace(
            fitted,
            centre=fitted.centre + fitted.matrix @ shift,
            matrix=fitted.matrix @ mixing,
            means=means,
            log_scales=log_scales,
            slopes=np.maximum(slopes, floor),
        )


def polish_map(fitted: TriangularMap, sample: Sample, log_sources: np.ndarray) -> TriangularMap:
    """`log_sources` is the log density, at the sample's points, of the law that they came from."""
    numbers, wanted = _Numbers(fitted), sample.weights
    if numbers.count > min(_MOST_NUMBERS, 2 * sample.size) and uses("moment fits"):
        return fitted

    def weigh(candidate: TriangularMap) -> tuple[Flattened, np.ndarray, float]:
        at = flatten(candidate, sample.points)
        weights = normalised(at.log_densities - log_sources)
        return at, weights, float(wanted @ np.log(wanted / (weights + 1e-300)))

    at, weights, divergence = weigh(fitted)
    damping = _LEAST_DAMPING + _DAMPING_FOR_FEW_DRAWS * numbers.count / sample.size
    for _ in range(_STEPS):
        if not divergence > _CLOSE_ENOUGH:
            break
        both, scores = (wanted + weights) / 2, numbers.scores(fitted, at)
        scores -= both @ scores
        gradient = (wanted - weights) @ scores
        scores *= np.sqrt(both)[:, None]
        information = scores.T @ scores
        information[np.diag_indices(numbers.count)] += damping * (np.diag(information) + 0.1)
        step = np.linalg.solve(information, gradient)
        for fraction in (1.0, 0.3):
            candidate = numbers.moved(fitted, fraction * step)
            if (result := weigh(candidate))[2] < divergence:
                break
        else:
            break
        gain, fitted, (at, weights, divergence) = divergence - result[2], candidate, result
        if gain < 2 * _CLOSE_ENOUGH:
            break
    return fitted
