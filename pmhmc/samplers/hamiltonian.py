"""Hamiltonian Monte Carlo: fresh momenta, a trajectory by any integrator, and a Metropolis test."""

import math
from typing import Any, Protocol

import numpy as np

from pmhmc.estimators.target import VALUE
from pmhmc.numerics.lanes import lane_zeros, lanes_to_hold
from pmhmc.numerics.random import normal_filler, uniform
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Floats, Lanes1, Struct
from pmhmc.samplers.integrators import Phase, rho_squared, sum_of_squares
from pmhmc.samplers.mechanisms import uses
from pmhmc.samplers.moves import Move, State, Tuner, accepts, copy, loosen, new_tuner, tune
from pmhmc.samplers.options import TrajectoryOptions

# A trajectory diverges if its energy grows by this much, as in Stan.
DIVERGENT_ERROR = 1000.0
# Over this time a standard normal law turns into an independent draw.
QUARTER_TURN = math.pi / 2
_ACCEPTANCE = 0.83
# Each length varies by up to this share, which breaks resonances.
_JITTER = 0.25
# A length is set just past a quarter turn of the slowest coordinate, within so many quarter turns.
_WANTED_CORRELATION, _LENGTH_RANGE = -0.1, (0.85, 4.5)
# Among hops a long trajectory is likelier to meet a wall than to be worth its cost.
_MOST_STEPS, _MOST_STEPS_WITH_HOPS = 256, 24
# A trajectory that diverged is repeated with steps this many times shorter.
_REFINEMENT = 6


class Integrator(Protocol):
    def bind(self, phase: Phase, /) -> Bound:
        """Return a routine that takes a number of steps, and returns the last log density."""


class _Place(Struct):
    theta: Floats
    u: Lanes1
    momenta: Lanes1
    log_density: float = math.nan


class _Transition(Struct):
    phase: Phase
    integrate: Bound
    follow: Bound
    draw_momenta: Bound
    momenta: Lanes1
    tuner: Tuner
    start: _Place
    end: _Place
    fixed_step_size: float  # 0 where it is tuned
    fixed_n_steps: int
    most_steps: int
    repeats: bool
    length: float = QUARTER_TURN


@inline
def _energy(phase: Phase) -> float:
    count = phase.p.size
    auxiliary = sum_of_squares(phase.p, count) + sum_of_squares(phase.state.target.u, count)
    return 0.5 * (rho_squared(phase) + auxiliary) - phase.state.log_density


@Routine
def _follow(move: _Transition, n_steps: int) -> float:
    """Integrate from the state's position, and return the log of the acceptance ratio."""
    phase = move.phase
    before, phase.log_correction = _energy(phase), 0.0
    phase.state.log_density = call(move.integrate, n_steps)
    return before - _energy(phase) + phase.log_correction


@inline
def _save(move: _Transition, place: _Place) -> None:
    state = move.phase.state
    copy(state.target.theta, place.theta)
    copy(state.target.u, place.u)
    copy(move.momenta, place.momenta)
    place.log_density = state.log_density


@inline
def _restore(move: _Transition, place: _Place) -> None:
    state = move.phase.state
    copy(place.theta, state.target.theta)
    copy(place.u, state.target.u)
    copy(place.momenta, move.momenta)
    state.log_density, state.has_gradient = place.log_density, False


@inline
def _diverges(log_ratio: float) -> bool:
    return not -DIVERGENT_ERROR < log_ratio < math.inf


@inline
def _follow_again(move: _Transition, n_steps: int) -> float:
    """Repeat a trajectory that diverged with shorter steps: delayed rejection (Modi et al., 2023).

    The way back must call for the short steps too, or the move is refused.
    """
    phase, h = move.phase, move.phase.step_size
    _restore(move, move.start)
    phase.step_size = h / _REFINEMENT
    log_ratio = call(move.follow, n_steps * _REFINEMENT)
    phase.step_size, is_refused = h, bool(phase.is_refused)
    if not _diverges(log_ratio):
        _save(move, move.end)
        for i in range(move.momenta.size):
            move.momenta[i] = -move.momenta[i]
        is_refused = not _diverges(call(move.follow, n_steps)) or is_refused
        _restore(move, move.end)
        call(phase.state.target.evaluate, VALUE)  # an accepted move ends on its own evaluation
    phase.is_refused = is_refused
    return log_ratio


@Routine
def _transition(move: _Transition, _: int) -> float:
    phase = move.phase
    state, stream, usual = phase.state, phase.state.stream, move.tuner.sizes[0]
    step_size, n_steps = move.fixed_step_size or usual, move.fixed_n_steps
    jitter = 1.0 + _JITTER * (2.0 * uniform(stream) - 1.0)
    if not n_steps:
        n_steps = int(
            min(max(jitter * move.length / step_size + uniform(stream), 1.0), move.most_steps)
        )
    if not move.fixed_step_size:
        fitting = jitter * (usual if move.fixed_n_steps else move.length / n_steps)
        step_size = min(fitting, 2.0 * usual)

    call(move.draw_momenta, 0)
    phase.step_size, phase.is_refused = step_size, False
    _save(move, move.start)
    log_ratio = call(move.follow, n_steps)
    is_repeated = bool(move.repeats) and _diverges(log_ratio)
    if is_repeated:
        log_ratio = _follow_again(move, n_steps)
    if not accepts(state, -DIVERGENT_ERROR if phase.is_refused else log_ratio):
        _restore(move, move.start)
    state.diverging = bool(state.diverging) or _diverges(log_ratio)
    state.energy, state.step_size = _energy(phase), step_size
    state.n_steps += n_steps
    if state.adapting and (is_repeated or not phase.is_refused):
        tune(move.tuner, 0, 0.0 if is_repeated else state.acceptance_rate)
    return 0.0


