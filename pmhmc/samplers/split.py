"""Split HMC in a triangular map's z (Shahbaba et al., 2014): theta rotates as u does in PM-HMC.

    A = (z'z + rho'rho) / 2 + (u'u + p'p) / 2    rotates (z, rho) and (u, p)
    B = -log posterior of z - z'z / 2            kicks rho and p

A step is B(h/2) A(h) B(h/2). Where the map is good and the estimate nearly exact, B is nearly
flat, and one step of a quarter turn makes an independent draw. A kick may be any function of the
position without harm to exactness, so it is capped: a steep wall then cannot fling the path away.
"""

import math
from dataclasses import dataclass

import numpy as np

from pmhmc.estimators.target import GRADIENT
from pmhmc.numerics.lanes import maximum, minimum
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Integers, Struct
from pmhmc.samplers.hamiltonian import QUARTER_TURN
from pmhmc.samplers.integrators import Phase
from pmhmc.samplers.mixture import CompiledMixture, locate
from pmhmc.samplers.moves import copy

# In sds of a momentum. A stable step stays well below it.
_LARGEST_KICK = 3.0


class _Split(Struct):
    phase: Phase
    mixture: CompiledMixture
    region: Integers


@inline
def _kick_and_turn(split: _Split, kick: float, turn: float) -> None:
    target, maps = split.phase.state.target, split.mixture.maps
    rho, p = split.phase.rho, split.phase.p
    copy(target.grad_theta, maps.grad_theta)
    call(split.mixture.pull_back, split.region[0])
    sine, cosine, z, u, grad_u = math.sin(turn), math.cos(turn), maps.z, target.u, target.grad_u
    for a in range(z.size):
        momentum = rho[a] + min(max(kick * (maps.grad_z[a] + z[a]), -_LARGEST_KICK), _LARGEST_KICK)
        z[a], rho[a] = cosine * z[a] + sine * momentum, cosine * momentum - sine * z[a]
    for i in range(p.size):
        momenta = p[i] + minimum(_LARGEST_KICK, maximum(-_LARGEST_KICK, kick * grad_u[i]))
        u[i], p[i] = cosine * u[i] + sine * momenta, cosine * momenta - sine * u[i]


@Routine
def _integrate(split: _Split, n_steps: int) -> float:
    """A path that ends in another region is refused, since the way back would differ."""
    phase, mixture, region, h = split.phase, split.mixture, split.region[0], split.phase.step_size
    state, target = phase.state, phase.state.target
    if not state.has_gradient:
        call(target.evaluate, GRADIENT)
    copy(target.theta, mixture.maps.theta)
    first_log_jacobian, log_density = call(mixture.to_z, region), math.nan
    kick = math.tan(min(h, QUARTER_TURN) / 2)  # in place of h / 2, this is exact for a steady force
    for step in range(n_steps + 1):
        _kick_and_turn(
            split, 2 * kick if 0 < step < n_steps else kick, h if step < n_steps else 0.0
        )
        if step < n_steps:
            phase.log_correction = call(mixture.to_theta, region) - first_log_jacobian
            copy(mixture.maps.theta, target.theta)
            log_density = call(target.evaluate, GRADIENT)
            if not math.isfinite(log_density):
                return math.nan
    phase.is_refused, state.has_gradient = locate(mixture) != region, True
    return log_density


@dataclass(frozen=True)
class SplitIntegrator:
    mixture: CompiledMixture
    region: np.ndarray

    def bind(self, phase: Phase) -> Bound:
        return _integrate.bind(_Split(phase=phase, mixture=self.mixture, region=self.region))
