"""From formulas to a Python module of routines, kept in the cache under a hash of its content.

Only what depends on the formulas is generated: the latent law's parameters, and the rows' log
densities with their derivatives. Proposals, weights and linear algebra are compiled once for all.
"""

import sys
import threading
from functools import cache
from types import ModuleType

import sympy

from pmhmc.numerics.cache import cache_folder, cache_lock, digest
from pmhmc.symbolic.formulas import (
    Component,
    Expression,
    indices_of,
    value,
)
from pmhmc.symbolic.printing import block, routine, statements
from pmhmc.symbolic.rewriting import stabilised
from pmhmc.symbolic.row_code import RowCode
from pmhmc.symbolic.zeros import slope_of

_HEADER = """\
import math

from pmhmc.estimators.law import Law
from pmhmc.estimators.rows import Rows
from pmhmc.numerics.elementary import *
from pmhmc.numerics.lanes import *
from pmhmc.numerics.routines import Routine
"""
_LOADING = threading.Lock()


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
    return routine("law_formulas", "law: Law, pull_back: int", lines)


def _load(source: str) -> ModuleType:
    name = f"pmhmc_generated_{digest([source])}"
    path = cache_folder() / f"{name}.py"
    with _LOADING, cache_lock(name):
        if name not in sys.modules:
            # Rewriting the file would change its time, and Numba would compile it again.
            if not path.exists() or path.read_bytes() != source.encode():
                path.write_bytes(source.encode())
            # An import would trust a bytecode file, which may be damaged.
            module = ModuleType(name)
            module.__file__ = str(path)
            exec(compile(source, path, "exec"), vars(module))
            sys.modules[name] = module
    return sys.modules[name]


@cache
def law_module(components: tuple[Component, ...]) -> ModuleType:
    return _load(_HEADER + _law_source(components) + "\n")


@cache
def rows_module(density: Expression, dimension: int, n_predictors: int) -> ModuleType:
    code = RowCode(density, dimension, n_predictors)
    routines = code.source("values_only", False) + code.source("values_and_slopes", True)
    return _load(f"{_HEADER}\nN_ROW_TERMS = {code.n_row_terms}\n{routines}\n")