def slowest_turn(theta: np.ndarray) -> float:
    """Return 1 less the correlation of successive draws, for the slowest coordinate."""
    if len(theta) < 2:
        return 0.0
    jumps = np.mean(np.diff(theta, axis=0) ** 2, axis=0)
    return float(np.min(jumps / (2 * theta.var(axis=0) + 1e-300)))


class HamiltonianMove(Move):
    """Moves theta unless that is turned off, and the first `n_lanes` of u: by default all."""

    is_hamiltonian = True

    def __init__(
        self,
        state: State,
        options: TrajectoryOptions,
        integrator: Integrator,
        n_lanes: int | None = None,
        moves_theta: bool = True,
    ) -> None:
        dimension = len(state.target.theta) * moves_theta
        n_lanes = len(state.target.u) if n_lanes is None else n_lanes
        momenta = lane_zeros(n_lanes + lanes_to_hold(dimension + 1))
        scalars = momenta[n_lanes:].reshape(-1)
        self.phase = Phase(
            state=state,
            factor=np.eye(dimension),
            rho=scalars[:dimension],
            p=momenta[:n_lanes],
            friction=scalars[dimension : dimension + 1],
        )
        start, end = (
            _Place(
                theta=np.zeros(dimension), u=lane_zeros(n_lanes), momenta=lane_zeros(len(momenta))
            )
            for _ in range(2)
        )
        integrate = integrator.bind(self.phase)
        self._transition = _Transition(
            phase=self.phase,
            integrate=integrate,
            follow=integrate,  # until there is a struct to bind it to
            draw_momenta=normal_filler(state.stream, momenta),
            momenta=momenta,
            tuner=new_tuner(np.full(1, math.nan), options.target_acceptance or _ACCEPTANCE),
            start=start,
            end=end,
            fixed_step_size=options.step_size or 0.0,
            fixed_n_steps=options.n_steps or 0,
            most_steps=_MOST_STEPS_WITH_HOPS if options.hops else _MOST_STEPS,
            repeats=not (options.step_size or options.n_steps) and uses("delayed rejection"),
        )
        self._transition.follow = _follow.bind(self._transition)
        super().__init__(_transition.bind(self._transition))
        self._options, self._widest_sd = options, 1.0
        # With u fixed theta cannot leave its conditional law, however long the trajectory.
        self.learns_length, self.length = n_lanes == len(state.target.u), QUARTER_TURN

    @property
    def step_size(self) -> float:
        return self._options.step_size or float(self._transition.tuner.sizes[0])

    @step_size.setter
    def step_size(self, size: float) -> None:
        self._transition.tuner.sizes[0] = size

    @property
    def length(self) -> float:
        """The time that a trajectory lasts, in the sds of the widest direction."""
        return self._transition.length / self._widest_sd

    @length.setter
    def length(self, length: float) -> None:
        self._transition.length = length * self._widest_sd
        self._transition.tuner.largest = (1 + _JITTER) * self._transition.length

    def set_shape(self, centre: np.ndarray, covariance: np.ndarray) -> None:
        factor, length, narrowest = self.phase.factor, self.length, 1.0
        if self._options.mass == "dense":
            factor[:] = np.linalg.cholesky(covariance)
        else:
            if self._options.mass == "diag":
                factor[:] = np.diag(np.sqrt(np.diag(covariance)))
            relative = covariance / np.outer(np.diag(factor), np.diag(factor))
            narrowest, self._widest_sd = np.sqrt(np.abs(np.linalg.eigvalsh(relative)[[0, -1]]))
        if math.isnan(self._transition.tuner.sizes[0]):
            self.step_size = min(narrowest, 1.0) / 2
        loosen(self._transition.tuner)
        self.length = length

    def review(self, theta: np.ndarray, statistics: dict[str, np.ndarray]) -> None:
        """Set the length by the window's slowest coordinate."""
        if self.learns_length and (turn := slowest_turn(theta)):
            turned = math.acos(max(1 - turn / statistics["acceptance_rate"].mean(), -1.0))
            # A window measures this noisily, so only its root is taken.
            stretch = math.sqrt(math.acos(_WANTED_CORRELATION) / turned)
            quarters = np.clip(self.length * stretch / QUARTER_TURN, *_LENGTH_RANGE)
            self.length = float(QUARTER_TURN * quarters)

    def tuning(self) -> dict[str, Any]:
        move = self._transition
        n_steps = move.fixed_n_steps or min(move.length / self.step_size, move.most_steps)
        return {"step_size": self.step_size, "trajectory_length": float(self.step_size * n_steps)}
