"""The fitted rows beside data sets that the model simulates for them."""

from functools import cached_property

import numpy as np
import pandas as pd

from pmhmc.errors import InputError
from pmhmc.plots.fitted import Fitted

_MOST_ADDED_ROWS = 20_000


class Replicates:
    """A row of weight 3 becomes three rows, since each of them would have had its own response.

    All arrays are over those rows. `weights` holds what is left: fractions, or what found no room.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, model = fitted, fitted.posterior.model
        observed = model.observed()
        if observed.values is None or not model.can_simulate:
            raise InputError(
                f"{type(model).__name__} does not simulate a response, so it has no such check. "
                "A LatentModel gets one with `response` and `simulate`."
            )
        ones = np.ones(len(observed.values))
        beside = {} if fitted.design is None else observed.beside
        weights = beside.get("weight", ones)
        crowding = max(1.0, np.sum(np.ceil(weights) - 1) / _MOST_ADDED_ROWS)
        copies = 1 + ((np.ceil(weights) - 1) // crowding).astype(int)
        self.rows = np.repeat(np.arange(len(ones)), copies)
        self.is_weighted, self.is_crowded = "weight" in beside, crowding > 1
        self.name, self.observed = observed.response or "response", observed.values[self.rows]
        self.weights = (weights / copies)[self.rows]
        self.events, self.trials = (beside.get(key, ones)[self.rows] for key in ("event", "trials"))
        self._is_discrete = observed.is_discrete

    @cached_property
    def _frame(self) -> pd.DataFrame | None:
        design = self._fitted.design
        if design is None or len(self.rows) == len(design.frame):
            return None
        return design.frame.iloc[self.rows]

    @cached_property
    def simulated(self) -> np.ndarray:
        """(data set, row), with each group's own effects."""
        return self._fitted.predicted(self._frame, "response", "fitted")

    def in_new_groups(self) -> np.ndarray:
        return self._fitted.predicted(self._frame, "response", "new")

    def fixed_part(self) -> np.ndarray:
        """Predict the rows without their random effects, which follow their responses."""
        kind = "mean" if self._fitted.design is None else "linear"
        if kind not in self._fitted.posterior.model.rows_to_predict(None, False).kinds:
            return np.zeros(len(self.rows))
        return self._fitted.predicted(None, kind, "zero").mean(axis=0)[self.rows]

    @cached_property
    def kind(self) -> str:
        """The family's kind of response, or for other models a guess from the numbers."""
        if self._fitted.response_kind:
            return self._fitted.response_kind
        both = np.vstack([self.observed, self.simulated])
        if self._is_discrete is False or (both != np.abs(np.round(both))).any():
            return "real"
        return "binary" if both.max() <= 1 else "count"
