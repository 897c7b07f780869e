"""Convergence diagnostics (Vehtari et al., 2021), on arrays of (chain, draw, parameter).

They are ArviZ's, and are tested against it. Importing it takes longer than a small fit does, and it
gives a constant chain a perfect score, where these give none.
"""

from collections.abc import Callable
from functools import wraps

import numpy as np
from scipy.special import ndtri

_FEWEST_DRAWS = 4
_FROZEN_SHARE, _FROZEN_DRAWS = 0.25, 50


def _for_each_parameter(statistic: Callable[[np.ndarray], float]) -> Callable[..., np.ndarray]:
    @wraps(statistic)
    def on_all(draws: np.ndarray) -> np.ndarray:
        result = np.full(draws.shape[2], np.nan)
        for j, chains in enumerate(np.moveaxis(np.asarray(draws, float), 2, 0)):
            usable = chains.size and chains.shape[1] >= _FEWEST_DRAWS and np.isfinite(chains).all()
            if usable and (chains != chains[:, :1]).any():
                with np.errstate(all="ignore"):
                    result[j] = statistic(chains)
        return result

    return on_all


def _halves(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    _, places, counts = np.unique(chains, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))[places].reshape(chains.shape)


def _variances(chains: np.ndarray) -> tuple[float, float]:
    """Return the variance within chains, and the estimate of the posterior's."""
    within = chains.var(axis=1, ddof=1).mean()
    return within, chains.var(axis=1).mean() + chains.mean(axis=1).var(ddof=1)


def _effective_size(chains: np.ndarray) -> float:
    """Sum autocorrelations in pairs, while those are positive and falling (Geyer, 1992)."""
    length, (within, pooled) = chains.shape[1], _variances(chains)
    padded = 1 << (2 * length - 1).bit_length()
    spectra = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), padded)
    covariances = np.fft.irfft(np.mean(np.abs(spectra) ** 2, axis=0))[:length] / length
    correlations = 1 - (within - covariances) / pooled
    correlations[0] = 1.0
    pairs = correlations[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2).sum(axis=1)
    count = min([*np.flatnonzero(pairs <= 0)[:1], len(pairs) - 1])
    time = 2 * np.minimum.accumulate(pairs[:count]).sum() - 1 + max(correlations[2 * count], 0.0)
    return chains.size / np.maximum(time, 1 / np.log10(chains.size))


@_for_each_parameter
def ess_bulk(chains: np.ndarray) -> float:
    return _effective_size(_normal_scores(_halves(chains)))


@_for_each_parameter
def ess_tail(chains: np.ndarray) -> float:
    """The lesser of those for the 5% and the 95% quantile."""
    below = (_halves(chains) <= level for level in np.quantile(chains, [0.05, 0.95]))
    return np.fmin.reduce([_effective_size(marks.astype(float)) for marks in below])


@_for_each_parameter
def mcse_mean(chains: np.ndarray) -> float:
    return chains.std(ddof=1) / np.sqrt(_effective_size(_halves(chains)))


@_for_each_parameter
def r_hat(chains: np.ndarray) -> float:
    """Rank-normalised split R-hat, of the draws or of their distances from the median."""
    if len(chains) == 1:
        return np.nan
    halves = _halves(chains)
    both = (_variances(_normal_scores(x)) for x in (halves, np.abs(halves - np.median(halves))))
    return np.fmax.reduce([np.sqrt(pooled / within) for within, pooled in both])


def is_stuck(draws: np.ndarray) -> bool:
    """Whether a parameter of one chain, (draw, parameter), held still for a quarter of the run."""
    count = len(draws)
    limit = max(_FROZEN_SHARE * count, min(count, _FROZEN_DRAWS), _FEWEST_DRAWS)
    for moved in (draws[1:] != draws[:-1]).T:
        if np.diff(np.flatnonzero(moved), prepend=-1, append=count - 1).max() >= limit:
            return True
    return False
