"""A proposal that ignores the parameters: x = mean + sd * u in every dimension.

The components of a mixture share the particles, and the weight holds the mixture's density.
"""

import math

from pmhmc.estimators.importance import CHOOSE_AGAIN, Particles
from pmhmc.estimators.proposals import FixedLaw
from pmhmc.estimators.target import GRADIENT
from pmhmc.numerics.elementary import absolute, exp
from pmhmc.numerics.lanes import equal, lane_zeros, less, maximum, spread, weighted, where
from pmhmc.numerics.routines import Bound, Routine, inline
from pmhmc.numerics.structs import Lanes1, Lanes2, Lanes3, Struct


class _Proposal(Struct):
    particles: Particles
    mean: float
    sd: float
    divides_by_q: bool
    largest: Lanes1
    weights: Lanes1  # the particles' weights, for each unit of a share
    shares: Lanes2  # (component, particle): its part of the mixture's density
    pulls: Lanes3  # (component, dimension, particle): precision * (x - mean)


@Routine
def _propose(proposal: _Proposal, block: int) -> float:
    particles, shares, pulls = proposal.particles, proposal.shares, proposal.pulls
    law, u, latents = particles.law, particles.u, particles.rows.latents
    log_ratios, factors, largest = particles.log_ratios, particles.ratio_factors, proposal.largest
    n_components, dimension, count = pulls.shape
    mean, sd, half = proposal.mean, proposal.sd, 0.5 * proposal.divides_by_q
    constant = dimension * math.log(sd) - math.log(count)
    for i in range(count):
        log_ratios[i], factors[i], largest[i] = constant, 0.0, -math.inf
    for a in range(dimension):
        if particles.mode == CHOOSE_AGAIN:
            u[block, a, 0] = (particles.chosen[block, a] - mean) / sd
        for i in range(count):
            noise = u[block, a, i]
            latents[a, i] = mean + sd * noise
            log_ratios[i] += half * noise * noise
    means, precisions = law.means, law.precisions
    for k in range(n_components):
        log_height = law.log_heights[k]
        for i in range(count):
            log_density = log_height
            for a in range(dimension):
                pull = spread(0.0)
                for b in range(dimension):
                    pull += precisions[k, a, b] * (latents[b, i] - means[k, b])
                pulls[k, a, i] = pull
                log_density -= 0.5 * pull * (latents[a, i] - means[k, a])
            shares[k, i], largest[i] = log_density, maximum(largest[i], log_density)
    # The largest share is 1, so one or two components need one exponential fewer.
    if n_components == 1:
        for i in range(count):
            shares[0, i] = factors[i] = 1.0
    elif n_components == 2:
        for i in range(count):
            lead = shares[0, i] - shares[1, i]
            smaller = exp(-absolute(lead))
            shares[0, i], shares[1, i] = where(lead, 1.0, smaller), where(lead, smaller, 1.0)
            factors[i] = 1.0 + smaller
    else:
        for k in range(n_components):
            for i in range(count):
                shares[k, i] = exp(shares[k, i] - largest[i])
                factors[i] += shares[k, i]
    for i in range(count):
        log_ratios[i] += largest[i]
    return 0.0


@inline
def _choose_component(proposal: _Proposal, block: int) -> None:
    particles = proposal.particles
    component = particles.chosen_component[block]
    for i in range(particles.weights.size):
        chosen = equal(particles.chosen_index[block], i)
        left = particles.uniforms[block, 1] * particles.ratio_factors[i]
        for k in range(proposal.shares.shape[0]):
            component = where(chosen * less(0.0, left), k, component)
            left -= proposal.shares[k, i]
    particles.chosen_component[block] = component


@Routine
def _finish(proposal: _Proposal, block: int) -> float:
    particles, shares, pulls = proposal.particles, proposal.shares, proposal.pulls
    if particles.mode != GRADIENT:
        _choose_component(proposal, block)
        return 0.0
    law, u, grad_u, weights = particles.law, particles.u, particles.grad_u, particles.weights
    latents, slopes = particles.rows.latents, particles.rows.latent_slopes
    n_components, dimension, count = pulls.shape
    sd, whole, factors = proposal.sd, 1.0 * proposal.divides_by_q, particles.ratio_factors
    for a in range(dimension):
        for i in range(count):
            grad_u[block, a, i] = weighted(weights[i], sd * slopes[a, i] + whole * u[block, a, i])
    weights = proposal.weights
    for i in range(count):
        weights[i] = particles.weights[i] / factors[i]
    for k in range(n_components):
        for a in range(dimension):
            mass = by_mean = spread(0.0)
            for i in range(count):
                share = shares[k, i] * weights[i]
                mass += share
                by_mean += share * pulls[k, a, i]
                grad_u[block, a, i] -= sd * (share * pulls[k, a, i])
            law.mean_gradient[k, a] += by_mean
            if a == 0:
                law.log_height_gradient[k] += mass
            for b in range(a + 1):
                mean_a, mean_b, total = law.means[k, a], law.means[k, b], spread(0.0)
                for i in range(count):
                    moment = (latents[a, i] - mean_a) * (latents[b, i] - mean_b)
                    total += shares[k, i] * weights[i] * moment
                law.precision_gradient[k, a, b] -= total * (0.5 if a == b else 1.0)
    return 0.0


def bind_fixed_proposal(particles: Particles, fixed: FixedLaw) -> tuple[Bound, Bound]:
    n_components, dimension = particles.law.means.shape[:2]
    count = len(particles.weights)
    proposal = _Proposal(
        particles=particles,
        mean=fixed.mean,
        sd=fixed.sd,
        divides_by_q=fixed.divides_by_q,
        largest=lane_zeros(count),
        weights=lane_zeros(count),
        shares=lane_zeros(n_components, count),
        pulls=lane_zeros(n_components, dimension, count),
    )
    return _propose.bind(proposal), _finish.bind(proposal)
