"""Integrators for H = A + B, composed from the exact flows of its two parts.

    A = (rho'rho + u'u + p'p) / 2          moves theta in a line, and rotates (u, p)
    B = -log prior - log estimate          kicks rho and p

The mass of theta is the inverse of factor @ factor.T, and rho is its whitened momentum. Where `p`
is empty, u stays as it is. An integrator takes a number of steps and returns the last log density,
or NaN as soon as it meets one that is not finite.
"""

import math

from pmhmc.estimators.target import GRADIENT, VALUE
from pmhmc.numerics.lanes import lane_sum, spread
from pmhmc.numerics.routines import Routine, call, inline
from pmhmc.numerics.structs import Floats, Floats2, Lanes1, Struct
from pmhmc.samplers.moves import State


class Phase(Struct):
    state: State
    factor: Floats2
    rho: Floats
    p: Lanes1
    friction: Floats  # a standard normal variate, for the thermostat
    step_size: float = 0.0
    # The part of the log acceptance ratio that is not the change in H.
    log_correction: float = 0.0
    is_refused: bool = False  # whether the path is rejected whatever its error


@inline
def sum_of_squares(x: Lanes1, count: int) -> float:
    total = spread(0.0)
    for i in range(count):
        total += x[i] * x[i]
    return lane_sum(total)


@inline
def rho_squared(phase: Phase) -> float:
    total = 0.0
    for a in range(phase.rho.size):
        total += phase.rho[a] * phase.rho[a]
    return total


@inline
def kick_and_drift(phase: Phase, kick: float, drift: float) -> None:
    """Follow B for the time `kick` and then A for the time `drift`, in one pass over memory."""
    target, factor, rho, p = phase.state.target, phase.factor, phase.rho, phase.p
    theta, grad_theta, u, grad_u = target.theta, target.grad_theta, target.u, target.grad_u
    for a in range(rho.size):
        force = velocity = 0.0
        if kick:
            for b in range(a, rho.size):
                force += factor[b, a] * grad_theta[b]
        rho[a] += kick * force
        for b in range(a + 1):
            velocity += factor[a, b] * rho[b]
        theta[a] += drift * velocity
    sine, cosine = math.sin(drift), math.cos(drift)
    for i in range(p.size):
        position, momentum = u[i], p[i]
        if kick:
            momentum += kick * grad_u[i]
        u[i], p[i] = cosine * position + sine * momentum, cosine * momentum - sine * position


@Routine
def strang(phase: Phase, n_steps: int) -> float:
    """The paper's splitting, A(h/2) B(h) A(h/2), with neighbouring half steps merged."""
    h, evaluate = phase.step_size, phase.state.target.evaluate
    phase.state.has_gradient = False
    kick_and_drift(phase, 0.0, h / 2)
    for step in range(1, n_steps + 1):
        if not math.isfinite(call(evaluate, GRADIENT)):
            return math.nan
        kick_and_drift(phase, h, h if step < n_steps else h / 2)
    return call(evaluate, VALUE)


@Routine
def exponential(phase: Phase, n_steps: int) -> float:
    """The exponential integrator of Chao et al. (2015) with their simple filters.

    With F the gradient of the log estimate, a step is

        u' = cos(h) u + sin(h) p + h sin(h) F(u) / 2
        p' = cos(h) p - sin(h) u + h (cos(h) F(u) + F(u')) / 2,

    which is B(h/2) A(h) B(h/2). It ends on a gradient that the next trajectory can start from.
    """
    h, state = phase.step_size, phase.state
    log_density = state.log_density
    if not state.has_gradient:
        call(state.target.evaluate, GRADIENT)
    for step in range(n_steps):
        kick_and_drift(phase, h if step else h / 2, h)
        log_density = call(state.target.evaluate, GRADIENT)
        if not math.isfinite(log_density):
            return math.nan
    kick_and_drift(phase, h / 2, 0.0)
    state.has_gradient = True
    return log_density
