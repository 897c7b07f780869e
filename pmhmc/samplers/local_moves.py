"""Local moves where the mixture falls far short of the posterior, and jumps would stick.

A chain that finds posterior / mixture above a set level takes many local steps, each undone if it
leaves that set. That keeps the posterior invariant, costs nothing elsewhere, and brings the chain
to the set's edge, from which jumps are soon accepted.
"""

import numpy as np

from pmhmc.numerics.lanes import lane_zeros
from pmhmc.numerics.routines import Bound, Routine, call
from pmhmc.numerics.structs import Floats, Lanes1, Struct
from pmhmc.samplers.independence import Jumps
from pmhmc.samplers.mixture import locate
from pmhmc.samplers.moves import copy

_TRAJECTORIES, _HOPS_FOR_EACH = 2, 5


class _LocalMoves(Struct):
    jumps: Jumps
    weigh: Bound
    trajectory: Bound
    hop: Bound
    level: float
    saved_theta: Floats
    saved_u: Lanes1


@Routine
def _move_locally(moves: _LocalMoves, _: int) -> float:
    """The jumps' `log_weight` must be up to date."""
    jumps, state = moves.jumps, moves.jumps.state
    if not jumps.log_weight > moves.level:
        return 0.0
    for step in range(_TRAJECTORIES * (1 + _HOPS_FOR_EACH)):
        log_density = state.log_density
        copy(state.target.theta, moves.saved_theta)
        copy(state.target.u, moves.saved_u)
        call(moves.hop if step % (1 + _HOPS_FOR_EACH) else moves.trajectory, 0)
        if state.accepted:
            call(moves.weigh, 0)
            if not jumps.log_weight > moves.level or locate(jumps.mixture) != jumps.region[0]:
                state.log_density = log_density
                copy(moves.saved_theta, state.target.theta)
                copy(moves.saved_u, state.target.u)
        state.has_gradient = state.accepted = False
    return 0.0


def bind_local_moves(jump: Bound, trajectory: Bound, hop: Bound, level: float) -> Bound:
    target = jump.struct.state.target
    moves = _LocalMoves(
        jumps=jump.struct,
        weigh=jump,
        trajectory=trajectory,
        hop=hop,
        level=level,
        saved_theta=np.zeros_like(target.theta),
        saved_u=lane_zeros(len(target.u)),
    )
    return _move_locally.bind(moves)
