"""A mixture of Student laws fitted to posterior draws, as a proposal for importance sampling."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import gammaln, logsumexp

_MOST_COMPONENTS, _EM_ROUNDS, _MOST_DRAWS = 8, 25, 4000
# A further component must gain this many nats a draw, on draws that it was not fitted to.
_LEAST_GAIN = 0.005
_TRUSTS = (0.3, 1, 3, 10, 100)  # in a guess, as multiples of that in the draws
_CORE_FREEDOM = 8  # and one more for each coordinate
# The share, freedom and width of the components that guard the tails.
_GUARD_SHARE, _GUARD_FREEDOM, _GUARD_WIDTH = 0.15, 3, 1.3


class _Student(NamedTuple):
    share: float
    freedom: float
    centre: np.ndarray
    root: np.ndarray  # lower triangular

    def squares(self, points: np.ndarray) -> np.ndarray:
        return np.sum(
            solve_triangular(self.root, (points - self.centre).T, lower=True) ** 2, axis=0
        )

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """With its share as a factor."""
        size, power = len(self.centre), (self.freedom + len(self.centre)) / 2
        height = (
            gammaln(power) - gammaln(self.freedom / 2) - size / 2 * np.log(np.pi * self.freedom)
        )
        height += np.log(self.share) - np.log(np.abs(np.diag(self.root))).sum()
        return height - power * np.log1p(self.squares(points) / self.freedom)


@dataclass(frozen=True)
class StudentMixture:
    components: list[_Student]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return logsumexp([each.log_density(points) for each in self.components], axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        counts, parts = rng.multinomial(count, [each.share for each in self.components]), []
        for each, size in zip(self.components, counts, strict=True):
            radii = np.sqrt(each.freedom / rng.chisquare(each.freedom, (size, 1)))
            noise = radii * rng.standard_normal((size, len(each.centre)))
            parts.append(each.centre + noise @ each.root.T)
        return np.vstack(parts)


def _fitted_to(
    points: np.ndarray, weights: np.ndarray, prior: _Student, imagined: float | None = None
) -> _Student:
    """Draws `imagined` from `prior`, by default one a coordinate, keep it from collapsing."""
    size, mass = imagined or points.shape[1], weights.sum() + 1e-9
    centre = weights @ points / mass
    rows = np.vstack([np.sqrt(weights)[:, None] * (points - centre), np.sqrt(size) * prior.root.T])
    root = np.asarray(np.linalg.qr(rows, mode="r")).T / np.sqrt(mass + size)
    return _Student(mass / len(points), prior.freedom, centre, root)


def _refined(components: list[_Student], points: np.ndarray, rounds: int) -> list[_Student]:
    for _ in range(rounds):
        logs = np.array([each.log_density(points) for each in components])
        shares = np.exp(logs - logsumexp(logs, axis=0))
        components = [
            _fitted_to(points, weights, each)
            for weights, each in zip(shares, components, strict=True)
        ]
    return components


def _splits(component: _Student, points: np.ndarray) -> list[list[_Student]]:
    """Cut it in two, along each of the coordinates in which the draws are least normal."""
    weights = np.exp(-np.maximum(component.squares(points) - 3 * points.shape[1] - 9, 0))
    scores = (points - component.centre) / np.linalg.norm(component.root, axis=1)
    skews, tails = (weights @ scores**power / weights.sum() for power in (3, 4))
    covariance, halves = component.root @ component.root.T, []
    for j in np.argsort(-(skews**2) - (tails - 3) ** 2 / 4)[:2]:
        step = 0.8 * covariance[j] / np.sqrt(covariance[j, j])
        centres = component.centre - step, component.centre + step
        halves.append([component._replace(share=component.share / 2, centre=c) for c in centres])
    return halves


def _fit_mixture(draws: np.ndarray, guess: np.ndarray | None) -> list[_Student]:
    """Grow a mixture by splitting components, for as long as held-out draws gain by it.

    If they gain more from one law that leans on a `guess` at the covariance's root, return that.
    """
    points = draws[:: -(-len(draws) // _MOST_DRAWS)]
    size = points.shape[1]
    small = _Student(1.0, _CORE_FREEDOM + size, points[0], 1e-6 * np.diag(points.std(axis=0)))
    is_held_out = np.arange(len(points)) * 20 // len(points) % 4 == 0
    training, held_out = points[~is_held_out], points[is_held_out]

    def score(components: list[_Student]) -> float:
        return float(StudentMixture(components).log_density(held_out).mean())

    best = [_fitted_to(training, np.ones(len(training)), small)]
    while len(best) < _MOST_COMPONENTS:
        *others, heaviest = sorted(best, key=lambda each: each.share)
        trials = [
            _refined(others + pair, training, _EM_ROUNDS) for pair in _splits(heaviest, training)
        ]
        if score(grown := max(trials, key=score)) < score(best) + _LEAST_GAIN:
            break
        best = grown
    if guess is not None:
        prior, ones = small._replace(root=guess), np.ones(len(training))
        leaning = [[_fitted_to(training, ones, prior, trust * len(training))] for trust in _TRUSTS]
        if score(one := max(leaning, key=score)) > score(best):
            return one
    return _refined(best, points, 2)


def proposal_for(clouds: list[np.ndarray], guess: np.ndarray | None = None) -> StudentMixture:
    """Give each cloud of draws an equal share, and add heavier tails."""
    cores = [each for cloud in clouds for each in _fit_mixture(cloud, guess)]
    total = sum(each.share for each in cores)
    components = []
    for share, freedom, centre, root in cores:
        components += [
            _Student((1 - _GUARD_SHARE) * share / total, freedom, centre, root),
            _Student(_GUARD_SHARE * share / total, _GUARD_FREEDOM, centre, _GUARD_WIDTH * root),
        ]
    return StudentMixture(components)
