"""Looking for all the modes of each group's latent variable.

Climbs start all over the latent distribution. Others first climb under one ten times as wide, which
takes them to the likelihood's own modes, however far out. A mode is distinct from the best only if
the straight path to it dips, which no path does where the posterior is log-concave.

Arrays here are (group, component, start, dimension), less the axes that they do not need.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pmhmc.estimators.blocks import Layout
from pmhmc.estimators.group_peaks import Peaks, climb
from pmhmc.estimators.matrices import inverse, normalised, times
from pmhmc.estimators.nodes import balanced_points
from pmhmc.estimators.prober import Prober
from pmhmc.estimators.target import EVALUATIONS
from pmhmc.tuning.options import MODES

if TYPE_CHECKING:
    from pmhmc.estimators.effects.row_sites import EffectsFit

_WIDENED_LAW_POWER = 0.01
# Where a path between two modes is searched for a valley.
PATH = np.array([0.02, 0.08, 0.2, 0.35, 0.5, 0.65, 0.8, 0.92, 0.98])
_MOST_STARTS = 48


@dataclass(frozen=True)
class Covering:
    """For the marked groups and components, a normal distribution that covers all their modes."""

    marks: np.ndarray
    means: np.ndarray  # (marked, dimension)
    covariances: np.ndarray


@dataclass(frozen=True)
class GroupModes:
    """Each group's best mode, with the likelihood's curvature there, at these `values`."""

    values: np.ndarray
    modes: np.ndarray
    curvatures: np.ndarray
    covering: Covering | None = None
    effects: "EffectsFit | None" = None  # the fit of those without particles

    @classmethod
    def reached_by(cls, peaks: Peaks, layout: Layout, values: np.ndarray) -> "GroupModes":
        return cls(
            values, layout.unpack_groups(peaks.modes), layout.unpack_groups(peaks.curvatures)
        )


def _whitened_starts(dimension: int) -> np.ndarray:
    """In sds of the latent distribution, and the most telling first."""
    if dimension == 1:
        return np.array([0, -2, 2, -4.5, 4.5, -0.5, 0.5, -1.2, 1.2, -3, 3])[:, None]
    directions = balanced_points(min(12 * dimension, _MOST_STARTS), dimension)
    return np.vstack([np.zeros(dimension), 1.7 * directions])


def _climbs(
    peaks: Peaks, prober: Prober, means: np.ndarray, scales: np.ndarray
) -> list[np.ndarray]:
    """Return the heights, modes and curvatures that each climb reached, in lanes."""
    found = []

    def run() -> None:
        climb.bind(peaks)()
        prober.tally[EVALUATIONS] += peaks.evaluations[0]

    def climb_and_note() -> None:
        run()
        found.append((peaks.heights.copy(), peaks.modes.copy(), peaks.curvatures.copy()))

    climb_and_note()
    dimension = means.shape[1]
    for index, start in enumerate(_whitened_starts(dimension)):
        peaks.starts[:] = (means + scales @ start)[..., None]
        climb_and_note()
        if index <= 2 + 2 * dimension:
            peaks.law_power = _WIDENED_LAW_POWER
            run()
            peaks.law_power, peaks.starts[:] = 1.0, peaks.modes
            climb_and_note()
    return [np.stack(parts, axis=2) for parts in zip(*found, strict=True)]


def _covering(modes: np.ndarray, precisions: np.ndarray, log_masses: np.ndarray) -> tuple:
    """Return the mean and covariance of the modes, with the lesser ones weighted up."""
    gaps = modes[:, :, None] - modes[:, None]
    repeats = np.sum(np.sum(times(gaps, precisions) * gaps, axis=-1) < 1, axis=2)
    weights = normalised(0.5 * log_masses - np.log(np.maximum(repeats, 1)))
    means = np.einsum("ms,msa->ma", weights, modes)
    offsets = modes - means[:, None]
    spreads = inverse(precisions) + offsets[..., None] * offsets[..., None, :]
    return means, np.einsum("ms,msab->mab", weights, spreads)


def search_groups(peaks: Peaks, prober: Prober, values: np.ndarray) -> GroupModes:
    """Climb from the peaks' present starts, and from many more."""
    peaks.law.values[:], layout = values, prober.estimators.layout
    means, scales, law_precisions = prober.law_at(values)
    heights, modes, curvatures = map(layout.unpack_groups, _climbs(peaks, prober, means, scales))
    precisions = curvatures + law_precisions[:, None]
    log_masses = heights - 0.5 * np.linalg.slogdet(precisions)[1]
    log_masses[~np.isfinite(log_masses)] = -np.inf
    best = (*np.indices(heights.shape[:2]), log_masses.argmax(axis=2))

    gaps = modes - modes[best][:, :, None]
    is_distinct = np.sum(times(gaps, precisions[best]) * gaps, axis=-1) > 1
    is_distinct &= log_masses > log_masses[best][..., None] - MODES.negligible
    for start in np.flatnonzero(is_distinct.any(axis=(0, 1))):
        path = modes[best][:, :, None] + PATH[:, None] * gaps[:, :, start, None]
        lower_end = np.minimum(heights[best], heights[:, :, start])
        lowest = prober.log_posteriors(values, path)[0].min(axis=2)
        is_distinct[:, :, start] &= lowest < lower_end - MODES.valley
    if not (marks := is_distinct.any(axis=2)).any():
        return GroupModes(values, modes[best], curvatures[best])
    covering = _covering(modes[marks], precisions[marks], log_masses[marks])
    return GroupModes(values, modes[best], curvatures[best], Covering(marks, *covering))
