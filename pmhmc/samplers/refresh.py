"""Fresh u for every group, each kept or not by its own Metropolis test.

Given theta the groups are independent, so the rate does not fall as their number grows.
"""

import numpy as np

from pmhmc.estimators.target import VALUE, Likelihood
from pmhmc.numerics.elementary import log
from pmhmc.numerics.lanes import lane_sum, lane_zeros, less, spread, where
from pmhmc.numerics.random import normal_filler, uniform_lanes
from pmhmc.numerics.routines import Bound, Routine, call
from pmhmc.numerics.structs import Lanes1, Struct
from pmhmc.numerics.vector import WIDTH
from pmhmc.samplers.moves import State, copy


class _Refresh(Struct):
    state: State
    u: Lanes1
    draw_u: Bound
    estimates: Lanes1
    saved_estimates: Lanes1
    saved_u: Lanes1


@Routine
def _refresh(move: _Refresh, is_evaluated: int) -> float:
    """`is_evaluated` says that the last evaluation was at the chain's position."""
    state, estimates, saved_u = move.state, move.estimates, move.saved_u
    u = move.u
    if not is_evaluated:
        call(state.target.evaluate, VALUE)
    copy(estimates, move.saved_estimates)
    copy(u, saved_u)
    call(move.draw_u, 0)
    call(state.target.evaluate, VALUE)
    change, per_block = spread(0.0), u.size // estimates.size
    for block in range(estimates.size):
        gain = estimates[block] - move.saved_estimates[block]
        is_kept = less(log(uniform_lanes(state.stream)), gain) * less(gain, np.inf)
        change += where(is_kept, gain, 0.0)
        for i in range(block * per_block, (block + 1) * per_block):
            u[i] = where(is_kept, u[i], saved_u[i])
    state.log_density += lane_sum(change)
    state.has_gradient = state.accepted = False
    return 0.0


def bind_refresh(state: State, likelihood: Likelihood) -> Bound:
    estimates = likelihood.group_log_estimates
    estimates = lane_zeros(0) if estimates is None else estimates
    u = likelihood.group_u.reshape(-1, WIDTH)
    refresh = _Refresh(
        state=state,
        u=u,
        draw_u=normal_filler(state.stream, u),
        estimates=estimates,
        saved_estimates=lane_zeros(len(estimates)),
        saved_u=lane_zeros(len(u)),
    )
    return _refresh.bind(refresh)
