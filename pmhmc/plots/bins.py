"""Bins for observed values, as their inner edges and their names. The outer bins are open."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from pmhmc.report.text import tick

MOST_BARS, _FEWEST_BARS = 24, 10
_MOST_SINGLE_COUNTS = 40
_RANGE = (0.005, 0.995)  # quantiles, so that an outlier does not squeeze the rest


def histogram(edges: np.ndarray, weights: np.ndarray | None, values: np.ndarray) -> np.ndarray:
    return np.bincount(np.searchsorted(edges, values), weights, len(edges) + 1)


def bins_of_counts(values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    low, high = np.quantile(values, _RANGE, method="nearest")
    if high < _MOST_SINGLE_COUNTS:
        starts = np.arange(high + 2)
    elif low > high / 4:
        starts = np.arange(low, high + 2, np.ceil((high + 2 - low) / MOST_BARS))
    else:  # bins that widen keep the zeros and the small counts apart
        starts = np.unique(np.append(0, np.geomspace(1, high + 1, MOST_BARS).round()))
    return starts[1:] - 0.5, [*map(tick, starts[:-1]), f"{tick(starts[-1])}+"]


def _resolution(values: np.ndarray) -> float:
    """Return the step that the values were rounded to, or 0."""
    gaps = np.diff(np.unique(values))
    if not 0 < len(gaps) < len(values) - 1 or gaps.min() < 1e-6 * gaps.sum():
        return 0.0
    steps = gaps / gaps.min()
    return float(gaps.min()) if np.allclose(steps, steps.round(), rtol=0, atol=1e-6) else 0.0


def bins_of_numbers(values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    low, high = np.quantile(values, _RANGE, method="nearest")
    count = int(np.clip(2 * np.sqrt(len(values)), _FEWEST_BARS, MOST_BARS))
    centres = np.asarray(MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(low, high))
    width = centres[1] - centres[0]
    # Simulated values are not rounded, so edges must lie midway between the rounded ones.
    if (step := _resolution(values)) > width / 50:
        width = step * np.ceil(width / step - 1e-6)
        centres = np.arange(low + (width - step) / 2, max(high + width / 2, low + 2 * width), width)
    names = [f"{centre:.10g}" for centre in centres.round(2 - int(np.floor(np.log10(width)))) + 0]
    return centres[1:] - width / 2, names
