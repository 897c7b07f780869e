"""A posterior summary as text."""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_IN_THE_PARAMETERS_UNITS = ("mean", "sd", "q2.5", "q50", "q97.5", "mcse_mean")
_DECIMALS = {"ess_bulk": 0, "ess_tail": 0, "r_hat": 3}


def _cell(column: str, value: float, sd: float) -> str:
    if column in _DECIMALS:
        return f"{value:.{_DECIMALS[column]}f}"
    if not 1e-6 < sd < 1e9:
        return f"{value:.6g}"
    return f"{value:.{max(0, 2 - math.floor(math.log10(sd)))}f}"


def format_summary(summary: "pd.DataFrame") -> str:
    """Lay out every row and column, showing each row to three digits of its sd.

    Columns that a user has added, or whose type has changed, are left to pandas.
    """
    if not summary.columns.is_unique or summary.columns.nlevels > 1:
        return summary.to_string()
    numbers = {column: values for column, values in summary.items() if values.dtype == "float64"}
    sds = numbers.get("sd", [math.nan] * len(summary))
    cells = {
        column: [_cell(column, *pair) for pair in zip(numbers[column], sds, strict=True)]
        for column in (*_IN_THE_PARAMETERS_UNITS, *_DECIMALS)
        if column in numbers
    }
    return summary.assign(**cells).to_string()
