"""Convergence diagnostics (Vehtari et al., 2021), on arrays of (chain, draw, parameter).

They are ArviZ's, and are tested against it. Importing it takes longer than a small fit does, and it
gives a constant chain a perfect score, where these give none.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import ndtri

_FEWEST_DRAWS = 4
_FROZEN_SHARE, _FROZEN_DRAWS = 0.25, 50
# Most chains forget within this many draws, and summing so few lags beats a Fourier transform.
_FEW_LAGS = 12


def _halves(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


@lru_cache(4)
def _scores_by_twice_the_rank(count: int) -> np.ndarray:
    return ndtri((np.arange(2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    """Equal draws share the mean of their ranks."""
    order, scores = np.argsort(chains, axis=None), np.empty(chains.size)
    ordered = chains.ravel()[order]
    edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
    shared = _scores_by_twice_the_rank(chains.size)[edges[:-1] + edges[1:] + 1]
    scores[order] = np.repeat(shared, edges[1:] - edges[:-1])
    return scores.reshape(chains.shape)


class _Spread:
    """The variance within chains, and the estimate of the posterior's."""

    def __init__(self, chains: np.ndarray) -> None:
        (count, length), means = chains.shape, chains.sum(axis=1, keepdims=True) / chains.shape[1]
        self.centred, gaps = chains - means, means - means.sum() / count
        squares = np.vdot(self.centred, self.centred) / count
        self.within = squares / (length - 1)
        self.pooled = squares / length + np.vdot(gaps, gaps) / (count - 1)

    def _correlations(self, lags: int) -> np.ndarray:
        count, length = self.centred.shape
        if lags <= _FEW_LAGS:
            padded = np.hstack([self.centred, np.zeros((count, lags))]).ravel()
            sums = np.correlate(padded, padded[: 1 - lags], "valid")
        else:
            spectra = np.fft.rfft(self.centred, 1 << (2 * length - 1).bit_length())
            sums = np.fft.irfft(np.sum(np.abs(spectra) ** 2, axis=0))[:lags]
        correlations = 1 - (self.within - sums / self.centred.size) / self.pooled
        correlations[0] = 1.0
        return correlations

    def effective_size(self) -> float:
        """Sum autocorrelations in pairs, while those are positive and falling (Geyer, 1992)."""
        most = 2 * max((self.centred.shape[1] - 1) // 2, 1)
        for lags in (min(_FEW_LAGS, most), most):
            correlations = self._correlations(lags)
            pairs = correlations[::2] + correlations[1::2]
            if len(ends := np.flatnonzero(pairs <= 0)):
                break
        count = ends[0] if len(ends) else len(pairs) - 1
        time = (
            2 * np.minimum.accumulate(pairs[:count]).sum() - 1 + max(correlations[2 * count], 0.0)
        )
        return self.centred.size / np.maximum(time, 1 / np.log10(self.centred.size))


class _Parameter:
    """One parameter's chains, and what its diagnostics share."""

    def __init__(self, chains: np.ndarray) -> None:
        self.chains, self.halves = chains, _halves(chains)

    @cached_property
    def _ranked(self) -> _Spread:
        return _Spread(_normal_scores(self.halves))

    def ess_bulk(self) -> float:
        return self._ranked.effective_size()

    def ess_tail(self) -> float:
        """The lesser of those for the 5% and the 95% quantile."""
        below = (self.halves <= level for level in np.quantile(self.chains, [0.05, 0.95]))
        return np.fmin.reduce([_Spread(marks.astype(float)).effective_size() for marks in below])

    def mcse_mean(self) -> float:
        return self.chains.std(ddof=1) / np.sqrt(_Spread(self.halves).effective_size())

    def r_hat(self) -> float:
        """Rank-normalised split R-hat, of the draws or of their distances from the median."""
        if len(self.chains) == 1:
            return np.nan
        folded = _Spread(_normal_scores(np.abs(self.halves - np.median(self.halves))))
        return np.sqrt(np.fmax(*(each.pooled / each.within for each in (self._ranked, folded))))


@np.errstate(all="ignore")
def measure(draws: np.ndarray, *names: str) -> np.ndarray:
    """Return the named diagnostics as (name, parameter), with NaN where they are undefined."""
    result = np.full((len(names), draws.shape[2]), np.nan)
    for j, chains in enumerate(np.array(np.moveaxis(draws, 2, 0), float, order="C")):
        usable = chains.size and chains.shape[1] >= _FEWEST_DRAWS and np.isfinite(chains).all()
        if usable and (chains != chains[:, :1]).any():
            parameter = _Parameter(chains)
            result[:, j] = [getattr(parameter, name)() for name in names]
    return result


def _alone(name: str) -> Callable[[np.ndarray], np.ndarray]:
    return lambda draws: measure(np.asarray(draws), name)[0]


ess_bulk, ess_tail, mcse_mean, r_hat = map(_alone, ("ess_bulk", "ess_tail", "mcse_mean", "r_hat"))


def is_stuck(draws: np.ndarray) -> bool:
    """Whether a parameter of one chain, (draw, parameter), held still for a quarter of the run."""
    count = len(draws)
    limit = max(_FROZEN_SHARE * count, min(count, _FROZEN_DRAWS), _FEWEST_DRAWS)
    moves = draws[1:] != draws[:-1]
    for moved in moves.T[count - moves.sum(axis=0) >= limit]:
        if np.diff(np.flatnonzero(moved), prepend=-1, append=count - 1).max() >= limit:
            return True
    return False
