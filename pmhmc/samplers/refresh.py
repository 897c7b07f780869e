"""Moves of u alone, with theta held.

Given the rest the groups are independent, so each is offered a fresh u with a Metropolis test of
its own: a blockwise pseudo-marginal update (Tran et al., 2016). Any other u makes a trajectory.
Where the transport is nearly exact, a *renewal* offers it afresh instead, for one value.
"""

import numpy as np

from pmhmc.estimators.target import VALUE, Likelihood
from pmhmc.numerics.elementary import log
from pmhmc.numerics.lanes import lane_sum, lane_zeros, less, spread, where
from pmhmc.numerics.random import normal_filler, uniform_lanes
from pmhmc.numerics.routines import Bound, Routine, call
from pmhmc.numerics.structs import Integers, Lanes1, Struct
from pmhmc.numerics.vector import WIDTH
from pmhmc.samplers.hamiltonian import QUARTER_TURN, HamiltonianMove
from pmhmc.samplers.integrators import exponential
from pmhmc.samplers.moves import Move, State, accepts, copy
from pmhmc.samplers.options import TrajectoryOptions


class _Refresh(Struct):
    state: State
    trajectory: Bound
    has_other_u: bool
    is_theta_held: Integers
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
    if move.has_other_u:
        move.is_theta_held[0] = 1
        call(move.trajectory, 0)
        move.is_theta_held[0], state.has_gradient, is_evaluated = 0, False, state.accepted
    if not u.size:
        return 0.0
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


class Refresh(Move):
    """Without `with_others`, only the groups' u moves."""

    def __init__(
        self, state: State, likelihood: Likelihood, step_size: float, with_others: bool = True
    ) -> None:
        n_lanes, estimates = len(likelihood.other_u) * with_others, likelihood.group_log_estimates
        estimates = lane_zeros(0) if estimates is None else estimates
        u = likelihood.group_u.reshape(-1, WIDTH)
        self.trajectory = HamiltonianMove(state, TrajectoryOptions(), exponential, n_lanes, False)
        self.trajectory.length, self.trajectory.step_size = QUARTER_TURN, step_size
        refresh = _Refresh(
            state=state,
            trajectory=self.trajectory.step,
            has_other_u=n_lanes > 0,
            is_theta_held=likelihood.is_theta_held,
            u=u,
            draw_u=normal_filler(state.stream, u),
            estimates=estimates,
            saved_estimates=lane_zeros(len(estimates)),
            saved_u=lane_zeros(len(u)),
        )
        super().__init__(_refresh.bind(refresh))


class _Renewal(Struct):
    state: State
    u: Lanes1
    saved_u: Lanes1
    draw_u: Bound


@Routine
def _renew(move: _Renewal, _: int) -> float:
    state = move.state
    copy(move.u, move.saved_u)
    call(move.draw_u, 0)
    log_density = call(state.target.evaluate, VALUE)
    if accepts(state, log_density - state.log_density):
        state.log_density, state.has_gradient = log_density, False
    else:
        copy(move.saved_u, move.u)
    return 0.0


def bind_renewal(state: State, likelihood: Likelihood) -> Bound:
    u = likelihood.other_u
    draw_u = normal_filler(state.stream, u)
    return _renew.bind(_Renewal(state=state, u=u, saved_u=lane_zeros(len(u)), draw_u=draw_u))
