"""Checks on the arguments that models share."""

import math
from typing import Any

import numpy as np

from pmhmc.data import Table
from pmhmc.errors import InputError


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


def entropy_of(seed: int | None) -> np.random.SeedSequence:
    return np.random.SeedSequence(None if seed is None else whole_number(seed, "seed", 0))
