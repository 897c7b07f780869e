"""The groups' latent variables of a user's model as a term, beside those of its predictors.

It shapes only the proposal of the other effects, which is right for any such term.
"""

from functools import reduce
from operator import add, mul

import numpy as np
import sympy

from pmhmc.estimators.effects.terms import Relation, Term, level_design, level_term, precision_of
from pmhmc.symbolic import expressions
from pmhmc.symbolic.expressions import Component, Expression
from pmhmc.symbolic.formulas import latent, predictor, value
from pmhmc.symbolic.on_arrays import as_function


def with_latents_in_predictors(
    log_density: Expression, dimension: int, n_predictors: int
) -> tuple[Expression, list[int]]:
    """Return the predictor that each latent variable is added to. One with none gets its own."""
    entered: list[int] = []
    for x in map(latent, range(dimension)):
        differences = (
            log_density.diff(x) - log_density.diff(predictor(k)) for k in range(n_predictors)
        )
        own = max([n_predictors - 1, *entered]) + 1
        entered.append(next((k for k, each in enumerate(differences) if each == 0), own))
        if entered[-1] == own:
            log_density = log_density.xreplace({x: x + predictor(own)})
    return log_density, entered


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


def groups_term(codes: np.ndarray, entered: list[int], law: Component, starts: list[float]) -> Term:
    scale = tuple(tuple(_recordable(sympy.sympify(e), starts) for e in row) for row in law.scale)
    design = level_design(codes, np.ones((len(codes), len(entered))), entered)
    precision = precision_of(Component(1, law.mean, scale))
    return level_term(design, Relation.identity(codes.max() + 1), *precision, codes)
