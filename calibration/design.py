"""A mixed model's data as plain arrays, which is all that a reference sees."""

from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

import numpy as np

Array = np.ndarray


class Rows(NamedTuple):
    y: Array
    trials: Array  # for ordered levels, the last one
    events: Array  # 0 where y is only a lower bound


@dataclass(frozen=True)
class Regression:
    """All but the grouping. `fixed` maps names to columns, and `own` a parameter to such a map."""

    family: str
    y: Array
    trials: Array
    fixed: dict[str, Array]
    _: KW_ONLY
    link: str | None = None
    own: dict[str, dict[str, Array]] = field(default_factory=dict)
    events: Array | None = None

    @property
    def X(self) -> Array:
        return np.column_stack(list(self.fixed.values()))

    @property
    def rows(self) -> Rows:
        events = np.ones(len(self.y)) if self.events is None else self.events
        return Rows(self.y, self.trials, events)


class Grouped:
    """What follows from a factor's `random` columns and its `groups`."""

    random: dict[str, Array]
    groups: Array
    correlated: bool

    @property
    def Z(self) -> Array:
        return np.column_stack(list(self.random.values()))

    @property
    def n_groups(self) -> int:
        return int(self.groups.max()) + 1


@dataclass(frozen=True)
class Design(Regression, Grouped):
    """`random` maps names to columns; `groups` numbers the groups from 0."""

    random: dict[str, Array]
    groups: Array
    correlated: bool = False


def orthonormaliser(columns: Array) -> Array:
    """Return T for which `columns @ T` is their Gram-Schmidt basis, of root mean square 1."""
    triangle = np.linalg.qr(columns / np.sqrt(len(columns)), mode="r")
    return np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
