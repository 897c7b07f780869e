"""Fewer rows with the same likelihood: equal ones as one, and Gaussian ones by their moments."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import helmert

# A weighted row costs up to twice a plain one, and its code must be compiled too.
FEWEST_ROWS, LEAST_SAVING = 5000, 3
# Where merging would pay, this many times the root of the rows hold dozens of repeats.
_SAMPLED = 8


class Merged(NamedTuple):
    """Each new row takes the place of one that is `kept`, and has `numbers` and a weight."""

    kept: np.ndarray
    numbers: np.ndarray
    weights: np.ndarray


def _kinds(columns: Iterable[np.ndarray], n_rows: int) -> np.ndarray | None:
    """Number the distinct rows as they first appear, unless they are too many."""
    kinds, some = np.zeros(n_rows, np.int64), min(int(_SAMPLED * np.sqrt(n_rows)), n_rows)
    sample = np.random.default_rng(0).choice(n_rows, some, replace=False)
    for column in columns:
        if len(np.unique(column[sample])) == some:
            return None
        if (column != column[0]).any():
            codes, values = pd.factorize(column, use_na_sentinel=False)
            kinds, found = pd.factorize(kinds * len(values) + codes)
            if LEAST_SAVING * len(found) > n_rows:
                return None
    return kinds


def equal_rows(keys: list[np.ndarray], numbers: list[np.ndarray]) -> Merged | None:
    """Merge the rows that agree in all these columns, if that pays."""
    if (kinds := _kinds([*numbers, *keys], len(numbers[0]))) is None:
        return None
    counts = np.bincount(kinds)
    kept = np.searchsorted(np.maximum.accumulate(kinds), np.arange(len(counts)))
    return Merged(kept, np.column_stack([each[kept] for each in numbers]), counts)


def equal_moments(
    keys: list[np.ndarray], numbers: list[np.ndarray], weights: np.ndarray
) -> Merged | None:
    """Replace the rows of equal `keys` by a simplex with their means and cross-products.

    It comes from a QR factorisation, since the cross-products themselves would lose digits.
    """
    if (cells := _kinds(keys, len(weights))) is None:
        return None
    sizes, order = np.bincount(cells), np.argsort(cells, kind="stable")
    starts = np.cumsum(sizes) - sizes
    firsts = order[starts][cells]
    varying = [j for j, each in enumerate(numbers) if (each != each[firsts]).any()]
    n_corners = len(varying) + 1
    if LEAST_SAVING * np.minimum(sizes, n_corners).sum() > len(weights) or not varying:
        return None
    kept = np.sort(order[np.arange(len(order)) - np.repeat(starts, sizes) < n_corners])
    merged = Merged(kept, np.column_stack([each[kept] for each in numbers]), weights[kept])
    for size in np.unique(sizes[sizes > n_corners]):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        totals = weights[rows].sum(axis=1, keepdims=True)
        points = np.stack([numbers[j][rows] for j in varying], axis=-1)
        shares = (weights[rows] / totals)[..., None]
        means = np.sum(shares * points, axis=1, keepdims=True)
        roots = np.linalg.qr(np.sqrt(shares) * (points - means), mode="r")
        places = np.searchsorted(kept, rows[:, :n_corners])
        corners = np.sqrt(n_corners) * helmert(n_corners).T @ roots
        merged.numbers[places[..., None], varying] = means + corners
        merged.weights[places] = totals / n_corners
    return merged
