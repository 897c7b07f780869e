"""Fitting a Gaussian site to each group's likelihood, for each component of the latent law.

Regressing the likelihood's slope on x, under the group's posterior, gives the site that matches its
mean and variance, skewed though it be. Regressing a row's slope in its predictor on x gives the
way that mean moves. Any site leaves the estimator unbiased; a poor one only costs efficiency.

Arrays here are (group, component, point, dimension), less the axes that they do not need.
"""

from typing import NamedTuple

import numpy as np

from pmhmc.estimators.features import FASTEST_POWER, Features
from pmhmc.estimators.matrices import apply, finite, inverse, normalised, root, times
from pmhmc.estimators.nodes import balanced_points
from pmhmc.estimators.prober import Prober
from pmhmc.estimators.proposals import Sites
from pmhmc.tuning.group_search import GroupModes

# Where the posterior is too far from normal for a regression, the points close in by this factor.
_CLOSE_IN = 0.01


class _Regression(NamedTuple):
    """The likelihood's slope is about `slope - curvature @ (x - mean)`."""

    mean: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    coefficients: np.ndarray  # turn values at the points into a regression's slopes
    effective_points: np.ndarray

    def shift(self, curvature: np.ndarray) -> np.ndarray:
        return self.slope + apply(curvature, self.mean)


def _regress(points: np.ndarray, log_weights: np.ndarray, slopes: np.ndarray) -> _Regression:
    weights = normalised(log_weights)[..., None]
    mean, effective = np.sum(weights * points, axis=2), 1 / np.sum(weights**2, axis=(2, 3))
    centred = points - mean[:, :, None]
    spread = (weights * centred).mT @ centred
    is_usable = effective > points.shape[-1] + 1
    spread = np.where(is_usable[..., None, None], spread, np.eye(points.shape[-1]))
    coefficients, slope = (
        times(weights * centred, inverse(spread)),
        np.sum(weights * slopes, axis=2),
    )
    curvature = -coefficients.mT @ (slopes - slope[:, :, None])
    return _Regression(mean, slope, curvature, coefficients, effective)


def _concave_part(curvatures: np.ndarray, law_scales: np.ndarray) -> np.ndarray:
    """Drop the directions in which the likelihood curves upwards."""
    if curvatures.shape[-1] == 1:
        return np.maximum(finite(curvatures), 0.0)
    whitened = finite(law_scales.mT @ (curvatures + curvatures.mT) @ law_scales) / 2
    sizes, directions = np.linalg.eigh(whitened)
    directions = np.linalg.inv(law_scales).mT @ directions
    return directions * np.clip(sizes, 0.0, 1e14)[..., None, :] @ directions.mT


def fit_sites(prober: Prober, sds: np.ndarray, groups: GroupModes, features: Features) -> Sites:
    """`sds` are the posterior's, for the features."""
    values = groups.values
    estimators, (law_means, law_scales, law_precisions) = prober.estimators, prober.law_at(values)
    dimension, modes = estimators.dimension, groups.modes[:, :, None]
    covariances = inverse(law_precisions + _concave_part(groups.curvatures, law_scales))
    noise = balanced_points(4 + 12 * dimension, dimension)
    offsets = (1 + 0.5 / dimension) * times(noise, root(covariances).mT)
    points, log_source = modes + offsets, -0.5 * np.sum(noise**2, axis=1)
    log_posteriors, slopes = prober.log_posteriors(values, points)
    fit = _regress(points, log_posteriors - log_source, slopes)
    if (is_odd := (fit.effective_points < 2 * dimension + 1) | bool(groups.covering)).any():
        points = np.where(is_odd[..., None, None], modes + _CLOSE_IN * offsets, points)
        log_source = np.where(is_odd[..., None], 0.0, log_source)
        log_posteriors, slopes = prober.log_posteriors(values, points)
        fit = _regress(points, log_posteriors - log_source, slopes)
    curvatures = _concave_part(fit.curvature, law_scales)
    shifts, coefficients = fit.shift(curvatures), fit.coefficients

    has_multimodal_groups = (
        groups.covering.marks if groups.covering else np.zeros(shifts.shape[:2], bool)
    )
    information = np.sum(covariances * fit.curvature, axis=(2, 3))
    can_scale = (information > 1e-8) & ~has_multimodal_groups
    responses = np.zeros((*shifts.shape, len(features.positions)))
    power_responses = np.zeros((*shifts.shape[:2], len(estimators.scalar_positions)))
    for j, (position, floor) in enumerate(zip(features.positions, features.floors, strict=True)):
        nudged, nudge = features.nudged(values, j, sds[position])
        power = np.ones((*shifts.shape[:2], 1))
        if j < power_responses.shape[2]:
            new_posteriors, new_slopes = prober.log_posteriors(nudged, points)
            moved = _regress(points, new_posteriors - log_source, new_slopes)
            rates = np.log(np.sum(covariances * moved.curvature, axis=(2, 3)) / information) / nudge
            fastest = FASTEST_POWER if floor > -np.inf else 1 / sds[position]
            power_responses[..., j] = np.clip(finite(rates), -fastest, fastest) * can_scale
            power = np.exp(power_responses[..., j, None] * nudge)
            shift = moved.shift(curvatures * power[..., None])
        else:
            change = prober.log_laws(nudged, points) - prober.log_laws(values, points)
            weights = normalised(log_posteriors + change - log_source)[..., None]
            shift = np.sum(weights * (slopes + times(points, curvatures)), axis=2)
        responses[..., j] = finite((shift / power - shifts) / nudge)

    if groups.covering:
        # A site that covers all of a group's modes moves as the best of them does.
        components = np.nonzero(has_multimodal_groups)[1]
        precisions = law_precisions[components]
        wide = _concave_part(
            inverse(groups.covering.covariances) - precisions, law_scales[components]
        )
        weakening = (precisions + wide) @ inverse(precisions + curvatures[has_multimodal_groups])
        curvatures[has_multimodal_groups] = wide
        shifts[has_multimodal_groups] = apply(precisions + wide, groups.covering.means)
        shifts[has_multimodal_groups] -= apply(precisions, law_means[components])
        responses[has_multimodal_groups] = weakening @ responses[has_multimodal_groups]
        responses[has_multimodal_groups, :, power_responses.shape[2] :] = 0.0
        coefficients[has_multimodal_groups] = coefficients[has_multimodal_groups] @ weakening.mT

    row_responses, at_anchor = prober.sum_row_slopes(values, points, finite(coefficients))
    return Sites(
        curvatures=curvatures,
        shifts=finite(shifts - at_anchor),
        powers=np.ones(shifts.shape[:2]),
        responses=responses,
        power_responses=power_responses,
        row_responses=row_responses,
        features=features,
        anchor=features.at(values),
        joint=groups.effects.site if groups.effects else None,
    )
