"""Columns of a design matrix that the columns before them determine."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import solve_triangular

from pmhmc.errors import DataWarning, InputError

_ROUNDING = 1e-14  # of a number written with 15 digits, and of the factorisation
_FEW_DIGITS = 1e-7  # lme4's tolerance, which covers single precision
_PLAINLY_NEW = 1e-3
_ROWS_AT_ONCE = 8192
_MOST_NAMED = 8


def estimable(matrix: np.ndarray, names: list[str], order: Sequence[int], source: str) -> list[int]:
    """Return the positions of the columns to keep, and warn of the others.

    Only those in `order` are considered. Of columns that determine each other, its last goes.
    """
    if not order:
        return []
    ordered = [names[j] for j in order]
    aliased = dict(_aliased(matrix, order))
    if aliased and len(order) - len(aliased) == len(matrix):
        raise InputError(
            f"{source}: there are only {len(matrix)} rows for {len(order)} effects. "
            "Remove a term, or merge levels."
        )
    if aliased:
        reasons = [
            f"{ordered[j]!r} {_reason([ordered[k] for k in partners])}"
            for j, partners in aliased.items()
        ]
        warnings.warn(
            f"{source}: dropped {len(aliased)} of {len(order)} columns, whose effects cannot be "
            f"estimated: {_some(reasons, '; ')}.",
            DataWarning,
            stacklevel=2,
        )
    return sorted(position for j, position in enumerate(order) if j not in aliased)


def _reason(partners: list[str]) -> str:
    if not partners:
        return "is zero in every row that is used"
    if partners == ["Intercept"]:
        return "is the same in every row that is used"
    return f"is a linear combination of {_some([repr(name) for name in partners], ', ')}"


def _some(items: list[str], separator: str) -> str:
    more = f" and {len(items) - _MOST_NAMED} more" if len(items) > _MOST_NAMED else ""
    return separator.join(items[:_MOST_NAMED]) + more


def _aliased(matrix: np.ndarray, order: Sequence[int]) -> Iterator[tuple[int, list[int]]]:
    """Yield each aliased column with those that determine it, all as places in `order`.

    One fixed tolerance would take a timestamp's square for aliased, and miss that a duration is
    the difference of two timestamps. So a residual is compared with the rounding of the columns
    that it combines; lme4's wider tolerance shrinks as far as columns are uncentred.
    """
    triangle = _unit_triangle(matrix, order)
    kept: list[int] = []
    least_residual = 1.0
    for j, position in enumerate(order):
        rank = len(kept)
        residual = float(np.linalg.norm(triangle[rank:, j]))
        if not triangle[:, j].any():
            yield j, []
            continue
        if residual < _PLAINLY_NEW:
            weights = np.abs(solve_triangular(triangle[:rank, kept], triangle[:rank, j]))
            rounding = _ROUNDING * (1 + weights.sum())
            few_digits = _FEW_DIGITS * least_residual * _relative_spread(matrix[:, position])
            if residual <= max(rounding, few_digits):
                yield j, [kept[k] for k in np.flatnonzero(weights > 1e-6 * weights.max())]
                continue
        if rank < j:
            _reflect_onto_first_row(triangle[rank : j + 1, j:])
        kept.append(j)
        least_residual = min(least_residual, residual)


def _unit_triangle(matrix: np.ndarray, order: Sequence[int]) -> np.ndarray:
    """Return R of the QR factorisation, for columns of length 1, without copying the matrix."""
    size = np.maximum(matrix.max(axis=0), -matrix.min(axis=0))
    size[size == 0] = 1
    triangle = np.empty((0, len(order)))
    # Weights leave the rank alone, and keep the rounding errors of equal rows from adding up.
    weights = np.random.default_rng(0).uniform(1, 2, (len(matrix), 1))
    for start in range(0, len(matrix), _ROWS_AT_ONCE):
        chunk = slice(start, start + _ROWS_AT_ONCE)
        rows = (matrix[chunk] / size * weights[chunk])[:, order]
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, rows]), mode="r"))
    length = np.linalg.norm(triangle, axis=0)
    return triangle / np.where(length > 0, length, 1)


def _relative_spread(column: np.ndarray) -> float:
    """Leave out the zeros, so that a year is as uncentred in an interaction as on its own."""
    values = column[column != 0] / np.abs(column).max()
    return float(np.sqrt(np.var(values) / np.mean(values**2)))


def _reflect_onto_first_row(block: np.ndarray) -> None:
    """Clear the first column below its top, in place, by a Householder reflection."""
    normal = block[:, 0].copy()
    normal[0] += np.copysign(np.linalg.norm(normal), normal[0])
    block -= np.outer(normal, 2 * (normal @ block) / (normal @ normal))
