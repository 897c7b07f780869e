"""Elliptical slice sampling (Murray, Adams and MacKay, 2010), of u or of theta.

The block moves on an ellipse through its position and a draw from a normal law, to a point found by
shrinking a bracket of angles. For u that law is its own. For theta it is a reference law, which the
density is divided by.
"""

import math

import numpy as np

from pmhmc.estimators.target import VALUE
from pmhmc.numerics.lanes import lane_zeros, lanes_to_hold
from pmhmc.numerics.random import normal_filler, uniform
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Floats, Floats2, Lanes1, Struct
from pmhmc.samplers.moves import Move, State, copy

# By then the bracket has closed on the present point, and the chain stays there.
_MOST_SHRINKS = 100
# Wider than the posterior, so that heavy tails do not trap the chain.
_REFERENCE_WIDTH = 1.3


class _Ellipse(Struct):
    state: State
    draw_noise: Bound
    u_noise: Lanes1
    saved_u: Lanes1
    theta_noise: Floats
    saved_theta: Floats
    whitened: Floats
    centre: Floats
    factor: Floats2


@inline
def _place(ellipse: _Ellipse, angle: float) -> float:
    """Move to an angle on the ellipse, and return minus the reference's log density there."""
    sine, cosine, target = math.sin(angle), math.cos(angle), ellipse.state.target
    u, saved_u, u_noise = target.u, ellipse.saved_u, ellipse.u_noise
    for i in range(saved_u.size):
        u[i] = cosine * saved_u[i] + sine * u_noise[i]
    copy(ellipse.centre, target.theta)
    total = 0.0
    for b in range(ellipse.centre.size):
        z = cosine * ellipse.whitened[b] + sine * ellipse.theta_noise[b]
        total += 0.5 * z * z
        for a in range(b, ellipse.centre.size):
            target.theta[a] += ellipse.factor[a, b] * z
    return total


@Routine
def _slice(ellipse: _Ellipse, _: int) -> float:
    state, whitened = ellipse.state, ellipse.whitened
    target = state.target
    call(ellipse.draw_noise, 0)
    copy(target.u, ellipse.saved_u)
    copy(target.theta, ellipse.saved_theta)
    level = state.log_density + math.log(uniform(state.stream))
    for a in range(whitened.size):
        rest = target.theta[a] - ellipse.centre[a]
        for b in range(a):
            rest -= ellipse.factor[a, b] * whitened[b]
        whitened[a] = rest / ellipse.factor[a, a]
        level += 0.5 * whitened[a] * whitened[a]

    angle = 2 * math.pi * uniform(state.stream)
    lowest, highest = angle - 2 * math.pi, angle
    for _attempt in range(_MOST_SHRINKS):
        reference = _place(ellipse, angle)
        log_density = call(target.evaluate, VALUE)
        if level < log_density + reference < math.inf:
            state.log_density = log_density
            return 0.0
        if angle < 0:
            lowest = angle
        else:
            highest = angle
        angle = lowest + (highest - lowest) * uniform(state.stream)
    copy(ellipse.saved_theta, target.theta)
    copy(ellipse.saved_u, target.u)
    return 0.0


def _ellipse(state: State, n_lanes: int, dimension: int) -> _Ellipse:
    noise = lane_zeros(n_lanes + lanes_to_hold(dimension))
    return _Ellipse(
        state=state,
        draw_noise=normal_filler(state.stream, noise),
        u_noise=noise[:n_lanes],
        saved_u=lane_zeros(n_lanes),
        theta_noise=noise[n_lanes:].reshape(-1),
        saved_theta=np.zeros_like(state.target.theta),
        whitened=np.zeros(dimension),
        centre=np.zeros(dimension),
        factor=np.eye(dimension),
    )


def slice_of_u(state: State) -> Move:
    return Move(_slice.bind(_ellipse(state, len(state.target.u), 0)))


class SliceOfTheta(Move):
    """A given `scale` makes the reference normal(0, scale); else it follows the posterior."""

    def __init__(self, state: State, scale: float | None) -> None:
        self._ellipse, self._is_fixed = _ellipse(state, 0, len(state.target.theta)), bool(scale)
        self._ellipse.factor[:] *= scale or 1.0
        super().__init__(_slice.bind(self._ellipse))

    def set_shape(self, centre: np.ndarray, covariance: np.ndarray) -> None:
        if not self._is_fixed:
            self._ellipse.centre[:] = centre
            self._ellipse.factor[:] = _REFERENCE_WIDTH * np.linalg.cholesky(covariance)
