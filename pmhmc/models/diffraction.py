"""The paper's diffraction model, whose joint posterior has many modes.

    x ~ normal(mu, sigma),    g(y | x) = sinc((y - x) / lambda)^2 / (pi lambda)

with sinc(t) = sin(t) / t. The characteristic function of g is a triangle, so with a = 2 / lambda

    p(y) = 1/pi * integral over 0 < w < a of (1 - w/a) exp(-sigma^2 w^2 / 2) cos(w (y - mu)).
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmhmc.data import Table
from pmhmc.estimators.target import Likelihood
from pmhmc.models.arguments import observations, robust_spread
from pmhmc.models.base import FormulaModel, Priors
from pmhmc.models.declarations import Declarations
from pmhmc.models.prediction import AroundLatents, RowsToPredict, Theta
from pmhmc.models.simulation import Simulation, data_or_simulation
from pmhmc.numerics.elementary import exp, sincos_of_small_angle
from pmhmc.numerics.lanes import lane_sum, spread
from pmhmc.numerics.routines import Routine
from pmhmc.numerics.structs import Floats, Lanes1, Struct
from pmhmc.numerics.vector import WIDTH
from pmhmc.parameters.laws import POSITIVE
from pmhmc.symbolic.expressions import Component, Formulas, column, latent, log, sinc

_NODES, _RADIANS_PER_PANEL, _MOST_PANELS = 32, 24.0, 500


def sinc_squared_variates(rng: np.random.Generator, count: int) -> np.ndarray:
    """Draw from sinc(t)^2 / pi by rejection: it is at most twice the Cauchy density."""
    kept = np.zeros(0)
    while len(kept) < count:
        t = rng.standard_cauchy(3 * count)
        accepted = 2 * rng.random(len(t)) < (1 + t**2) * np.sinc(t / np.pi) ** 2
        kept = np.concatenate([kept, t[accepted]])
    return kept[:count]


def _noise(theta: Theta, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    return theta["lambda"][:, None] * sinc_squared_variates(rng, math.prod(shape)).reshape(shape)


def _simulate(simulation: Simulation) -> pd.DataFrame:
    rng, truth, count = simulation.rng, simulation.truth, simulation.sizes["n_groups"]
    x = rng.normal(truth.scalar("mu", 1.0), truth.scalar("sigma", 1.0, POSITIVE), count)
    width = truth.scalar("lambda", 0.1, POSITIVE)
    return pd.DataFrame({"y": x + width * sinc_squared_variates(rng, count)})


class _Marginal(Struct):
    y: Floats
    values: Floats
    value_gradient: Floats
    nodes: Lanes1
    weights: Lanes1


@Routine
def _log_marginal(marginal: _Marginal, _: int) -> float:
    values, gradient = marginal.values, marginal.value_gradient
    mu, sigma, a = values[0], values[1], 2.0 / values[2]
    reach = min(a, 9.0 / sigma)
    total = gradient[0] = gradient[1] = gradient[2] = 0.0
    for row in range(marginal.y.size):
        gap = marginal.y[row] - mu
        needed = abs(gap) * reach / _RADIANS_PER_PANEL
        if needed < _MOST_PANELS:
            panels = int(needed) + 1
            width = reach / panels
            level = by_gap = by_sigma = by_a = spread(0.0)
            for panel in range(panels):
                for n in range(marginal.nodes.size):
                    w = (marginal.nodes[n] + panel) * width
                    bell = marginal.weights[n] * width * exp(-0.5 * (sigma * w) * (sigma * w))
                    sine, cosine = sincos_of_small_angle(w * gap)
                    envelope = bell * (1.0 - w * (1.0 / a))
                    level += envelope * cosine
                    by_gap -= envelope * w * sine
                    by_sigma -= envelope * cosine * w * w
                    by_a += bell * w * cosine
            integral = lane_sum(level)
            slopes = (lane_sum(by_gap), sigma * lane_sum(by_sigma), lane_sum(by_a) / a**2)
        else:
            # So far out, the first term of integration by parts is right to one part in 10^4.
            damping, tail = math.exp(-0.5 * (sigma * a) ** 2), 1.0 / (a * gap**2)
            even, odd = damping * math.cos(a * gap) * tail, damping * math.sin(a * gap) * tail
            integral = tail - even
            slopes = (
                a * odd - 2.0 * integral / gap,
                sigma * a**2 * even,
                gap * odd + sigma**2 * a * even - integral / a,
            )
        total += math.log(integral / math.pi)
        gradient[0] -= slopes[0] / integral
        gradient[1] += slopes[1] / integral
        gradient[2] -= slopes[2] / integral * 0.5 * a**2
    return total


class Diffraction(FormulaModel):
    """The paper's diffraction model, in which each latent position has many modes.

    The positions are normal with mean `mu` and sd `sigma`. Each is seen once, through a sinc^2
    pattern of width `lambda`.

    Parameters
    ----------
    data : path, DataFrame or mapping of columns
        The values seen, in a column `y`.
    priors : mapping of str to str, optional
        Laws that replace the defaults, for a variable or one of its cells, as in
        `{"lambda": "log_normal(0, 1)"}`.
    simulate : mapping, optional
        `{"seed": 0, "n_groups": 100}` simulates the paper's data, in place of `data`. Its
        `truth`, such as `{"lambda": 0.3}`, replaces the paper's values.

    Raises
    ------
    InputError
        If the data, a prior or another argument cannot be used, or unless exactly one of
        `data` and `simulate` is given.

    Examples
    --------
    >>> from pmhmc.models import Diffraction
    >>> Diffraction(simulate={"seed": 1, "n_groups": 20}).parameter_names
    ['mu', 'sigma', 'lambda']
    """

    kind = "diffraction"

    def __init__(
        self, data: Any = None, *, priors: Priors = None, simulate: Mapping[str, Any] | None = None
    ) -> None:
        table, read = data_or_simulation(data, simulate, _simulate, n_groups=100)
        self._y = observations(table)
        spread_of_y = robust_spread(self._y)
        declarations = Declarations(priors)
        mu = declarations.scalar("mu", "normal(0, 10)", np.median(self._y), scale=spread_of_y)
        sigma, width = (
            declarations.scalar(name, "log_normal(0, 10)", start, scale=start, domain=POSITIVE)
            for name, start in (("sigma", 0.7 * spread_of_y), ("lambda", 0.35 * spread_of_y))
        )
        amplitude = sinc((column(0) - latent(0)) / width)
        formulas = Formulas(
            (Component.independent([mu], [sigma]),),
            log(amplitude**2) - log(math.pi * width),
        )
        self._define(declarations, formulas, self._y[:, None], identity=read())

    def rows_to_predict(self, table: Table | None, reads_groups: bool) -> RowsToPredict:
        return AroundLatents.fitted_or_new(self.n_rows, table, _noise)

    def closed_form_likelihood(self) -> Likelihood:
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        marginal = _Marginal(
            y=np.array(self._y),
            values=np.zeros(3),
            value_gradient=np.zeros(3),
            nodes=(nodes.reshape(-1, WIDTH) + 1) / 2,
            weights=weights.reshape(-1, WIDTH) / 2,
        )
        estimate, particles = _log_marginal.bind(marginal), _NODES * len(self._y)
        return Likelihood(estimate, marginal.values, marginal.value_gradient, particles)
