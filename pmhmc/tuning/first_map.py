"""A first triangular map around a mode, from curvature alone.

Where a scale is uncertain, the posterior is a funnel: with few groups, an intercept is as vague as
the groups' sd is large. The curvature on either side of the mode shows which directions widen.
"""

from dataclasses import replace

import numpy as np

from pmhmc.estimators.target import GRADIENT, Target
from pmhmc.models.base import Model
from pmhmc.samplers.mechanisms import uses
from pmhmc.samplers.triangular_map import TriangularMap, features_of
from pmhmc.tuning.climbing import NUDGE, Mode
from pmhmc.tuning.options import MIXTURE

# Where the curvature is probed, in sds of a scale, and the most that a log width may change there.
_SIDES, _MOST_WIDENING = np.array([-1.2, 1.2]), 1.5


def _scales_first(root: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return another root of the same covariance, whose first columns alone move the scales."""
    rotation, triangle = np.linalg.qr(root[scales].T, mode="complete")
    rotation[:, : len(scales)] *= np.sign(np.diag(triangle))
    return root @ rotation


def _log_widths(target: Target, theta: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return the matrix logarithm of the posterior's sd along the axes, by the curvature."""
    slopes = []
    for point in (theta, *(theta + NUDGE * axes.T)):
        target.theta[:] = point
        target.evaluate(GRADIENT)
        slopes.append(target.grad_theta @ axes)
    hessian = (slopes[0] - np.array(slopes[1:])) / NUDGE
    if not np.isfinite(hessian).all():
        return np.zeros_like(hessian)
    sizes, directions = np.linalg.eigh(hessian + hessian.T)
    logs = np.clip(-0.5 * np.log(np.abs(sizes / 2) + 1e-300), -_MOST_WIDENING, _MOST_WIDENING)
    return directions * logs @ directions.T


def _by_change_of_curvature(target: Target, mode: Mode, candidates: np.ndarray) -> np.ndarray:
    """Return the coordinates along which the curvature changes much, those where most first."""
    changes = np.zeros(len(candidates))
    for index, j in enumerate(candidates):
        step = mode.basis @ mode.basis[j] / mode.sds[j]
        low, high = (_log_widths(target, mode.theta + side * step, mode.basis) for side in _SIDES)
        changes[index] = np.abs(np.trace(high - low)) + np.linalg.norm(high - low)
    return candidates[np.argsort(-changes)[: np.count_nonzero(changes > MIXTURE.least_funnel_sd)]]


def unbounded_scales(model: Model, mode: Mode, target: Target | None) -> list[int]:
    """A model of the user's may have a scale without a bound. Look for up to two."""
    size = len(mode.theta)
    if not target or model.is_log_concave or model.is_tame or size > 2 * MIXTURE.most_scales:
        return []
    candidates = np.flatnonzero([p.prior.lower == -np.inf for p in model.parameters])
    found = _by_change_of_curvature(target, mode, candidates)
    return found[: 1 if len(found) == len(candidates) else 2].tolist()


def first_map(
    model: Model, mode: Mode, target: Target | None, unbounded: list[int]
) -> TriangularMap:
    """Without a `target` no funnel is looked for, and the map is linear.

    The coordinates that may shape the others are logs, the vaguest first, logits, and `unbounded`.
    """
    priors = [p.prior for p in model.parameters]
    bounded = [j for j, prior in enumerate(priors) if prior.lower > -np.inf]
    bounded.sort(key=lambda j: (priors[j].upper < np.inf, -mode.sds[j]))
    scales = np.array([*bounded, *unbounded][: MIXTURE.most_scales], int)
    count, centre = len(scales), mode.theta
    fitted = TriangularMap.linear(centre, _scales_first(mode.basis, scales), count)
    along_scales, rest = np.hsplit(fitted.matrix, [count])
    funnels = np.flatnonzero(mode.sds[scales[: MIXTURE.most_funnels]] > MIXTURE.least_funnel_sd)
    if target is None or not funnels.size or not rest.size or not uses("funnel probes"):
        return fitted

    # Turn the other axes so that each widens by itself, as nearly as can be.
    probes = centre + _SIDES[:, None] * along_scales.T[funnels, None]  # (funnel, side, coordinate)
    widths = np.array([[_log_widths(target, theta, rest) for theta in sides] for sides in probes])
    widths -= _log_widths(target, centre, rest)
    axes = np.linalg.eigh(np.sum(widths @ widths, axis=(0, 1)))[1][:, ::-1]
    along_axes = np.diagonal(axes.T @ widths @ axes, axis1=2, axis2=3)
    design = features_of(_SIDES[:, None]) - features_of(np.zeros((1, 1)))
    for i, logs in zip(funnels, along_axes, strict=True):
        linear, bend = np.linalg.solve(design, logs)
        # A width may level off, but should not shrink on both sides.
        fitted.log_scales[count:, 2 * i] = linear
        fitted.log_scales[count:, 2 * i + 1] = np.clip(bend, 0, np.abs(linear))
    fitted.slopes[:] *= np.exp(-fitted.log_scales[:, 1::2].sum(axis=1))[:, None]
    return replace(fitted, matrix=np.hstack([along_scales, rest @ axes]))
