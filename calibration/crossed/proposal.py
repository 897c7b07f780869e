"""The first proposal for the scales, from the modes under Laplace's approximation."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import minimize

from calibration.crossed.posterior import CrossedPosterior
from calibration.design import Array
from calibration.frames import Frame
from calibration.mixture import Component, Mixture
from calibration.modes import CURVATURE_STEP, GRADIENT_STEP, LEAST_CURVATURE, SAME_MODE
from calibration.reference import NEGLIGIBLE_LOG_MASS

SMALL_SD, LARGE_SD = 0.05, 1.0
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
    """Yield scales with all sds small, all large, and each large alone."""
    places = tuple(posterior.sd_places)
    for large in dict.fromkeys([(), places, *((place,) for place in places)]):
        scales = np.zeros(len(posterior.bounds))
        scales[list(places)] = np.log(SMALL_SD)
        scales[list(large)] = np.log(LARGE_SD)
        scales[posterior.own_places] = posterior.population.start(2 if large else 0)
        yield scales


def _covariance(depth: Callable[[Array], float], point: Array) -> Array:
    steps = CURVATURE_STEP / 2 * np.eye(len(point))

    def curvature(a: Array, b: Array) -> float:
        along, across = (depth(point + step) + depth(point - step) for step in (a + b, a - b))
        return (along - across) / CURVATURE_STEP**2

    curvatures, axes = np.linalg.eigh([[curvature(a, b) for a in steps] for b in steps])
    return axes / np.maximum(np.abs(curvatures), LEAST_CURVATURE) @ axes.T


def first_proposal(posterior: CrossedPosterior) -> tuple[Mixture, list[float]]:
    """Return a mixture, and the modes' log masses relative to the heaviest."""
    if not len(posterior.bounds):
        return Mixture([Component(FRAME, 1, np.empty(0), np.empty((0, 0)))]), [0.0]

    def depth(scales: Array) -> float:
        try:
            value = -posterior.log_prior(scales) - posterior.laplace(posterior.peak(scales))
        except np.linalg.LinAlgError:
            return ABYSS
        return value if value < ABYSS else ABYSS

    def climb(start: Array) -> tuple[float, Array]:
        origin = np.zeros(len(start))
        origin[posterior.own_places] = posterior.population.start(0)
        box = np.clip(
            origin[:, None] + [-CLIMBING_RANGE, CLIMBING_RANGE], *posterior.bounds.T[..., None]
        )
        # Measured for each row, the depth has a gradient that is a fit first step.
        level, n = depth(start), len(posterior.design.y)
        options = {"eps": GRADIENT_STEP, "gtol": 0.02 / n, "maxiter": 60}
        end = minimize(lambda x: (depth(x) - level) / n, start, bounds=box, options=options)
        return level + n * end.fun, end.x

    modes: list[tuple[float, Array, Array]] = []
    for lowest, point in sorted(map(climb, _starts(posterior)), key=lambda end: end[0]):
        gaps = [(point - at) @ np.linalg.solve(shape, point - at) for _, at, shape in modes]
        if min(gaps, default=np.inf) > SAME_MODE**2:
            shape = _covariance(depth, point)
            modes.append((0.5 * np.linalg.slogdet(shape)[1] - lowest, point, shape))
    modes.sort(key=lambda mode: -mode[0])
    heaviest, best, _ = modes[0]
    peak = posterior.peak(best)
    posterior.guess = posterior.predictors(peak, peak.u)

    components = []
    for log_mass, centre, shape in modes:
        if log_mass > heaviest - NEGLIGIBLE_LOG_MASS:
            towards_zero = (shape / np.sqrt(np.diag(shape))).T[posterior.sd_places]
            share = max(np.exp(log_mass - heaviest), 0.2)
            components += [
                Component(FRAME, share, centre - shift, shape) for shift in [0, *towards_zero]
            ]
    return Mixture(components), [float(mode[0] - heaviest) for mode in modes]
