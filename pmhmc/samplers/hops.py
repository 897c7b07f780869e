"""Random-walk steps of very mixed sizes, one coordinate at a time, with u fixed.

A ragged likelihood has corners too narrow for the tuned step size, and walls of zero density that
no trajectory crosses. These steps cost no gradient, and get into the one and over the other.
"""

import math

import numpy as np

from pmhmc.estimators.target import VALUE
from pmhmc.numerics.random import uniform
from pmhmc.numerics.routines import Routine, call
from pmhmc.numerics.structs import Floats, Struct
from pmhmc.samplers.moves import Move, State, accepts

# The range of the steps, in posterior sds; they are uniform on the log scale.
_SHORTEST, _LONGEST = 0.02, 3.0


class _Hops(Struct):
    state: State
    sds: Floats
    count: int


@Routine
def _hop(hops: _Hops, _: int) -> float:
    state = hops.state
    theta, stream = state.target.theta, state.stream
    for _hop in range(hops.count):
        j = int(uniform(stream) * theta.size) % theta.size
        size = hops.sds[j] * _LONGEST * (_SHORTEST / _LONGEST) ** uniform(stream)
        before = theta[j]
        theta[j] += math.copysign(size, uniform(stream) - 0.5)
        log_density = call(state.target.evaluate, VALUE)
        if accepts(state, log_density - state.log_density):
            state.log_density = log_density
        else:
            theta[j] = before
    return 0.0


class Hops(Move):
    def __init__(self, state: State, count: int) -> None:
        self._hops = _Hops(state=state, sds=np.ones_like(state.target.theta), count=count)
        super().__init__(_hop.bind(self._hops))

    def set_shape(self, centre: np.ndarray, covariance: np.ndarray) -> None:
        self._hops.sds[:] = np.sqrt(np.diag(covariance))
