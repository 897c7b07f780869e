"""A first fitted around a mode, from curvature alone.

Where a scale is uncertain, the posterior is a funnel: with few groups, an intercept is as vague as
the groups' sd is large. The curvature on either side of the mode shows which directions widen.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmhmc.estimators.target import GRADIENT, Target
from pmhmc.models.base import Model
from pmhmc.parameters.scalars import Parameter
from pmhmc.samplers.mechanisms import uses
from pmhmc.samplers.triangular_map import TriangularMap, features_of
from pmhmc.tuning.climbing import Mode

_MOST_SCALES, _MOST_FUNNELS = 12, 4
# A log scale that is known better than this makes no funnel to speak of.
_LEAST_SD = 0.15
_SIDES, _NUDGE = np.array([-1.2, 1.2]), 0.02
_MOST_WIDENING, _CENTRING_PAIRS = 1.5, 32


def _scales_first(root: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return another root of the same covariance, whose first columns alone move the scales."""
    rotation, triangle = np.linalg.qr(root[scales].T, mode="complete")
    rotation[:, : len(scales)] *= np.sign(np.diag(triangle))
    return root @ rotation


def _log_widths(target: Target, theta: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return the matrix logarithm of the posterior's sd along the axes, by the curvature."""
    slopes = []
    for point in (theta, *(theta + _NUDGE * axes.T)):
        target.theta[:] = point
        target.evaluate(GRADIENT)
        slopes.append(target.grad_theta @ axes)
    hessian = (slopes[0] - np.array(slopes[1:])) / _NUDGE
    if not np.isfinite(hessian).all():
        return np.zeros_like(hessian)
    sizes, directions = np.linalg.eigh(hessian + hessian.T)
    logs = np.clip(-0.5 * np.log(np.abs(sizes / 2) + 1e-300), -_MOST_WIDENING, _MOST_WIDENING)
    return directions * logs @ directions.T


def _unbounded_scales(target: Target, mode: Mode, candidates: np.ndarray) -> np.ndarray:
    """Return the coordinates along which the curvature changes much, those where most first."""
    changes = np.zeros(len(candidates))
    for index, j in enumerate(candidates):
        step = mode.basis @ mode.basis[j] / mode.sds[j]
        sides = [_log_widths(target, mode.theta + side * step, mode.basis) for side in _SIDES]
        changes[index] = np.abs(np.trace(sides[1] - sides[0])) + np.linalg.norm(sides[1] - sides[0])
    return candidates[np.argsort(-changes)[: np.count_nonzero(changes > _LEAST_SD)]]


def first_map(
    model: Model, parameters: Sequence[Parameter], peak: Mode, target: Target | None
) -> TriangularMap:
    """The bounded parameters are its scales. Funnels are looked for only if there is a `target`."""
    mode, root, sds = peak.theta, peak.basis, peak.sds
    bounded = [j for j, p in enumerate(parameters) if p.prior.lower > -np.inf]
    bounded.sort(key=lambda j: (parameters[j].prior.upper < np.inf, -sds[j]))
    if target and not (model.is_log_concave or model.is_tame) and len(mode) <= 2 * _MOST_SCALES:
        others = _unbounded_scales(target, peak, np.setdiff1d(np.arange(len(mode)), bounded))
        bounded += others[: 1 if len(others) + len(bounded) == len(mode) else 2].tolist()
    scales = np.array(bounded[:_MOST_SCALES], int)
    fitted = TriangularMap.linear(mode, _scales_first(root, scales), len(scales))
    rest = fitted.matrix[:, len(scales) :]
    funnels = [i for i, j in enumerate(scales[:_MOST_FUNNELS]) if sds[j] > _LEAST_SD]
    if target is None or not funnels or not rest.size or not uses("funnel probes"):
        return fitted

    widths = np.array(
        [
            [_log_widths(target, mode + side * fitted.matrix[:, i], rest) for side in _SIDES]
            for i in funnels
        ]
    )
    widths -= _log_widths(target, mode, rest)
    axes = np.linalg.eigh(np.sum(widths @ widths, axis=(0, 1)))[1][:, ::-1]
    along_axes = np.diagonal(axes.T @ widths @ axes, axis1=2, axis2=3)
    design = features_of(_SIDES[:, None]) - features_of(np.zeros((1, 1)))
    for i, logs in zip(funnels, along_axes, strict=True):
        linear, bend = np.linalg.solve(design, logs)
        # A width may level off, but should not shrink on both sides.
        fitted.log_scales[len(scales) :, 2 * i] = linear
        fitted.log_scales[len(scales) :, 2 * i + 1] = np.clip(bend, 0, np.abs(linear))
    fitted.slopes[:] *= np.exp(-fitted.log_scales[:, 1::2].sum(axis=1))[:, None]
    return replace(fitted, matrix=np.hstack([fitted.matrix[:, : len(scales)], rest @ axes]))


def recentred(fitted: TriangularMap, target: Target, rng: np.random.Generator) -> TriangularMap:
    """Move a nearly linear map from the mode to the mean, where the mean gradient vanishes.

    Among many coordinates, small skews add up to a shift that importance sampling cannot find.
    Opposite draws cancel the linear part of the gradient, so that a few of them show it.
    """
    noise, slopes = rng.normal(size=(_CENTRING_PAIRS, len(fitted.centre))), []
    for target.theta[:] in fitted.centre + np.vstack([noise, -noise]) @ fitted.matrix.T:
        target.evaluate(GRADIENT)
        slopes.append(target.grad_theta @ fitted.matrix)
    pairs = np.reshape(slopes, (2, *noise.shape)).mean(axis=0)
    shift, errors = pairs.mean(axis=0), pairs.var(axis=0) / len(pairs)
    if not np.isfinite(shift).all():
        return fitted
    shift *= max(1 - errors.sum() / (shift @ shift + 1e-300), 0.0)
    return replace(fitted, centre=fitted.centre + fitted.matrix @ np.clip(shift, -1, 1))
