"""What a model tells the calls that follow a fit: its observations, and how it predicts rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pmhmc.data import Table
from pmhmc.data.levels import Levels
from pmhmc.errors import suggest
from pmhmc.symbolic.expressions import Component

if TYPE_CHECKING:
    from pmhmc.models.base import FormulaModel

# Draws of the reported variables, by name, each as (draw, ...).
Theta = Mapping[str, np.ndarray]


class LatentFactor(NamedTuple):
    """A grouping factor, and the law of its levels' latent variables as they are sampled."""

    name: str
    labels: list
    codes: np.ndarray  # of the fitted rows
    law: tuple[Component, ...]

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


def fitted_levels(model: "FormulaModel") -> list[Levels]:
    """Return those of each column that a model read as labels."""
    return [part for part in (*model._content(), model.group_labels) if isinstance(part, Levels)]


class Membership(NamedTuple):
    """Who is in which level of a factor. Labels of None stand for levels that are all new."""

    codes: np.ndarray
    labels: list | None


@dataclass(kw_only=True)
class RowsToPredict(ABC):
    """Rows of the fit or of new data. All but `positions` concern the complete rows only."""

    positions: np.ndarray
    is_complete: np.ndarray
    # In the order of the model's `latent_factors`. None where the data do not name the groups.
    memberships: Sequence[Membership | None]
    kinds: tuple[str, ...] = ("mean", "response")
    levels: list[str] = field(default_factory=list)  # of an ordinal response

    def refusal(self, kind: object) -> str:
        return f"This model has no predictions of the kind {kind!r}. {suggest(kind, self.kinds)}"

    @abstractmethod
    def predict(
        self, kind: str, theta: Theta, latents: list[np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        """Return (draw, row), given each factor's latent variables as (draw, row, dimension)."""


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
