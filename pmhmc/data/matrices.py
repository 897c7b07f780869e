"""From terms to the columns of a design matrix, with treatment coding for factors."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from math import prod

import numpy as np

from pmhmc.data.contrasts import Coding, codings
from pmhmc.data.limits import MOST_CELLS, MOST_COLUMNS
from pmhmc.data.table import Table
from pmhmc.data.terms import Formula, Predictor, Term
from pmhmc.data.variables import Factor, Variables
from pmhmc.errors import InputError
from pmhmc.machine import require_memory

_Value = np.ndarray | Factor
# The least that a fit takes at its peak, for each row and each cell of a design matrix.
_BYTES_FOR_A_ROW, _BYTES_FOR_A_CELL = 200, 24


@dataclass(frozen=True)
class Matrix:
    """A design matrix, and what each of its columns is."""

    values: np.ndarray
    names: list[str]
    terms: list[Term]
    r_order: list[int]  # the columns as R would arrange them, which decides what lme4 drops


def design_matrix(
    formula: Formula,
    predictor: Predictor,
    variables: Variables,
    absorbed: Sequence[Term] = (),
    check_width: Callable[[int], None] | None = None,
) -> Matrix:
    """Evaluate a sum of terms.

    The `absorbed` terms get no columns, but factors are coded as if they did. `check_width` may
    refuse the number of columns before any is computed.
    """
    table = variables.table
    used = dict.fromkeys(name for term in predictor.terms for name in term)
    values = {name: variables.predictor(formula.variables[name]) for name in used}
    factors = {name: value for name, value in values.items() if isinstance(value, Factor)}
    for name, factor in factors.items():
        if len(factor.levels) < 2:
            raise InputError(
                f"{table.source}: {name!r} is {factor.levels[0]!r} in every row that is used, "
                "so it has no effect to estimate. Leave it out."
            )
    total = _count_columns(predictor, values, table)
    if check_width:
        check_width(total)
    blocks = _codings(predictor, absorbed, set(factors))
    widths = [_width(term, coding, values) for term, coding in blocks]
    for (term, _), width in zip(blocks, widths, strict=True):
        if width > len(table) and not variables.is_new_data:
            raise InputError(
                f"{table.source}: {':'.join(term)} has too many levels ({width} columns for "
                f"{len(table)} rows). Merge levels, or make it the grouping factor."
            )

    if not variables.is_new_data:
        require_memory(
            len(table) * (_BYTES_FOR_A_ROW + _BYTES_FOR_A_CELL * sum(widths)),
            f"{table.source}: a fit of {len(table):,} rows and {sum(widths):,} coefficients",
            "Fit a sample of the groups, give equal rows as one with weights, or make a factor "
            "with many levels a grouping factor.",
        )

    columns = np.empty((sum(widths), len(table)))
    names: list[str] = []
    terms: list[Term] = []
    r_order: list[int] = []
    for (term, coding), width in zip(blocks, widths, strict=True):
        parts = {name: part for name in term if (part := _columns(name, values[name], coding))}
        # In R, the variable that the formula mentions first varies fastest.
        slowest_first = np.argsort([-predictor.mentions[name] for name in parts]).tolist()
        positions = len(names) + np.arange(width).reshape([len(part) for part in parts.values()])
        r_order += np.transpose(positions, slowest_first).ravel().tolist()
        terms += [term] * width
        for combination in product(*parts.values()):
            name = ":".join(label for label, _ in combination) or "Intercept"
            columns[len(names)] = _product([column for _, column in combination], name, table)
            names.append(name)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"{table.source}: two effects are named {repeated[0]!r}. Rename the column."
        )
    return Matrix(np.ascontiguousarray(columns.T), names, terms, r_order)


def _count_columns(predictor: Predictor, values: dict[str, _Value], table: Table) -> int:
    """Count the columns and refuse too many, before the far slower choice of contrasts.

    A term spans the contrasts of each subset of its factors, times its numeric variables.
    """
    total = int(predictor.intercept)
    spanned: set[frozenset[str]] = {frozenset()} if predictor.intercept else set()
    for term in predictor.terms:
        cells = _width(term, dict.fromkeys(term, True), values)
        _require_room(cells, f"{':'.join(term)} has too many levels", table)
        factors = [name for name in term if isinstance(values[name], Factor)]
        numeric = frozenset(term).difference(factors)
        for size in range(len(factors) + 1):
            for subset in combinations(factors, size):
                if (part := numeric.union(subset)) not in spanned:
                    spanned.add(part)
                    total += _width(term, dict.fromkeys(subset, False), values)
        _require_room(total, f"the formula is too large up to {':'.join(term)}", table)
    return total


def _require_room(width: int, problem: str, table: Table) -> None:
    if width > MOST_COLUMNS:
        excess = f"{width:,} columns, and the limit is {MOST_COLUMNS:,}"
    elif width * len(table) > MOST_CELLS:
        excess = f"{width:,} columns of {len(table):,} rows, and the limit is {MOST_CELLS:,} cells"
    else:
        return
    raise InputError(
        f"{table.source}: {problem}: it needs {excess}. "
        "Remove terms, merge levels, or make a factor with many levels the grouping factor."
    )


def _codings(
    predictor: Predictor, absorbed: Sequence[Term], factors: set[str]
) -> list[tuple[Term, Coding]]:
    """Code each factor so that a term adds only what the terms before it do not span.

    Terms compete only with those that have the same numeric variables.
    """
    terms = [()] * predictor.intercept + predictor.terms
    rivals: dict[frozenset[str], dict[Term, list[str]]] = {}
    for term in [*absorbed, *terms]:
        numeric = frozenset(term) - factors
        rivals.setdefault(numeric, {})[term] = [name for name in term if name in factors]
    blocks: dict[Term, list[Coding]] = {}
    for group in rivals.values():
        blocks |= zip(group, codings(group.values()), strict=True)
    return [(term, coding) for term in terms for coding in blocks[term]]


def _width(term: Term, coding: Coding, values: dict[str, _Value]) -> int:
    width = 1
    for name in term:
        if not isinstance(value := values[name], Factor):
            width *= prod(value.shape[1:])
        elif name in coding:
            width *= len(value.levels) - (not coding[name])
    return width


def _columns(name: str, value: _Value, coding: Coding) -> list[tuple[str, np.ndarray]]:
    if not isinstance(value, Factor):
        if value.ndim == 1:
            return [(name, value)]
        return [(f"{name}[{k}]", column) for k, column in enumerate(value.T)]
    if name not in coding:
        return []
    if value.is_logical and not coding[name]:
        return [(name, value.codes == 1)]
    levels = list(enumerate(value.levels))[0 if coding[name] else 1 :]
    return [(f"{name}[{level}]", value.codes == code) for code, level in levels]


def _product(columns: list[np.ndarray], name: str, table: Table) -> np.ndarray:
    with np.errstate(all="ignore"):
        result = prod(columns, start=np.ones(1))
    if not (finite := np.isfinite(result)).all():
        raise InputError(
            f"{table.source}, {table.row_name(int(np.argmin(finite)))}: "
            f"{name} is too large. Rescale its columns."
        )
    return result
