"""A formula as the fitted rows coded it, to be applied to new data."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmhmc.data.aliasing import estimable
from pmhmc.data.matrices import Matrix, design_matrix
from pmhmc.data.numerals import snap_to_whole
from pmhmc.data.parts import Linear
from pmhmc.data.syntax import Node, columns_in
from pmhmc.data.table import Table, not_counts
from pmhmc.data.terms import Formula, Predictor
from pmhmc.data.variables import Factor, Learnt, Variables, cross
from pmhmc.errors import DataWarning

_STILL_ALIASED = 1e-6


@dataclass(frozen=True)
class CodedTerms:
    """A sum of terms. In the fitted rows, its dropped columns were the kept ones @ `aliases`."""

    formula: Formula
    predictor: Predictor
    names: list[str]
    is_kept: np.ndarray
    aliases: np.ndarray

    @classmethod
    def without_aliased(
        cls, formula: Formula, predictor: Predictor, matrix: Matrix, source: str
    ) -> tuple[np.ndarray, "CodedTerms"]:
        """Return the columns that can be estimated, and their coding."""
        kept = estimable(matrix.values, matrix.names, matrix.r_order, source)
        is_kept, values = np.isin(np.arange(len(matrix.names)), kept), matrix.values
        aliases = np.zeros((len(kept), 0))
        if not is_kept.all():
            values = values.take(kept, axis=1)
            sizes = np.linalg.norm(values, axis=0)
            aliases = (
                np.linalg.lstsq(values / sizes, matrix.values[:, ~is_kept])[0] / sizes[:, None]
            )
        return values, cls(formula, predictor, [matrix.names[j] for j in kept], is_kept, aliases)

    @classmethod
    def evaluate(
        cls, formula: Formula, variables: Variables, source: str
    ) -> tuple[Linear, "CodedTerms"]:
        """Return a formula's fixed part, and its coding."""
        matrix = design_matrix(formula, formula.fixed, variables)
        values, coded = cls.without_aliased(formula, formula.fixed, matrix, source)
        return Linear(values, coded.names, coded._offset(variables)), coded

    @property
    def columns(self) -> list[str]:
        return self.formula.columns_of(self.predictor)

    def _offset(self, variables: Variables) -> np.ndarray:
        zeros = np.zeros(len(variables.table))
        return sum(map(variables.numbers, self.predictor.offsets), start=zeros)

    def apply(self, variables: Variables) -> Linear:
        values = design_matrix(self.formula, self.predictor, variables).values
        kept, dropped = values[:, self.is_kept], values[:, ~self.is_kept]
        room = _STILL_ALIASED * (np.abs(kept) @ np.abs(self.aliases) + np.abs(dropped) + 1e-6)
        if (is_unlike := (np.abs(kept @ self.aliases - dropped) > room).any(axis=1)).any():
            warnings.warn(
                f"{variables.table.source}, {variables.table.row_name(int(is_unlike.argmax()))}: "
                f"the fit could not estimate an effect that {is_unlike.sum()} row(s) need, such as "
                "that of an empty cell. Their predictions take it as 0.",
                DataWarning,
                stacklevel=2,
            )
        return Linear(kept, self.names, self._offset(variables))


class CodedFactor(NamedTuple):
    variables: list[Node]  # whose combinations are its levels
    terms: list[CodedTerms]
    kept: list[int]  # of the terms' columns, leaving out any that another term repeats

    @property
    def columns(self) -> list[str]:
        """Those of the covariates."""
        return [name for terms in self.terms for name in terms.columns]

    def grouping_columns(self, table: Table) -> list[str]:
        """Return none unless the table has them all."""
        names = [name for node in self.variables for name in columns_in(node)]
        return names if all(map(table.has, names)) else []

    def levels(self, variables: Variables) -> Factor | None:
        """Return None if the data do not say who is in which."""
        if not self.grouping_columns(variables.table):
            return None
        return cross([*map(variables.levels_found, self.variables)])

    def covariates(self, variables: Variables) -> np.ndarray:
        return np.hstack([terms.apply(variables).matrix for terms in self.terms])[:, self.kept]


class NewRows(NamedTuple):
    """The complete rows of new data."""

    is_complete: np.ndarray
    variables: Variables
    fixed: Linear
    own: dict[str, Linear]
    trials: np.ndarray | None


@dataclass(frozen=True)
class Coding:
    learnt: Learnt
    fixed: CodedTerms
    own: dict[str, CodedTerms]
    factors: list[CodedFactor]
    trials: Node | None
    weights: Node | None

    @property
    def covariates(self) -> list[str]:
        """The columns in any fixed term, offset or plain factor's slope."""
        parts: list[CodedTerms | CodedFactor] = [self.fixed, *self.own.values(), *self.factors]
        return list(dict.fromkeys(name for part in parts for name in part.columns))

    def apply(self, table: Table, also_needed: Iterable[str] = ()) -> NewRows:
        """Trials are read if the table has any of their columns."""
        counts = columns_in(self.trials) * any(map(table.has, columns_in(self.trials)))
        is_complete = table.predictable([*self.covariates, *counts, *also_needed])
        variables = Variables(table.select(is_complete), self.fixed.formula.text, self.learnt)
        trials = None
        if counts or (self.trials is not None and not columns_in(self.trials)):
            trials = snap_to_whole(variables.numbers(self.trials))
            if (wrong := not_counts(trials)).any():
                raise variables.reject(self.trials, wrong, "is not a whole number of trials.")
        own = {name: each.apply(variables) for name, each in self.own.items()}
        return NewRows(is_complete, variables, self.fixed.apply(variables), own, trials)
