"""Mixtures of Student's t laws, which adapt to weighted draws."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from calibration.design import Array
from calibration.frames import Frame
from calibration.modes import Mode

DEGREES_OF_FREEDOM = 6
# A component's old shape counts as this many draws, so that a few heavy weights cannot collapse it.
INERTIA = 25
# Every component keeps a share of the draws, and this part of each share is spread wide.
LEAST_SHARE, WIDE_SHARE, WIDENING = 0.05, 0.15, 3.0
# A log sd that is known this well can still have a long, thin tail towards an sd of zero.
TAILED_LOG_SDS = (0.08, 0.5)

Coordinates = dict[Frame, tuple[Array, Array]]


@dataclass(frozen=True)
class Component:
    frame: Frame
    share: float
    centre: Array
    shape: Array

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        normal = rng.normal(size=(count, len(self.centre))) @ np.linalg.cholesky(self.shape).T
        radii = np.sqrt(DEGREES_OF_FREEDOM / rng.chisquare(DEGREES_OF_FREEDOM, (count, 1)))
        return self.centre + normal * radii

    def log_density(self, coordinates: Coordinates) -> Array:
        """Return the density times the share, up to a constant that all components have."""
        (positions, log_jacobian), root = coordinates[self.frame], np.linalg.cholesky(self.shape)
        squares = (((positions - self.centre) @ np.linalg.inv(root).T) ** 2).sum(axis=1)
        power = (DEGREES_OF_FREEDOM + len(root)) / 2
        constant = np.log(self.share) - np.log(np.diag(root)).sum()
        return constant + log_jacobian - power * np.log1p(squares / DEGREES_OF_FREEDOM)

    def refit(self, coordinates: Coordinates, weights: Array) -> "Component":
        share = weights.sum()
        if share < 1e-12:
            return replace(self, share=LEAST_SHARE)
        positions, weights = coordinates[self.frame][0], weights / share
        trust = 1 / (1 + INERTIA * (weights @ weights))
        centre = self.centre + trust * (weights @ positions - self.centre)
        gaps = positions - centre
        shape = trust * (gaps.T * weights) @ gaps + (1 - trust) * self.shape
        return Component(self.frame, max(share, LEAST_SHARE), centre, shape)


@dataclass(frozen=True)
class Mixture:
    components: list[Component]

    @classmethod
    def about(cls, modes: list[Mode], sd_places: list[int]) -> "Mixture":
        """Give each mode a component, and one or two on the side of zero for each sd."""
        components = []
        for mode, share in zip(modes, softmax([mode.log_mass for mode in modes]), strict=True):
            spread = mode.covariance / np.sqrt(np.diag(mode.covariance))
            shifts = [0, *spread.T[sd_places]]
            each = max(share / len(shifts), LEAST_SHARE)
            components += [
                Component(mode.frame, each, mode.centre - shift, mode.covariance)
                for shift in shifts
            ]
            for k, shift in zip(sd_places, shifts[1:], strict=True):
                if TAILED_LOG_SDS[0] < np.sqrt(mode.covariance[k, k]) < TAILED_LOG_SDS[1]:
                    axis = np.eye(len(mode.centre))[k]
                    centre, shape = mode.centre - 2 * shift - axis, mode.covariance + np.diag(axis)
                    components.append(Component(mode.frame, LEAST_SHARE, centre, shape))
        return cls(components)

    def _defended(self) -> list[Component]:
        total = sum(component.share for component in self.components)
        return [
            replace(component, share=part * component.share / total, shape=width * component.shape)
            for component in self.components
            for part, width in ((1 - WIDE_SHARE, 1), (WIDE_SHARE, WIDENING))
        ]

    def draw(self, rng: np.random.Generator, count: int) -> dict[Frame, Array]:
        """Return points, sorted by the frame in which they were drawn."""
        components = self._defended()
        drawn: dict[Frame, list[Array]] = {}
        counts = rng.multinomial(count, [component.share for component in components])
        for component, each in zip(components, counts, strict=True):
            if each:
                drawn.setdefault(component.frame, []).append(component.draw(rng, each))
        return {frame: frame.leave(np.vstack(parts)) for frame, parts in drawn.items()}

    def log_density(self, coordinates: Coordinates) -> Array:
        return logsumexp([part.log_density(coordinates) for part in self._defended()], axis=0)

    def refit(self, coordinates: Coordinates, weights: Array) -> "Mixture":
        """Take one step of expectation-maximisation."""
        claims = softmax([part.log_density(coordinates) for part in self.components], axis=0)
        pairs = zip(self.components, claims, strict=True)
        return Mixture([part.refit(coordinates, weights * claim) for part, claim in pairs])
