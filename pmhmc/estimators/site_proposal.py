"""The proposal q(x) proportional to f(x) exp(b'x - x'Ax / 2): the latent law times a Gaussian site.

With the law's mean m and precision P, q has precision P + A = CC', and a particle is

    x = m + d,    d = C'^-1 (v + u),    v = C^-1 (b - Am).

A and b follow the parameters, as `Sites` describes. A site of zeros gives the law itself as the
proposal. Each component of a mixture has its own site and its own N particles.
"""

import numpy as np

from pmhmc.estimators.blocks import Layout
from pmhmc.estimators.features import CompiledFeatures, measure_moves
from pmhmc.estimators.importance import CHOOSE_AGAIN, Particles
from pmhmc.estimators.proposals import RegionalSites
from pmhmc.estimators.rows import predictors_of, strips_of, to_groups, to_rows
from pmhmc.estimators.target import GRADIENT
from pmhmc.numerics.elementary import exp, sqrt
from pmhmc.numerics.lanes import Lanes, equal, lane_zeros, less, spread, weighted, where
from pmhmc.numerics.routines import Bound, Routine, inline
from pmhmc.numerics.structs import Lanes1, Lanes2, Lanes3, Lanes4, Shared, Struct


class SiteProposal(Struct):
    """The sites' arrays hold one region after another on their first axis."""

    particles: Particles
    curvatures: Shared[Lanes4]  # (block, component, dimension, dimension)
    shifts: Shared[Lanes3]
    powers: Shared[Lanes2]
    responses: Shared[Lanes4]
    power_responses: Shared[Lanes3]
    row_responses: Shared[Lanes3]
    features: CompiledFeatures
    power: Lanes1  # (component): s
    shift: Lanes2  # (component, dimension): s (b - Am)
    roots: Lanes3  # C, with reciprocals on its diagonal
    centres: Lanes2  # v
    offsets: Lanes2  # d: (dimension, particle)
    pulls: Lanes2  # Pd
    by_noises: Lanes2  # the weighted slope of log f g in u
    root_gradient: Lanes2
    centre_gradient: Lanes1


@inline
def _site_of(proposal: SiteProposal, block: int) -> int:
    return proposal.particles.region[0] * proposal.particles.u.shape[0] + block


@inline
def _first_response(proposal: SiteProposal, block: int) -> int:
    rows = proposal.particles.rows
    earlier = proposal.particles.region[0] * rows.present.size + rows.block_starts[block]
    return earlier * rows.n_predictors


@inline
def _row_response(proposal: SiteProposal, block: int, k: int, a: int) -> Lanes:
    rows, responses, total = proposal.particles.rows, proposal.row_responses, spread(0.0)
    first, predictors = _first_response(proposal, block), rows.predictors
    for strip in strips_of(rows, block):
        part = spread(0.0)
        for r in predictors_of(rows, block, strip):
            part += responses[first + r, k, a] * predictors[r]
        total += to_groups(rows, block, strip, part)
    return total


@inline
def _pull_back_row_response(
    proposal: SiteProposal, block: int, k: int, a: int, by_shift: Lanes
) -> None:
    rows, responses = proposal.particles.rows, proposal.row_responses
    first, by_predictor = _first_response(proposal, block), rows.predictor_gradient
    for strip in strips_of(rows, block):
        part = to_rows(rows, block, strip, by_shift)
        for r in predictors_of(rows, block, strip):
            by_predictor[r] += part * responses[first + r, k, a]


