"""Checks on the arguments that models share."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmhmc.data import Table, read_table
from pmhmc.errors import InputError, suggest


def positive_number(given: Any, name: str) -> float:
    try:
        number = math.nan if isinstance(given, bool) else float(given)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{name} must be a positive number, not {given!r}.")
    return number


def whole_number(given: Any, name: str, minimum: int = 1) -> int:
    if isinstance(given, bool) or not isinstance(given, (int, np.integer)) or given < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {given!r}.")
    return int(given)


def data_or_simulation(
    data: Any,
    simulate: Mapping[str, Any] | None,
    simulator: Callable[[np.random.Generator, int], pd.DataFrame],
    default_groups: int,
) -> Table:
    if (data is None) == (simulate is None):
        raise InputError("Give the model either data or simulate: {seed: ..., n_groups: ...}.")
    if simulate is None:
        return read_table(data)
    if not isinstance(simulate, Mapping):
        raise InputError(f"simulate must look like {{seed: 1, n_groups: 100}}, not {simulate!r}.")
    for key in simulate:
        if key not in ("seed", "n_groups"):
            raise InputError(f"simulate has no key {key!r}. {suggest(key, ['seed', 'n_groups'])}")
    seed = whole_number(simulate.get("seed", 0), "simulate.seed", minimum=0)
    n_groups = whole_number(simulate.get("n_groups", default_groups), "simulate.n_groups")
    return read_table(simulator(np.random.default_rng(seed), n_groups))


def observations(table: Table) -> np.ndarray:
    return table.complete(["y"]).numbers("y")


def numbers_or_answers(table: Table, name: str) -> np.ndarray:
    """Read a column of numbers, or of yes and no."""
    try:
        return table.numbers(name)
    except InputError as not_numbers:
        try:
            return table.binary(name)
        except InputError:
            raise not_numbers from None


def robust_spread(y: np.ndarray) -> float:
    """Return a standard deviation that ignores outliers, and is never 0."""
    lower, upper = np.quantile(y, [0.25, 0.75])
    return float((upper - lower) / 1.35 or y.std() or 1.0)
