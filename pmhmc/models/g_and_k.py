"""Approximate Bayesian computation for the g-and-k law, which has a simulator but no density.

Each observation has its own simulated twin, the quantile function at a standard normal z,

    a + b (1 + 0.8 tanh(g z / 2)) (1 + z^2)^k z,

and is compared with it through a normal kernel whose sd is the bandwidth.
"""

from typing import Any

import numpy as np
import sympy

from pmhmc.data import read_table
from pmhmc.estimators.formulas import Component, Formulas, column, latent, normal_log_density
from pmhmc.models.arguments import observations, positive_number, robust_spread
from pmhmc.models.base import FormulaModel, Priors
from pmhmc.models.declarations import Declarations
from pmhmc.models.priors import POSITIVE


class GAndK(FormulaModel):
    """The values in column `y`. The default bandwidth is a tenth of their robust sd."""

    kind = "g_and_k"

    def __init__(self, data: Any, *, bandwidth: float | None = None, priors: Priors = None) -> None:
        y = observations(read_table(data))
        centre, unit = float(np.median(y)), robust_spread(y)
        self.bandwidth = unit / 10 if bandwidth is None else positive_number(bandwidth, "bandwidth")
        declarations = Declarations(priors)
        a = declarations.scalar("a", f"normal({centre}, {5 * unit})", centre, scale=unit)
        b = declarations.scalar("b", f"half_normal({5 * unit})", unit, scale=unit, domain=POSITIVE)
        g = declarations.scalar("g", "normal(0, 3)", 0.0)
        k = declarations.scalar("k", "half_normal(1)", 0.3)
        z = latent(0)
        simulated = a + b * (1 + 0.8 * sympy.tanh(g * z / 2)) * (1 + z**2) ** k * z
        formulas = Formulas(
            (Component.independent([0], [1]),),
            normal_log_density(column(0), simulated, self.bandwidth),
        )
        self._define(declarations, formulas, y[:, None], latent_names=["z"])
