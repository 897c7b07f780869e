"""From formulas to the source of Python modules of routines.

Only what depends on the formulas is generated: the latent law's parameters, and the rows' log
densities with their derivatives. Proposals, weights and linear algebra are compiled once for all.
"""

import inspect
from functools import cache
from typing import Any

import sympy

from pmhmc.symbolic.expressions import Component, Expression, Formulas, indices_of
from pmhmc.symbolic.formulas import column, value
from pmhmc.symbolic.on_arrays import ON_ARRAYS
from pmhmc.symbolic.printing import block, routine, statements
from pmhmc.symbolic.rewriting import lift_data, sinc, stabilised
from pmhmc.symbolic.row_code import RowCode
from pmhmc.symbolic.zeros import slope_of

_HEADER = """\
import math

from pmhmc.estimators.law import Law
from pmhmc.estimators.rows import Rows
from pmhmc.numerics.elementary import *
from pmhmc.numerics.incomplete import log_beta_between, log_gamma_between, log_student_between
from pmhmc.numerics.lanes import *
from pmhmc.numerics.routines import Routine
"""


@cache
def _law_source(components: tuple[Component, ...]) -> str:
    entries = []
    for k, component in enumerate(components):
        log_determinant = sum(sympy.log(row[-1]) for row in component.scale)
        entries.append(("log_height", f"{k}", sympy.log(component.weight) - log_determinant))
        for a, row in enumerate(component.scale):
            entries.append(("mean", f"{k}, {a}", component.mean[a]))
            entries += [("scale", f"{k}, {a}, {b}", entry) for b, entry in enumerate(row)]
    entries = [(name, place, stabilised(entry)) for name, place, entry in entries if entry != 0]
    used = indices_of("v", *(entry for _, _, entry in entries))

    forward = [(f"law.{name}s[{place}] = {{}}", entry) for name, place, entry in entries]
    backward = [
        (f"law.gradient[{j}] += law.{name}_gradient[{place}] * {{}}", slope_of(entry, value(j)))
        for name, place, entry in entries
        for j in indices_of("v", entry)
    ]
    lines = [f"v{j} = spread(law.values[{j}])" for j in used]
    lines += block("if pull_back:", statements(backward, "a"))
    lines += block("else:", statements(forward, "b"))
    return _HEADER + routine("law_formulas", "law: Law, pull_back: int", lines) + "\n"


@cache
def _rows_source(density: Expression, dimension: int, n_predictors: int) -> str:
    code = RowCode(density, dimension, n_predictors)
    routines = code.source("values_only", False) + code.source("values_and_slopes", True)
    return f"{_HEADER}\nN_ROW_TERMS = {code.n_row_terms}\n{routines}\n"


def density_source(formula: Expression, size: int) -> str:
    """Return the source of a plain density's routine, in whose lanes one point is repeated."""
    density = stabilised(formula)
    height = ("return first_lane(spread({}))", density)
    slopes = [
        (f"place.gradient[{j}] = first_lane(spread({{}}))", slope_of(density, value(j)))
        for j in range(size)
    ]
    lines = [f"v{j} = spread(place.values[{j}])" for j in range(size)]
    lines += block("if with_gradient:", statements([*slopes, height], "a"))
    lines += block("else:", statements([height], "b"))
    code = routine("log_density", "place: Place, with_gradient: int", lines)
    return f"{_HEADER}from pmhmc.estimators.plain import Place\n{code}\n"


def print_code(
    formulas: Formulas, n_columns: int, n_predictors: int
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return sources and positions that JSON can hold, and the globals of the source `columns`."""
    density, columns = lift_data(stabilised(formulas.log_density))
    lift_columns = sympy.lambdify(
        [column(j) for j in range(n_columns)],
        [part.replace(sinc, sympy.sinc) for part in columns],
        [ON_ARRAYS, "scipy", "numpy"],
    )
    law = [entry for part in formulas.components for entry in part.mean_and_scale]
    code = {
        "law": _law_source(formulas.components),
        "rows": _rows_source(density, formulas.dimension, n_predictors),
        "columns": inspect.getsource(lift_columns),
        "scalar_positions": indices_of("v", density),
        "law_positions": indices_of("v", *map(sympy.sympify, law)),
    }
    return code, lift_columns.__globals__
