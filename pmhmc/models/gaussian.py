"""The paper's Gaussian model, whose posterior is known.

x ~ normal(theta, latent_variance),    y | x ~ normal(x, noise_variance)
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmhmc.models.arguments import data_or_simulation, observations, positive_number
from pmhmc.models.base import FormulaModel, Priors
from pmhmc.models.declarations import Declarations
from pmhmc.parameters.scalars import Density
from pmhmc.symbolic.formulas import Component, Formulas, column, latent, normal_log_density


class Gaussian(FormulaModel):
    """One latent variable for each value in column `y`, with both variances known."""

    kind = "gaussian"
    is_log_concave = True

    def __init__(
        self,
        data: Any = None,
        *,
        priors: Priors = None,
        latent_variance: float = 0.1,
        noise_variance: float = 1.0,
        simulate: Mapping[str, int] | None = None,
    ) -> None:
        self._latent_sd = math.sqrt(positive_number(latent_variance, "latent_variance"))
        self._noise_sd = math.sqrt(positive_number(noise_variance, "noise_variance"))
        self._y = observations(data_or_simulation(data, simulate, self._simulate, 30))
        declarations = Declarations(priors)
        theta = declarations.scalar(
            "theta", f"normal(0, {math.sqrt(10)})", self._y.mean(), scale=self._noise_sd
        )
        formulas = Formulas(
            (Component.independent([theta], [self._latent_sd]),),
            normal_log_density(column(0), latent(0), self._noise_sd),
        )
        self._define(declarations, formulas, self._y[:, None])

    def _simulate(self, rng: np.random.Generator, n_groups: int) -> pd.DataFrame:
        x = rng.normal(rng.normal(0, math.sqrt(10)), self._latent_sd, n_groups)
        return pd.DataFrame({"y": rng.normal(x, self._noise_sd)})

    def exact_moments(self) -> tuple[np.ndarray, np.ndarray] | None:
        prior = self.parameters[0].prior
        if prior.density != Density.NORMAL or prior.lower > -math.inf:
            return None
        prior_mean, prior_sd = prior.location, prior.scale
        variance = self._latent_sd**2 + self._noise_sd**2
        precision = prior_sd**-2 + len(self._y) / variance
        mean = (prior_mean / prior_sd**2 + self._y.sum() / variance) / precision
        return np.array([mean]), np.array([precision**-0.5])
