"""From terms to the columns of a design matrix, with treatment coding for factors."""

from itertools import product
from math import prod

import numpy as np
from formulae.contrasts import pick_contrasts

from pmhmc.data.terms import Formula, Predictor, Term
from pmhmc.data.variables import Factor, Variables
from pmhmc.errors import InputError

_MOST_CELLS = 500_000_000
_Coding = dict[str, bool]  # for each factor in a block of columns: whether all its levels get one


def design_matrix(
    formula: Formula, predictor: Predictor, variables: Variables
) -> tuple[np.ndarray, list[str]]:
    """Return the matrix of a sum of terms, and its columns' names."""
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
    columns = [np.ones(len(table))] if predictor.intercept else []
    names = ["Intercept"] if predictor.intercept else []
    for term, coding in _codings(predictor, set(factors)):
        width = prod(len(factors[name].levels) - (not full) for name, full in coding.items())
        if width > len(table) or width * len(table) > _MOST_CELLS:
            raise InputError(
                f"{table.source}: {':'.join(term)} has too many levels ({width} columns for "
                f"{len(table)} rows). Merge levels, or make it the grouping factor."
            )
        parts = [_columns(name, values[name], coding) for name in term]
        for combination in product(*filter(None, parts)):
            names.append(":".join(label for label, _ in combination))
            with np.errstate(all="ignore"):
                columns.append(prod((column for _, column in combination), start=np.ones(1)))
            if not (finite := np.isfinite(columns[-1])).all():
                raise InputError(
                    f"{table.source}, {table.row_name(int(np.argmin(finite)))}: "
                    f"{names[-1]} is too large. Rescale its columns."
                )
    return (np.column_stack(columns) if columns else np.empty((len(table), 0))), names


def _codings(predictor: Predictor, factors: set[str]) -> list[tuple[Term, _Coding]]:
    """Code each factor so that a term adds only what the terms before it do not span.

    Terms compete only with those that have the same numeric variables.
    """
    rivals: dict[frozenset[str], dict[Term, list[str]]] = {}
    for term in [()] * predictor.intercept + predictor.terms:
        numeric = frozenset(term) - factors
        rivals.setdefault(numeric, {})[term] = [name for name in term if name in factors]
    codings: dict[Term, list[_Coding]] = {}
    for group in rivals.values():
        codings |= pick_contrasts(group)
    return [(term, coding) for term in predictor.terms for coding in codings[term]]


def _columns(
    name: str, value: np.ndarray | Factor, coding: _Coding
) -> list[tuple[str, np.ndarray]]:
    if not isinstance(value, Factor):
        if value.ndim == 1:
            return [(name, value)]
        return [(f"{name}[{k}]", column) for k, column in enumerate(value.T)]
    if name not in coding:
        return []
    levels = list(enumerate(value.levels))[0 if coding[name] else 1 :]
    return [(f"{name}[{level}]", value.codes == code) for code, level in levels]


def require_full_rank(matrix: np.ndarray, names: list[str], source: str) -> None:
    """Refuse a column that the columns before it determine, and name those."""
    if not names:
        return
    if repeated := [name for j, name in enumerate(names) if name in names[:j]]:
        raise InputError(f"{source}: two effects are named {repeated[0]!r}. Rename the column.")
    size = np.abs(matrix).max(axis=0)
    scaled = matrix / np.where(size > 0, size, 1)
    triangle = np.asarray(np.linalg.qr(scaled, mode="r"))
    for j, name in enumerate(names):
        if j < len(triangle) and abs(triangle[j, j]) > 1e-11 * np.linalg.norm(triangle[:, j]):
            continue
        weights = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        partners = [repr(names[k]) for k in np.flatnonzero(np.abs(weights) > 1e-6)]
        if j >= len(triangle):
            reason = f"there are only {len(matrix)} rows for {len(names)} effects"
        elif not partners:
            reason = "it is zero in every row that is used"
        elif partners == ["'Intercept'"]:
            reason = "it is the same in every row that is used"
        else:
            reason = f"it is a linear combination of {', '.join(partners)}"
        raise InputError(
            f"{source}: the effect of {name!r} cannot be estimated, because {reason}. "
            "Remove a term, or merge levels."
        )
