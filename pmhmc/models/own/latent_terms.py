"""The groups' latent variables of a user's model as a term, beside those of its predictors.

It shapes only the proposal of the other effects, which is right for any such term.
"""

from functools import reduce
from itertools import count
from operator import add, mul
from typing import NamedTuple

import numpy as np
import sympy

from pmhmc.estimators.effects.terms import Relation, Term, level_design, level_term, precision_of
from pmhmc.symbolic import expressions
from pmhmc.symbolic.expressions import Component, Expression, indices_of
from pmhmc.symbolic.formulas import column, is_data, latent, predictor, value
from pmhmc.symbolic.on_arrays import as_function


class Entrance(NamedTuple):
    """A latent variable is added to this predictor, times a formula in data and one in theta."""

    predictor: int
    covariate: Expression = 1
    multiplier: Expression = 1


def _entrance(log_density: Expression, x: Expression, k: int) -> Entrance | None:
    for node in (each for each in log_density.atoms(sympy.Add) if predictor(k) in each.args):
        slope = node.diff(x)
        multiplier, covariate = slope.as_independent(
            *map(column, indices_of("c", slope)), as_Add=False
        )
        is_product = is_data(covariate) and len(multiplier.free_symbols) == len(
            indices_of("v", slope)
        )
        is_additive = (log_density.diff(x) - slope * log_density.diff(predictor(k))).expand() == 0
        if slope != 0 and is_product and is_additive:
            return Entrance(k, covariate, multiplier)
    return None


def with_latents_in_predictors(
    log_density: Expression, dimension: int, n_predictors: int
) -> tuple[Expression, list[Entrance]]:
    """A latent variable that is added to no predictor gets one of its own, which stays 0."""
    entrances, spare = [], count(n_predictors)
    for x in map(latent, range(dimension)):
        found = next(
            filter(None, (_entrance(log_density, x, k) for k in range(n_predictors))), None
        )
        entrances.append(found or Entrance(next(spare)))
        if not found:
            log_density = log_density.xreplace({x: x + predictor(entrances[-1].predictor)})
    return log_density, entrances


def _recordable(formula: Expression, starts: list[float]) -> Expression:
    """A function that the tape lacks keeps the value that it has at the start."""
    if formula.is_Symbol:
        return expressions.Node(formula.name)
    parts = [_recordable(each, starts) for each in formula.args if isinstance(each, sympy.Expr)]
    if formula.free_symbols:
        if formula.is_Add or formula.is_Mul:
            return reduce(add if formula.is_Add else mul, parts)
        if formula.is_Pow and formula.exp.is_number:
            return parts[0] ** parts[1]
        if isinstance(formula, sympy.exp | sympy.log):
            return expressions.apply(type(formula).__name__, *parts)
    return float(as_function([formula], [*map(value, range(len(starts)))])(*starts)[0])


def groups_term(
    codes: np.ndarray,
    columns: np.ndarray,
    entrances: list[Entrance],
    law: Component,
    starts: list[float],
) -> Term:
    scale = tuple(
        tuple(_recordable(sympy.sympify(entry * each.multiplier), starts) for entry in row)
        for row, each in zip(law.scale, entrances, strict=True)
    )
    of_columns = as_function(
        [each.covariate for each in entrances], [*map(column, range(columns.shape[1]))]
    )
    covariates = np.column_stack([each + 0.0 * codes for each in of_columns(*columns.T)])
    design = level_design(codes, covariates, [each.predictor for each in entrances])
    precision = precision_of(Component(1, law.mean, scale))
    return level_term(design, Relation.identity(codes.max() + 1), *precision, codes)
