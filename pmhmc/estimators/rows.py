"""The rows of one block of groups: what generated code reads and writes."""

import numpy as np

from pmhmc.estimators.blocks import Layout
from pmhmc.estimators.design import PackedDesign
from pmhmc.numerics.elementary import log
from pmhmc.numerics.gathering import gather, scatter_add
from pmhmc.numerics.lanes import Lanes, lane_sum, lane_zeros, spread, weighted, where
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Floats, Integers, Lanes1, Lanes2, Shared, ShortIntegers, Struct


class Rows(Struct):
    """At particle i, a group's density is factors[i] * exp(log_densities[i]).

    The slopes are derivatives of its log. Terms without a latent variable are the same for every
    particle, so their derivatives go straight to `gradient` and `predictor_gradient`. Generated
    code takes the number of a strip, and counts its rows from 0.
    """

    starts: Shared[Integers]
    block_starts: Shared[Integers]
    block_strips: Shared[Integers]
    owners: Shared[Lanes1]
    present: Shared[Lanes1]
    columns: Shared[Lanes2]
    n_predictors: int
    design: Shared[Lanes2]  # (slot and predictor, full column)
    design_positions: Integers
    entry_starts: Shared[Integers]
    entry_positions: Shared[ShortIntegers]
    entry_numbers: Shared[Lanes1]
    span: Integers  # the first block to evaluate, and the end
    values: Floats
    scalar_positions: Integers
    latents: Lanes2  # (dimension, particle)
    predictors: Lanes1
    row_terms: Lanes1
    log_densities: Lanes1
    factors: Lanes1
    latent_slopes: Lanes2
    scalar_slopes: Lanes2
    predictor_slopes: Lanes2  # (particle, slot and predictor)
    predictor_gradient: Lanes1
    strip_weights: Lanes1
    gradient: Lanes1
    entry_gradient: Floats  # the part that comes through the entries, and in the end the whole


def new_rows(
    layout: Layout,
    design: PackedDesign,
    columns: np.ndarray,
    *,
    span: np.ndarray,
    values: np.ndarray,
    gradient: np.ndarray,
    entry_gradient: np.ndarray,
    scalar_positions: np.ndarray,
    n_row_terms: int,
    latents_shape: tuple[int, int],
    depth: int,
) -> Rows:
    """`latents_shape` is (dimension, particle), and `depth` the most slots to make room for."""
    predictors, predictor_gradient = lane_zeros(2, depth * design.n_predictors)
    log_densities, factors, strip_weights = lane_zeros(3, count := latents_shape[1])
    return Rows(
        starts=layout.starts,
        block_starts=layout.block_starts,
        block_strips=layout.block_strips,
        owners=layout.owners,
        present=layout.present,
        columns=columns,
        n_predictors=design.n_predictors,
        design=design.full,
        design_positions=design.full_positions,
        entry_starts=design.entry_starts,
        entry_positions=design.entry_positions,
        entry_numbers=design.entry_numbers,
        span=span,
        values=values,
        scalar_positions=scalar_positions,
        latents=lane_zeros(*latents_shape),
        predictors=predictors,
        row_terms=lane_zeros(depth * n_row_terms),
        log_densities=log_densities,
        factors=factors,
        latent_slopes=lane_zeros(*latents_shape),
        scalar_slopes=lane_zeros(len(scalar_positions), count),
        predictor_slopes=lane_zeros(count, len(predictors)),
        predictor_gradient=predictor_gradient,
        strip_weights=strip_weights,
        gradient=gradient,
        entry_gradient=entry_gradient,
    )


@inline
def strips_of(rows: Rows, block: int) -> range:
    return range(rows.block_strips[block], rows.block_strips[block + 1])


@inline
def predictors_of(rows: Rows, block: int, strip: int) -> range:
    """Return a strip's places in the block's predictors."""
    first, count = rows.block_starts[block], rows.n_predictors
    return range((rows.starts[strip] - first) * count, (rows.starts[strip + 1] - first) * count)


@inline
def to_rows(rows: Rows, block: int, strip: int, by_group: Lanes) -> Lanes:
    """Give each lane of a strip the number of the group that its rows belong to."""
    if strip == rows.block_strips[block]:
        return by_group
    return spread(lane_sum(where(rows.owners[strip], by_group, 0.0)))


