"""The argument `weights`: a column, arithmetic on columns, or a number for each row."""

from typing import Any

import numpy as np

from pmhmc.data.grammar import Variable
from pmhmc.data.syntax import Node, parse, show
from pmhmc.data.table import Table
from pmhmc.data.variables import Variables
from pmhmc.errors import InputError

GIVEN_AS_NUMBERS = "(weights)"  # the name of the column that they become


def weights_node(table: Table, weights: Any) -> tuple[Table, Node | None]:
    """Return the table with any column that the weights need, and their syntax tree."""
    if weights is None:
        return table, None
    if isinstance(weights, str):
        is_arithmetic = not table.has(weights) and set(weights) & set("`(+-*/^")
        return table, parse(weights) if is_arithmetic else Variable(weights)
    try:
        numbers = np.asarray(weights, float)
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if numbers.shape != (len(table),):
        raise InputError(
            f"weights must be a column's name, or one number for each of the {len(table)} rows."
        )
    return table.with_numbers(GIVEN_AS_NUMBERS, numbers), Variable(GIVEN_AS_NUMBERS)


def evaluate_weights(table: Table, node: Node | None) -> tuple[Table, np.ndarray | None]:
    """Return the rows whose weights are above 0, and those weights."""
    if node is None:
        return table, None
    variables = Variables(table, show(node))
    weights = variables.numbers(node)
    if (wrong := weights < 0).any():
        raise variables.reject(node, wrong, "is a negative weight. Correct it.")
    if not weights.any():
        raise InputError(f"{table.source}: the weight {show(node)} is 0 in every row.")
    return (table, weights) if weights.all() else evaluate_weights(table.select(weights > 0), node)
