"""The posterior's modes, climbed to from several starts under a coarse rule."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from calibration.design import Array
from calibration.frames import Frame
from calibration.posterior import Posterior
from calibration.tied import may_be_tied

# Small scales lead to the pooled slopes, and large ones to the slopes within groups.
STARTING_SDS = (0.05, 0.7, 5.0)
# Near ties may have a mode of their own. These are sd, sigma and df.
TIED_START = (0.7, 0.03, 1.0)
GRADIENT_STEP, CURVATURE_STEP = 1e-4, 0.02
LEAST_CURVATURE = 0.2
# A climb that stops on a slope starts again from there.
STALLED_GRADIENT, MOST_ATTEMPTS = 0.1, 3
# Summits within this many sds of each other are one mode.
SAME_MODE = 1.0
NEGLIGIBLE_LOG_MASS = 20


@dataclass(frozen=True)
class Mode:
    """A normal approximation, in the coordinates of its frame."""

    frame: Frame
    centre: Array
    covariance: Array
    log_mass: float

    def covers(self, point: Array) -> bool:
        gap = self.frame.enter(point[None])[0][0] - self.centre
        return bool(gap @ np.linalg.solve(self.covariance, gap) < SAME_MODE**2)


def find_modes(posterior: Posterior, nodes: int) -> list[Mode]:
    """Return the distinct modes, the heaviest first."""
    summits = [_climb(posterior, scales, nodes) for scales in _starts(posterior)]
    modes: list[Mode] = []
    for height, point, predictor in sorted(summits, key=lambda summit: -summit[0]):
        if np.isfinite(height) and not any(mode.covers(point) for mode in modes):
            modes.append(_approximate(Frame(posterior, point, predictor), point, nodes))
    return sorted(modes, key=lambda mode: -mode.log_mass)


def coarse_rule(posterior: Posterior) -> int:
    """One node is Laplace's approximation, which needs a true curvature."""
    return 1 if posterior.family.is_concave else 5 if posterior.n_effects == 1 else 3


def _starts(posterior: Posterior) -> Iterator[Array]:
    levels = [(0,), (1,), (2,)] if posterior.n_effects == 1 else [(0, 0), (1, 1), (2, 0), (0, 2)]
    for level in levels:
        scales = [STARTING_SDS[k] for k in level] + [1.0] * posterior.design.correlated
        yield np.concatenate([np.log(scales), posterior.population.start(max(level))])
    if may_be_tied(posterior.design) and not posterior.design.own:
        yield np.log(TIED_START)


def _climb(posterior: Posterior, scales: Array, nodes: int) -> tuple[float, Array, Array]:
    design = posterior.design
    guess = posterior.population.guess()
    mean, root = Frame(posterior, scales, guess).law(scales[None])
    start = np.concatenate([scales, mean[0]])
    axes = block_diag(np.eye(len(scales)) / np.sqrt(design.n_groups), np.linalg.inv(root[0]))
    offsets = GRADIENT_STEP * np.vstack([np.zeros(len(start)), np.eye(len(start))])

    def depth_and_gradient(position: Array) -> tuple[float, Array]:
        depths = -posterior.log_density(start + (position + offsets) @ axes.T, guess, nodes)
        if not np.isfinite(depths).all():
            return np.inf, np.zeros(len(start))
        return depths[0], (depths[1:] - depths[0]) / GRADIENT_STEP

    def follow(position: Array) -> None:
        guess[:] = posterior.fitted_predictor(start + axes @ position, guess)

    position, options = 0 * start, {"gtol": 5e-3, "maxiter": 150}
    for _ in range(MOST_ATTEMPTS):
        end = minimize(
            depth_and_gradient, position, jac=True, method="BFGS", callback=follow, options=options
        )
        position = end.x
        if np.abs(end.jac).max() < STALLED_GRADIENT:
            break
    return -end.fun, start + axes @ position, guess


def _approximate(frame: Frame, point: Array, nodes: int) -> Mode:
    def log_density(coordinates: Array) -> Array:
        points, posterior = frame.leave(coordinates), frame.posterior
        heights = posterior.log_density(points, frame.predictor, nodes)
        return heights - frame.enter(points)[1]

    return normal_approximation(log_density, frame, frame.enter(point[None])[0][0])


def normal_approximation(
    log_density: Callable[[Array], Array], frame: Frame, centre: Array
) -> Mode:
    """Return the mode at `centre`, from differences of a density in the frame's coordinates."""
    size = len(centre)
    steps = CURVATURE_STEP * np.vstack([np.zeros(size), np.eye(size)])
    first, second = np.triu_indices(size + 1)
    heights = np.empty((size + 1, size + 1))
    heights[first, second] = heights[second, first] = log_density(
        centre - steps.sum(axis=0) / size + steps[first] + steps[second]
    )
    differences = heights[1:, :1] + heights[:1, 1:] - heights[1:, 1:] - heights[0, 0]
    curvatures, axes = np.linalg.eigh(differences / CURVATURE_STEP**2)
    curvatures = np.maximum(np.abs(curvatures), LEAST_CURVATURE)
    log_mass = heights[0, 0] - 0.5 * np.log(curvatures).sum()
    return Mode(frame, centre, axes / curvatures @ axes.T, log_mass)
