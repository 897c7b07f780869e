"""Approximate Bayesian computation for the g-and-k law, which has a simulator but no density.

Each observation has its own simulated twin, the quantile function at a standard normal z,

    a + b (1 + 0.8 tanh(g z / 2)) (1 + z^2)^k z,

and is compared with it through a normal kernel whose sd is the bandwidth. A narrow kernel ties z to
the parameters along a curve, so the latent variable is z less a guess at where that curve runs.
"""

from typing import Any

import numpy as np

from pmhmc.data import read_table
from pmhmc.models.arguments import observations, positive_number, robust_spread
from pmhmc.models.base import FormulaModel, Priors
from pmhmc.models.declarations import Declarations
from pmhmc.parameters.laws import POSITIVE
from pmhmc.symbolic.expressions import (
    Component,
    Expression,
    Formulas,
    column,
    latent,
    normal_log_density,
    tanh,
)


def _skew(z: Expression, g: Expression) -> Expression:
    return 1 + 0.8 * tanh(g / 2 * z)


def _rough_inverse(standardised: Expression, g: Expression, k: Expression) -> Expression:
    """Guess the z that simulates a value. A poor guess costs efficiency, and nothing else."""
    guess: Expression = 0
    for _ in range(2):
        unskewed = standardised / _skew(guess, g)
        guess = unskewed * (1 + unskewed**2) ** (-k / (1 + 2 * k))
    return guess


class GAndK(FormulaModel):
    """Approximate Bayesian computation for the g-and-k law.

    Its parameters are the location `a`, the scale `b`, the skewness `g` and the tails' weight `k`.

    Parameters
    ----------
    data : path, DataFrame or mapping of columns
        The values, in a column `y`.
    bandwidth : float, optional
        The sd of the normal kernel that compares each value with a simulated one. By default it
        is a tenth of the values' robust sd.
    priors : mapping of str to str, optional
        Laws that replace the defaults, for a variable or one of its cells, as in
        `{"g": "normal(0, 1)"}`.

    Raises
    ------
    InputError
        If the data, a prior or another argument cannot be used.

    Examples
    --------
    >>> from pmhmc.models import GAndK
    >>> GAndK({"y": [2.1, 3.0, 3.4, 7.9]}, bandwidth=0.2).parameter_names
    ['a', 'b', 'g', 'k']
    """

    kind = "g_and_k"

    def __init__(self, data: Any, *, bandwidth: float | None = None, priors: Priors = None) -> None:
        table = read_table(data)
        y = observations(table)
        centre, unit = float(np.median(y)), robust_spread(y)
        self.bandwidth = unit / 10 if bandwidth is None else positive_number(bandwidth, "bandwidth")
        declarations = Declarations(priors)
        a = declarations.scalar("a", f"normal({centre}, {5 * unit})", centre, scale=unit)
        b = declarations.scalar("b", f"half_normal({5 * unit})", unit, scale=unit, domain=POSITIVE)
        g = declarations.scalar("g", "normal(0, 3)", 0.0)
        k = declarations.scalar("k", "half_normal(1)", 0.3)
        shift = _rough_inverse((column(0) - a) / b, g, k)
        z = latent(0) + shift
        simulated = a + b * _skew(z, g) * (1 + z**2) ** k * z
        # The second term makes z, rather than the latent variable, standard normal.
        log_density = normal_log_density(column(0), simulated, self.bandwidth)
        log_density -= shift * (latent(0) + shift / 2)
        formulas = Formulas((Component.independent([0], [1]),), log_density)
        identity = [None if bandwidth is None else self.bandwidth, *table.identity()]
        self._define(
            declarations, formulas, y[:, None], identity=identity, latent_names=["z - guess"]
        )
