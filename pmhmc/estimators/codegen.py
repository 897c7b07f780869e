"""From formulas to a Python module of routines, kept in the cache under a hash of its content.

Only what depends on the formulas is generated: the latent law's parameters, and the rows' log
densities with their derivatives. Proposals, weights and linear algebra are compiled once for all.
"""

import importlib.util
import sys
import threading
from functools import cache
from textwrap import indent
from types import ModuleType

import sympy

from pmhmc.estimators.formulas import (
    Component,
    Expression,
    indices_of,
    latent,
    predictor,
    value,
)
from pmhmc.estimators.printing import statements
from pmhmc.estimators.rewriting import product_form, stabilised
from pmhmc.numerics.cache import cache_folder, cache_lock, digest

_HEADER = """\
import math

from pmhmc.estimators.law import Law
from pmhmc.estimators.rows import Rows
from pmhmc.numerics.elementary import *
from pmhmc.numerics.lanes import *
from pmhmc.numerics.routines import Routine
"""
# A product of this many factors near 1 stays so far inside the range of a double that a particle's
# weight cannot be lost to underflow on its account.
_FACTORS_BETWEEN_LOGS = 256
_LOADING = threading.Lock()


def _block(opening: str, lines: list[str]) -> list[str]:
    return [opening, indent("\n".join(lines or ["pass"]), "    ")]


def _routine(name: str, arguments: str, lines: list[str]) -> str:
    body = _block(f"def {name}({arguments}) -> float:", [*lines, "return 0.0"])
    return "\n".join(["\n", "@Routine", *body])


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
        (f"law.gradient[{j}] += law.{name}_gradient[{place}] * {{}}", entry.diff(value(j)))
        for name, place, entry in entries
        for j in indices_of("v", entry)
    ]
    lines = [f"v{j} = spread(law.values[{j}])" for j in used]
    lines += _block("if pull_back:", statements(backward, "a"))
    lines += _block("else:", statements(forward, "b"))
    return _routine("law_formulas", "law: Law, pull_back: int", lines)


def _row_loop(outputs: list, n_predictors: int, prefix: str, ending: list[str]) -> list[str]:
    expressions = [sympy.sympify(expression) for _, expression in outputs]
    lines = ["here = present[first + r]"]
    lines += [f"c{j} = columns[first + r, {j}]" for j in indices_of("c", *expressions)]
    lines += [
        f"eta{e} = predictors[r * {n_predictors} + {e}]" for e in indices_of("eta", *expressions)
    ]
    return _block("for r in range(count):", lines + statements(outputs, prefix) + ending)


def _added(place: str, expression: Expression) -> tuple[str, Expression]:
    return f"{place} += where(here, {{}}, 0.0)", expression


def _stored(place: str, expression: Expression) -> tuple[str, Expression]:
    return f"{place} = where(here, {{}}, 0.0)", expression


def _density_outputs(expression: Expression) -> tuple[list, list[str]]:
    """Return what a row adds to `total` and multiplies into `above` and `below`."""
    form = product_form(expression)
    outputs = [_added("total", form.rest)]
    for reduce, factors in (("", form.bounded), ("mantissa", form.unbounded)):
        for factor, power in factors:
            product = "above" if power > 0 else "below"
            outputs += [(f"{product} *= where(here, {reduce}({{}}), 1.0)", factor)] * abs(power)
    outputs += [
        (f"total += where(here, exponent({{}}) * ({power} * math.log(2.0)), 0.0)", factor)
        for factor, power in form.unbounded
    ]
    per_row = sum(abs(power) for _, power in form.bounded + form.unbounded)
    if not per_row:
        return outputs, []
    rows_between_logs = max(1, _FACTORS_BETWEEN_LOGS >> (per_row - 1).bit_length())
    flush = ["total += log(above / below)", "above = below = spread(1.0)"]
    return outputs, _block(f"if (r + 1) & {rows_between_logs - 1} == 0:", flush)


def _rows_source(density: Expression, dimension: int, n_predictors: int, with_slopes: bool) -> str:
    latents, scalars = [latent(d) for d in range(dimension)], indices_of("v", density)
    shared, varying = density.as_independent(*latents, as_Add=True)
    once = [_added("shared", shared)]
    each, flush = _density_outputs(varying)
    sums, results = [], ["rows.log_densities[i] = total", "rows.factors[i] = above / below"]
    if with_slopes:
        once += [_added(f"gradient[{j}]", shared.diff(value(j))) for j in indices_of("v", shared)]
        for e in range(n_predictors):
            place = f"r * {n_predictors} + {e}"
            once.append(_stored(f"predictor_gradient[{place}]", shared.diff(predictor(e))))
            each.append(_stored(f"predictor_slopes[i, {place}]", varying.diff(predictor(e))))
        for array, symbols in (("latent", latents), ("scalar", map(value, scalars))):
            for position, symbol in enumerate(symbols):
                sums.append(f"by_{symbol} = spread(0.0)")
                each.append(_added(f"by_{symbol}", varying.diff(symbol)))
                results.append(f"rows.{array}_slopes[{position}, i] = by_{symbol}")

    arrays = "columns present predictors gradient predictor_gradient predictor_slopes latents"
    lines = [f"{name} = rows.{name}" for name in arrays.split()]
    lines += ["first = rows.starts[block]", "count = rows.starts[block + 1] - first"]
    lines += [f"v{j} = spread(rows.values[{j}])" for j in scalars]
    lines += ["shared = spread(0.0)", *_row_loop(once, n_predictors, "a", [])]
    particle = [f"x{d} = latents[{d}, i]" for d in range(dimension)]
    particle += ["total = shared", "above = below = spread(1.0)", *sums]
    particle += _row_loop(each, n_predictors, "b", flush) + results
    lines += _block("for i in range(latents.shape[1]):", particle)
    name = "log_densities_and_slopes" if with_slopes else "log_densities"
    return _routine(name, "rows: Rows, block: int", lines)


def _load(source: str) -> ModuleType:
    name = f"pmhmc_generated_{digest([source])}"
    path = cache_folder() / f"{name}.py"
    with _LOADING, cache_lock(name):
        if name not in sys.modules:
            # Rewriting the file would change its time, and Numba would compile it again.
            if not path.exists() or path.read_text() != source:
                path.write_text(source)
            spec = importlib.util.spec_from_file_location(name, path)
            assert spec and spec.loader
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            sys.modules[name] = module
    return sys.modules[name]


@cache
def law_module(components: tuple[Component, ...]) -> ModuleType:
    return _load(_HEADER + _law_source(components) + "\n")


@cache
def rows_module(density: Expression, dimension: int, n_predictors: int) -> ModuleType:
    routines = (_rows_source(density, dimension, n_predictors, slopes) for slopes in (False, True))
    return _load(_HEADER + "".join(routines) + "\n")
