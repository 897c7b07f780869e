"""The exact likelihood: in closed form, or by adaptive Gauss-Hermite quadrature."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pmhmc.errors import InputError
from pmhmc.estimators.nodes import gauss_hermite
from pmhmc.estimators.proposals import Base
from pmhmc.estimators.target import VALUE, Likelihood, count_value
from pmhmc.models.base import FormulaModel
from pmhmc.tuning.noise import Point

_ORDERS, _MOST_NODES = (3, 5, 8, 12, 18, 27, 40, 60, 90, 135, 200), 6000
# The error allowed in a difference of log likelihoods across the posterior.
_TOLERANCE = 0.005


def exact_likelihood(
    model: FormulaModel, sites: Base, points: Sequence[Point], tally: np.ndarray
) -> Callable[[], Likelihood]:
    """Return a maker of likelihoods, with the fewest nodes that a finer rule agrees with."""
    if model.closed_form_likelihood() is not None:
        return model.closed_form_likelihood  # type: ignore[return-value]
    estimators, coarser = model.estimators, None
    for order in (order for order in _ORDERS if order**model.dimension <= _MOST_NODES):
        make = partial(estimators.quadrature, sites, *gauss_hermite(order, model.dimension))
        likelihood, heights = make(), np.zeros(len(points))
        for index, (likelihood.values[:], likelihood.region[0]) in enumerate(points):
            heights[index] = likelihood.estimate(VALUE)
            count_value(tally, likelihood)
        if coarser is not None and np.ptp(heights - coarser[1]) < _TOLERANCE:
            return coarser[0]
        coarser = make, heights
    raise InputError(
        "Quadrature over this model's latent variables does not converge, so it has no exact "
        "likelihood for marginal_hmc. Use pm_hmc, which is exact for any number of particles."
    )
