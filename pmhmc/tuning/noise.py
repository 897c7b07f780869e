"""Measuring an estimator's noise at several values of theta."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmhmc.estimators.proposals import Proposal
from pmhmc.estimators.target import VALUE
from pmhmc.numerics.random import new_stream, normal_filler
from pmhmc.samplers.assembly import Assembly
from pmhmc.samplers.chain import OnBlock

# Draws of u: about this many over all groups, but within these bounds for each.
_GROUP_REPEATS, _FEWEST_REPEATS, _MOST_REPEATS = 400, 3, 16
_UNDEFINED = 1e6
# A chain sticks where the noise is worst, so that point counts for more.
_WEIGHT_OF_WORST = 0.25


class Point(NamedTuple):
    theta: np.ndarray
    region: int


@dataclass(frozen=True)
class Noise:
    """Variances of the log estimate over u.

    `coupling` is the part that changes with theta, which is all that a move of theta feels.
    """

    by_group: np.ndarray  # in lanes
    coupling: float

    @property
    def total(self) -> float:
        return float(self.by_group.sum())


@dataclass(frozen=True)
class Gauge:
    parts: Assembly
    points: Sequence[Point]
    on_block: OnBlock

    def measure(self, proposal: Proposal | None, n_particles: int, of_groups: bool = True) -> Noise:
        """Measure the noise of the groups' u, or else that of the rest.

        A hand-written estimator has no groups, so all its noise is measured either way.
        """
        self.on_block(0)
        parts = replace(self.parts, proposal=proposal, n_particles=n_particles)
        likelihood = parts.estimator()
        factors = likelihood.group_log_estimates if of_groups else None
        drawn, held = likelihood.group_u, likelihood.other_u
        if factors is None:
            drawn, held = held, drawn
        target, draw_u = parts.target(likelihood), normal_filler(new_stream(parts.rng), drawn)
        # Further factors' effects move the groups' noise as theta does, so each point has its own.
        others = parts.rng.normal(size=(len(self.points) if of_groups else 1, *held.shape))
        n_factors = 1 if factors is None else parts.model.n_groups
        repeats = min(max(_GROUP_REPEATS // n_factors, _FEWEST_REPEATS), _MOST_REPEATS)
        table = np.empty((repeats, len(self.points), *(() if factors is None else factors.shape)))
        theta, evaluate = target.theta, target.evaluate
        for repeat in range(repeats):
            draw_u()
            for index, point in enumerate(self.points):
                (theta[:], likelihood.region[0]), held[:] = point, others[index % len(others)]
                total = evaluate(VALUE)
                table[repeat, index] = total if factors is None else factors
        likelihood.raise_errors()
        return _noise_of(table)


@np.errstate(invalid="ignore", over="ignore")
def _noise_of(table: np.ndarray) -> Noise:
    """Split the variance of log estimates, as (draw of u, point, ...)."""
    (repeats, n_points), table = table.shape[:2], table - table.mean(axis=0)
    by_group = np.sum(table**2, axis=0).mean(axis=0) / (repeats - 1)
    changes = (table - table.mean(axis=1, keepdims=True)) ** 2
    by_point = changes.sum(axis=0).reshape(n_points, -1).sum(axis=1)
    coupling = (1 - _WEIGHT_OF_WORST) * by_point.mean() + _WEIGHT_OF_WORST * by_point.max()
    coupling *= n_points / (n_points - 1) / (repeats - 1)
    return Noise(np.fmin(by_group, _UNDEFINED), float(np.fmin(coupling, _UNDEFINED)))


SILENCE = Noise(np.zeros(1), 0.0)
