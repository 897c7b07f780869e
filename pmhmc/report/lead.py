"""How many times as efficient the winner is as the next method, with an interval."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pmhmc.report.text import number

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Lead:
    """A ratio of means. Its bounds are NaN where one seed gives no spread."""

    ratio: float
    low: float = np.nan
    high: float = np.nan

    @property
    def is_clear(self) -> bool:
        return self.low > 1

    def __str__(self) -> str:
        interval = (
            "" if np.isnan(self.low) else f" ({number(self.low, 2)} to {number(self.high, 2)})"
        )
        return f"{number(self.ratio, 2)}x{interval}"


@np.errstate(all="ignore")
def lead_over(winner: pd.Series, other: pd.Series) -> Lead:
    """A t interval for the log of the ratio: Welch's over seeds, and paired over data sets."""
    ratio = float(np.divide(winner.mean(), other.mean()))
    samples = [winner / winner.mean(), other / other.mean()]
    if winner.index.name == "data_set":
        samples = [(samples[0] - samples[1]).dropna()]
    sizes = np.array([len(sample) for sample in samples])
    if sizes.min() < 2:
        return Lead(ratio)
    variances = np.array([sample.var() for sample in samples]) / sizes
    if not variances.any():
        return Lead(ratio, ratio, ratio)
    freedom = variances.sum() ** 2 / np.sum(variances**2 / (sizes - 1))
    factor = np.exp(stdtrit(freedom, (1 + CONFIDENCE) / 2) * np.sqrt(variances.sum()))
    return Lead(ratio, float(ratio / factor), float(ratio * factor))
