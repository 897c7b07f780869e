"""The proposal q(x) proportional to f(x) exp(b'x - x'Ax / 2): the latent law times a Gaussian site.

With the law's mean m and precision P, q has precision P + A = CC', and a particle is

    x = m + d,    d = C'^-1 (v + u),    v = C^-1 (b - Am).

The shift b follows the parameters linearly. A site of zeros gives the law itself as the proposal.
Each component of a mixture has its own site and its own N particles.
"""

import numpy as np

from pmhmc.estimators.importance import CHOOSE_AGAIN, Particles
from pmhmc.estimators.layout import Layout
from pmhmc.estimators.proposals import Sites
from pmhmc.estimators.target import GRADIENT
from pmhmc.numerics.elementary import sqrt
from pmhmc.numerics.lanes import equal, lane_zeros, less, spread, weighted, where
from pmhmc.numerics.routines import Bound, Routine, inline
from pmhmc.numerics.structs import Floats, Integers, Lanes1, Lanes2, Lanes3, Lanes4, Struct


class _Proposal(Struct):
    particles: Particles
    curvatures: Lanes4  # A: (block, component, dimension, dimension)
    shifts: Lanes3  # b at the anchor
    responses: Lanes4  # db / d value, for the values at `positions`
    positions: Integers
    anchor: Floats
    roots: Lanes3  # C, with reciprocals on its diagonal
    centres: Lanes2  # v
    offsets: Lanes2  # d: (dimension, particle)
    pulls: Lanes2  # Pd, and later the weighted slope in u
    root_gradient: Lanes2
    shift_gradient: Lanes1


@inline
def _condition(proposal: _Proposal, block: int, k: int, dimension: int) -> None:
    law, curvatures, roots = proposal.particles.law, proposal.curvatures, proposal.roots
    positions, centres = proposal.positions, proposal.centres
    for a in range(dimension):
        centre = proposal.shifts[block, k, a]
        for j in range(positions.size):
            moved = law.values[positions[j]] - proposal.anchor[j]
            centre += proposal.responses[block, k, a, j] * moved
        for b in range(dimension):
            centre -= curvatures[block, k, a, b] * law.means[k, b]
        for b in range(a + 1):
            entry = law.precisions[k, a, b] + curvatures[block, k, a, b]
            for c in range(b):
                entry -= roots[k, a, c] * roots[k, b, c]
            if b < a:
                roots[k, a, b] = entry * roots[k, b, b]
                centre -= roots[k, a, b] * centres[k, b]
            else:
                roots[k, a, a] = 1.0 / sqrt(entry)
        centres[k, a] = centre * roots[k, a, a]


@inline
def _retain(proposal: _Proposal, block: int, k: int, dimension: int) -> None:
    """Set u so that the chosen particle is the first of its component."""
    particles, roots = proposal.particles, proposal.roots
    first = k * particles.node_log_weights.size
    retained = equal(particles.chosen_component[block], k)
    for a in range(dimension):
        noise = -proposal.centres[k, a]
        for b in range(a, dimension):
            offset = particles.chosen[block, b] - particles.law.means[k, b]
            noise += offset / roots[k, a, a] if a == b else offset * roots[k, b, a]
        particles.u[block, a, first] = where(retained, noise, particles.u[block, a, first])


@inline
def _draw(proposal: _Proposal, block: int, k: int, dimension: int) -> None:
    particles, roots, offsets, pulls = (
        proposal.particles,
        proposal.roots,
        proposal.offsets,
        proposal.pulls,
    )
    law, u, latents = particles.law, particles.u, particles.rows.latents
    nodes, log_ratios = particles.node_log_weights, particles.log_ratios
    centres, means, precisions = proposal.centres, law.means, law.precisions
    spread_of_q = spread(1.0)
    for a in range(dimension):
        spread_of_q *= roots[k, a, a]
    log_height, factors = law.log_heights[k], particles.ratio_factors
    for n in range(nodes.size):
        i = k * nodes.size + n
        squares = spread(0.0)
        for a in range(dimension - 1, -1, -1):
            offset = centres[k, a] + u[block, a, i]
            squares += u[block, a, i] * u[block, a, i]
            for b in range(a + 1, dimension):
                offset -= roots[k, b, a] * offsets[b, i]
            offset *= roots[k, a, a]
            offsets[a, i], latents[a, i] = offset, means[k, a] + offset
        for a in range(dimension):
            pull = spread(0.0)
            for b in range(dimension):
                pull += precisions[k, a, b] * offsets[b, i]
            squares -= pull * offsets[a, i]
            pulls[a, i] = pull
        log_ratios[i], factors[i] = log_height + nodes[n] + 0.5 * squares, spread_of_q


