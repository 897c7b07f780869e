"""The Hamiltonian move: fresh momenta, a trajectory, and a Metropolis test."""

import math
from typing import Any

import numpy as np

from pmhmc.numerics.lanes import lane_zeros, lanes_to_hold
from pmhmc.numerics.random import normal_filler, uniform
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Floats, Lanes1, Struct
from pmhmc.samplers.integrators import Phase, exponential, rho_squared, sum_of_squares
from pmhmc.samplers.moves import Move, State, Tuner, accepts, copy, loosen, new_tuner, tune
from pmhmc.samplers.options import TrajectoryOptions

# A trajectory diverges if its energy grows by this much, as in Stan.
DIVERGENT_ERROR = 1000.0

# The step size.
# The mean acceptance rate to tune for. Outright failures at a good mean rate betray a stiff region,
# which smaller steps must reach: so with more than a few of them the careful rate takes over.
_ACCEPTANCE, _CAREFUL_ACCEPTANCE = 0.87, 0.93
_FAILURE_RATE, _MOST_FAILURES = 0.05, 0.015  # a rate below the first fails; the share that may
# In posterior sds. Longer steps are often accepted, but only mirror the position.
_FIRST_STEP, _LONGEST_STEP = 0.5, 1.1
# Each step is scaled by a uniform factor, which breaks resonances: its least value and its range.
_STEP_JITTER_FROM, _STEP_JITTER_RANGE = 0.85, 0.3
# A rare small step frees a chain from a stiff corner. It is log-uniform between the largest share
# of the usual step and that times the ratio, and a trajectory takes somewhat more such steps.
SHARE_OF_SMALL_STEPS = 0.06
_LARGEST_SMALL_STEP, _SMALL_STEP_RATIO, _MORE_SMALL_STEPS = 0.5, 0.1, 1.5
# A window's usual step: a little above the median, which the small steps pull down.
_USUAL_STEP_QUANTILE = 0.55

# The length of a trajectory.
# In posterior sds, just over a quarter turn: means gain from the overshoot, and tails lose little.
_LENGTH, _LENGTH_RANGE, _WANTED_CORRELATION = 1.9, (1.4, 7.0), -0.25
# Each length is scaled by a uniform factor too.
_LENGTH_JITTER_FROM, _LENGTH_JITTER_RANGE = 0.6, 0.8
# A window measures the length noisily, so the factor that it asks for is bounded, then damped.
_LENGTH_CHANGE_RANGE, _LENGTH_CHANGE_POWER = (0.6, 2.0), 0.7
# Below this acceptance rate a window's jumps say little about the length.
_LEAST_TELLING_ACCEPTANCE = 0.3
# Among hops a long trajectory is likelier to meet a wall than to be worth its cost.
_MOST_STEPS, _MOST_STEPS_WITH_HOPS = 1024, 24


class _Transition(Struct):
    phase: Phase
    integrate: Bound
    draw_momenta: Bound
    tuner: Tuner
    saved_theta: Floats
    saved_u: Lanes1
    fixed_step_size: float  # 0 where it is tuned
    fixed_n_steps: int
    most_steps: int
    keeps_gradient: bool
    length: float = _LENGTH


@inline
def small_step(step_size: float, stream: Lanes1) -> float:
    """Return between a half and a twentieth of the step."""
    return step_size * (_LARGEST_SMALL_STEP * _SMALL_STEP_RATIO ** uniform(stream))


@inline
def _energy(phase: Phase, log_density: float) -> float:
    count = phase.p.size
    auxiliary = sum_of_squares(phase.p, count) + sum_of_squares(phase.state.target.u, count)
    return 0.5 * (rho_squared(phase) + auxiliary) - log_density


@Routine
def _transition(move: _Transition, _: int) -> float:
    phase = move.phase
    state = phase.state
    target, stream = state.target, state.stream

    step_size, n_steps, is_small = move.fixed_step_size, move.fixed_n_steps, False
    if not move.fixed_step_size:
        step_size = move.tuner.sizes[0] * (_STEP_JITTER_FROM + _STEP_JITTER_RANGE * uniform(stream))
        is_small = uniform(stream) < SHARE_OF_SMALL_STEPS
    if not move.fixed_n_steps:
        usual = min(move.length / step_size, move.most_steps)
        usual *= _MORE_SMALL_STEPS if is_small else 1.0
        jitter = _LENGTH_JITTER_FROM + _LENGTH_JITTER_RANGE * uniform(stream)
        n_steps = max(int(usual * jitter + uniform(stream)), 1)
    if is_small:
        step_size = small_step(step_size, stream)

    copy(target.theta, move.saved_theta)
    copy(target.u, move.saved_u)
    call(move.draw_momenta, 0)
    phase.step_size, phase.log_correction = step_size, 0.0
    before = _energy(phase, state.log_density)
    log_density = call(move.integrate, n_steps)
    after = _energy(phase, log_density)
    log_ratio = before - after + phase.log_correction

    state.has_gradient = False
    if accepts(state, log_ratio):
        state.log_density, state.energy = log_density, after
        state.has_gradient = move.keeps_gradient
    else:
        state.energy = before
        copy(move.saved_theta, target.theta)
        copy(move.saved_u, target.u)
    state.diverging = not log_ratio > -DIVERGENT_ERROR
    state.n_steps, state.step_size = n_steps, step_size
    if state.adapting and not is_small:
        tune(move.tuner, 0, state.acceptance_rate)
    return 0.0


