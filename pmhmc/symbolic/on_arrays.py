"""Formulas on arrays: our own functions as they apply to columns, and whole expressions."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from scipy import special

from pmhmc.symbolic.expressions import Expression, evaluate, is_plain, value


def _absorbing(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where((a == 0) | (b == 0), 0.0, a * b)


ON_ARRAYS = {
    "softplus": lambda s: np.logaddexp(0, s),
    "expit": special.expit,
    "loggamma": special.gammaln,
    "normal_cdf": special.ndtr,
    "log_normal_cdf": special.log_ndtr,
    "is_zero": lambda column: 1.0 * (column == 0),
    "Absorbing": lambda *factors: reduce(_absorbing, factors),
    "Largest": lambda *terms: np.maximum.reduce(np.broadcast_arrays(*terms)),
}


def as_function(expressions: Sequence[Expression], symbols: Sequence[Expression]) -> Callable:
    """Return a function of an array for each symbol, that gives a list of the expressions."""
    import sympy

    functions = [ON_ARRAYS, "scipy", "numpy"]
    return sympy.lambdify(sympy.sympify(list(symbols)), sympy.sympify(list(expressions)), functions)


def at_values(expressions: Sequence[Expression], values: np.ndarray) -> np.ndarray:
    """Evaluate formulas in the parameters at (draw, parameter), as (draw, formula)."""
    if all(map(is_plain, expressions)):
        results = evaluate(expressions, values.T)
    else:
        results = as_function(expressions, [*map(value, range(values.shape[1]))])(*values.T)
    return np.column_stack([np.broadcast_to(each, len(values)) for each in results]).astype(float)
