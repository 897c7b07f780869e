"""Particles on a randomly shifted lattice, in place of independent ones.

One standard normal u for each latent dimension shifts N points of the unit cube,

    v_i = i g / N + Phi(u)  modulo 1,

each of which is uniform. With t = 2 v - 1, the node z = c t (1 - t^2)^(-1/4) stands in for the
normal variate from which a proposal makes a particle, and its weight is corrected for that, so the
estimate is unbiased. The nodes' tails are heavy, so the weight vanishes at the cube's faces. The
integrand is then smooth and periodic, and its variance falls faster than any power of N.
"""

import math
from functools import cache

import numpy as np

from pmhmc.estimators.importance import CHOOSE_AGAIN, Particles
from pmhmc.estimators.target import GRADIENT
from pmhmc.numerics.elementary import exp, log, normal_cdf, sqrt
from pmhmc.numerics.lanes import (
    Lanes,
    any_lane,
    equal,
    lane_zeros,
    less,
    maximum,
    spread,
    weighted,
)
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Floats2, Lanes1, Lanes2, Lanes3, Shared, Struct

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# Keeps a node finite on a face of the cube, a thousand widths out.
_LEAST_ROOM = 1e-12
_MOST_GENERATORS = 64


def usual_widening(n_particles: int, dimension: int) -> float:
    """Return the c that suits a nearly normal integrand: more points can reach further."""
    return 1.7 * min(n_particles ** (1 / dimension), 8) ** 0.4


@cache
def lattice_points(count: int, dimension: int) -> np.ndarray:
    """Return the Korobov lattice, (dimension, point), that has the least worst-case error."""
    units = [a for a in range(1, count // 2 + 2) if math.gcd(a, count) == 1]
    units = units[:: -(-len(units) // _MOST_GENERATORS)]
    generators = np.array([[pow(a, d, count) for d in range(dimension)] for a in units])
    points = generators[..., None] * np.arange(count) % count / count
    errors = np.prod(1 + 2 * np.pi**2 * (points**2 - points + 1 / 6) / dimension, axis=1)
    return points[errors.sum(axis=1).round(9).argmin()]


class _Lattices(Struct):
    """The proposal reads the nodes from `particles.u`. They are kept for as long as u stays."""

    particles: Particles
    propose: Bound
    finish: Bound
    points: Floats2
    widening: float
    u: Shared[Lanes3]  # (block, dimension, lattice)
    grad_u: Shared[Lanes3]
    placed_u: Shared[Lanes3]  # the u that the nodes were made from
    log_corrections: Shared[Lanes2]  # log of the normal density over the nodes' own
    slopes: Shared[Lanes3]  # (block, dimension, particle): dz / dv
    correction_slopes: Shared[Lanes3]
    corners: Lanes1  # (dimension): the v of one lattice's first point


@inline
def _place(lattices: _Lattices, block: int, lattice: int) -> None:
    """Make one lattice's nodes, from `corners`."""
    points, nodes, widening = lattices.points, lattices.particles.u, lattices.widening
    dimension, size = points.shape
    for n in range(size):
        i = lattice * size + n
        volume, squares = spread(1.0), spread(0.0)
        for d in range(dimension):
            v = lattices.corners[d] + points[d, n]
            t = 2.0 * (v - less(1.0, v)) - 1.0
            room, bend = maximum(_LEAST_ROOM, 1.0 - t * t), 1.0 - 0.5 * t * t
            reciprocal = 1.0 / (room * bend)
            reach = widening * sqrt(sqrt(reciprocal * bend))
            node, slope = t * reach, 2.0 * reach * bend * bend * reciprocal
            nodes[block, d, i], lattices.slopes[block, d, i] = node, slope
            log_slope_slope = t * (5.0 * bend - 2.0 * room) * reciprocal
            lattices.correction_slopes[block, d, i] = log_slope_slope - node * slope
            volume *= slope
            squares += node * node
        normal = 0.5 * squares + dimension * _LOG_ROOT_TWO_PI
        lattices.log_corrections[block, i] = log(volume) - normal


@inline
def _follow_u(lattices: _Lattices, block: int) -> None:
    u, placed_u = lattices.u, lattices.placed_u
    for lattice in range(u.shape[2]):
        unmoved = spread(1.0)
        for d in range(u.shape[1]):
            unmoved *= equal(u[block, d, lattice], placed_u[block, d, lattice])
        if any_lane(1.0 - unmoved):
            for d in range(u.shape[1]):
                placed_u[block, d, lattice] = u[block, d, lattice]
                lattices.corners[d] = normal_cdf(u[block, d, lattice])
            _place(lattices, block, lattice)


@inline
def _corner_at(node: Lanes, widening: float) -> Lanes:
    """Return the v of a node."""
    ratio = node / widening
    square = ratio * ratio
    return 0.5 + 0.5 * ratio * sqrt(2.0 / (square + sqrt(square * square + 4.0)))


@inline
def _pass_through_retained(lattices: _Lattices, block: int) -> None:
    """The proposal has put the retained particle first in a lattice. Move that lattice to it."""
    nodes, size = lattices.particles.u, lattices.points.shape[1]
    dimension, n_lattices = lattices.u.shape[1:]
    for lattice in range(n_lattices):
        for d in range(dimension):
            lattices.corners[d] = _corner_at(nodes[block, d, lattice * size], lattices.widening)
            lattices.placed_u[block, d, lattice] = math.nan
        _place(lattices, block, lattice)


@Routine
def _propose(lattices: _Lattices, block: int) -> float:
    particles = lattices.particles
    _follow_u(lattices, block)
    call(lattices.propose, block)
    if particles.mode == CHOOSE_AGAIN:
        _pass_through_retained(lattices, block)
        call(lattices.propose, block)
    for i in range(particles.log_ratios.size):
        particles.log_ratios[i] += lattices.log_corrections[block, i]
    return 0.0


@Routine
def _finish(lattices: _Lattices, block: int) -> float:
    particles, u, size = lattices.particles, lattices.u, lattices.points.shape[1]
    call(lattices.finish, block)
    if particles.mode != GRADIENT:
        return 0.0
    for d in range(u.shape[1]):
        for lattice in range(u.shape[2]):
            by_corner = spread(0.0)
            for i in range(lattice * size, (lattice + 1) * size):
                by_corner += particles.grad_u[block, d, i] * lattices.slopes[block, d, i]
                by_corner += weighted(particles.weights[i], lattices.correction_slopes[block, d, i])
            shift = u[block, d, lattice]
            density = exp(-0.5 * shift * shift - _LOG_ROOT_TWO_PI)
            lattices.grad_u[block, d, lattice] = by_corner * density
    return 0.0


def on_lattices(
    particles: Particles, propose: Bound, finish: Bound, noise: np.ndarray, widening: float
) -> tuple[Bound, Bound]:
    """Feed a proposal from lattices. `noise` holds their u and its gradient."""
    (n_blocks, dimension, count), shape = particles.u.shape[:3], noise.shape[1:4]
    size = count // shape[2]
    lattices = _Lattices(
        particles=particles,
        propose=propose,
        finish=finish,
        points=lattice_points(size, dimension),
        widening=widening,
        u=noise[0],
        grad_u=noise[1],
        placed_u=lane_zeros(*shape),
        log_corrections=lane_zeros(n_blocks, count),
        slopes=lane_zeros(n_blocks, dimension, count),
        correction_slopes=lane_zeros(n_blocks, dimension, count),
        corners=lane_zeros(dimension),
    )
    lattices.placed_u[:] = np.nan
    return _propose.bind(lattices), _finish.bind(lattices)
