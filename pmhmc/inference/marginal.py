"""The exact likelihood: in closed form, or by adaptive Gauss-Hermite quadrature."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pmhmc.errors import InputError
from pmhmc.estimators.parameters import to_theta
from pmhmc.estimators.target import Likelihood, build_target
from pmhmc.inference.mode import Mode, value_at
from pmhmc.inference.nodes import gauss_hermite
from pmhmc.models.base import FormulaModel

_ORDERS, _MOST_NODES = (3, 5, 8, 12, 18, 27, 40, 60, 90, 135, 200), 6000
# The error allowed in a difference of log likelihoods across the posterior.
_TOLERANCE = 0.005


def exact_likelihood(
    model: FormulaModel, mode: Mode | None, tally: np.ndarray
) -> Callable[[], Likelihood]:
    """Return a maker of likelihoods, with the fewest nodes that a finer rule agrees with."""
    if model.closed_form_likelihood() is not None:
        return model.closed_form_likelihood  # type: ignore[return-value]
    assert mode is not None and mode.sites is not None
    estimators, centre = model.estimators, to_theta(model.parameters, mode.values)
    axes = 2 * np.linalg.cholesky(mode.covariance).T
    points = np.vstack([centre, centre + axes, centre - axes])
    coarser = None
    for order in _ORDERS:
        if order**estimators.dimension > _MOST_NODES:
            break
        make = partial(
            estimators.quadrature, mode.sites, *gauss_hermite(order, estimators.dimension)
        )
        target = build_target(model.parameters, make(), tally)
        heights = np.array([value_at(target, theta) for theta in points])
        if coarser is not None and np.ptp(heights - coarser[1]) < _TOLERANCE:
            return coarser[0]
        coarser = make, heights
    raise InputError(
        "Quadrature over this model's latent variables does not converge, so it has no exact "
        "likelihood for marginal_hmc. Use pm_hmc, which is exact for any number of particles."
    )