class HamiltonianMove(Move):
    """Moves theta, and u with it unless `moves_u` is off."""

    is_hamiltonian = True

    def __init__(
        self,
        state: State,
        options: TrajectoryOptions,
        integrator: Routine,
        moves_u: bool = True,
    ) -> None:
        dimension, n_lanes = len(state.target.theta), len(state.target.u) if moves_u else 0
        momenta = lane_zeros(n_lanes + lanes_to_hold(dimension + 1))
        scalars = momenta[n_lanes:].reshape(-1)
        self.phase = Phase(
            state=state,
            factor=np.eye(dimension),
            rho=scalars[:dimension],
            p=momenta[:n_lanes],
            friction=scalars[dimension : dimension + 1],
        )
        self._transition = _Transition(
            phase=self.phase,
            integrate=integrator.bind(self.phase),
            draw_momenta=normal_filler(state.stream, momenta),
            tuner=new_tuner(np.full(1, math.nan), options.target_acceptance or _ACCEPTANCE),
            saved_theta=np.zeros(dimension),
            saved_u=lane_zeros(n_lanes),
            fixed_step_size=options.step_size or 0.0,
            fixed_n_steps=options.n_steps or 0,
            most_steps=_MOST_STEPS_WITH_HOPS if options.hops else _MOST_STEPS,
            keeps_gradient=integrator is exponential,
        )
        super().__init__(_transition.bind(self._transition))
        self._options, self._moves_u = options, moves_u
        self._length_in_sds, self._widest_sd = _LENGTH, 1.0

    def set_shape(self, centre: np.ndarray, covariance: np.ndarray) -> None:
        factor, tuner = self.phase.factor, self._transition.tuner
        if self._options.mass == "dense":
            factor[:], narrowest, self._widest_sd = np.linalg.cholesky(covariance), 1.0, 1.0
        else:
            if self._options.mass == "diag":
                factor[:] = np.diag(np.sqrt(np.diag(covariance)))
            relative = covariance / np.outer(np.diag(factor), np.diag(factor))
            narrowest, self._widest_sd = np.sqrt(np.abs(np.linalg.eigvalsh(relative)[[0, -1]]))
        if math.isnan(tuner.sizes[0]):
            tuner.sizes[0] = _FIRST_STEP * min(narrowest, 1.0)
        loosen(tuner)
        self._set_length()

    def review(self, theta: np.ndarray, statistics: dict[str, np.ndarray]) -> None:
        """Take the usual step of the window, and set the length by its slowest coordinate."""
        self._transition.tuner.sizes[0] = np.quantile(statistics["step_size"], _USUAL_STEP_QUANTILE)
        rates = statistics["acceptance_rate"]
        acceptance, failures = np.mean(rates), np.mean(rates < _FAILURE_RATE)
        if failures > _MOST_FAILURES and not self._options.target_acceptance:
            self._transition.tuner.wanted = _CAREFUL_ACCEPTANCE
        # With u fixed theta cannot leave its conditional law, however long the trajectory.
        if not self._moves_u or acceptance < _LEAST_TELLING_ACCEPTANCE:
            return
        if not theta.var(axis=0).all():
            return
        jumps = np.mean(np.diff(theta, axis=0) ** 2, axis=0) / (2 * theta.var(axis=0) * acceptance)
        turned = math.acos(max(1 - jumps.min(), -1.0))
        asked = math.acos(_WANTED_CORRELATION) / turned
        change = np.clip(asked, *_LENGTH_CHANGE_RANGE) ** _LENGTH_CHANGE_POWER
        self._length_in_sds = float(np.clip(self._length_in_sds * change, *_LENGTH_RANGE))
        self._set_length()

    def _set_length(self) -> None:
        self._transition.length = self._length_in_sds * self._widest_sd
        self._transition.tuner.largest = _LONGEST_STEP * self._widest_sd

    def tuning(self) -> dict[str, Any]:
        step_size = self._options.step_size or float(self._transition.tuner.sizes[0])
        usual = min(self._transition.length / step_size, self._transition.most_steps)
        n_steps = self._options.n_steps or usual
        return {"step_size": step_size, "trajectory_length": float(step_size * n_steps)}
