"""The rows of one block of groups: what generated code reads and writes."""

from pmhmc.numerics.lanes import spread, weighted
from pmhmc.numerics.routines import inline
from pmhmc.numerics.structs import Floats, Integers, Lanes1, Lanes2, Struct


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
