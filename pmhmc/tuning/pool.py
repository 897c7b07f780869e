"""All draws of a survey, weighed against the mixture of all its laws (Cornuet et al., 2012)."""

import math
from typing import NamedTuple

import numpy as np

from pmhmc.estimators.target import Likelihood
from pmhmc.samplers.atlas import Atlas, compiled_atlas
from pmhmc.samplers.chain import OnBlock
from pmhmc.samplers.jumps import Surveyor
from pmhmc.samplers.moves import State
from pmhmc.tuning.matrices import normalised

# Fewer effective draws than this cannot judge an atlas.
_FEWEST_TO_JUDGE = 60
_TAIL = 0.06


def effective_size(weights: np.ndarray) -> float:
    return float(1 / (weights @ weights))


def _chances(weights: np.ndarray, log_ratios: np.ndarray) -> np.ndarray:
    """Return the chance that a jump from each draw is accepted.

    From a draw with ratio r = posterior / atlas, it is the posterior mean of min(1 / r', 1 / r).
    """
    order, chances = np.argsort(log_ratios), np.empty(len(weights))
    weights, inverses = weights[order], np.exp(np.clip(-log_ratios[order], -300, 300))
    above = np.cumsum((weights * inverses)[::-1])[::-1]
    chances[order] = above + (np.cumsum(weights) - weights) * inverses
    return np.clip(chances, 1e-300, 1.0)


def _tails(theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return weights, as (draw, tail), for each coordinate's two tails."""
    order, levels = np.argsort(theta, axis=0), np.empty(theta.shape)
    np.put_along_axis(levels, order, np.cumsum(weights[order], axis=0), axis=0)
    tails = weights[:, None] * np.hstack([levels - weights[:, None] < _TAIL, levels > 1 - _TAIL])
    return tails / tails.sum(axis=0)


class Verdict(NamedTuple):
    """`progress` is the share of an independent draw that a jump makes: 1 for a perfect atlas.

    It is the harmonic mean of the chance of acceptance, in the tail where that is least.
    """

    progress: float
    log_ratios: np.ndarray  # posterior over atlas, at the draws


class Pool:
    def __init__(self, state: State, likelihood: Likelihood, on_block: OnBlock) -> None:
        self._state, self._likelihood, self._on_block = state, likelihood, on_block
        self._rounds: list[tuple[Surveyor, int]] = []
        self.theta, self.regions = np.zeros((0, len(state.target.theta))), np.zeros(0, np.int64)
        self.log_densities, self.log_sources, self.weights = np.zeros((3, 0))
        self.drawn = 0

    def _surveyor(self, atlas: Atlas) -> Surveyor:
        compiled = compiled_atlas(atlas, self._state.stream)
        return Surveyor(self._state, compiled, self._likelihood.region)

    def draw(self, atlas: Atlas, count: int) -> None:
        surveyor = self._surveyor(atlas)
        new = surveyor.draw(count, self._on_block)
        self._likelihood.raise_errors()
        kept = np.isfinite(new.log_densities)
        theta, log_sources = new.theta[kept], new.log_proposals[kept] + math.log(count)
        for earlier, size in self._rounds:
            older = earlier.look_up(theta).log_proposals + math.log(size)
            log_sources = np.logaddexp(log_sources, np.fmax(older, -np.inf))
        newer = np.fmax(surveyor.look_up(self.theta).log_proposals + math.log(count), -np.inf)
        self.log_sources = np.concatenate([np.logaddexp(self.log_sources, newer), log_sources])
        self.theta = np.concatenate([self.theta, theta])
        self.regions = np.concatenate([self.regions, new.regions[kept]])
        self.log_densities = np.concatenate([self.log_densities, new.log_densities[kept]])
        self._rounds.append((surveyor, count))
        self.drawn += count
        if len(self.theta):
            self.weights = normalised(self.log_weights)
            self._tails = _tails(self.theta, self.weights)

    @property
    def log_weights(self) -> np.ndarray:
        return self.log_densities - self.log_sources

    @property
    def log_evidence(self) -> float:
        """Up to the constants that the target leaves out."""
        return float(np.logaddexp.reduce(self.log_weights))

    def judge(self, atlas: Atlas) -> Verdict:
        log_proposals = self._surveyor(atlas).look_up(self.theta).log_proposals
        log_ratios = np.fmin(self.log_densities - self.log_evidence - log_proposals, np.inf)
        waits = (1 / _chances(self.weights, log_ratios)) @ self._tails
        is_sure = effective_size(self.weights) >= _FEWEST_TO_JUDGE
        return Verdict(is_sure / float(waits.max()), log_ratios)
