"""How far the seeds of one method and N, taken together, lie from the reference posterior."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

MEAN_TOLERANCE = 0.25  # reference standard deviations
SD_TOLERANCE = 1.25  # a factor, either way
STANDARD_ERRORS = 4  # chance alone passes this once in 16,000 comparisons
# The error of an sd grows with the kurtosis, which is not stored. Scales have skewed posteriors, so
# an exponential law's is assumed, not a normal's 3.
KURTOSIS = 9


@dataclass(frozen=True)
class Miss:
    """A posterior mean or sd outside its tolerance."""

    description: str
    size: float  # in tolerances
    beyond_chance: bool


class Moments:
    """One model's per-parameter statistics, as arrays of (method, N, seed, parameter)."""

    def __init__(self, group: xr.Dataset) -> None:
        def load(name: str) -> np.ndarray:
            return group[name].transpose("method", "N", "seed", "parameter").values

        self.names = [str(name) for name in group["parameter"].values]
        self.mean, self.sd, self.mcse = load("mean"), load("sd"), load("mcse_mean")
        self.ess = np.fmin(load("ess_bulk"), load("ess_tail"))
        self.reference_mean = group["reference_mean"].values
        self.reference_sd = group["reference_sd"].values
        self.reference_error = np.nan_to_num(group.get("reference_error", 0.0))
        self.checked = np.isfinite(self.reference_mean) & (self.reference_sd > 0)
        self._indexes = group.indexes

    def _locate(self, method: str, n_particles: int, seeds: list[int]) -> tuple:
        return (
            self._indexes["method"].get_loc(method),
            self._indexes["N"].get_loc(n_particles),
            self._indexes["seed"].get_indexer(seeds),
        )

    def pooled(self, method: str, n_particles: int, seeds: list[int]) -> np.ndarray:
        """Return the mean, its standard error and the sd of all the seeds' draws together."""
        chains = self._locate(method, n_particles, seeds)
        means = self.mean[chains]
        with np.errstate(all="ignore"):
            sd = np.sqrt(np.mean(self.sd[chains] ** 2, axis=0) + means.var(axis=0))
            return np.array([means.mean(axis=0), _standard_error(means, self.mcse[chains]), sd])

    def worst_miss(self, method: str, n_particles: int, seeds: list[int]) -> Miss | None:
        chains = self._locate(method, n_particles, seeds)
        mean, mean_error, sd = self.pooled(method, n_particles, seeds)
        with np.errstate(all="ignore"):
            offset = np.abs(mean - self.reference_mean) / self.reference_sd
            offset_error = np.sqrt((mean_error / self.reference_sd) ** 2 + self.reference_error)
            ratio = sd / self.reference_sd
            log_ratio = np.abs(np.log(ratio))
            log_ratio_error = _standard_error(
                np.log(self.sd[chains]), np.sqrt((KURTOSIS - 1) / (4 * self.ess[chains]))
            )
        # The comparisons are negated so that a NaN is a miss.
        misses = [
            Miss(
                f"the mean of {self.names[i]} is off by {offset[i]:.2g} sd",
                offset[i] / MEAN_TOLERANCE,
                bool(offset[i] > STANDARD_ERRORS * offset_error[i]),
            )
            for i in np.flatnonzero(self.checked & ~(offset <= MEAN_TOLERANCE))
        ] + [
            Miss(
                f"the sd of {self.names[i]} is {ratio[i]:.2g} times the reference",
                log_ratio[i] / np.log(SD_TOLERANCE),
                bool(log_ratio[i] > STANDARD_ERRORS * log_ratio_error[i]),
            )
            for i in np.flatnonzero(self.checked & ~(log_ratio <= np.log(SD_TOLERANCE)))
        ]
        return max(misses, key=lambda miss: (miss.beyond_chance, miss.size), default=None)


def _standard_error(estimates: np.ndarray, own_errors: np.ndarray) -> np.ndarray:
    """Of the average over seeds: what the chains claim, or their spread if that is larger."""
    n_seeds = len(estimates)
    claimed = np.sqrt(np.sum(own_errors**2, axis=0)) / n_seeds
    if n_seeds == 1:
        return claimed
    return np.fmax(claimed, estimates.std(axis=0, ddof=1) / np.sqrt(n_seeds))
