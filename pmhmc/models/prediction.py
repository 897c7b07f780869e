"""What a model tells the calls that follow a fit: its observations, and how it predicts rows."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pmhmc.data import FormulaDesign, Table
from pmhmc.data.grammar import Node
from pmhmc.data.levels import Levels
from pmhmc.errors import DataWarning, suggest
from pmhmc.estimators.effects.terms import Term
from pmhmc.symbolic.expressions import Component

if TYPE_CHECKING:
    from pmhmc.data.coding import CodedTerms
    from pmhmc.models.base import FormulaModel

# Draws of the reported variables, by name, each as (draw, ...).
Theta = Mapping[str, np.ndarray]
ROW = "row"  # what single rows are called, as a factor


class LatentDraws(NamedTuple):
    draws: np.ndarray  # (draw, group, effect)
    groups: list
    effects: list[str]
    factor: str = ""  # given where there are several


class LatentFactor(NamedTuple):
    """Levels that can be left out. Independent ones have a law, of their effects as sampled."""

    name: str
    labels: list
    codes: np.ndarray  # of the fitted rows
    law: tuple[Component, ...] = ()

    @property
    def dimension(self) -> int:
        return len(self.law[0].mean)


class Observed(NamedTuple):
    """The fitted rows. Without a `response`, `beside` has all the columns that the model reads."""

    positions: np.ndarray  # in the table, counting from 0
    response: str | None
    values: np.ndarray | None
    beside: dict[str, np.ndarray]  # such as trials, events and weights
    is_discrete: bool | None = None  # None if it is not known
    successes: np.ndarray | None = None  # where the values are proportions
    repeats: np.ndarray | None = None  # how many independent observations each row stands for


class Inputs(NamedTuple):
    """The fitted rows as a table, and how the model reads it."""

    frame: pd.DataFrame
    terms: list["CodedTerms"]  # the fixed ones, and those before the plain factors' bars
    covariates: list[str]  # the columns of those terms, and any that a user's formulas read
    weights: Node | None = None

    @classmethod
    def of(cls, design: FormulaDesign) -> "Inputs":
        coding = design.coding
        slopes = [terms for factor in coding.factors for terms in factor.terms]
        terms = [coding.fixed, *coding.own.values(), *slopes]
        return cls(design.frame, terms, coding.covariates, coding.weights)


def fitted_levels(model: "FormulaModel") -> list[Levels]:
    """Return those of each column that a model read as labels."""
    return [part for part in (*model._content(), model.group_labels) if isinstance(part, Levels)]


class Membership(NamedTuple):
    """Who is in which level of a factor. Labels of None stand for levels that are all new."""

    codes: np.ndarray
    labels: list | None


def with_new_levels(fitted: list, members: Membership) -> tuple[np.ndarray, int]:
    """Return the rows' codes, in which new levels follow the fitted ones, and the count of all."""
    known = {label: place for place, label in enumerate(fitted)}
    labels = members.labels or [None] * (members.codes.max() + 1)
    places = np.array([known.get(label, -1) for label in labels])
    count = len(fitted) + np.sum(places < 0)
    places[places < 0] = np.arange(len(fitted), count)
    return places[members.codes], int(count)


class Seen(NamedTuple):
    """A factor's levels in the fit, and in the rows to predict, if those say which they have."""

    factor: str
    fitted: list
    labels: list | None

    @property
    def unseen(self) -> list:
        known = set(self.fitted)
        return [label for label in self.labels or [] if label not in known]

    def warn_of_likenesses(self) -> None:
        def loosely(label: object) -> str:
            return str(label).casefold().lstrip("0")

        alike = {loosely(label): label for label in self.fitted} if self.unseen else {}
        if doubtful := next((label for label in self.unseen if loosely(label) in alike), None):
            warnings.warn(
                f"{doubtful!r} counts as a new level of {self.factor}, although the fit has "
                f"{alike[loosely(doubtful)]!r}. If they are the same, spell them alike.",
                DataWarning,
                stacklevel=2,
            )


class Extension(NamedTuple):
    """A term for the rows to predict. Its effects are the fitted ones, and then any new."""

    term: Term
    seen: Seen | None = None


@dataclass(kw_only=True)
class RowsToPredict(ABC):
    """Rows of the fit or of new data. All but `positions` concern the complete rows only."""

    positions: np.ndarray
    is_complete: np.ndarray
    # That of the groups, if the model has any. None where the data do not name them.
    memberships: Sequence[Membership | None]
    # One for each of the model's `structures`, or None for one that is at its mean.
    extensions: Sequence[Extension | None] = ()
    kinds: tuple[str, ...] = ("mean", "response")
    levels: list[str] = field(default_factory=list)  # of an ordinal response

    def refusal(self, kind: object) -> str:
        return f"This model has no predictions of the kind {kind!r}. {suggest(kind, self.kinds)}"

    @abstractmethod
    def predict(
        self, kind: str, theta: Theta, latents: list[np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        """Return (draw, row), given the groups' latent variables as (draw, row, dimension).

        If there are structures, what they add follows in the list, as (draw, row, predictor).
        """


@dataclass(kw_only=True)
class AroundLatents(RowsToPredict):
    """Rows that are their own latent variable plus symmetric noise."""

    noise: Callable[[Theta, tuple[int, ...], np.random.Generator], np.ndarray]

    @classmethod
    def fitted_or_new(cls, n_fitted: int, table: Table | None, noise: Callable) -> "AroundLatents":
        rows = np.arange(n_fitted if table is None else len(table))
        members = Membership(rows, rows.tolist() if table is None else None)
        return cls(positions=rows, is_complete=rows >= 0, memberships=[members], noise=noise)

    def predict(
        self, kind: str, theta: Theta, latents: list[np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        centres = latents[0][..., 0]
        return centres if kind == "mean" else centres + self.noise(theta, centres.shape, rng)
