"""The data of a model with any number of grouping factors, as plain arrays."""

from dataclasses import dataclass

import numpy as np

from calibration.design import Array, Regression


@dataclass(frozen=True)
class Term:
    """A factor's effects: an intercept, and perhaps a slope. `groups` numbers the levels from 0."""

    factor: str
    groups: Array
    random: dict[str, Array]
    correlated: bool = False

    @property
    def Z(self) -> Array:
        return np.column_stack(list(self.random.values()))

    @property
    def n_groups(self) -> int:
        return int(self.groups.max()) + 1


@dataclass(frozen=True)
class CrossedDesign(Regression):
    terms: list[Term]
