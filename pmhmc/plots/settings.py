"""A mixed model's predictors: the values that each runs over, and where it is otherwise held."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmhmc.analysis.predictors import Predictor, Predictors
from pmhmc.data.coding import CodedTerms
from pmhmc.data.syntax import columns_in
from pmhmc.models.base import FormulaModel

MOST_LEVELS = 30
_POINTS_ON_A_CURVE = 60
_MOST_LINES, _LINES_OF_A_NUMBER = 5, (0.1, 0.5, 0.9)


def span(predictor: Predictor) -> list:
    """Return the values along a panel's axis."""
    values = predictor.totals.index
    if predictor.has_levels:
        return predictor.commonest(MOST_LEVELS)
    if predictor.is_coded:
        places = np.linspace(0, len(values) - 1, _POINTS_ON_A_CURVE).round().astype(int)
        return values[np.unique(places)].tolist()
    return np.linspace(values[0], values[-1], _POINTS_ON_A_CURVE).tolist()


def few(predictor: Predictor) -> list:
    """Return the values that get a line each, in the panel of a predictor that it modifies."""
    if predictor.has_levels:
        return predictor.commonest(_MOST_LINES)
    return list(dict.fromkeys(map(predictor.quantile, _LINES_OF_A_NUMBER)))


class Settings:
    """`at` holds some predictors at values of the user's choice."""

    def __init__(self, model: FormulaModel, at: Mapping[str, Any] | None) -> None:
        known = Predictors(model)
        self._resolve = known.resolve
        self._curves = [each for each in model.every_structure if each.is_curve]
        self.predictors = {name: known[name] for name in known.covariates}
        self.given = known.held(at, known.covariates)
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
