"""Local moves in the corners that the atlas neglects, where jumps would stick.

A corner is wherever posterior / atlas exceeds a set level. A chain that is in one takes many local
steps, each undone if it leaves. That keeps the posterior invariant, costs nothing elsewhere, and
brings the chain to the corner's edge, from which jumps are soon accepted.
"""

import numpy as np

from pmhmc.numerics.lanes import lane_zeros
from pmhmc.numerics.random import uniform
from pmhmc.numerics.routines import Bound, Routine, call
from pmhmc.numerics.structs import Floats, Lanes1, Struct
from pmhmc.samplers.atlas import locate
from pmhmc.samplers.jumps import Jumps
from pmhmc.samplers.moves import copy
from pmhmc.samplers.rotation import Rotation, rotate

_ROUNDS, _HOPS_IN_A_ROUND = 2, 5
_SHORTEST_SHARE_OF_LENGTH = 0.1


class _Corner(Struct):
    jumps: Jumps
    weigh: Bound
    rotation: Rotation
    rotate: Bound
    hop: Bound
    level: float
    saved_theta: Floats
    saved_u: Lanes1


@Routine
def _wander(corner: _Corner, _: int) -> float:
    """The jumps' `log_weight` must be up to date."""
    jumps, rotation = corner.jumps, corner.rotation
    state, length = jumps.state, rotation.length
    if not jumps.log_weight > corner.level:
        return 0.0
    for step in range(_ROUNDS * (1 + _HOPS_IN_A_ROUND)):
        log_density, is_hop = state.log_density, step % (1 + _HOPS_IN_A_ROUND) > 0
        copy(state.target.theta, corner.saved_theta)
        if is_hop:
            call(corner.hop, 0)
        else:
            copy(state.target.u, corner.saved_u)
            rotation.length = length * _SHORTEST_SHARE_OF_LENGTH ** uniform(state.stream)
            call(corner.rotate, 0)
        if state.accepted:
            call(corner.weigh, 0)
            if not jumps.log_weight > corner.level or locate(jumps.atlas) != jumps.region[0]:
                state.log_density = log_density
                copy(corner.saved_theta, state.target.theta)
                if not is_hop:
                    copy(corner.saved_u, state.target.u)
        state.has_gradient = state.accepted = False
    rotation.length = length
    return 0.0


def bind_corner_moves(jump: Bound, rotation: Rotation, hop: Bound, level: float) -> Bound:
    target = rotation.state.target
    corner = _Corner(
        jumps=jump.struct,
        weigh=jump,
        rotation=rotation,
        rotate=rotate.bind(rotation),
        hop=hop,
        level=level,
        saved_theta=np.zeros_like(target.theta),
        saved_u=lane_zeros(len(target.u)),
    )
    return _wander.bind(corner)
