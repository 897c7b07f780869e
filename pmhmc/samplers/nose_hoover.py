"""Nosé-Hoover dynamics, as an integrator with its own Metropolis correction.

A friction xi ~ normal(0, 1 / mu) damps n momenta m, and d xi / dt = (m'm - n) / mu. We take mu = n,
so that the thermostat oscillates about as fast as everything else. Scaling the momenta changes
volume, and the log of that Jacobian joins the acceptance ratio.
"""

import math

from pmhmc.estimators.target import GRADIENT, VALUE
from pmhmc.numerics.routines import Routine, call, inline
from pmhmc.numerics.vector import WIDTH
from pmhmc.samplers.integrators import Phase, kick_and_drift, rho_squared, sum_of_squares


@inline
def _thermostat(phase: Phase, damped_lanes: int, time: float) -> None:
    """A symmetric composition of the exact flows of xi and of the damping."""
    rho, p, count = phase.rho, phase.p, phase.rho.size + WIDTH * damped_lanes
    root = math.sqrt(count)
    heat = rho_squared(phase) + sum_of_squares(p, damped_lanes)
    before = phase.friction[0]  # xi * sqrt(mu)
    middle = before + time / 2 * (heat - count) / root
    log_damping = -time * middle / root
    damping = math.exp(log_damping)
    for a in range(rho.size):
        rho[a] *= damping
    for i in range(damped_lanes):
        p[i] *= damping
    after = middle + time / 2 * (heat * damping * damping - count) / root
    phase.friction[0] = after
    phase.log_correction += count * log_damping + (before * before - after * after) / 2


@inline
def _integrate(phase: Phase, n_steps: int, damped_lanes: int) -> float:
    """Steps of A(h/2) B(h/2) T(h) B(h/2) A(h/2), where T is the thermostat."""
    h, evaluate = phase.step_size, phase.state.target.evaluate
    kick_and_drift(phase, 0.0, h / 2)
    for step in range(1, n_steps + 1):
        if not math.isfinite(call(evaluate, GRADIENT)):
            return math.nan
        kick_and_drift(phase, h / 2, 0.0)
        _thermostat(phase, damped_lanes, h)
        kick_and_drift(phase, h / 2, h if step < n_steps else h / 2)
    return call(evaluate, VALUE)


@Routine
def thermostat_on_both(phase: Phase, n_steps: int) -> float:
    return _integrate(phase, n_steps, phase.p.size)


@Routine
def thermostat_on_theta(phase: Phase, n_steps: int) -> float:
    return _integrate(phase, n_steps, 0)
