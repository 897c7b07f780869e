"""Reference posteriors, by the surest road that a model allows."""

import itertools
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from pmhmc.errors import InputError
from pmhmc.estimators.parameters import to_values
from pmhmc.estimators.target import build_target, new_tally
from pmhmc.inference import diagnostics
from pmhmc.inference.chains import run_chain
from pmhmc.inference.mode import value_at
from pmhmc.inference.plan import Plan, make_plan
from pmhmc.inference.settings import resolve_settings
from pmhmc.models.base import Model

Source = Literal["exact", "quadrature", "long_run", "file", "none"]

# Points on each axis of the coarse and of the fine grid, by the number of parameters.
_GRID_POINTS = {1: (101, 801), 2: (41, 121), 3: (21, 61)}
_NEGLIGIBLE_NATS = 14.0
_CHAINS, _DRAWS, _HIGHEST_R_HAT, _FEWEST_EFFECTIVE = 4, (1500, 6000), 1.01, 1000


@dataclass(frozen=True)
class Density:
    """The marginal posterior density of two parameters, as (y, x) on their natural scales."""

    x_name: str
    y_name: str
    x: list[float]
    y: list[float]
    values: list[list[float]]


@dataclass(frozen=True)
class Reference:
    """Scalars whose posterior has no usable mean and sd are left out."""

    mean: dict[str, float] = field(default_factory=dict)
    sd: dict[str, float] = field(default_factory=dict)
    source: Source = "none"
    note: str = ""
    density: Density | None = None


def _moments(model: Model, scalars: np.ndarray, weights: np.ndarray) -> tuple[dict, dict]:
    """Return means and sds, unless the farthest 0.2% of the mass sets most of the variance."""
    means, sds = {}, {}
    for name, values in zip(model.parameter_names, scalars.T, strict=True):
        with np.errstate(over="ignore", invalid="ignore"):
            mean = weights @ values
            squares = (values - mean) ** 2
            order = np.argsort(-squares)
            farthest = order[np.cumsum(weights[order]) <= 0.002]
            variance = weights @ squares
            if weights[farthest] @ squares[farthest] < 0.6 * variance < np.inf:
                means[name], sds[name] = float(mean), float(np.sqrt(variance))
    return means, sds


def _grid(plan: Plan, lows: np.ndarray, highs: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    assert plan.exact_likelihood is not None
    target = build_target(plan.parameters, plan.exact_likelihood(), new_tally())
    axes = np.linspace(lows, highs, count)
    points = np.array(list(itertools.product(*axes.T)))
    heights = np.array([value_at(target, theta) for theta in points])
    return axes, points, heights - heights.max()


def _by_grid(plan: Plan) -> Reference | None:
    """Integrate over theta too, on a box that is grown and then trimmed to hold all the mass."""
    model, size = plan.model, len(plan.centre)
    coarse, fine = _GRID_POINTS[size]
    # A flat tail may lie beyond a valley, so there the first box spans the whole prior.
    reach = 8 * np.sqrt(np.diag(plan.covariance))
    lows, highs = plan.centre - reach, plan.centre + reach
    for j, parameter in enumerate(plan.parameters):
        if parameter.stretch:
            highs[j] = parameter.stretch.knee + 4.5
    for _ in range(6):
        axes, points, heights = _grid(plan, lows, highs, coarse)
        inside, cell = points[heights > -_NEGLIGIBLE_NATS], axes[1] - axes[0]
        at_low, at_high = inside.min(axis=0) == axes[0], inside.max(axis=0) == axes[-1]
        lows = inside.min(axis=0) - cell * np.where(at_low, coarse / 3, 1)
        highs = inside.max(axis=0) + cell * np.where(at_high, coarse / 3, 1)
        if not (at_low.any() or at_high.any()):
            break
    else:
        return None

    axes, points, heights = _grid(plan, lows, highs, fine)
    scalars, mass = model.report(to_values(plan.parameters, points)), np.exp(heights)
    mean, sd = _moments(model, scalars, mass / mass.sum())
    thinned = mass * (np.indices([fine] * size).reshape(size, -1) % 2 == 0).all(axis=0)
    rougher = dict(zip(model.parameter_names, thinned @ scalars / thinned.sum(), strict=True))
    if any(abs(rougher[name] - mean[name]) > 0.05 * sd[name] for name in mean):
        return None
    density = None
    if size == 3 and model.parameter_names == [p.name for p in plan.parameters]:
        _, x, y = to_values(plan.parameters, axes).T
        cells = mass.reshape(fine, fine, fine).sum(axis=0).T / mass.sum()
        values = cells / np.outer(np.gradient(y), np.gradient(x))
        x_name, y_name = model.parameter_names[1:]
        density = Density(x_name, y_name, x.tolist(), y.tolist(), values.tolist())
    note = f"a grid of {fine} points a parameter, on the exact marginal likelihood"
    return Reference(mean, sd, "quadrature", note, density)


def _plan(model: Model, method: str, draws: int) -> Plan:
    settings = resolve_settings(model, method, {"draws": draws})
    return make_plan(model, settings, _CHAINS, np.random.default_rng(0))


def _by_long_run(model: Model, method: str) -> Reference:
    for count in _DRAWS:
        plan = _plan(model, method, count)
        rngs = np.random.default_rng(1).spawn(_CHAINS)
        draws = np.array([run_chain(plan, index, rng).draws for index, rng in enumerate(rngs)])
        r_hat, effective = diagnostics.r_hat(draws).max(), diagnostics.ess_bulk(draws).min()
        likelihood = " on the quadrature likelihood" if method == "marginal_hmc" else ""
        note = (
            f"{_CHAINS} chains of {count} draws of {method}{likelihood}: "
            f"R-hat {r_hat:.3f}, bulk ESS {effective:.0f}"
        )
        if r_hat <= _HIGHEST_R_HAT and effective >= _FEWEST_EFFECTIVE:
            pooled = draws.reshape(-1, draws.shape[2])
            mean, sd = _moments(model, pooled, np.full(len(pooled), 1 / len(pooled)))
            return Reference(mean, sd, "long_run", note)
    return Reference(note=f"a long run failed its diagnostics ({note})")


def compute_reference(model: Model) -> Reference:
    if (moments := model.exact_moments()) is not None:
        mean, sd = (dict(zip(model.parameter_names, m.tolist(), strict=True)) for m in moments)
        return Reference(mean, sd, "exact", "the closed-form posterior")
    try:
        plan = _plan(model, "marginal_hmc", 1)
    except InputError:
        return _by_long_run(model, "pm_hmc")
    on_grid = _by_grid(plan) if len(plan.centre) in _GRID_POINTS else None
    return on_grid or _by_long_run(model, "marginal_hmc")
