"""Student components for a mixture proposal, fitted to weighted draws."""

from dataclasses import dataclass

import numpy as np

from pmhmc.estimators.matrices import normalised
from pmhmc.samplers.mixture import Student
from pmhmc.samplers.triangular_map import TriangularMap
from pmhmc.tuning.options import MIXTURE

# A fit needs this many effective draws for each coordinate, and this many in all.
DRAWS_FOR_A_COORDINATE, FEWEST_TO_FIT = 6, 30
MOST_COMPONENTS, _EM_STEPS, LEAST_FREEDOM = 10, 12, 4
_LEAST_WEIGHT = 1e-4


def effective_size(weights: np.ndarray) -> float:
    return float(1 / (weights @ weights))


@dataclass(frozen=True)
class Sample:
    points: np.ndarray
    weights: np.ndarray  # add up to 1

    @classmethod
    def tempered(cls, points: np.ndarray, log_weights: np.ndarray) -> "Sample":
        """Flatten the weights, a little at a time, until enough draws are effective for a fit."""
        fewest = min(max(FEWEST_TO_FIT, DRAWS_FOR_A_COORDINATE * points.shape[1]), len(points) / 4)
        while effective_size(weights := normalised(log_weights)) < fewest:
            log_weights = 0.8 * log_weights
        return cls(points, weights + 1e-300)

    @property
    def size(self) -> float:
        return effective_size(self.weights)


def _moments(x: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`shares` is (component, draw). A covariance from few draws is made rounder, and wider."""
    means = shares @ x
    offsets = x - means[:, None]
    doubt = np.minimum(x.shape[1] * np.sum(shares**2, axis=1), 1.0)[:, None, None]
    spreads = (1 + doubt) * (offsets.mT * shares[:, None] @ offsets)
    return means, spreads + (doubt**2 + 1e-6) * np.eye(x.shape[1])


def _student(frame: TriangularMap, weight: float, mean: np.ndarray, spread: np.ndarray) -> Student:
    centre, root = frame.centre + frame.matrix @ mean, frame.matrix @ np.linalg.cholesky(spread)
    return Student(weight, LEAST_FREEDOM + len(mean), centre, root)


def fit_students(
    frame: TriangularMap,
    sample: Sample,
    weight: float,
    rng: np.random.Generator,
    most: int = MOST_COMPONENTS,
) -> list[Student]:
    """Fit components by EM, with weights that add up to about `weight`.

    The linear part of `frame` sets the units in which they are round.
    """
    kept = sample.weights > _LEAST_WEIGHT / sample.size
    x, weights = frame.straightened(sample.points[kept]), sample.weights[kept]
    size, weights = x.shape[1], weights / weights.sum()
    count = int(np.clip(sample.size / (DRAWS_FOR_A_COORDINATE * size), 1, most))
    seeds = x[rng.choice(len(x), min(count, len(x)), replace=False, p=weights)]
    log_densities = -np.sum((x - seeds[:, None]) ** 2, axis=2)
    for _ in range(_EM_STEPS if count > 1 else 1):
        shares = normalised(log_densities.T).T * weights + 1e-300
        masses = shares.sum(axis=1)
        means, spreads = _moments(x, shares / masses[:, None])
        roots = np.linalg.cholesky(spreads)
        squares = np.sum(((x - means[:, None]) @ np.linalg.inv(roots).mT) ** 2, axis=2)
        log_peaks = np.log(masses) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        log_densities = log_peaks[:, None] - 0.5 * squares
    parts = zip(masses, means, spreads, strict=True)
    return [_student(frame, weight * mass, *rest) for mass, *rest in parts if mass > _LEAST_WEIGHT]


def tail_students(frame: TriangularMap, sample: Sample) -> list[Student]:
    """Return one for each end of each scale, which carries on the way the posterior runs there.

    The thin end of a curved ridge has few draws, so that no fit covers it, and jumps stick in it.
    """
    x, students = frame.straightened(sample.points), []
    scales = x.T[: min(frame.n_scales, MIXTURE.most_funnels)]
    for along in (*scales, *-scales):
        order = np.argsort(-along)
        tail = order[: np.searchsorted(np.cumsum(sample.weights[order]), MIXTURE.tail) + 2]
        weights = sample.weights[tail] / sample.weights[tail].sum()
        [mean], [spread] = _moments(x[tail], weights[None])
        offsets = along[tail] - weights @ along[tail]
        # How all coordinates move, by regression, when this one moves by its sd within the tail.
        trend = (weights * offsets) @ (x[tail] - mean) / np.sqrt(weights @ offsets**2 + 1e-300)
        step = MIXTURE.tail_reach * trend
        spread = spread + np.outer(step, step)
        students.append(_student(frame, MIXTURE.tail_weight, mean + step, spread))
    return students
