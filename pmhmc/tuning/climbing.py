"""Climbing to a mode of theta, by BFGS between fresh looks at the curvature.

Steps are taken in a basis in which the last curvature seen is the identity, so the units and
origins of covariates do not matter.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pmhmc.estimators.nodes import balanced_points
from pmhmc.samplers.budget import Limit
from pmhmc.samplers.chain import OnBlock
from pmhmc.samplers.mechanisms import uses
from pmhmc.samplers.triangular_map import scaled_inverse
from pmhmc.tuning.group_search import GroupModes
from pmhmc.tuning.objective import Objective
from pmhmc.tuning.options import MODES

_MOST_ROUNDS, _LEAST_STEPS_IN_A_ROUND, MOST_SHRINKS = 40, 8, 16
# Twice the gain, in nats, that a last step may leave.
_SETTLED = 0.02
# The step of a finite difference, in sds. It is trusted where the curvature is within this factor.
NUDGE, _MOST_MISFIT = 1e-2, 1e3
# With more coordinates than this, a look at the curvature costs more than a blind climb.
MANY_COORDINATES = 30
# No log or logit changes by more than this in one step, or has a wider first guess at its sd.
_LARGEST_MOVE = 1.5


@dataclass
class Mode:
    """`basis @ basis.T` is the covariance of theta, by the curvature."""

    theta: np.ndarray
    height: float
    basis: np.ndarray
    groups: GroupModes | None = None
    minor_modes: list["Mode"] = field(default_factory=list)  # that lie within its reach
    share: float = 0.0  # of the posterior

    @property
    def log_mass(self) -> float:
        return self.height + np.linalg.slogdet(self.basis)[1]

    @property
    def sds(self) -> np.ndarray:
        return np.linalg.norm(self.basis, axis=1)

    @property
    def has_multimodal_groups(self) -> bool:
        return bool(self.groups and self.groups.covering)

    @cached_property
    def _whitener(self) -> np.ndarray:
        return scaled_inverse(self.basis)

    def squared_distance(self, theta: np.ndarray) -> np.ndarray:
        """In sds. The mode must not move once this has been asked."""
        return np.sum(((theta - self.theta) @ self._whitener.T) ** 2, axis=-1)


class Climber:
    """At the limit a climb ends where it is, once it has seen the curvature."""

    def __init__(self, objective: Objective, on_block: OnBlock, limit: Limit) -> None:
        self._objective, self._on_block, self.limit = objective, on_block, limit
        parameters = objective.model.parameters
        self._bounded = np.array([p.prior.lower > -np.inf for p in parameters])
        # Before any curvature is seen, each sd is taken to be a tenth of its natural unit.
        self.rough_basis = 0.1 * np.diag(np.where(self._bounded, 1, [p.scale for p in parameters]))

    def whitened(self, theta: np.ndarray, gradient: np.ndarray, basis: np.ndarray) -> tuple:
        """Return a basis in which the curvature, made positive, is the identity.

        Also say whether the old one was close enough for the differences to be trusted.
        """
        nudged = [self._objective.gradient(theta + NUDGE * axis)[1] for axis in basis.T]
        hessian = np.clip((gradient - np.array(nudged)) @ basis / NUDGE, -1e100, 1e100)
        sizes, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        # A flat direction widens a hundredfold at most, and stays clear of rounding error.
        floor = max(1e-4, 1e-10 * np.abs(sizes).max())
        basis = basis @ axes / np.sqrt(np.maximum(np.abs(sizes), floor))
        rows = basis[self._bounded] / _LARGEST_MOVE
        narrowing = np.linalg.inv(np.linalg.cholesky(np.eye(len(sizes)) + rows.T @ rows)).T
        return basis @ narrowing, np.abs(sizes).max() < _MOST_MISFIT and np.abs(sizes).min() > floor

    def _ascend(
        self, mode: Mode, gradient: np.ndarray, has_arrived: Callable[[Mode], bool]
    ) -> tuple[np.ndarray, bool]:
        """Move by one round of BFGS. Returns the gradient, and whether steps were to spare."""
        basis, size = mode.basis, mode.basis.shape[1]
        inverse, slope = np.eye(size), gradient @ basis
        for _ in range(max(size, _LEAST_STEPS_IN_A_ROUND)):
            self._on_block(0)
            step = inverse @ slope
            if step @ slope < _SETTLED or has_arrived(mode) or self.limit.is_reached:
                return gradient, True
            step /= max(1.0, np.abs(basis[self._bounded] @ step).max(initial=0.0) / _LARGEST_MOVE)
            for _ in range(MOST_SHRINKS):
                height, new_gradient = self._objective.gradient(mode.theta + basis @ step)
                if height > mode.height:
                    break
                promised = step @ slope  # shrink to the top of a parabola, but at most tenfold
                step *= max(0.1, 0.5 * promised / (promised + mode.height - height))
            else:
                return gradient, True
            self._objective.stay()
            mode.theta, mode.height, gradient = mode.theta + basis @ step, height, new_gradient
            change, slope = slope - gradient @ basis, gradient @ basis
            if (bend := step @ change) > 1e-10:
                projection = np.eye(size) - np.outer(step, change / bend)
                inverse = projection @ inverse @ projection.T + np.outer(step, step / bend)
        return gradient, False

    def _stand_at(self, theta: np.ndarray, basis: np.ndarray) -> tuple[Mode, np.ndarray]:
        height, gradient = self._objective.gradient(theta)
        self._objective.stay()
        return Mode(theta, height, basis), gradient

    def climb(
        self,
        theta: np.ndarray,
        basis: np.ndarray,
        has_arrived: Callable[[Mode], bool] = lambda _: False,
        is_first: bool = False,
    ) -> Mode:
        """Climb until the curvature says that nothing is left to gain, or `has_arrived`.

        A climb that gains height and loses mass is going up a funnel's neck. It is given up, with
        a height of minus infinity, unless it `is_first` and so must lead somewhere.
        """
        (mode, gradient), heaviest = self._stand_at(theta, basis), None
        is_worth_trying = basis is not self.rough_basis or len(theta) > MANY_COORDINATES
        if is_worth_trying and mode.height > -np.inf:
            gradient, _ = self._ascend(mode, gradient, has_arrived)
        for _ in range(_MOST_ROUNDS):
            if mode.height == -np.inf or has_arrived(mode):
                break
            mode.basis, is_trusted = self.whitened(mode.theta, gradient, mode.basis)
            if heaviest is None or mode.log_mass > heaviest.log_mass:
                heaviest = replace(mode)
            elif mode.log_mass < heaviest.log_mass - MODES.negligible and uses("necks"):
                return self._variational(heaviest) if is_first else replace(mode, height=-np.inf)
            before = mode.height
            gradient, _ = self._ascend(mode, gradient, has_arrived)
            if (is_trusted or self.limit.is_reached) and mode.height - before < 2 * _SETTLED:
                break
        return mode

    def climb_holding(self, theta: np.ndarray, basis: np.ndarray, held: np.ndarray) -> Mode:
        """Return a rough mode of the coordinates that are not held."""
        free = np.linalg.qr(basis[held].T, mode="complete")[0][:, len(held) :]
        mode, gradient = self._stand_at(theta, basis @ free)
        for _ in range(_MOST_ROUNDS if free.size and mode.height > -np.inf else 0):
            gradient, has_ended = self._ascend(mode, gradient, lambda _: False)
            if has_ended:
                break
            mode.basis, _ = self.whitened(mode.theta, gradient, mode.basis)
        return mode

    def _variational(self, start: Mode) -> Mode:
        """Fit a normal distribution, by natural-gradient steps on the evidence lower bound."""
        size = len(start.theta)
        noise = balanced_points(4 * size + 8, size)

        def measure(centre: np.ndarray, basis: np.ndarray) -> tuple[float, np.ndarray]:
            heights, slopes = zip(
                *map(self._objective.gradient, centre + noise @ basis.T), strict=True
            )
            return np.mean(heights) + np.linalg.slogdet(basis)[1], np.array(slopes) @ basis

        centre, basis, rate = start.theta, start.basis, 1.0
        bound, slopes = measure(centre, basis)
        for _ in range(2 * _MOST_ROUNDS):
            self._on_block(0)
            bends = -noise.T @ slopes / len(noise)
            sizes, axes = np.linalg.eigh((bends + bends.T) / 2)
            narrowing = np.sqrt(np.maximum(1 + rate * (sizes - 1), 1 / 4))  # an sd at most doubles
            root = basis @ axes / narrowing @ axes.T
            moved = centre + rate * root @ np.linalg.solve(basis, root).T @ slopes.mean(axis=0)
            new_bound, new_slopes = measure(moved, root)
            if abs(new_bound - bound) < _SETTLED * rate or self.limit.is_reached:
                break
            if new_bound > bound:
                centre, basis, bound, slopes = moved, root, new_bound, new_slopes
            rate = min(2 * rate, 1.0) if basis is root else rate / 4
        return self._stand_at(centre, basis)[0]
