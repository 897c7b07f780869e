"""The paper's Gaussian model, whose posterior is known.

x ~ normal(theta, latent_variance),    y | x ~ normal(x, noise_variance)
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmhmc.data import Table
from pmhmc.models.arguments import observations, positive_number
from pmhmc.models.base import FormulaModel, Priors
from pmhmc.models.declarations import Declarations
from pmhmc.models.prediction import AroundLatents, RowsToPredict, Theta
from pmhmc.models.simulation import Simulation, data_or_simulation
from pmhmc.parameters.scalars import Density
from pmhmc.symbolic.expressions import Component, Formulas, column, latent, normal_log_density


class Gaussian(FormulaModel):
    """The paper's Gaussian model, whose posterior is known.

    Each value y is normal about its own latent x, which is normal about the one parameter, `theta`.

    Parameters
    ----------
    data : path, DataFrame or mapping of columns
        The values, in a column `y`.
    priors : mapping of str to str, optional
        Laws that replace the defaults, for a variable or one of its cells, as in
        `{"theta": "normal(0, 1)"}`.
    latent_variance : float, default 0.1
        The variance of x.
    noise_variance : float, default 1
        The variance of y, given x.
    simulate : mapping, optional
        `{"seed": 0, "n_groups": 30}` simulates the paper's data, in place of `data`. Its
        `truth`, such as `{"theta": 2}`, replaces a draw from the default prior.

    Raises
    ------
    InputError
        If the data, a prior or another argument cannot be used, or unless exactly one of
        `data` and `simulate` is given.

    Examples
    --------
    >>> from pmhmc.models import Gaussian
    >>> means, sds = Gaussian({"y": [0.4, 1.9, 1.1, 2.3]}).exact_moments()
    >>> print(means.round(2), sds.round(2))
    [1.39] [0.52]
    """

    kind = "gaussian"
    is_log_concave = True

    def __init__(
        self,
        data: Any = None,
        *,
        priors: Priors = None,
        latent_variance: float = 0.1,
        noise_variance: float = 1.0,
        simulate: Mapping[str, Any] | None = None,
    ) -> None:
        self._latent_sd = math.sqrt(positive_number(latent_variance, "latent_variance"))
        self._noise_sd = math.sqrt(positive_number(noise_variance, "noise_variance"))
        table, read = data_or_simulation(data, simulate, self._simulate, n_groups=30)
        self._y = observations(table)
        declarations = Declarations(priors)
        theta = declarations.scalar(
            "theta", f"normal(0, {math.sqrt(10)})", self._y.mean(), scale=self._noise_sd
        )
        formulas = Formulas(
            (Component.independent([theta], [self._latent_sd]),),
            normal_log_density(column(0), latent(0), self._noise_sd),
        )
        self._define(declarations, formulas, self._y[:, None], identity=[formulas, *read()])

    def _simulate(self, simulation: Simulation) -> pd.DataFrame:
        rng = simulation.rng
        theta = simulation.truth.scalar("theta", rng.normal(0, math.sqrt(10)))
        x = rng.normal(theta, self._latent_sd, simulation.sizes["n_groups"])
        return pd.DataFrame({"y": rng.normal(x, self._noise_sd)})

    def _noise(self, _: Theta, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return rng.normal(0, self._noise_sd, shape)

    def rows_to_predict(self, table: Table | None, reads_groups: bool) -> RowsToPredict:
        return AroundLatents.fitted_or_new(self.n_rows, table, self._noise)

    def exact_moments(self) -> tuple[np.ndarray, np.ndarray] | None:
        prior = self.parameters[0].prior
        if prior.density != Density.NORMAL or prior.lower > -math.inf:
            return None
        prior_mean, prior_sd = prior.location, prior.scale
        variance = self._latent_sd**2 + self._noise_sd**2
        precision = prior_sd**-2 + len(self._y) / variance
        mean = (prior_mean / prior_sd**2 + self._y.sum() / variance) / precision
        return np.array([mean]), np.array([precision**-0.5])