@inline
def _condition(proposal: SiteProposal, block: int, k: int, dimension: int) -> None:
    law, curvatures, roots = proposal.particles.law, proposal.curvatures, proposal.roots
    moves, centres, site = proposal.features.moves, proposal.centres, _site_of(proposal, block)
    power = proposal.powers[site, k]
    if proposal.power_responses.size:
        log_power = spread(0.0)
        for j in range(proposal.power_responses.shape[2]):
            log_power += proposal.power_responses[site, k, j] * moves[j]
        power *= exp(log_power)
    proposal.power[k] = power
    for a in range(dimension):
        centre = proposal.shifts[site, k, a]
        for j in range(moves.size):
            centre += proposal.responses[site, k, a, j] * moves[j]
        if proposal.row_responses.size:
            centre += _row_response(proposal, block, k, a)
        for b in range(dimension):
            centre -= curvatures[site, k, a, b] * law.means[k, b]
        centre *= power
        proposal.shift[k, a] = centre
        for b in range(a + 1):
            entry = law.precisions[k, a, b] + power * curvatures[site, k, a, b]
            for c in range(b):
                entry -= roots[k, a, c] * roots[k, b, c]
            if b < a:
                roots[k, a, b] = entry * roots[k, b, b]
                centre -= roots[k, a, b] * centres[k, b]
            else:
                roots[k, a, a] = 1.0 / sqrt(entry)
        centres[k, a] = centre * roots[k, a, a]


@inline
def _retain(proposal: SiteProposal, block: int, k: int, dimension: int) -> None:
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
def _draw(proposal: SiteProposal, block: int, k: int, dimension: int) -> None:
    particles = proposal.particles
    roots = proposal.roots
    offsets = proposal.offsets
    pulls = proposal.pulls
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
def _pull_back_particles(proposal: SiteProposal, block: int, k: int, dimension: int) -> None:
    """Write the gradient in u, and sum the particles' shares of those in m, P, C and v."""
    particles, roots, offsets = proposal.particles, proposal.roots, proposal.offsets
    law, weights, slopes = particles.law, particles.weights, particles.rows.latent_slopes
    u, grad_u, pulls, by_noises = particles.u, particles.grad_u, proposal.pulls, proposal.by_noises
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
                by_noise -= roots[k, a, b] * by_noises[b, i]
            by_noise *= reciprocal
            grad_u[block, a, i] = by_noise + weight * u[block, a, i]
            by_noises[a, i] = by_noise
            mass += weight
            by_mean += slope
            by_centre += by_noise
            by_root -= offset * by_noise
            by_precision -= weight * offset * offset
        if a == 0:
            law.log_height_gradient[k] += mass
        law.mean_gradient[k, a] += by_mean
        law.precision_gradient[k, a, a] += 0.5 * by_precision
        proposal.centre_gradient[a] = by_centre
        proposal.root_gradient[a, a] = by_root - mass * reciprocal
        for b in range(a):
            by_root = by_precision = spread(0.0)
            for i in range(first, last):
                by_root -= offsets[a, i] * by_noises[b, i]
                by_precision -= weights[i] * offsets[a, i] * offsets[b, i]
            proposal.root_gradient[a, b] = by_root
            law.precision_gradient[k, a, b] += by_precision


@inline
def _pull_back_condition(proposal: SiteProposal, block: int, k: int, dimension: int) -> None:
    """Run `_condition` backwards."""
    law, roots, positions = proposal.particles.law, proposal.roots, proposal.features.positions
    by_root, by_centre = proposal.root_gradient, proposal.centre_gradient
    site, power, by_log_power = _site_of(proposal, block), proposal.power[k], spread(0.0)
    for a in range(dimension - 1, -1, -1):
        by_shift = by_centre[a] * roots[k, a, a]
        for b in range(a + 1):
            by_root[a, b] -= by_shift * proposal.centres[k, b]
        for b in range(a, -1, -1):
            entry = by_root[a, b] * roots[k, b, b]
            if b < a:
                by_centre[b] -= by_shift * roots[k, a, b]
                by_root[b, b] -= entry * roots[k, a, b]
            else:
                entry *= 0.5
            for c in range(b):
                by_root[a, c] -= entry * roots[k, b, c]
                by_root[b, c] -= entry * roots[k, a, c]
            law.precision_gradient[k, a, b] += entry
            by_log_power += entry * power * proposal.curvatures[site, k, a, b]
        by_log_power += by_shift * proposal.shift[k, a]
        by_shift *= power
        for b in range(dimension):
            law.mean_gradient[k, b] -= by_shift * proposal.curvatures[site, k, a, b]
        for j in range(positions.size):
            by_move = by_shift * proposal.responses[site, k, a, j]
            law.gradient[positions[j]] += by_move * proposal.features.slopes[j]
        if proposal.row_responses.size:
            _pull_back_row_response(proposal, block, k, a, by_shift)
    for j in range(proposal.power_responses.shape[2]):
        by_move = by_log_power * proposal.power_responses[site, k, j]
        law.gradient[positions[j]] += by_move * proposal.features.slopes[j]