@inline
def _pull_back_particles(proposal: _Proposal, block: int, k: int, dimension: int) -> None:
    """Write the gradient in u, and sum the particles' shares of those in m, P, C and v."""
    particles, roots, offsets = proposal.particles, proposal.roots, proposal.offsets
    law, weights, slopes = particles.law, particles.weights, particles.rows.latent_slopes
    u, grad_u, pulls = particles.u, particles.grad_u, proposal.pulls
    first = k * particles.node_log_weights.size
    last = first + particles.node_log_weights.size
    for a in range(dimension):
        reciprocal = roots[k, a, a]
        mass = by_mean = by_centre = by_root = by_precision = spread(0.0)
        for i in range(first, last):
            weight, offset = weights[i], offsets[a, i]
            slope = weighted(weight, slopes[a, i])
            by_noise = slope - weight * pulls[a, i]
            for b in range(a):
                by_noise -= roots[k, a, b] * pulls[b, i]
            by_noise *= reciprocal
            grad_u[block, a, i] = by_noise + weight * u[block, a, i]
            pulls[a, i] = by_noise
            mass += weight
            by_mean += slope
            by_centre += by_noise
            by_root -= offset * by_noise
            by_precision -= weight * offset * offset
        if a == 0:
            law.log_height_gradient[k] += mass
        law.mean_gradient[k, a] += by_mean
        law.precision_gradient[k, a, a] += 0.5 * by_precision
        proposal.shift_gradient[a] = by_centre
        proposal.root_gradient[a, a] = by_root - mass * reciprocal
        for b in range(a):
            by_root = by_precision = spread(0.0)
            for i in range(first, last):
                by_root -= offsets[a, i] * pulls[b, i]
                by_precision -= weights[i] * offsets[a, i] * offsets[b, i]
            proposal.root_gradient[a, b] = by_root
            law.precision_gradient[k, a, b] += by_precision


@inline
def _pull_back_condition(proposal: _Proposal, block: int, k: int, dimension: int) -> None:
    """Run `_condition` backwards."""
    law, roots, positions = proposal.particles.law, proposal.roots, proposal.positions
    by_root, by_shift = proposal.root_gradient, proposal.shift_gradient
    for a in range(dimension - 1, -1, -1):
        shift = by_shift[a] * roots[k, a, a]
        for b in range(a + 1):
            by_root[a, b] -= shift * proposal.centres[k, b]
        for b in range(a, -1, -1):
            entry = by_root[a, b] * roots[k, b, b]
            if b < a:
                by_shift[b] -= shift * roots[k, a, b]
                by_root[b, b] -= entry * roots[k, a, b]
            else:
                entry *= 0.5
            for c in range(b):
                by_root[a, c] -= entry * roots[k, b, c]
                by_root[b, c] -= entry * roots[k, a, c]
            law.precision_gradient[k, a, b] += entry
        for b in range(dimension):
            law.mean_gradient[k, b] -= shift * proposal.curvatures[block, k, a, b]
        for j in range(positions.size):
            law.gradient[positions[j]] += shift * proposal.responses[block, k, a, j]


@inline
def _propose(proposal: _Proposal, block: int, dimension: int) -> None:
    for k in range(proposal.roots.shape[0]):
        _condition(proposal, block, k, dimension)
        if proposal.particles.mode == CHOOSE_AGAIN:
            _retain(proposal, block, k, dimension)
        _draw(proposal, block, k, dimension)


@inline
def _finish(proposal: _Proposal, block: int, dimension: int) -> None:
    particles = proposal.particles
    for k in range(proposal.roots.shape[0]):
        if particles.mode == GRADIENT:
            _pull_back_particles(proposal, block, k, dimension)
            _pull_back_condition(proposal, block, k, dimension)
        else:
            earlier = less(particles.chosen_index[block], k * particles.node_log_weights.size)
            particles.chosen_component[block] = where(earlier, particles.chosen_component[block], k)


@Routine
def _propose_vectors(proposal: _Proposal, block: int) -> float:
    _propose(proposal, block, proposal.roots.shape[1])
    return 0.0


@Routine
def _finish_vectors(proposal: _Proposal, block: int) -> float:
    _finish(proposal, block, proposal.roots.shape[1])
    return 0.0


# With the dimension known to be 1, the compiler removes the loops over it.
@Routine
def _propose_scalars(proposal: _Proposal, block: int) -> float:
    _propose(proposal, block, 1)
    return 0.0


@Routine
def _finish_scalars(proposal: _Proposal, block: int) -> float:
    _finish(proposal, block, 1)
    return 0.0


def bind_site_proposal(particles: Particles, sites: Sites, layout: Layout) -> tuple[Bound, Bound]:
    n_components, dimension = sites.shifts.shape[1:]
    proposal = _Proposal(
        particles=particles,
        curvatures=layout.pack_groups(sites.curvatures),
        shifts=layout.pack_groups(sites.shifts),
        responses=layout.pack_groups(sites.responses),
        positions=sites.positions,
        anchor=np.ascontiguousarray(sites.anchor),
        roots=lane_zeros(n_components, dimension, dimension),
        centres=lane_zeros(n_components, dimension),
        offsets=lane_zeros(dimension, len(particles.weights)),
        pulls=lane_zeros(dimension, len(particles.weights)),
        root_gradient=lane_zeros(dimension, dimension),
        shift_gradient=lane_zeros(dimension),
    )
    if dimension == 1:
        return _propose_scalars.bind(proposal), _finish_scalars.bind(proposal)
    return _propose_vectors.bind(proposal), _finish_vectors.bind(proposal)
