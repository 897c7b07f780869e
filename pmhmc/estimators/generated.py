"""The code that is generated from a model's formulas, and the facts that estimators need of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
import sympy
from scipy import special

from pmhmc.symbolic import codegen
from pmhmc.symbolic.formulas import Formulas, column, indices_of
from pmhmc.symbolic.rewriting import lift_data, sinc, stabilised

_ON_ARRAYS = {
    "softplus": lambda s: np.logaddexp(0, s),
    "expit": special.expit,
    "loggamma": special.gammaln,
    "Largest": lambda *terms: np.maximum.reduce(np.broadcast_arrays(*terms)),
}


@dataclass(frozen=True, eq=False)
class Generated:
    dimension: int
    n_components: int
    law: ModuleType
    rows: ModuleType
    lift_columns: Callable[..., Any]  # from the data's columns to those that `rows` reads
    scalar_positions: np.ndarray  # of the values that the rows' density holds
    law_positions: np.ndarray  # of those in the law's means and scales


@cache
def generate(formulas: Formulas, n_columns: int, n_predictors: int) -> Generated:
    density, columns = lift_data(stabilised(formulas.log_density))
    columns = [part.replace(sinc, sympy.sinc) for part in columns]
    symbols = [column(j) for j in range(n_columns)]
    law = [entry for part in formulas.components for entry in (*part.mean, *sum(part.scale, ()))]
    return Generated(
        dimension=formulas.dimension,
        n_components=len(formulas.components),
        law=codegen.law_module(formulas.components),
        rows=codegen.rows_module(density, formulas.dimension, n_predictors),
        lift_columns=sympy.lambdify(symbols, columns, [_ON_ARRAYS, "scipy", "numpy"]),
        scalar_positions=np.array(indices_of("v", density), np.int64),
        law_positions=np.array(indices_of("v", *map(sympy.sympify, law)), np.int64),
    )
