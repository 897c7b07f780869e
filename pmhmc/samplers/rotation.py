"""PM-HMC in a chart's z, with theta rotated as the paper rotates u.

    A = (z'z + rho'rho) / 2 + (u'u + p'p) / 2    rotates (z, rho), and (u, p) at `u_speed`
    B = -log posterior of z - z'z / 2            kicks rho and p

A step is B(h/2) A(h) B(h/2). Where the chart is good and the estimate nearly exact, B is nearly
flat, and one step of a quarter turn makes an independent draw. A kick may be any function of the
position without harm to exactness, so it is capped: a steep wall then cannot fling the path away.
"""

import math

import numpy as np

from pmhmc.estimators.target import GRADIENT, Likelihood
from pmhmc.numerics.lanes import lane_zeros, lanes_to_hold, maximum, minimum
from pmhmc.numerics.random import normal_filler, uniform
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Floats, Integers, Lanes1, Struct
from pmhmc.samplers.atlas import CompiledAtlas, locate
from pmhmc.samplers.hamiltonian import DIVERGENT_ERROR, SHARE_OF_SMALL_STEPS, small_step
from pmhmc.samplers.integrators import sum_of_squares
from pmhmc.samplers.moves import State, Tuner, accepts, copy, tune

QUARTER_TURN = math.pi / 2
_LENGTH_JITTER, _MOST_STEPS = 0.2, 256
# In sds of a momentum. A stable step stays well below it.
_LARGEST_KICK = 3.0
_REFINEMENT = 6
# A log ratio that is never accepted, and is no divergence.
_REFUSED = 1 - DIVERGENT_ERROR


class _Place(Struct):
    theta: Floats
    u: Lanes1
    momenta: Lanes1
    log_density: float = math.nan


class Rotation(Struct):
    state: State
    atlas: CompiledAtlas
    region: Integers
    draw_momenta: Bound
    momenta: Lanes1  # p and then rho
    rho: Floats
    p: Lanes1
    start: _Place
    end: _Place
    follow: Bound
    tuner: Tuner
    length: float
    u_speed: float  # of the groups' u, whose mass is one over its square
    n_fast: int  # the lanes of u before those, which keep pace with theta
    step_size: float = math.nan
    log_density: float = math.nan  # where the trajectory has got to


@inline
def _squares(move: Rotation) -> float:
    """Return the energy less the potential of theta."""
    u, total = move.state.target.u, 0.0
    for a in range(move.rho.size):
        total += move.rho[a] * move.rho[a]
    return 0.5 * (total + sum_of_squares(move.p, u.size) + sum_of_squares(u, u.size))


@inline
def _kick_and_turn_u(move: Rotation, first: int, last: int, kick: float, turn: float) -> None:
    u, grad_u, p = move.state.target.u, move.state.target.grad_u, move.p
    sine, cosine = math.sin(turn), math.cos(turn)
    for i in range(first, last):
        push = minimum(_LARGEST_KICK, maximum(-_LARGEST_KICK, kick * grad_u[i]))
        position, momentum = u[i], p[i] + push
        u[i], p[i] = cosine * position + sine * momentum, cosine * momentum - sine * position


@inline
def _kick_and_turn(move: Rotation, kick: float, turn: float) -> None:
    target, charts, rho, z = move.state.target, move.atlas.charts, move.rho, move.atlas.charts.z
    copy(target.grad_theta, charts.grad_theta)
    call(move.atlas.pull_back, move.region[0])
    sine, cosine = math.sin(turn), math.cos(turn)
    for a in range(z.size):
        push = min(max(kick * (charts.grad_z[a] + z[a]), -_LARGEST_KICK), _LARGEST_KICK)
        momentum = rho[a] + push
        z[a], rho[a] = cosine * z[a] + sine * momentum, cosine * momentum - sine * z[a]
    _kick_and_turn_u(move, 0, move.n_fast, kick, turn)
    _kick_and_turn_u(move, move.n_fast, move.p.size, kick * move.u_speed, turn * move.u_speed)


@Routine
def _follow(move: Rotation, n_steps: int) -> float:
    """Integrate from the target's position, whose gradient is known, and return the log ratio."""
    target, atlas, region, h = move.state.target, move.atlas, move.region[0], move.step_size
    copy(target.theta, atlas.charts.theta)
    before = _squares(move) - move.log_density - call(atlas.to_z, region)
    kick = math.tan(min(h, QUARTER_TURN) / 2)  # in place of h / 2, this is exact for a steady force
    log_jacobian = 0.0
    for step in range(n_steps + 1):
        _kick_and_turn(move, 2 * kick if 0 < step < n_steps else kick, h if step < n_steps else 0.0)
        if step < n_steps:
            log_jacobian = call(atlas.to_theta, region)
            copy(atlas.charts.theta, target.theta)
            move.log_density = call(target.evaluate, GRADIENT)
            if not math.isfinite(move.log_density):
                return math.nan
    return before - (_squares(move) - move.log_density - log_jacobian)


