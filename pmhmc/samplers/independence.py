"""Independence Metropolis-Hastings: theta is proposed from the mixture, while u stays.

Such a *jump* costs one value and no gradient. It crosses walls, reaches the neck of a funnel, and
visits modes in their right proportions.
"""

import numpy as np

from pmhmc.estimators.target import Likelihood
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Floats, Struct
from pmhmc.samplers.batches import Batch, evaluate_batch, new_batch
from pmhmc.samplers.mixture import CompiledMixture, draw, look_up
from pmhmc.samplers.moves import State, accepts, copy


class Jumps(Struct):
    """Proposals do not depend on the state, so those up to the next move of u make one batch."""

    state: State
    mixture: CompiledMixture
    draw: Bound
    look_up: Bound
    batch: Batch
    evaluate_batch: Bound
    log_proposals: Floats
    used: int = 0
    foreseen: int = 0  # the jumps that later calls will make before u moves


@inline
def _propose(jumps: Jumps, count: int) -> None:
    batch, theta = jumps.batch, jumps.mixture.maps.theta
    for n in range(count):
        batch.regions[n] = call(jumps.draw, 0)
        jumps.log_proposals[n] = jumps.mixture.log_density
        for a in range(theta.size):
            batch.theta[n, a] = theta[a]
    batch.done = jumps.used = 0
    call(jumps.evaluate_batch, count)


@Routine
def _jump(jumps: Jumps, count: int) -> float:
    """Make `count` jumps, and return their mean chance of acceptance."""
    state, batch, chances = jumps.state, jumps.batch, 0.0
    copy(state.target.theta, jumps.mixture.maps.theta)
    call(jumps.look_up, 0)
    log_weight = state.log_density - jumps.mixture.log_density
    for made in range(count):
        if jumps.used == batch.done:
            _propose(jumps, min(count - made + jumps.foreseen, batch.regions.size))
        n, jumps.used = jumps.used, jumps.used + 1
        new_weight = batch.log_densities[n] - jumps.log_proposals[n]
        if accepts(state, new_weight - log_weight):
            state.log_density, log_weight = batch.log_densities[n], new_weight
            batch.region[0], state.has_gradient = batch.regions[n], False
            for a in range(state.target.theta.size):
                state.target.theta[a] = batch.theta[n, a]
        chances += state.acceptance_rate
    return chances / count


def bind_jumps(state: State, likelihood: Likelihood, mixture: CompiledMixture) -> Bound:
    """The last of them is also the last that was evaluated, if no more were foreseen."""
    batch = new_batch(state.target, likelihood)
    jumps = Jumps(
        state=state,
        mixture=mixture,
        draw=draw.bind(mixture),
        look_up=look_up.bind(mixture),
        batch=batch,
        evaluate_batch=evaluate_batch.bind(batch),
        log_proposals=np.zeros(len(batch.regions)),
    )
    return _jump.bind(jumps)
