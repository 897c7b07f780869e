"""Convergence diagnostics, on arrays of (chain, draw, parameter)."""

import warnings
from typing import Any

import numpy as np

_FEWEST_DRAWS = 4
_FROZEN_SHARE, _FROZEN_DRAWS = 0.25, 50


def _statistic(name: str, draws: np.ndarray, **options: Any) -> np.ndarray:
    """ArviZ gives a constant chain a perfect score; here it has none."""
    from arviz_stats.base import array_stats

    result = np.full(draws.shape[2], np.nan)
    if draws.shape[1] >= _FEWEST_DRAWS and draws.size:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            moving = (np.ptp(draws, axis=1) > 0).any(axis=0) & np.isfinite(draws).all(axis=(0, 1))
            if moving.any():
                function = getattr(array_stats, name)
                result[moving] = function(draws[..., moving], chain_axis=0, draw_axis=1, **options)
    return result


def ess_bulk(draws: np.ndarray) -> np.ndarray:
    return _statistic("ess", draws, method="bulk")


def ess_tail(draws: np.ndarray) -> np.ndarray:
    return _statistic("ess", draws, method="tail", prob=(0.05, 0.95))


def mcse_mean(draws: np.ndarray) -> np.ndarray:
    return _statistic("mcse", draws, method="mean")


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Rank-normalised split R-hat. A single chain has none."""
    return _statistic("rhat", draws) if len(draws) > 1 else np.full(draws.shape[2], np.nan)


def is_stuck(draws: np.ndarray) -> bool:
    """Whether a parameter of one chain, (draw, parameter), held still for a quarter of the run."""
    count = len(draws)
    limit = max(_FROZEN_SHARE * count, min(count, _FROZEN_DRAWS), _FEWEST_DRAWS)
    for moved in (draws[1:] != draws[:-1]).T:
        if np.diff(np.flatnonzero(moved), prepend=-1, append=count - 1).max() >= limit:
            return True
    return False
