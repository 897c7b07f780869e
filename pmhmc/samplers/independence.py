"""Independence Metropolis-Hastings: theta is proposed from the mixture, while u stays.

Such a *jump* costs one value and no gradient. It crosses walls, reaches the neck of a funnel, and
visits modes in their right proportions.
"""

import math

import numpy as np

from pmhmc.estimators.target import VALUE
from pmhmc.numerics.routines import Bound, Routine, call
from pmhmc.numerics.structs import Floats, Integers, Struct
from pmhmc.samplers.mixture import VOID, CompiledMixture, draw, look_up
from pmhmc.samplers.moves import State, accepts, copy


class Jumps(Struct):
    state: State
    mixture: CompiledMixture
    region: Integers
    draw: Bound
    look_up: Bound
    saved_theta: Floats


@Routine
def _jump(jumps: Jumps, count: int) -> float:
    """Make `count` jumps, and return their mean chance of acceptance."""
    state, mixture, chances = jumps.state, jumps.mixture, 0.0
    copy(state.target.theta, mixture.maps.theta)
    call(jumps.look_up, 0)
    log_weight = state.log_density - mixture.log_density
    for _ in range(count):
        region, log_density = jumps.region[0], -math.inf
        copy(state.target.theta, jumps.saved_theta)
        jumps.region[0] = call(jumps.draw, 0)
        if jumps.region[0] != VOID:
            copy(mixture.maps.theta, state.target.theta)
            log_density = call(state.target.evaluate, VALUE)
        if accepts(state, log_density - mixture.log_density - log_weight):
            state.log_density, log_weight = log_density, log_density - mixture.log_density
            state.has_gradient = False
        else:
            jumps.region[0] = region
            copy(jumps.saved_theta, state.target.theta)
        chances += state.acceptance_rate
    return chances / count


def bind_jumps(state: State, mixture: CompiledMixture, region: np.ndarray) -> Bound:
    jumps = Jumps(
        state=state,
        mixture=mixture,
        region=region,
        draw=draw.bind(mixture),
        look_up=look_up.bind(mixture),
        saved_theta=np.zeros_like(state.target.theta),
    )
    return _jump.bind(jumps)
