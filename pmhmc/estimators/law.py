"""The latent law at the current parameter values, as the estimators need it.

Every lane holds the same law, while the gradients hold each lane's own share. Symmetric matrices
have gradients in their lower triangles only, where an entry stands for itself and its mirror image.
"""

import math

import numpy as np

from pmhmc.numerics.lanes import lane_zeros, less, spread, where
from pmhmc.numerics.routines import Bound, Routine, call
from pmhmc.numerics.structs import Floats, Lanes1, Lanes2, Lanes3, Struct

EVALUATE, PULL_BACK = 0, 1
# Where a variable's variance is this many times what the others leave unexplained, rounding swamps
# d' precision d, and a chain would climb the errors. Such a law counts as undefined.
_MOST_INFLATION = 1e12


class Law(Struct):
    """A component's density is exp(log_height - d' precision d / 2) / (2 pi)^(D/2) at mean + d."""

    values: Floats
    gradient: Lanes1
    log_heights: Lanes1
    means: Lanes2
    scales: Lanes3
    precisions: Lanes3
    log_height_gradient: Lanes1
    mean_gradient: Lanes2
    scale_gradient: Lanes3
    precision_gradient: Lanes3


class _Update(Struct):
    law: Law
    formulas: Bound
    inverse_scales: Lanes3
    product: Lanes2


@Routine
def _update(update: _Update, mode: int) -> float:
    """Fill the law and clear all gradients, or pass the law's gradients on to the parameters."""
    law, inverse, product = update.law, update.inverse_scales, update.product
    scales, precisions, by_precision = law.scales, law.precisions, law.precision_gradient
    n_components, dimension = law.means.shape
    if mode == EVALUATE:
        call(update.formulas, EVALUATE)
        for j in range(law.gradient.size):
            law.gradient[j] = 0.0
        for k in range(n_components):
            law.log_height_gradient[k] = 0.0
            for a in range(dimension):
                law.mean_gradient[k, a] = 0.0
                for b in range(a + 1):
                    total = spread(1.0 if a == b else 0.0)
                    for c in range(b, a):
                        total -= scales[k, a, c] * inverse[k, c, b]
                    inverse[k, a, b] = total / scales[k, a, a]
            for a in range(dimension):
                for b in range(a + 1):
                    total = spread(0.0)
                    for c in range(a, dimension):
                        total += inverse[k, c, a] * inverse[k, c, b]
                    precisions[k, a, b] = precisions[k, b, a] = total
                    by_precision[k, a, b] = 0.0
                inflation = spread(0.0)
                for b in range(a):
                    inflation += scales[k, a, b] * scales[k, a, b] * precisions[k, a, a]
                is_singular = less(_MOST_INFLATION, inflation)
                law.log_heights[k] = where(is_singular, math.nan, law.log_heights[k])
        return 0.0

    # With P = W'W and W the inverse of the scale, that gradient is -P (G + G') W'.
    for k in range(n_components):
        for a in range(dimension):
            for b in range(dimension):
                total = spread(0.0)
                for c in range(b + 1):
                    total += (by_precision[k, a, c] + by_precision[k, c, a]) * inverse[k, b, c]
                product[a, b] = total
        for a in range(dimension):
            for b in range(a + 1):
                total = spread(0.0)
                for c in range(dimension):
                    total -= precisions[k, a, c] * product[c, b]
                law.scale_gradient[k, a, b] = total
    return call(update.formulas, PULL_BACK)


def build_law(
    formulas: Routine, values: np.ndarray, gradient: np.ndarray, n_components: int, dimension: int
) -> tuple[Law, Bound]:
    """Return the law's arrays, and the routine that keeps them up to date."""
    vector, matrix = (n_components, dimension), (n_components, dimension, dimension)
    law = Law(
        values=values,
        gradient=gradient,
        log_heights=lane_zeros(n_components),
        means=lane_zeros(*vector),
        scales=lane_zeros(*matrix),
        precisions=lane_zeros(*matrix),
        log_height_gradient=lane_zeros(n_components),
        mean_gradient=lane_zeros(*vector),
        scale_gradient=lane_zeros(*matrix),
        precision_gradient=lane_zeros(*matrix),
    )
    update = _Update(
        law=law,
        formulas=formulas.bind(law),
        inverse_scales=lane_zeros(*matrix),
        product=lane_zeros(dimension, dimension),
    )
    return law, _update.bind(update)
