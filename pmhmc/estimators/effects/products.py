"""A = Z'WZ on the pattern of L, and the derivative of a function of A in W.

A *cell* is one predictor of one row. W has a small block for each row.
"""

from typing import Any

import numpy as np

from pmhmc.estimators.effects.cholesky import Factor
from pmhmc.numerics.routines import Routine
from pmhmc.numerics.structs import Floats, Floats3, Integers, Struct


class Products(Struct):
    factor: Factor
    weights: Floats3
    # Z by cell, with its columns in order, and again by column.
    cell_starts: Integers
    columns: Integers
    by_cell: Floats
    column_starts: Integers
    cells: Integers
    by_column: Floats


def layouts_of(design: Any) -> dict[str, np.ndarray]:
    """Return the fields that hold Z."""
    by_cell, by_column = design.tocsr().sorted_indices(), design.tocsc()
    return {
        "cell_starts": by_cell.indptr.astype(np.int64),
        "columns": by_cell.indices.astype(np.int64),
        "by_cell": by_cell.data,
        "column_starts": by_column.indptr.astype(np.int64),
        "cells": by_column.indices.astype(np.int64),
        "by_column": by_column.data,
    }


@Routine
def multiply(z: Products, is_reversed: int) -> float:
    """Put A in the factor's entries; or in reverse, add to the weights from its adjoints."""
    factor, weights, count = z.factor, z.weights, z.weights.shape[1]
    starts, rows, column = factor.starts, factor.rows, factor.column
    columns, numbers, cell_starts = z.columns, z.by_cell, z.cell_starts
    for j in range(column.size):
        for p in range(starts[j], starts[j + 1]):
            column[rows[p]] = factor.adjoints[p] if is_reversed else 0.0
        for e in range(z.column_starts[j], z.column_starts[j + 1]):
            row, a = divmod(z.cells[e], count)
            for b in range(count):
                weight, total = weights[row, a, b] * z.by_column[e], 0.0
                first, last = cell_starts[row * count + b], cell_starts[row * count + b + 1]
                while last > first and columns[last - 1] >= j:
                    last -= 1
                    if is_reversed:
                        total += numbers[last] * column[columns[last]]
                    else:
                        column[columns[last]] += weight * numbers[last]
                if is_reversed:
                    weights[row, a, b] += z.by_column[e] * total
        for p in range(starts[j], starts[j] if is_reversed else starts[j + 1]):
            factor.entries[p] = column[rows[p]]
    return 0.0
