"""A chain's error against its counted cost, and what follows from that over seeds and models."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:  # a worker can do without it
    import xarray as xr

ACCURACY = 0.01  # the error of 100 independent draws
CHECKPOINTS_AN_OCTAVE = 8
_MOST_COMPARED_ERRORS = 4_000_000


class Curve(NamedTuple):
    """The error of the draws so far, which holds from each cost until the next."""

    cost: np.ndarray
    error: np.ndarray

    def at(self, costs: np.ndarray) -> np.ndarray:
        """Infinite before the first draw."""
        return np.append(np.inf, self.error)[np.searchsorted(self.cost, costs, "right")]

    def thinned(self, most: int) -> "Curve":
        return Curve(*(_thinned(each, most) for each in self))

    def at_checkpoints(self) -> dict[int, float]:
        """By the checkpoint's number, from the first draw until the last one is in."""
        ends = np.log2(np.maximum(self.cost[[0, -1]], 1)) * CHECKPOINTS_AN_OCTAVE
        numbers = np.arange(math.ceil(ends[0]), math.ceil(ends[1]) + 1)
        return dict(zip(numbers.tolist(), self.at(checkpoint_cost(numbers)).tolist(), strict=True))


NO_DRAWS = Curve(np.empty(0), np.empty(0))


def checkpoint_cost(numbers: np.ndarray) -> np.ndarray:
    return np.exp2(numbers / CHECKPOINTS_AN_OCTAVE)


def _thinned(values: np.ndarray, most: int) -> np.ndarray:
    """It keeps the last."""
    return values[:: -max(1, math.ceil(len(values) / most))][::-1].copy()


def normal_square_sd(mean: Any, sd: Any) -> Any:
    """The sd of x² where x is normal."""
    return sd * np.sqrt(4 * mean**2 + 2 * sd**2)


class Marginals:
    """A reference as arrays by parameter, with NaN for what it does not hold."""

    def __init__(self, reference: Mapping[str, Any], names: Sequence[str]) -> None:
        self.mean, self.sd, self.square_sd, self.error = (
            np.array([reference.get(key, {}).get(name, np.nan) for name in names], float)
            for key in ("mean", "sd", "square_sd", "error")
        )
        given = [dict(reference.get("quantiles", {}).get(name, ())) for name in names]
        percents = sorted({percent for own in given for percent in own})
        self.levels = np.array(percents, float) / 100
        self.quantiles = np.array([[own.get(p, np.nan) for p in percents] for own in given])

    @np.errstate(over="ignore", invalid="ignore")
    def running_errors(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(mean f so far - E f)² / Var f for f = x and x²: as (f, draw), the largest over
        parameters, and as (f, parameter) at the last draw.
        """
        largest, last = np.full((2, len(draws)), np.nan), np.full((2, len(self.mean)), np.nan)
        stand_in = normal_square_sd(self.mean, self.sd)
        centres = np.array([self.mean, self.mean**2 + self.sd**2])
        scales = np.array([self.sd, np.where(np.isnan(self.square_sd), stand_in, self.square_sd)])
        counts = np.arange(1, len(draws) + 1)
        for j in np.flatnonzero(np.isfinite(self.mean)):
            offsets = (np.array([draws[:, j], draws[:, j] ** 2]) - centres[:, [j]]) / scales[:, [j]]
            errors = (offsets.cumsum(axis=1) / counts) ** 2
            errors[np.isnan(errors)] = np.inf  # a draw overflowed
            largest, last[:, j] = np.fmax(largest, errors), errors[:, -1]
        return largest, last

    def distances(self, draws: np.ndarray) -> np.ndarray:
        """Kolmogorov's distance for each parameter, taken at the reference's quantiles."""
        found = np.full(len(self.mean), np.nan)
        for j in np.flatnonzero(np.isfinite(self.quantiles).any(axis=1)):
            known = np.isfinite(self.quantiles[j])
            below = np.searchsorted(np.sort(draws[:, j]), self.quantiles[j, known], "right")
            found[j] = np.abs(below / len(draws) - self.levels[known]).max()
        return found


def evaluations_to_accuracy(seeds: Sequence[Curve]) -> float:
    """The cost from which the median error stays below ACCURACY, or NaN."""
    costs = np.unique(np.concatenate([curve.cost for curve in seeds]))
    costs = _thinned(costs, max(1, _MOST_COMPARED_ERRORS // len(seeds)))
    is_below = np.median([curve.at(costs) for curve in seeds], axis=0) < ACCURACY
    stays_below = np.logical_and.accumulate(is_below[::-1])[::-1]
    return float(costs[stays_below][0]) if stays_below.any() else np.nan


def performance_ratios(root: "xr.Dataset") -> "xr.DataArray":
    """Each method's cost to accuracy at its best N, over the least of any method on that model.

    Only right settings count: a reference may leave out the parameter that has not mixed. It is
    infinite where the method never got there, and NaN where it did not run or has no reference.
    """
    costs = root["evaluations_to_accuracy"].where(root["verdict"] == "right")
    best = costs.fillna(np.inf).min("N").clip(min=1)
    is_measured = (root["error"].notnull() & root["evaluations"].notnull()).any(
        ["method", "N", "seed"]
    )
    has_run = (root["verdict"] != "absent").any("N")
    least = best.min("method")
    return (best / least.where(least < np.inf, 1)).where(is_measured & has_run)
