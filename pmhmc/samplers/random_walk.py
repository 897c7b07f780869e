"""Random-walk Metropolis on theta, while u stays, is redrawn, or something in between."""

import math
from typing import Any

import numpy as np

from pmhmc.estimators.target import VALUE
from pmhmc.numerics.lanes import lane_zeros, lanes_to_hold
from pmhmc.numerics.random import normal_filler
from pmhmc.numerics.routines import Bound, Routine, call
from pmhmc.numerics.structs import Floats, Floats2, Lanes1, Struct
from pmhmc.samplers.moves import Move, State, Tuner, accepts, copy, loosen, new_tuner, tune

# For a normal law in d dimensions the best step is this many sds over the root of d, and its
# acceptance rate falls from 0.44 in one dimension to 0.234 (Gelman, Roberts and Gilks, 1996).
_BEST_STEP = 2.38
_LIMITING_ACCEPTANCE, _EXTRA_ACCEPTANCE_IN_ONE_DIMENSION = 0.234, 0.206
# Noise in the estimate halves the best rate, and caps it however small the step is. So the step
# then stays between these multiples of the best one.
_NOISY_ACCEPTANCE_SHARE = 0.5
_SMALLEST_NOISY_STEP, _LARGEST_NOISY_STEP = 0.7, 1.3


class _Walk(Struct):
    state: State
    draw_noise: Bound
    theta_noise: Floats
    u_noise: Lanes1  # empty where u stays
    correlation: float
    factor: Floats2
    tuner: Tuner
    saved_theta: Floats
    saved_u: Lanes1


@Routine
def _walk(walk: _Walk, _: int) -> float:
    """Make one proposal for each step size: one for all of theta, or one a coordinate."""
    state, factor, noise, sizes = walk.state, walk.factor, walk.theta_noise, walk.tuner.sizes
    theta, u, u_noise, saved_u = state.target.theta, state.target.u, walk.u_noise, walk.saved_u
    call(walk.draw_noise, 0)
    # This autoregression is reversible for u's normal law, which so drops out of the ratio.
    kept, fresh = walk.correlation, math.sqrt(1.0 - walk.correlation**2)
    for i in range(u_noise.size):
        saved_u[i] = u[i]
        u[i] = kept * saved_u[i] + fresh * u_noise[i]
    acceptance, nonfinite, together = 0.0, False, theta.size // sizes.size
    for turn in range(sizes.size):
        copy(theta, walk.saved_theta)
        for a in range(turn, turn + together):
            for b in range(turn, a + 1):
                theta[a] += sizes[turn] * factor[a, b] * noise[b]
        log_density = call(state.target.evaluate, VALUE)
        if accepts(state, log_density - state.log_density):
            state.log_density = log_density
        else:
            copy(walk.saved_theta, theta)
            copy(saved_u, u)
        if state.adapting:
            tune(walk.tuner, turn, state.acceptance_rate)
        acceptance += state.acceptance_rate / sizes.size
        nonfinite = nonfinite or bool(state.nonfinite)
    state.acceptance_rate, state.nonfinite = acceptance, nonfinite
    return 0.0


class RandomWalk(Move):
    """A given `scale` is the sd of every coordinate's step. A correlation of 1 leaves u alone."""

    def __init__(
        self,
        state: State,
        scale: float | None,
        correlation: float = 1.0,
        one_at_a_time: bool = False,
    ) -> None:
        dimension = len(state.target.theta)
        n_lanes = len(state.target.u) if correlation < 1 else 0
        noise = lane_zeros(n_lanes + lanes_to_hold(dimension))
        together = 1 if one_at_a_time else dimension
        best = _BEST_STEP / math.sqrt(together)
        sizes = np.full(dimension // together, scale or best)
        wanted = _LIMITING_ACCEPTANCE + _EXTRA_ACCEPTANCE_IN_ONE_DIMENSION / together
        if scale:
            tuner = new_tuner(sizes, wanted, scale, scale)
        elif n_lanes:
            bounds = _SMALLEST_NOISY_STEP * best, _LARGEST_NOISY_STEP * best
            tuner = new_tuner(sizes, wanted * _NOISY_ACCEPTANCE_SHARE, *bounds)
        else:
            tuner = new_tuner(sizes, wanted)
        self._walk = _Walk(
            state=state,
            draw_noise=normal_filler(state.stream, noise),
            theta_noise=noise[n_lanes:].reshape(-1),
            u_noise=noise[:n_lanes],
            correlation=correlation,
            factor=np.eye(dimension),
            tuner=tuner,
            saved_theta=np.zeros(dimension),
            saved_u=lane_zeros(n_lanes),
        )
        super().__init__(_walk.bind(self._walk))
        self._is_fixed, self._one_at_a_time = bool(scale), one_at_a_time

    def set_shape(self, centre: np.ndarray, covariance: np.ndarray) -> None:
        if self._is_fixed:
            return
        if self._one_at_a_time:
            covariance = np.diag(1 / np.diag(np.linalg.inv(covariance)))
        self._walk.factor[:] = np.linalg.cholesky(covariance)
        loosen(self._walk.tuner)

    def tuning(self) -> dict[str, Any]:
        sds = self._walk.tuner.sizes * np.linalg.norm(self._walk.factor, axis=1)
        return {"scale": sds.tolist()}
