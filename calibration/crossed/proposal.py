"""The first proposal for the scales, from the modes under Laplace's approximation."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.optimize import minimize

from calibration.crossed.posterior import CrossedPosterior
from calibration.design import Array
from calibration.frames import Frame
from calibration.mixture import Component, Mixture
from calibration.modes import (
    GRADIENT_STEP,
    NEGLIGIBLE_LOG_MASS,
    STARTING_SDS,
    Mode,
    normal_approximation,
)

# A climb stays this near to 0, where the curvature of the effects can still be factored.
CLIMBING_RANGE = 9
# The depth where it cannot be, which turns a climb back.
ABYSS = 1e12


class _Unchanged(Frame):
    """The scales are their own coordinates, since the coefficients are integrated out."""

    def __init__(self) -> None:
        pass

    def enter(self, points: Array) -> tuple[Array, Array]:
        return points, np.zeros(len(points))

    def leave(self, coordinates: Array) -> Array:
        return coordinates


FRAME: Frame = _Unchanged()


def _starts(posterior: CrossedPosterior) -> Iterator[Array]:
    """Yield scales with all sds middling, and with each choice of large and small ones.

    A large sd leads to the slopes within that factor's levels, and a small one to the pooled.
    """
    places, (small, middling, large) = posterior.sd_places, np.log(STARTING_SDS)
    scales = np.zeros(len(posterior.bounds))
    scales[places], scales[posterior.own_places] = middling, posterior.population.start(1)
    yield scales.copy()
    for count in range(len(places) + 1):
        for chosen in combinations(places, count):
            scales[places] = small
            scales[list(chosen)] = large
            scales[posterior.own_places] = posterior.population.start(2 if chosen else 0)
            yield scales.copy()


def _log_density(posterior: CrossedPosterior, scales: Array) -> Array:
    """The next search for a peak starts from this one's."""
    peak = posterior.peak(scales)
    heights = posterior.log_prior(scales) + posterior.laplace(peak)
    is_sound = heights[0] > -ABYSS
    posterior.guess = (
        posterior.predictors(peak, peak.u)[:, 0, 0] if is_sound else posterior.population.guess()
    )
    return np.where(heights > -ABYSS, heights, -ABYSS)


def climb(posterior: CrossedPosterior, start: Array) -> tuple[float, Array]:
    """Return the height and place of a summit."""
    origin = np.zeros(len(start))
    origin[posterior.own_places] = posterior.population.start(0)
    box = np.clip(
        origin[:, None] + [-CLIMBING_RANGE, CLIMBING_RANGE], *posterior.bounds.T[..., None]
    )
    offsets = GRADIENT_STEP * np.vstack([0 * start, np.eye(len(start))])
    posterior.guess = posterior.population.guess()
    level, n = _log_density(posterior, start[None])[0], len(posterior.design.y)

    def depth_and_gradient(scales: Array) -> tuple[float, Array]:
        # Measured for each row, the depth has a gradient that is a fit first step.
        depths = (level - _log_density(posterior, scales + offsets)) / n
        return depths[0], (depths[1:] - depths[0]) / GRADIENT_STEP

    options = {"gtol": 0.05 / n, "maxiter": 60, "maxfun": 80, "maxls": 8}
    end = minimize(depth_and_gradient, start, jac=True, bounds=box, options=options)
    return level - n * end.fun, end.x


def find_modes(posterior: CrossedPosterior) -> list[Mode]:
    """Return the distinct modes, the heaviest first."""
    summits = [climb(posterior, start) for start in _starts(posterior)]
    modes: list[Mode] = []
    for _, point in sorted(summits, key=lambda summit: -summit[0]):
        if not any(mode.covers(point) for mode in modes):
            modes.append(normal_approximation(lambda x: _log_density(posterior, x), FRAME, point))
    return sorted(modes, key=lambda mode: -mode.log_mass)


def first_proposal(posterior: CrossedPosterior) -> tuple[Mixture, list[float]]:
    """Return a mixture, and the modes' log masses relative to the heaviest."""
    if not len(posterior.bounds):
        _log_density(posterior, np.empty((1, 0)))
        return Mixture([Component(FRAME, 1, np.empty(0), np.empty((0, 0)))]), [0.0]
    modes = find_modes(posterior)
    _log_density(posterior, modes[0].centre[None])
    kept = [mode for mode in modes if mode.log_mass > modes[0].log_mass - NEGLIGIBLE_LOG_MASS]
    log_masses = [float(mode.log_mass - modes[0].log_mass) for mode in modes]
    return Mixture.about(kept, posterior.sd_places), log_masses
