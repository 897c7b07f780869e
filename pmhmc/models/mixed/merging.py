"""Finding the rows that are equal in all that a likelihood reads."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

# A weighted row costs up to twice a plain one, and its code must be compiled too.
FEWEST_ROWS, LEAST_SAVING = 5000, 3


def distinct_rows(
    columns: Iterable[np.ndarray], n_rows: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the first row of each kind and their counts, unless merging would not pay."""
    if n_rows < FEWEST_ROWS:
        return None
    kinds, count = np.zeros(n_rows, np.int64), 1
    for column in columns:
        if (column != column[0]).any():
            codes, values = pd.factorize(column, use_na_sentinel=False)
            kinds, found = pd.factorize(kinds * len(values) + codes)
            if LEAST_SAVING * (count := len(found)) > n_rows:
                return None
    # Kinds are numbered as they first appear.
    return np.searchsorted(np.maximum.accumulate(kinds), np.arange(count)), np.bincount(kinds)
