"""The search for modes where a hand-written estimator gives only its value."""

import numpy as np

from pmhmc.models.base import Model
from pmhmc.models.own.handwritten import lacks_gradients
from pmhmc.tuning.objective import Objective, new_objective

# As a share of a parameter's rough scale.
_STEP = 1e-4


class DifferencedObjective(Objective):
    """With u pinned the estimate is a fixed function, whose slopes central differences give."""

    def value(self, theta: np.ndarray) -> float:
        value = super().value(theta)
        self.likelihood.raise_errors()
        return value

    def gradient(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        value, steps = self.value(theta), [_STEP * min(p.scale, 1.0) for p in self.model.parameters]
        rises = [self.value(theta + step) - self.value(theta - step) for step in np.diag(steps)]
        if not np.isfinite(value + sum(rises)):
            return -np.inf, np.zeros(len(theta))
        return value, np.divide(rises, steps) / 2


def objective_for(model: Model, tally: np.ndarray) -> Objective:
    return (DifferencedObjective if lacks_gradients(model) else new_objective)(model, tally)
