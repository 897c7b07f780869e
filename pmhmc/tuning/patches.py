"""Patches for the parts of the posterior that a chart's law falls short of."""

import numpy as np

from pmhmc.samplers.atlas import Patch
from pmhmc.samplers.charts import Chart
from pmhmc.tuning.chart_fitting import Sample
from pmhmc.tuning.matrices import normalised

# A patch needs this many effective draws for each coordinate.
_DRAWS_FOR_A_PATCH = 6
_MOST_PATCHES, _EM_STEPS, _LEAST_FREEDOM = 10, 12, 4
_LEAST_WEIGHT, _MOST_OUTPOST_SCALES = 1e-4, 4
# An outpost rests on this share of the posterior, and lies so many of that part's sds further out.
_END, _OUTPOST_REACH, _OUTPOST_WEIGHT = 0.06, 1.5, 0.025


def fit_patches(
    chart: Chart, lacking: Sample, weight: float, rng: np.random.Generator
) -> list[Patch]:
    """Fit patches by EM, with weights that add up to about `weight`."""
    kept = lacking.weights > _LEAST_WEIGHT / lacking.size
    x, weights = chart.straightened(lacking.points[kept]), lacking.weights[kept]
    size, weights = x.shape[1], weights / weights.sum()
    count = int(np.clip(lacking.size / (_DRAWS_FOR_A_PATCH * size), 1, _MOST_PATCHES))
    seeds = x[rng.choice(len(x), min(count, len(x)), replace=False, p=weights)]
    log_densities = -np.sum((x - seeds[:, None]) ** 2, axis=2)
    for _ in range(_EM_STEPS if count > 1 else 1):
        shares = normalised(log_densities.T).T * weights + 1e-300
        masses = shares.sum(axis=1)
        shares /= masses[:, None]
        means = shares @ x
        offsets = x - means[:, None]
        # A patch that rests on few draws is made rounder, and wider.
        doubt = np.minimum(size * np.sum(shares**2, axis=1), 1.0)[:, None, None]
        covariances = (1 + doubt) * (offsets.mT * shares[:, None] @ offsets)
        roots = np.linalg.cholesky(covariances + (doubt**2 + 1e-6) * np.eye(size))
        squares = np.sum((offsets @ np.linalg.inv(roots).mT) ** 2, axis=2)
        log_peaks = np.log(masses) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        log_densities = log_peaks[:, None] - 0.5 * squares
    return [
        Patch(
            weight * mass,
            _LEAST_FREEDOM + size,
            chart.centre + chart.matrix @ mean,
            chart.matrix @ root,
        )
        for mass, mean, root in zip(masses, means, roots, strict=True)
        if mass > _LEAST_WEIGHT
    ]


def outposts(chart: Chart, sample: Sample) -> list[Patch]:
    """Return a patch for each end of each scale, which carries on the way the posterior runs there.

    The thin end of a curved ridge has few draws, so that no fit covers it, and jumps stick in it.
    """
    x, size, patches = chart.straightened(sample.points), len(chart.centre), []
    scales = x.T[: min(chart.n_scales, _MOST_OUTPOST_SCALES)]
    for along in (*scales, *-scales):
        order = np.argsort(-along)
        end = order[: np.searchsorted(np.cumsum(sample.weights[order]), _END) + 2]
        weights = sample.weights[end] / sample.weights[end].sum()
        mean, moves = weights @ x[end], along[end] - weights @ along[end]
        offsets, doubt = x[end] - mean, min(size * weights @ weights, 1.0)
        trend = weights * moves @ offsets / np.sqrt(weights @ moves**2 + 1e-300)
        covariance = (1 + doubt) * (offsets.T * weights @ offsets) + (doubt**2 + 1e-6) * np.eye(
            size
        )
        root = np.linalg.cholesky(covariance + _OUTPOST_REACH**2 * np.outer(trend, trend))
        centre = chart.centre + chart.matrix @ (mean + _OUTPOST_REACH * trend)
        patches.append(Patch(_OUTPOST_WEIGHT, _LEAST_FREEDOM + size, centre, chart.matrix @ root))
    return patches
