"""The rows of one block of groups: what generated code reads and writes."""

from pmhmc.numerics.elementary import log
from pmhmc.numerics.lanes import spread, weighted
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Floats, Integers, Lanes1, Lanes2, Lanes3, Struct


class Rows(Struct):
    """At particle i, a group's density is factors[i] * exp(log_densities[i]).

    The slopes are derivatives of its log. Terms without a latent variable are the same for every
    particle, so their derivatives go straight to `gradient` and `predictor_gradient`.
    """

    starts: Integers
    present: Lanes1
    columns: Lanes2
    design: Lanes2  # (row and predictor, coefficient)
    n_predictors: int
    values: Floats
    scalar_positions: Integers
    latents: Lanes2  # (dimension, particle)
    predictors: Lanes1
    row_terms: Lanes1
    log_densities: Lanes1
    factors: Lanes1
    latent_slopes: Lanes2
    scalar_slopes: Lanes2
    predictor_slopes: Lanes2  # (particle, row and predictor)
    predictor_gradient: Lanes1
    gradient: Lanes1


@inline
def predict(rows: Rows, block: int) -> None:
    design, values, predictors = rows.design, rows.values, rows.predictors
    first = rows.starts[block] * rows.n_predictors
    for r in range(rows.starts[block + 1] * rows.n_predictors - first):
        total = spread(0.0)
        for j in range(design.shape[1]):
            total += design[first + r, j] * values[j]
        predictors[r] = total


@inline
def pull_back_rows(rows: Rows, block: int, weights: Lanes1) -> None:
    """Add the particles' weighted slopes to the gradient."""
    design, gradient, slopes = rows.design, rows.gradient, rows.predictor_slopes
    first = rows.starts[block] * rows.n_predictors
    for r in range(rows.starts[block + 1] * rows.n_predictors - first):
        total = rows.predictor_gradient[r]
        for i in range(weights.size):
            total += weighted(weights[i], slopes[i, r])
        for j in range(design.shape[1]):
            gradient[j] += total * design[first + r, j]
    slopes = rows.scalar_slopes
    for s in range(slopes.shape[0]):
        total = spread(0.0)
        for i in range(weights.size):
            total += weighted(weights[i], slopes[s, i])
        gradient[rows.scalar_positions[s]] += total


class Probe(Struct):
    rows: Rows
    log_densities_and_slopes: Bound
    points: Lanes3  # (block, dimension, point)
    log_densities: Lanes2
    slopes: Lanes3


@Routine
def probe_groups(probe: Probe, _: int) -> float:
    """Evaluate each group's log density, and its slope in x, at given points."""
    rows = probe.rows
    n_blocks, dimension, n_points = probe.points.shape
    for block in range(n_blocks):
        for d in range(dimension):
            for i in range(n_points):
                rows.latents[d, i] = probe.points[block, d, i]
        predict(rows, block)
        call(probe.log_densities_and_slopes, block)
        for i in range(n_points):
            probe.log_densities[block, i] = rows.log_densities[i] + log(rows.factors[i])
            for d in range(dimension):
                probe.slopes[block, d, i] = rows.latent_slopes[d, i]
    return 0.0