@inline
def to_groups(rows: Rows, block: int, strip: int, by_lane: Lanes) -> Lanes:
    """Give each group the sum over its lanes of a strip."""
    if strip == rows.block_strips[block]:
        return by_lane
    return where(rows.owners[strip], lane_sum(by_lane), 0.0)


@inline
def _entries_of(rows: Rows, place: int) -> range:
    starts = rows.entry_starts
    return range(starts[place], starts[place + 1]) if rows.entry_numbers.size else range(0, 0)


@inline
def predict(rows: Rows, block: int) -> None:
    design, positions, values = rows.design, rows.design_positions, rows.values
    first, predictors = rows.block_starts[block] * rows.n_predictors, rows.predictors
    for r in range(rows.block_starts[block + 1] * rows.n_predictors - first):
        total = spread(0.0)
        for j in range(design.shape[1]):
            total += design[first + r, j] * values[positions[j]]
        for e in _entries_of(rows, first + r):
            total += rows.entry_numbers[e] * gather(values, rows.entry_positions, e)
        predictors[r] = total


@inline
def pull_back_rows(rows: Rows, block: int, weights: Lanes1) -> None:
    """Add the particles' weighted slopes to the gradient."""
    design, positions, gradient = rows.design, rows.design_positions, rows.gradient
    slopes = rows.predictor_slopes
    by_predictor = rows.predictor_gradient
    strip_weights = rows.strip_weights
    first = rows.block_starts[block] * rows.n_predictors
    for strip in strips_of(rows, block):
        for i in range(weights.size):
            strip_weights[i] = to_rows(rows, block, strip, weights[i])
        for r in predictors_of(rows, block, strip):
            total = by_predictor[r]
            for i in range(weights.size):
                total += weighted(strip_weights[i], slopes[i, r])
            for j in range(design.shape[1]):
                gradient[positions[j]] += total * design[first + r, j]
            for e in _entries_of(rows, first + r):
                scatter_add(
                    rows.entry_gradient, rows.entry_positions, e, total * rows.entry_numbers[e]
                )
    slopes = rows.scalar_slopes
    for s in range(slopes.shape[0]):
        total = spread(0.0)
        for i in range(weights.size):
            total += weighted(weights[i], slopes[s, i])
        gradient[rows.scalar_positions[s]] += total


class _LongGroups(Struct):
    """A group's own strips are evaluated in `side`, with its particles in every lane."""

    rows: Rows
    side: Rows
    evaluate: Bound
    evaluate_side: Bound
    with_slopes: bool


@Routine
def _evaluate_strips(long: _LongGroups, block: int) -> float:
    rows, side = long.rows, long.side
    dimension, count = rows.latents.shape
    call(long.evaluate, rows.block_strips[block])
    for strip in range(rows.block_strips[block] + 1, rows.block_strips[block + 1]):
        places = predictors_of(rows, block, strip)
        for i in range(count):
            for d in range(dimension):
                side.latents[d, i] = to_rows(rows, block, strip, rows.latents[d, i])
        for r in places:
            side.predictors[r - places.start] = rows.predictors[r]
        call(long.evaluate_side, strip)
        for i in range(count):
            log_density = side.log_densities[i] + log(side.factors[i])
            rows.log_densities[i] += to_groups(rows, block, strip, log_density)
        if not long.with_slopes:
            continue
        for r in places:
            rows.predictor_gradient[r] = side.predictor_gradient[r - places.start]
        for i in range(count):
            for d in range(dimension):
                rows.latent_slopes[d, i] += to_groups(rows, block, strip, side.latent_slopes[d, i])
            for s in range(rows.scalar_positions.size):
                rows.scalar_slopes[s, i] += to_groups(rows, block, strip, side.scalar_slopes[s, i])
            for r in places:
                rows.predictor_slopes[i, r] = side.predictor_slopes[i, r - places.start]
    return 0.0


def over_all_strips(generated: Routine, rows: Rows, side: Rows, with_slopes: bool) -> Bound:
    """Return a routine that takes a block's number."""
    long = _LongGroups(
        rows=rows,
        side=side,
        evaluate=generated.bind(rows),
        evaluate_side=generated.bind(side),
        with_slopes=with_slopes,
    )
    return _evaluate_strips.bind(long)
