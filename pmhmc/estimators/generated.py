"""The code that is generated from a model's formulas, and the facts that estimators need of it."""

import json
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from types import ModuleType
from typing import Any

import numpy as np
from scipy import special

from pmhmc.numerics.cache import cache_folder, cache_lock, digest, remembered, sources_in
from pmhmc.symbolic.expressions import Formulas
from pmhmc.symbolic.on_arrays import ON_ARRAYS

_LOADING = threading.Lock()


@dataclass(frozen=True, eq=False)
class Generated:
    dimension: int
    n_components: int
    law: ModuleType
    rows: ModuleType
    lift_columns: Callable[..., Any]  # from the data's columns to those that `rows` reads
    scalar_positions: np.ndarray  # of the values that the rows' density holds
    law_positions: np.ndarray  # of those in the law's means and scales


def load_source(source: str) -> ModuleType:
    name = f"pmhmc_generated_{digest([source])}"
    path = cache_folder() / f"{name}.py"
    with _LOADING, cache_lock(name):
        if name not in sys.modules:
            # Rewriting the file would change its time, and Numba would compile it again.
            with suppress(OSError):
                if not path.exists() or path.read_bytes() != source.encode():
                    path.write_bytes(source.encode())
            # An import would trust a bytecode file, which may be damaged.
            module = ModuleType(name)
            module.__file__ = str(path)
            exec(compile(source, path, "exec"), vars(module))
            sys.modules[name] = module
    return sys.modules[name]


def _printed(formulas: Formulas, *sizes: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what `print_code` does, from the cache where the formulas' text can be the key."""

    def afresh() -> tuple[dict[str, Any], dict[str, Any]]:
        from pmhmc.symbolic.codegen import print_code

        return print_code(formulas, *sizes)

    if not formulas.is_plain:
        return afresh()
    key = digest([repr((formulas, sizes)), version("sympy"), *sources_in(["symbolic"])])
    code = json.loads(remembered(f"printed_{key}.txt", lambda: json.dumps(afresh()[0])))
    return code, vars(np) | vars(special) | ON_ARRAYS


@cache
def generate(formulas: Formulas, n_columns: int, n_predictors: int) -> Generated:
    code, functions = _printed(formulas, n_columns, n_predictors)
    defined: dict[str, Any] = {}
    exec(code["columns"], functions, defined)
    [lift_columns] = defined.values()
    return Generated(
        dimension=formulas.dimension,
        n_components=len(formulas.components),
        law=load_source(code["law"]),
        rows=load_source(code["rows"]),
        lift_columns=lift_columns,
        scalar_positions=np.array(code["scalar_positions"], np.int64),
        law_positions=np.array(code["law_positions"], np.int64),
    )
