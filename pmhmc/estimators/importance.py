"""Importance sampling of each group's likelihood, whatever the proposal.

For each block of groups a proposal turns u into particles x and their log f(x) / q(x). The rows'
densities complete the weights, whose mean is the estimate. Gradients flow back the same way.
"""

import math

import numpy as np

from pmhmc.estimators.blocks import Layout
from pmhmc.estimators.law import EVALUATE, PULL_BACK, Law
from pmhmc.estimators.rows import Rows, predict, pull_back_rows
from pmhmc.estimators.target import GRADIENT, VALUE
from pmhmc.numerics.elementary import exp, log
from pmhmc.numerics.lanes import (
    Lanes,
    any_lane,
    equal,
    lane_sum,
    lane_zeros,
    less,
    maximum,
    spread,
    where,
)
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Floats, Integers, Lanes1, Lanes2, Lanes3, Shared, Struct

# Besides VALUE and GRADIENT, an evaluation can choose one particle a group, by weight. The second
# mode first makes the last choice one of the particles: conditional importance sampling.
CHOOSE, CHOOSE_AGAIN = 2, 3
# Formulas overflow far out in the latent law's tail, at particles this many nats less likely.
_REMOTE = 25.0


class Particles(Struct):
    """What a proposal's routines share with the estimator. They take a block's number."""

    law: Law
    rows: Rows
    u: Shared[Lanes3]  # (block, dimension, particle)
    grad_u: Shared[Lanes3]
    node_log_weights: Shared[Floats]  # -log N, or a quadrature rule's weights
    log_ratios: Lanes1
    ratio_factors: Lanes1  # f / q = ratio_factors * exp(log_ratios)
    weights: Lanes1
    uniforms: Shared[Lanes2]  # (block, 2): for choosing the particle and its component
    chosen: Shared[Lanes2]  # (block, dimension)
    chosen_index: Shared[Lanes1]
    chosen_component: Shared[Lanes1]
    region: Integers
    mode: int = 0


class Estimator(Struct):
    particles: Particles
    update_law: Bound
    propose: Bound
    log_densities: Bound
    log_densities_and_slopes: Bound
    finish: Bound  # pulls the gradient back, or names the chosen component
    real: Shared[Lanes1]
    group_log_estimates: Shared[Lanes1]


@inline
def _drop_remote_failures(particles: Particles) -> None:
    """Give no weight to a particle whose density is undefined, if the law all but rules it out."""
    log_ratios, rows, likeliest = particles.log_ratios, particles.rows, spread(-math.inf)
    for i in range(log_ratios.size):
        likeliest = maximum(likeliest, log_ratios[i])
    for i in range(log_ratios.size):
        is_defined = less(rows.log_densities[i] + rows.factors[i], math.inf)
        is_dropped = (1.0 - is_defined) * less(log_ratios[i], likeliest - _REMOTE)
        rows.log_densities[i] = where(is_dropped, -math.inf, rows.log_densities[i])
        rows.factors[i] = where(is_dropped, 1.0, rows.factors[i])


@inline
def _weigh(particles: Particles, real: Lanes) -> Lanes:
    """Normalise the weights, and return the log of their sum."""
    weights, log_ratios, ratios = particles.weights, particles.log_ratios, particles.ratio_factors
    log_densities, factors = particles.rows.log_densities, particles.rows.factors
    largest = total = spread(0.0)
    for _attempt in range(2):
        largest = spread(-math.inf)
        for i in range(weights.size):
            weights[i] = log_ratios[i] + log_densities[i]
            largest = maximum(largest, weights[i])
        total = spread(0.0)
        for i in range(weights.size):
            weights[i] = exp(weights[i] - largest) * (factors[i] * ratios[i])
            total += weights[i]
        if not any_lane(1.0 - equal(total, total)):
            break
        _drop_remote_failures(particles)
    if particles.mode != VALUE:
        share = where(real, 1.0 / total, 0.0)
        for i in range(weights.size):
            weights[i] *= share
    return where(real, largest + log(total), 0.0)


@inline
def _choose(particles: Particles, block: int) -> None:
    latents, left = particles.rows.latents, particles.uniforms[block, 0]
    for i in range(particles.weights.size):
        reached = less(0.0, left)
        left -= particles.weights[i]
        particles.chosen_index[block] = where(reached, i, particles.chosen_index[block])
        for d in range(latents.shape[0]):
            particles.chosen[block, d] = where(reached, latents[d, i], particles.chosen[block, d])


@Routine
def estimate(estimator: Estimator, mode: int) -> float:
    particles = estimator.particles
    rows = particles.rows
    particles.mode = mode
    call(estimator.update_law, EVALUATE)
    if mode == GRADIENT:
        for j in range(rows.entry_gradient.size):
            rows.entry_gradient[j] = 0.0
    total = spread(0.0)
    for block in range(rows.span[0], rows.span[1]):
        predict(rows, block)
        call(estimator.propose, block)
        if mode == GRADIENT:
            call(estimator.log_densities_and_slopes, block)
        else:
            call(estimator.log_densities, block)
        estimator.group_log_estimates[block] = _weigh(particles, estimator.real[block])
        total += estimator.group_log_estimates[block]
        if mode >= CHOOSE:
            _choose(particles, block)
        if mode >= GRADIENT:
            call(estimator.finish, block)
        if mode == GRADIENT:
            pull_back_rows(rows, block, particles.weights)
    if mode == GRADIENT:
        call(estimator.update_law, PULL_BACK)
        for j in range(rows.gradient.size):
            rows.entry_gradient[j] += lane_sum(rows.gradient[j])
    return lane_sum(total)


def new_particles(
    law: Law, rows: Rows, nodes: np.ndarray, n_particles: int, region: np.ndarray
) -> Particles:
    """`nodes` holds u and its gradient."""
    n_blocks, dimension, count = nodes.shape[1:4]
    log_ratios, ratio_factors, weights = lane_zeros(3, count)
    chosen_index, chosen_component = lane_zeros(2, n_blocks)
    return Particles(
        law=law,
        rows=rows,
        u=nodes[0],
        grad_u=nodes[1],
        node_log_weights=np.full(n_particles, -math.log(n_particles)),
        log_ratios=log_ratios,
        ratio_factors=ratio_factors,
        weights=weights,
        uniforms=lane_zeros(n_blocks, 2),
        chosen=lane_zeros(n_blocks, dimension),
        chosen_index=chosen_index,
        chosen_component=chosen_component,
        region=region,
    )


def bind_estimator(
    particles: Particles,
    update_law: Bound,
    proposal: tuple[Bound, Bound],
    densities: tuple[Bound, Bound],
    layout: Layout,
) -> Bound:
    """`proposal` proposes and finishes. `densities` gives the rows' values, and with slopes."""
    estimator = Estimator(
        particles=particles,
        update_law=update_law,
        propose=proposal[0],
        log_densities=densities[0],
        log_densities_and_slopes=densities[1],
        finish=proposal[1],
        real=layout.real,
        group_log_estimates=lane_zeros(layout.n_blocks),
    )
    return estimate.bind(estimator)
