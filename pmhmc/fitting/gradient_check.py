"""Checking an estimator's gradients against finite differences."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmhmc.errors import InputError
from pmhmc.estimators.target import GRADIENT, VALUE
from pmhmc.models.base import Model
from pmhmc.tuning.initial import flatten_init, initial_values


def check_gradients(
    model: Model,
    *,
    n_particles: int = 4,
    init: Mapping[str, Any] | None = None,
    seed: int = 0,
    tolerance: float = 1e-4,
) -> pd.DataFrame:
    """Compare the gradients of a model's log likelihood estimate with finite differences.

    Parameters
    ----------
    model : Model
        Usually an `EstimatorModel`, whose gradients are written by hand.
    n_particles : int, default 4
        The number of particles in the estimate.
    init : mapping, optional
        The parameters' values, as for `sample`. By default they are random and near the model's
        start, where no symmetry can hide a mistake.
    seed : int, default 0
        Fixes that point, the noise u and the directions in it.
    tolerance : float, default 1e-4
        The largest `error` that passes.

    Returns
    -------
    pandas.DataFrame
        A row for each parameter and for three directions of u, with the model's `gradient`, the
        finite `difference`, and the `error`: their gap, over 1 + abs(difference).

    Raises
    ------
    InputError
        If a slope is wrong. The message names it.

    Examples
    --------
    >>> import pmhmc
    >>> model = pmhmc.models.Gaussian({"y": [0.4, 1.9, 1.1, 2.3]})
    >>> list(pmhmc.check_gradients(model).index)
    ['theta', 'u, direction 1', 'u, direction 2', 'u, direction 3']
    """
    rng, likelihood = np.random.default_rng(seed), model.likelihood(None, n_particles)
    nearby = [
        p.value_at(p.theta_at(p.start) + 0.2 * rng.normal() * min(p.scale, 1))
        for p in model.parameters
    ]
    values = initial_values(model, flatten_init(model, init), np.array(nearby))
    u = rng.normal(size=likelihood.u.shape)

    def evaluate(mode: int, value_step: Any = 0.0, u_step: Any = 0.0) -> float:
        likelihood.values[:], likelihood.u[:] = values + value_step, u + u_step
        log_estimate = likelihood.estimate(mode)
        likelihood.raise_errors()
        return log_estimate

    evaluate(GRADIENT)
    by_value, by_u = likelihood.value_gradient.copy(), likelihood.grad_u.copy()
    rows = {}
    for j, parameter in enumerate(model.parameters):
        room = min(values[j] - parameter.prior.lower, parameter.prior.upper - values[j])
        step = 1e-6 * min(parameter.scale, room) * np.eye(len(values))[j]
        difference = evaluate(VALUE, step) - evaluate(VALUE, -step)
        rows[parameter.name] = (by_value[j], difference / (2 * step[j]))
    for index in range(3 if u.size else 0):
        direction = rng.normal(size=u.shape)
        difference = evaluate(VALUE, 0, 1e-6 * direction) - evaluate(VALUE, 0, -1e-6 * direction)
        rows[f"u, direction {index + 1}"] = (np.sum(by_u * direction), difference / 2e-6)

    table = pd.DataFrame.from_dict(rows, orient="index", columns=["gradient", "difference"])
    table["error"] = abs(table["gradient"] - table["difference"]) / (1 + abs(table["difference"]))
    wrong = table[~(table["error"] <= tolerance)]
    if len(wrong):
        raise InputError(f"These gradients disagree with finite differences:\n{wrong.to_string()}")
    return table
