"""The columns that a model's predictions depend on, and the values that each has."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pmhmc.data import read_table
from pmhmc.data.syntax import columns_in
from pmhmc.data.variables import columns_in_steps, is_made_a_factor
from pmhmc.errors import InputError, suggest
from pmhmc.models.base import FormulaModel
from pmhmc.models.prediction import fitted_levels
from pmhmc.models.structures.curves import Curve

_MOST_NUMBERS_AS_LEVELS = 12


def spelt(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}" if abs(value) >= 1000 else f"{value:.4g}"
    return str(value)


def is_one_value(value: Any) -> bool:
    return isinstance(value, str | int | float | np.number | np.bool_) and not pd.isna(value)


@dataclass(frozen=True)
class Predictor:
    """A column of the fitted rows."""

    name: str
    totals: pd.Series  # the weight of each value that occurs, in the values' order
    is_coded: bool  # whether a formula makes levels of it, so that no other value will do
    is_smooth: bool  # whether the mean moves with it, and never in steps
    is_label: bool  # whether each of its values is a level
    reference: str | None

    @property
    def is_number(self) -> bool:
        return self.totals.index.dtype.kind == "f"

    @property
    def has_levels(self) -> bool:
        most = _MOST_NUMBERS_AS_LEVELS if self.is_coded else 2
        return not self.is_number or len(self.totals) <= most

    @property
    def has_few_values(self) -> bool:
        """Whether a table can list them all."""
        return self.is_label or not self.is_number or len(self.totals) <= _MOST_NUMBERS_AS_LEVELS

    @property
    def has_slope(self) -> bool:
        return self.is_smooth and not self.has_levels

    def quantile(self, share: float) -> Any:
        """Return a value that occurs."""
        return self.totals.index[np.argmax(self.totals.cumsum() >= share * self.totals.sum())]

    @property
    def typical(self) -> Any:
        return self.totals.idxmax() if self.has_levels else self.quantile(0.5)

    def commonest(self, count: int) -> list:
        return self.totals.index[
            self.totals.rank(method="first", ascending=False) <= count
        ].tolist()

    def levels(self) -> list:
        """Return all its values in order, but with any reference level first."""
        return sorted(self.totals.index.tolist(), key=lambda each: spelt(each) != self.reference)


class Predictors:
    """`covariates` enter the terms. The other `names` say which group, time or area a row has."""

    def __init__(self, model: FormulaModel) -> None:
        self._model, self.inputs = model, model.inputs()
        self._header = read_table(self.inputs.frame.iloc[:1])
        self.resolve = self._header.resolve
        further = [name for each in model.every_structure for name in each.covariates]
        self.covariates = list(dict.fromkeys(map(self.resolve, self.inputs.covariates + further)))
        self._nodes = {
            variable: terms.formula.variables[variable]
            for terms in self.inputs.terms
            for term in terms.predictor.terms
            for variable in term
        }

    @cached_property
    def in_terms(self) -> list[str]:
        """The covariates, but for those that only offsets have."""
        offsets = (node for terms in self.inputs.terms for node in terms.predictor.offsets)
        of_offsets = {self.resolve(name) for node in offsets for name in columns_in(node)}
        others = [name for node in self._nodes.values() for name in columns_in(node)]
        others += [name for each in self._model.every_structure for name in each.covariates]
        left_out = of_offsets.difference(map(self.resolve, others))
        return [name for name in self.covariates if name not in left_out]

    @cached_property
    def _labels(self) -> set[str]:
        return {self.resolve(levels.column) for levels in fitted_levels(self._model)}

    @cached_property
    def _coded(self) -> set[str]:
        """The columns that a term makes a factor of, and those that only name groups."""
        curves = (each for each in self._model.every_structure if isinstance(each, Curve))
        nodes = [*self._nodes.values(), *(each.by for each in curves)]
        made = (name for node in nodes if is_made_a_factor(node) for name in columns_in(node))
        return {*map(self.resolve, made), *self._labels.difference(self.covariates)}

    @cached_property
    def names(self) -> list[str]:
        """The covariates, and the columns of the latent terms' levels."""
        model, table = self._model, self._header
        levels = [name for each in model.every_structure for name in each.level_columns(table)]
        groups = filter(table.has, [model.groups_factor().name] * model.has_groups)
        return list(dict.fromkeys(map(self.resolve, [*self.covariates, *levels, *groups])))

    def _require(self, name: object, known: list[str], problem: str) -> str:
        """Return the name as the fitted table spells it."""
        if not isinstance(name, str) or self.resolve(name) not in known:
            raise InputError(f"{problem} {name!r}. {suggest(name, known[:50])}")
        return self.resolve(name)

    def held(self, at: Any, known: list[str]) -> dict[str, Any]:
        """Check the argument `at`."""
        if not isinstance(at, Mapping | None):
            raise InputError('at must map predictors to values, as in {"age": 40}.')
        given = {
            self._require(n, known, "at names no predictor,"): v for n, v in (at or {}).items()
        }
        for name, value in given.items():
            if not is_one_value(value):
                raise InputError(f"at takes one value for {name}, not {value!r}.")
        return given

    def __getitem__(self, name: str) -> Predictor:
        name = self._require(name, self.names, "The model has no predictor")
        repeats = self._model.observed().repeats
        counts = pd.Series(1.0 if repeats is None else repeats, range(len(self.inputs.frame)))
        totals = counts.groupby(self.inputs.frame[name].values, observed=True).sum()
        stepped = {self.resolve(n) for node in self._nodes.values() for n in columns_in_steps(node)}
        is_smooth = name in self.covariates and name not in stepped | self._coded
        references = (
            self._model.reference_levels.get(variable)
            for variable, node in self._nodes.items()
            if [*map(self.resolve, columns_in(node))] == [name]
        )
        is_coded = name in self._coded
        is_label = is_coded and name in self._labels
        return Predictor(name, totals, is_coded, is_smooth, is_label, next(references, None))
