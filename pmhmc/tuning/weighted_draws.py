"""Adaptive multiple importance sampling (Cornuet et al., 2012), and what it says of a proposal.

Every draw is weighed against the mixture of all the rounds' proposals.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from pmhmc.estimators.matrices import normalised
from pmhmc.estimators.target import Likelihood
from pmhmc.numerics.routines import Bound
from pmhmc.samplers.batches import Batch, evaluate_batch, new_batch
from pmhmc.samplers.chain import in_blocks
from pmhmc.samplers.mixture import (
    CompiledMixture,
    Mixture,
    compiled_mixture,
    drawn_from,
    looked_up,
)
from pmhmc.samplers.moves import State
from pmhmc.tuning.options import MIXTURE
from pmhmc.tuning.plan import Context
from pmhmc.tuning.students import FEWEST_TO_FIT, effective_size


def _chances(weights: np.ndarray, log_ratios: np.ndarray) -> np.ndarray:
    """Return the chance that a jump from each draw is accepted.

    From a draw with ratio r = posterior / proposal, it is the posterior mean of min(1 / r', 1 / r).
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
    marks = np.hstack([levels - weights[:, None] < MIXTURE.tail, levels > 1 - MIXTURE.tail])
    tails = weights[:, None] * marks
    return tails / tails.sum(axis=0)


class Verdict(NamedTuple):
    """`progress` is the share of an independent draw that a jump makes: 1 for a perfect proposal.

    It is the harmonic mean of the chance of acceptance, in the tail where that is least, or 0 if
    too few draws are effective to tell.
    """

    progress: float
    log_ratios: np.ndarray  # posterior over proposal, at the draws


class WeightedDraws:
    """`state` stands at the heaviest mode, where `refresh` renews its u after so many draws.

    Log densities are relative to that at the mode. With u drawn given it, each ratio is unbiased.
    """

    def __init__(
        self, state: State, likelihood: Likelihood, refresh: Bound, between: int, context: Context
    ) -> None:
        self._state, self._likelihood, self._context = state, likelihood, context
        self._refresh, self._between, centre = refresh, between, state.target.theta
        self._stream, self._rounds = state.stream, list[tuple[CompiledMixture, int]]()
        self.theta, self.regions = np.zeros((0, len(centre))), np.zeros(0, np.int64)
        self.log_densities, self.log_sources, self.weights = np.zeros((3, 0))
        self.drawn = 0

    def _advance(self, batch: Batch, count: int) -> int:
        state, evaluate, end = self._state, evaluate_batch.bind(batch), batch.done + count
        while (first := batch.done) < end:
            since = (first + 1) % self._between
            if not since:
                state.has_gradient = False
                self._refresh(False)
            evaluate(min(self._between - since, end - first))
            batch.log_densities[first : batch.done] -= state.log_density
        return count

    def draw(self, mixture: Mixture, count: int) -> None:
        """Add a round, which the limit may cut short."""
        compiled, limit = compiled_mixture(mixture, self._stream), self._context.limit
        new, batch = (
            drawn_from(compiled, count),
            new_batch(self._state.target, self._likelihood, count),
        )
        batch.theta, batch.regions, heights = new.theta, new.regions, batch.log_densities
        cost = self._likelihood.n_particles + self._likelihood.extra_evaluations[0]
        count = int(np.clip(limit.evaluations_left / cost, 1, count))
        for _ in in_blocks(partial(self._advance, batch), count, deadline=limit.deadline, fewest=1):
            self._context.on_block(0)
        self._likelihood.raise_errors()
        kept, log_count = np.isfinite(heights), math.log(batch.done)
        theta, log_sources = new.theta[kept], new.log_densities[kept] + log_count
        for earlier, size in self._rounds:
            older = looked_up(earlier, theta).log_densities + math.log(size)
            log_sources = np.logaddexp(log_sources, np.fmax(older, -np.inf))
        newer = np.fmax(looked_up(compiled, self.theta).log_densities + log_count, -np.inf)
        self.log_sources = np.concatenate([np.logaddexp(self.log_sources, newer), log_sources])
        self.theta = np.concatenate([self.theta, theta])
        self.regions = np.concatenate([self.regions, new.regions[kept]])
        self.log_densities = np.concatenate([self.log_densities, heights[kept]])
        self._rounds.append((compiled, batch.done))
        self.drawn += batch.done
        if len(self.theta):
            self.weights = normalised(self.log_weights)
            self._tails = _tails(self.theta, self.weights)

    @property
    def log_weights(self) -> np.ndarray:
        return self.log_densities - self.log_sources

    @property
    def log_evidence(self) -> float:
        """Relative to the density at the centre."""
        return float(np.logaddexp.reduce(self.log_weights))

    def judge(self, mixture: Mixture) -> Verdict:
        log_proposals = looked_up(compiled_mixture(mixture, self._stream), self.theta).log_densities
        log_ratios = np.fmin(self.log_densities - self.log_evidence - log_proposals, np.inf)
        waits = (1 / _chances(self.weights, log_ratios)) @ self._tails
        is_sure = effective_size(self.weights) >= 2 * FEWEST_TO_FIT
        return Verdict(is_sure / float(waits.max()), log_ratios)
