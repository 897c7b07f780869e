"""An estimator's noise at several values of theta, and the ladder of N along which it falls."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pmhmc.estimators.lattice import usual_widening
from pmhmc.estimators.proposals import Base, Lattice, Proposal, Refitted
from pmhmc.estimators.target import VALUE, Likelihood, count_value
from pmhmc.numerics.random import new_stream, normal_filler
from pmhmc.samplers.budget import Limit
from pmhmc.samplers.chain import OnBlock
from pmhmc.tuning.options import PARTICLES

# Draws of u: about this many over all groups, but within these bounds for each.
_GROUP_REPEATS, _REPEATS_RANGE = 400, (3, 16)
_UNDEFINED = 1e6
# A chain sticks where the noise is worst, so that point counts for more.
_WEIGHT_OF_WORST = 0.25
# Below this variance an estimate is exact, but for rounding.
EXACT = 1e-6
# Good sizes for lattices in one, two and three dimensions. All ladders go on by doubling.
_LATTICE_COUNTS = {
    1: (3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128),
    2: (8, 13, 21, 34, 55, 89, 144, 233, 377, 610, 987),
    3: (14, 26, 38, 59, 101, 199, 397, 797),
}


class Point(NamedTuple):
    values: np.ndarray
    region: int = 0


@dataclass(frozen=True)
class Noise:
    """Variances of the log estimate over u.

    `coupling` is the part that changes with theta, which is all that a move of theta feels.
    """

    by_group: np.ndarray = field(default_factory=lambda: np.zeros(1))  # in lanes
    coupling: float = 0.0

    @property
    def total(self) -> float:
        return float(self.by_group.sum())


@dataclass(frozen=True)
class ParticleChoice:
    """`noise` comes from the groups' u, if it was measured, and `other_noise` from the rest."""

    proposal: Proposal | None
    count: int
    noise: Noise | None = None
    other_noise: Noise = Noise()
    reason: str = "given"

    @property
    def kind(self) -> str:
        return "lattice" if isinstance(self.proposal, Lattice) else "independent"

    @property
    def base(self) -> Base | None:
        return self.proposal.base if isinstance(self.proposal, Lattice) else self.proposal

    @property
    def is_refitted(self) -> bool:
        return isinstance(self.base, Refitted)

    @property
    def is_quiet(self) -> bool:
        """Whether a chain can start from any u."""
        return self.noise is not None and self.noise.coupling < PARTICLES.negligible_coupling

    @property
    def group_noise(self) -> Noise:
        return self.noise or Noise()

    @property
    def coupling(self) -> float:
        return self.group_noise.coupling + self.other_noise.coupling

    @property
    def can_hold_groups(self) -> bool:
        """Whether theta given any likely u of the groups is nearly theta's posterior."""
        return self.group_noise.coupling <= PARTICLES.weak_coupling

    def described(self) -> dict[str, Any]:
        widening = (
            {"widening": self.proposal.widening} if isinstance(self.proposal, Lattice) else {}
        )
        return {"particles": self.kind, "refitted_sites": self.is_refitted, **widening}


@dataclass(frozen=True)
class Gauge:
    """Measures the estimators that `build` makes from a proposal and N, in so many dimensions."""

    build: Callable[[Proposal | None, int], Likelihood]
    dimension: int
    points: Sequence[Point]
    rng: np.random.Generator
    on_block: OnBlock
    limit: Limit

    @property
    def suits_lattices(self) -> bool:
        return self.dimension in _LATTICE_COUNTS

    def placed(self, base: Base | None, kind: str, count: int) -> Proposal | None:
        return Lattice(base, usual_widening(count, self.dimension)) if kind == "lattice" else base

    def ladder(self, kind: str, most: float, fewest: int = 1) -> Iterator[int]:
        """Yield ever larger N, up to `most` and while the limit allows, but one in any case."""
        counts = [1] if kind == "independent" else list(_LATTICE_COUNTS.get(self.dimension, [8]))
        while counts[-1] < max(most, fewest):
            counts.append(2 * counts[-1])
        for rung, count in enumerate(count for count in counts if count >= fewest):
            if rung and (count > most or self.limit.is_reached):
                return
            yield count

    def measured(self, proposal: Proposal | None, count: int) -> ParticleChoice:
        return ParticleChoice(proposal, count, self.measure(proposal, count))

    def with_other_noise(self, choice: ParticleChoice) -> ParticleChoice:
        return replace(choice, other_noise=self.measure(choice.proposal, choice.count, False))

    def measure(self, proposal: Proposal | None, count: int, of_groups: bool = True) -> Noise:
        """Measure the noise of the groups' u, or else that of the rest.

        A hand-written estimator has no groups, so all its noise counts as theirs.
        """
        self.on_block(0)
        likelihood, table = self.build(proposal, count), list[list]()
        drawn, held = likelihood.group_u, likelihood.other_u
        factors = likelihood.group_log_estimates
        if of_groups == (factors is None):
            drawn, held = held, drawn
        if not drawn.size:
            return Noise()
        factors = factors if of_groups else None
        draw_u = normal_filler(new_stream(self.rng), drawn)
        # The other u moves the groups' noise as theta does, so each point has its own.
        others = self.rng.normal(size=(len(self.points) if of_groups else 1, *held.shape))
        repeats = np.clip(
            _GROUP_REPEATS // (1 if factors is None else factors.size), *_REPEATS_RANGE
        )
        while len(table) < (2 if self.limit.is_reached else repeats):
            draw_u()
            table.append([])
            for index, (likelihood.values[:], likelihood.region[0]) in enumerate(self.points):
                held[:] = others[index % len(others)]
                total = likelihood.estimate(VALUE)
                count_value(self.limit.tally, likelihood)
                table[-1].append(total if factors is None else factors.copy())
        likelihood.raise_errors()
        return _noise_of(np.array(table))


@np.errstate(invalid="ignore", over="ignore", divide="ignore")
def _noise_of(table: np.ndarray) -> Noise:
    """Split the variance of log estimates, as (draw of u, point, ...)."""
    (repeats, n_points), table = table.shape[:2], table - table.mean(axis=0)
    by_group = np.sum(table**2, axis=0).mean(axis=0) / (repeats - 1)
    changes = (table - table.mean(axis=1, keepdims=True)) ** 2
    by_point = changes.sum(axis=0).reshape(n_points, -1).sum(axis=1)
    coupling = (1 - _WEIGHT_OF_WORST) * by_point.mean() + _WEIGHT_OF_WORST * by_point.max()
    coupling *= n_points / max(n_points - 1, 1) / (repeats - 1)
    return Noise(np.fmin(by_group, _UNDEFINED), float(np.fmin(coupling, _UNDEFINED)))


def refresh_rate(coupling: float) -> float:
    """Return how often a draw needs fresh u, so that theta does not remember the old."""
    return min(max(PARTICLES.refreshes_for_coupling * coupling, PARTICLES.fewest_refreshes), 1.0)
