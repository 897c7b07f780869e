"""The arrays that the parts of a formula come to."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from pmhmc.data.censoring import Censoring, Truncation


@dataclass(frozen=True)
class Grouping:
    """A grouping factor of R rows, with D random effects for each of its levels."""

    name: str
    codes: np.ndarray  # (R,), positions in labels
    labels: list[str]
    covariates: np.ndarray  # (R, D)
    effect_names: list[str]
    correlated_blocks: list[list[int]]  # a partition of the D effects
    tag: str  # "|name" if the model has other terms, to tell its parameters from theirs
    predictors: list[int]  # the one that each effect enters

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The correlated effects, in the order of `corr`."""
        blocks = map(sorted, self.correlated_blocks)
        return [(b, a) for block in blocks for a in block for b in block if b < a]

    def in_main_formula(self) -> "Grouping":
        """Leave out the effects on own parameters, which come last."""
        count = self.predictors.count(0)
        blocks = ([k for k in block if k < count] for block in self.correlated_blocks)
        return replace(
            self,
            covariates=self.covariates[:, :count],
            effect_names=self.effect_names[:count],
            correlated_blocks=[block for block in blocks if block],
            predictors=self.predictors[:count],
        )

    def cell(self, *effects: int) -> str:
        """Return the label of an effect in `sd`, or of a pair in `corr`."""
        return ", ".join(self.effect_names[k] for k in effects) + self.tag


class Linear(NamedTuple):
    """A linear predictor's design."""

    matrix: np.ndarray  # (R, P)
    names: list[str]
    offset: np.ndarray  # (R,)


@dataclass(frozen=True)
class Response:
    """The left side of a formula, in R rows."""

    name: str
    y: np.ndarray  # for ordered levels, the number of levels below the row's
    trials: np.ndarray | None = None  # the largest possible y, where there is one
    events: np.ndarray | None = None  # 0 where y is censored
    weights: np.ndarray | None = None  # how many rows each counts as
    levels: list[str] = field(default_factory=list)
    scores: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the levels' numbers
    is_proportion: bool = False  # whether the user gave y / trials
    censoring: "Censoring | None" = None
    truncation: "Truncation | None" = None
