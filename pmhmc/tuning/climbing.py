"""Climbing to a mode of theta, by BFGS between fresh looks at the curvature.

Steps are taken in a basis in which the last curvature seen is the identity, so the units and
origins of covariates do not matter.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pmhmc.tuning.objective import Objective

_MOST_ROUNDS, _LEAST_STEPS_IN_A_ROUND = 40, 8
# Twice the gain, in nats, that a last step may leave.
_SETTLED = 0.02
_LEAST_GAIN_IN_A_ROUND, _GREAT_GAIN = 0.05, 20.0
_NUDGE_IN_SDS, _MOST_SHRINKS = 1e-2, 16
_MOST_MISFIT = 1e3
# With more coordinates than this, a look at the curvature costs more than a blind climb.
_COSTLY_CURVATURE = 40
# No log or logit changes by more than this in one step, or has a wider first guess at its sd.
_LARGEST_MOVE = 1.5


@dataclass
class Summit:
    """`basis @ basis.T` is the covariance of theta, by the curvature."""

    theta: np.ndarray
    height: float
    basis: np.ndarray


def _steps_in_a_round(summit: Summit) -> int:
    return max(summit.basis.shape[1], _LEAST_STEPS_IN_A_ROUND)


class Climber:
    def __init__(self, objective: Objective, on_step: Callable[[], None]) -> None:
        self._objective, self._on_step, parameters = objective, on_step, objective.model.parameters
        self._bounded = np.array([p.prior.lower > -np.inf for p in parameters])
        self.rough_basis = 0.1 * np.diag(np.where(self._bounded, 1, [p.scale for p in parameters]))

    def whitened(self, theta: np.ndarray, gradient: np.ndarray, basis: np.ndarray) -> tuple:
        """Return a basis in which the curvature, made positive, is the identity.

        Also say whether the old one was close enough for the differences to be trusted.
        """
        nudged = [self._objective.gradient(theta + _NUDGE_IN_SDS * axis)[1] for axis in basis.T]
        hessian = np.clip((gradient - np.array(nudged)) @ basis / _NUDGE_IN_SDS, -1e100, 1e100)
        sizes, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        floor = max(1e-4, 1e-10 * np.abs(sizes).max())
        basis = basis @ axes / np.sqrt(np.maximum(np.abs(sizes), floor))
        rows = basis[self._bounded] / _LARGEST_MOVE
        narrowing = np.linalg.inv(np.linalg.cholesky(np.eye(len(sizes)) + rows.T @ rows)).T
        return basis @ narrowing, np.abs(sizes).max() < _MOST_MISFIT and np.abs(sizes).min() > floor

    def _ascend(
        self, summit: Summit, gradient: np.ndarray, has_arrived: Callable[[Summit], bool]
    ) -> tuple[np.ndarray, int]:
        """Move the summit by one round of BFGS. Returns the gradient, and the steps taken."""
        basis, size = summit.basis, summit.basis.shape[1]
        inverse, slope = np.eye(size), gradient @ basis
        for count in range(_steps_in_a_round(summit)):
            self._on_step()
            step = inverse @ slope
            if step @ slope < _SETTLED or has_arrived(summit):
                return gradient, count
            move = np.abs(basis[self._bounded] @ step).max(initial=0.0)
            step /= max(1.0, move / _LARGEST_MOVE)
            for _ in range(_MOST_SHRINKS):
                height, new_gradient = self._objective.gradient(summit.theta + basis @ step)
                if height > summit.height:
                    break
                promised = step @ slope
                step *= max(0.1, 0.5 * promised / (promised + summit.height - height))
            else:
                return gradient, count
            self._objective.stay()
            summit.theta, summit.height, gradient = (
                summit.theta + basis @ step,
                height,
                new_gradient,
            )
            change, slope = slope - gradient @ basis, gradient @ basis
            if (bend := step @ change) > 1e-10:
                projection = np.eye(size) - np.outer(step, change / bend)
                inverse = projection @ inverse @ projection.T + np.outer(step, step / bend)
        return gradient, count + 1

    def _stand_at(self, theta: np.ndarray, basis: np.ndarray) -> tuple[Summit, np.ndarray]:
        height, gradient = self._objective.gradient(theta)
        self._objective.stay()
        return Summit(theta, height, basis), gradient

    def climb(
        self,
        theta: np.ndarray,
        basis: np.ndarray,
        has_arrived: Callable[[Summit], bool] = lambda _: False,
    ) -> Summit:
        """Climb until the curvature says that nothing is left to gain, or `has_arrived`."""
        summit, gradient = self._stand_at(theta, basis)
        is_worth_trying = basis is not self.rough_basis or len(theta) > _COSTLY_CURVATURE
        if is_worth_trying and summit.height > -np.inf:
            gradient, _ = self._ascend(summit, gradient, has_arrived)
        for _ in range(_MOST_ROUNDS):
            if summit.height == -np.inf or has_arrived(summit):
                break
            summit.basis, is_trusted = self.whitened(summit.theta, gradient, summit.basis)
            before = summit.height
            gradient, _ = self._ascend(summit, gradient, has_arrived)
            if is_trusted and summit.height - before < _LEAST_GAIN_IN_A_ROUND:
                break
        return summit

    def climb_holding(self, theta: np.ndarray, basis: np.ndarray, held: np.ndarray) -> Summit:
        """Return a rough summit of the coordinates that are not held.

        Holding may put the start far down an exponential wall. One round from there can end
        anywhere, so more follow for as long as they use all their steps and gain much.
        """
        free = np.linalg.qr(basis[held].T, mode="complete")[0][:, len(held) :]
        summit, gradient = self._stand_at(theta, basis @ free)
        for _ in range(_MOST_ROUNDS if free.size and summit.height > -np.inf else 0):
            before = summit.height
            gradient, steps = self._ascend(summit, gradient, lambda _: False)
            if steps < _steps_in_a_round(summit) or summit.height - before < _GREAT_GAIN:
                break
            summit.basis, _ = self.whitened(summit.theta, gradient, summit.basis)
        return summit