@inline
def _save(move: Rotation, place: _Place) -> None:
    copy(move.state.target.theta, place.theta)
    copy(move.state.target.u, place.u)
    copy(move.momenta, place.momenta)
    place.log_density = move.log_density


@inline
def _restore(move: Rotation, place: _Place) -> None:
    copy(place.theta, move.state.target.theta)
    copy(place.u, move.state.target.u)
    copy(place.momenta, move.momenta)
    move.log_density = place.log_density


@inline
def _diverges(log_ratio: float) -> bool:
    return not -DIVERGENT_ERROR < log_ratio < math.inf


@inline
def _follow_again(move: Rotation, n_steps: int) -> float:
    """Repeat a trajectory that diverged with shorter steps: delayed rejection (Modi et al., 2023).

    The way back must call for the short steps too, or the move is refused.
    """
    h, evaluate = move.step_size, move.state.target.evaluate
    _restore(move, move.start)
    call(evaluate, GRADIENT)
    move.step_size = h / _REFINEMENT
    log_ratio = call(move.follow, n_steps * _REFINEMENT)
    move.step_size = h
    if _diverges(log_ratio):
        return log_ratio
    _save(move, move.end)
    for i in range(move.momenta.size):
        move.momenta[i] = -move.momenta[i]
    is_reversible = _diverges(call(move.follow, n_steps))
    _restore(move, move.end)
    call(evaluate, GRADIENT)
    return log_ratio if is_reversible else _REFUSED


@Routine
def rotate(move: Rotation, _: int) -> float:
    """Adds to the state's `diverging` and `n_steps`, since a draw may take several trajectories."""
    state, usual_step = move.state, move.tuner.sizes[0]
    length = move.length * (1.0 + _LENGTH_JITTER * (2.0 * uniform(state.stream) - 1.0))
    n_steps = min(max(int(length / usual_step + uniform(state.stream)), 1), _MOST_STEPS)
    move.step_size = min(length / n_steps, 2.0 * usual_step)
    is_small = uniform(state.stream) < SHARE_OF_SMALL_STEPS
    if is_small:
        move.step_size = small_step(move.step_size, state.stream)

    call(move.draw_momenta, 0)
    if not state.has_gradient:
        call(state.target.evaluate, GRADIENT)
    move.log_density = state.log_density
    _save(move, move.start)
    log_ratio = call(move.follow, n_steps)
    is_repeated = _diverges(log_ratio)
    if is_repeated:
        log_ratio = _follow_again(move, n_steps)
    state.diverging = bool(state.diverging) or _diverges(log_ratio)

    copy(state.target.theta, move.atlas.charts.theta)
    has_left = locate(move.atlas) != move.region[0]
    state.has_gradient = accepts(state, _REFUSED if has_left else log_ratio)
    if not state.accepted:
        _restore(move, move.start)
    state.log_density, state.energy = move.log_density, _squares(move) - move.log_density
    state.n_steps, state.step_size = state.n_steps + n_steps, move.step_size
    if state.adapting and not (is_small or has_left):
        tune(move.tuner, 0, 0.0 if is_repeated else state.acceptance_rate)
    return 0.0


def new_rotation(
    state: State,
    atlas: CompiledAtlas,
    likelihood: Likelihood,
    tuner: Tuner,
    length: float,
    u_speed: float,
) -> Rotation:
    size, n_lanes = len(state.target.theta), len(state.target.u)
    momenta = lane_zeros(n_lanes + lanes_to_hold(size))
    start, end = (
        _Place(theta=np.zeros(size), u=lane_zeros(n_lanes), momenta=lane_zeros(len(momenta)))
        for _ in range(2)
    )
    draw_momenta = normal_filler(state.stream, momenta)
    rotation = Rotation(
        state=state,
        atlas=atlas,
        region=likelihood.region,
        draw_momenta=draw_momenta,
        momenta=momenta,
        rho=momenta[n_lanes:].reshape(-1)[:size],
        p=momenta[:n_lanes],
        start=start,
        end=end,
        follow=draw_momenta,  # until there is a struct to bind it to
        tuner=tuner,
        length=length,
        u_speed=u_speed,
        n_fast=len(likelihood.other_u),
    )
    rotation.follow = _follow.bind(rotation)
    return rotation
