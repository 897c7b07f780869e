"""Random-walk steps of very mixed sizes, along one axis at a time, with u fixed: `hops`.

A rugged posterior has parts too narrow for the tuned step size, and walls of zero density that no
trajectory crosses. These steps cost no gradient, and get into the one and over the other.
"""

import math

import numpy as np

from pmhmc.estimators.target import VALUE
from pmhmc.numerics.random import uniform
from pmhmc.numerics.routines import Routine, call
from pmhmc.numerics.structs import Floats, Floats2, Struct
from pmhmc.samplers.moves import Move, State, accepts, copy

# The range of the steps, in posterior sds; they are uniform on the log scale.
_SHORTEST, _LONGEST = 0.02, 3.0


class _Hops(Struct):
    state: State
    axes: Floats2  # each is one posterior sd long
    saved_theta: Floats
    count: int


@Routine
def _hop(hops: _Hops, _: int) -> float:
    state = hops.state
    theta, stream = state.target.theta, state.stream
    for _hop in range(hops.count):
        j = int(uniform(stream) * theta.size) % theta.size
        size = _LONGEST * (_SHORTEST / _LONGEST) ** uniform(stream)
        size = math.copysign(size, uniform(stream) - 0.5)
        copy(theta, hops.saved_theta)
        for a in range(theta.size):
            theta[a] += size * hops.axes[j, a]
        log_density = call(state.target.evaluate, VALUE)
        if accepts(state, log_density - state.log_density):
            state.log_density = log_density
        else:
            copy(hops.saved_theta, theta)
    return 0.0


class Hops(Move):
    def __init__(self, state: State, count: int) -> None:
        size = len(state.target.theta)
        self.axes = np.eye(size)
        hops = _Hops(state=state, axes=self.axes, saved_theta=np.zeros(size), count=count)
        super().__init__(_hop.bind(hops))

    def set_shape(self, centre: np.ndarray, covariance: np.ndarray) -> None:
        self.axes[:] = np.diag(np.sqrt(np.diag(covariance)))
