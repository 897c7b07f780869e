"""The data of a model with any number of grouping factors, as plain arrays."""

from dataclasses import dataclass

from calibration.design import Array, Grouped, Regression


@dataclass(frozen=True)
class Term(Grouped):
    """A factor's effects: an intercept, and perhaps a slope. `groups` numbers the levels from 0."""

    factor: str
    groups: Array
    random: dict[str, Array]
    correlated: bool = False


@dataclass(frozen=True)
class CrossedDesign(Regression):
    terms: list[Term]
