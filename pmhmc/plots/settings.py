"""A mixed model's predictors: the values that each runs over, and where it is otherwise held."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmhmc.data import FormulaDesign, read_table
from pmhmc.data.coding import CodedTerms
from pmhmc.data.syntax import columns_in
from pmhmc.errors import InputError, suggest
from pmhmc.models.families import Row

MOST_LEVELS = 30
_POINTS_ON_A_CURVE, _MOST_NUMBERS_AS_LEVELS = 60, 12
_MOST_LINES, _LINES_OF_A_NUMBER = 5, (0.1, 0.5, 0.9)


def spelt(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}" if abs(value) >= 1000 else f"{value:.4g}"
    return str(value)


@dataclass(frozen=True)
class Predictor:
    """A column of the fitted rows."""

    name: str
    totals: pd.Series  # the weight of each value that occurs, in the values' order
    is_coded: bool  # whether a formula makes levels of it, so that no other value will do

    @property
    def is_number(self) -> bool:
        return self.totals.index.dtype.kind == "f"

    @property
    def has_levels(self) -> bool:
        most = _MOST_NUMBERS_AS_LEVELS if self.is_coded else 2
        return not self.is_number or len(self.totals) <= most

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

    def span(self) -> list:
        """Return the values along a panel's axis."""
        values = self.totals.index
        if self.has_levels:
            return self.commonest(MOST_LEVELS)
        if self.is_coded:
            places = np.linspace(0, len(values) - 1, _POINTS_ON_A_CURVE).round().astype(int)
            return values[np.unique(places)].tolist()
        return np.linspace(values[0], values[-1], _POINTS_ON_A_CURVE).tolist()

    def few(self) -> list:
        """Return the values that get a line each, in the panel of a predictor that it modifies."""
        if self.has_levels:
            return self.commonest(_MOST_LINES)
        return list(dict.fromkeys(map(self.quantile, _LINES_OF_A_NUMBER)))


class Settings:
    """`at` holds some predictors at values of the user's choice."""

    def __init__(self, design: FormulaDesign, at: Mapping[str, Any] | None) -> None:
        self._resolve = read_table(design.frame.iloc[:1]).resolve
        coding, weights = design.coding, pd.Series(Row.observed_in(design.response).weight)
        # Levels are learnt under the text of a column, or of arithmetic such as round(x).
        with_levels = [text for sort, text in coding.learnt if sort == "levels"]
        parts = [coding.fixed, *coding.own.values()]
        coded = {self._resolve(text) for text in with_levels} | {
            self._resolve(name)
            for part in parts
            for variable, node in part.formula.variables.items()
            if any(text in variable for text in with_levels if text not in columns_in(node))
            for name in columns_in(node)
        }
        self._curves = [each for each in design.structures if each.is_curve]
        further = [name for each in design.structures for name in each.covariates]
        self.predictors = {
            name: Predictor(
                name, weights.groupby(design.frame[name].values, observed=True).sum(), name in coded
            )
            for name in map(self._resolve, [*coding.covariates, *further])
        }
        if not isinstance(at, Mapping | None):
            raise InputError('at must map predictors to values, as in {"age": 40}.')
        self.given = {self._resolve(name): value for name, value in (at or {}).items()}
        for name, value in self.given.items():
            if name not in self.predictors:
                raise InputError(
                    f"at names no predictor, {name!r}. {suggest(name, self.predictors)}"
                )
            if not pd.api.types.is_scalar(value):
                raise InputError(f"at takes one value for {name}, not {value!r}.")
        self.held = {name: each.typical for name, each in self.predictors.items()} | self.given

    def terms(self, part: CodedTerms, predictor: int) -> list[list[str]]:
        """List the columns in each fixed term and each curve of a linear predictor."""
        nodes = part.formula.variables
        curves = (c for c in self._curves if c.predictor == predictor)
        return [
            [self._resolve(name) for variable in term for name in columns_in(nodes[variable])]
            for term in part.predictor.terms
        ] + [[*map(self._resolve, curve.covariates)] for curve in curves]

    def rows(self, *varied: tuple[str, list]) -> pd.DataFrame:
        """Return every combination of some predictors' values, with the others held."""
        grid = pd.MultiIndex.from_product([values for _, values in varied])
        columns = {name: [value] * len(grid) for name, value in self.held.items()}
        columns |= {name: grid.get_level_values(k).tolist() for k, (name, _) in enumerate(varied)}
        # As categories, labels such as "007" and "NA" are taken as they stand.
        return pd.DataFrame(
            {
                name: pd.Categorical(values) if isinstance(values[0], str) else values
                for name, values in columns.items()
            }
        )