@inline
def _propose(proposal: SiteProposal, block: int, dimension: int) -> None:
    if block == proposal.particles.rows.span[0]:
        measure_moves(
            proposal.features, proposal.particles.law.values, proposal.particles.region[0]
        )
    for k in range(proposal.roots.shape[0]):
        _condition(proposal, block, k, dimension)
        if proposal.particles.mode == CHOOSE_AGAIN:
            _retain(proposal, block, k, dimension)
        _draw(proposal, block, k, dimension)


@inline
def _finish(proposal: SiteProposal, block: int, dimension: int) -> None:
    particles = proposal.particles
    for k in range(proposal.roots.shape[0]):
        if particles.mode == GRADIENT:
            _pull_back_particles(proposal, block, k, dimension)
            _pull_back_condition(proposal, block, k, dimension)
        else:
            earlier = less(particles.chosen_index[block], k * particles.node_log_weights.size)
            particles.chosen_component[block] = where(earlier, particles.chosen_component[block], k)


@Routine
def _propose_vectors(proposal: SiteProposal, block: int) -> float:
    _propose(proposal, block, proposal.roots.shape[1])
    return 0.0


@Routine
def _finish_vectors(proposal: SiteProposal, block: int) -> float:
    _finish(proposal, block, proposal.roots.shape[1])
    return 0.0


# With the dimension known to be 1, the compiler removes the loops over it.
@Routine
def _propose_scalars(proposal: SiteProposal, block: int) -> float:
    _propose(proposal, block, 1)
    return 0.0


@Routine
def _finish_scalars(proposal: SiteProposal, block: int) -> float:
    _finish(proposal, block, 1)
    return 0.0


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts, out=lane_zeros(len(parts) * len(parts[0]), *parts[0].shape[1:-1]))


def bind_site_proposal(
    particles: Particles, regions: RegionalSites, layout: Layout
) -> tuple[Bound, Bound]:
    """All regions' sites must follow the same features."""
    features, count = regions[0].features, len(particles.weights)
    n_components, dimension = regions[0].shifts.shape[1:]
    by_group = {
        name: _joined([layout.pack_groups(getattr(sites, name)) for sites in regions])
        for name in ("curvatures", "shifts", "powers", "responses", "power_responses")
    }
    proposal = SiteProposal(
        particles=particles,
        **by_group,
        row_responses=_joined([sites.row_responses for sites in regions]),
        features=features.compiled(np.array([sites.anchor for sites in regions])),
        power=lane_zeros(n_components),
        shift=lane_zeros(n_components, dimension),
        roots=lane_zeros(n_components, dimension, dimension),
        centres=lane_zeros(n_components, dimension),
        offsets=lane_zeros(dimension, count),
        pulls=lane_zeros(dimension, count),
        by_noises=lane_zeros(dimension, count),
        root_gradient=lane_zeros(dimension, dimension),
        centre_gradient=lane_zeros(dimension),
    )
    if dimension == 1:
        return _propose_scalars.bind(proposal), _finish_scalars.bind(proposal)
    return _propose_vectors.bind(proposal), _finish_vectors.bind(proposal)
