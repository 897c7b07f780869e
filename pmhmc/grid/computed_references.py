"""Reference posteriors, by the surest road that a model allows."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy.ndimage import binary_dilation
from scipy.special import ndtri, softmax

from pmhmc.errors import InputError
from pmhmc.estimators.target import build_target, new_tally
from pmhmc.fitting import diagnostics
from pmhmc.fitting.audit import missed_likelihood, missed_modes
from pmhmc.fitting.chains import run_chain
from pmhmc.grid.store.measures import normal_square_sd
from pmhmc.models.base import Model
from pmhmc.models.gaussian import Gaussian
from pmhmc.parameters.scalars import to_values
from pmhmc.tuning.objective import value_at
from pmhmc.tuning.plan import Plan
from pmhmc.tuning.settings import resolve_settings
from pmhmc.tuning.warm_up import make_plan

Source = Literal["exact", "quadrature", "long_run", "file", "config", "none"]

_COARSE_POINTS, _REFINEMENT = {1: 101, 2: 41, 3: 25}, 5
_NEGLIGIBLE_NATS = 11.0
_CHAINS, _DRAWS, _HIGHEST_R_HAT, _FEWEST_EFFECTIVE = 4, (1500, 6000), 1.01, 1000
_EXACT_DRAWS = 200_000
_PERCENTS = np.arange(1, 100)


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
    """Each mapping is by parameter. One that has no usable mean and sd has only quantiles."""

    mean: dict[str, float] = field(default_factory=dict)
    sd: dict[str, float] = field(default_factory=dict)
    source: Source = "none"
    note: str = ""
    density: Density | None = None
    square_sd: dict[str, float] = field(default_factory=dict)  # the sd of x²
    # Its own (error of E f)² / Var f, the larger over f in {x, x²}.
    error: dict[str, float] = field(default_factory=dict)
    quantiles: dict[str, list[tuple[float, float]]] = field(default_factory=dict)  # per cent, value


def _by_percent(values: np.ndarray) -> list[tuple[float, float]]:
    return list(zip(_PERCENTS.tolist(), values.tolist(), strict=True))


@np.errstate(over="ignore", invalid="ignore")
def _summary(model: Model, scalars: np.ndarray, weights: np.ndarray | None = None) -> Reference:
    """Moments are left out where the farthest 0.2% of the mass sets most of the variance."""
    weights = np.full(len(scalars), 1 / len(scalars)) if weights is None else weights
    found = Reference()
    for name, values in zip(model.parameter_names, scalars.T, strict=True):
        points, places = np.unique(values, return_inverse=True)
        if len(points) == 1:
            continue
        # A grid's point stands for a cell, half of whose mass lies below it.
        mass = np.bincount(places, weights)
        quantiles = np.interp(_PERCENTS / 100, mass.cumsum() - mass / 2, points)
        found.quantiles[name] = _by_percent(quantiles)
        mean = weights @ values
        squares = (values - mean) ** 2
        order = np.argsort(-squares)
        farthest = order[np.cumsum(weights[order]) <= 0.002]
        variance = weights @ squares
        if weights[farthest] @ squares[farthest] < 0.6 * variance < np.inf:
            found.mean[name], found.sd[name] = float(mean), float(np.sqrt(variance))
            found.square_sd[name] = float(np.sqrt(weights @ (values**2 - mean**2 - variance) ** 2))
    return found


def _grid(plan: Plan, axes: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the points that `wanted` marks, and their log densities below the highest."""
    assert plan.exact_likelihood is not None
    target = build_target(plan.parameters, plan.exact_likelihood(), new_tally())
    points = axes[np.argwhere(wanted), np.arange(wanted.ndim)]
    heights = np.array([value_at(target, theta) for theta in points])
    return points, heights - heights.max()


def _box(plan: Plan, count: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Grow and trim a box until it just holds the mass. Returns its axes, and where the mass is."""
    reach = 8 * np.sqrt(np.diag(plan.covariance))
    lows, highs = plan.centre - reach, plan.centre + reach
    for j, parameter in enumerate(plan.parameters):
        if parameter.stretch:  # a flat tail may lie beyond a valley, so start with the whole prior
            highs[j] = parameter.stretch.knee + 4.5
    everywhere = np.ones([count] * len(reach), bool)
    for _ in range(8):
        axes = np.linspace(lows, highs, count)
        points, heights = _grid(plan, axes, everywhere)
        has_mass, cell = heights > -_NEGLIGIBLE_NATS, axes[1] - axes[0]
        first, last = points[has_mass].min(axis=0), points[has_mass].max(axis=0)
        at_low, at_high = first == axes[0], last == axes[-1]
        if not (at_low | at_high).any() and (last - first > 0.6 * (highs - lows)).all():
            return axes, binary_dilation(has_mass.reshape(everywhere.shape))
        lows = first - cell * np.where(at_low, count / 4, 1.5)
        highs = last + cell * np.where(at_high, count / 4, 1.5)
    return None


def _density(plan: Plan, axes: np.ndarray, mass: np.ndarray) -> Density | None:
    """For three parameters, return the marginal density of the last two."""
    names = plan.model.parameter_names
    if mass.ndim != 3 or names != [p.name for p in plan.parameters]:
        return None
    _, x, y = to_values(plan.parameters, axes).T
    values = mass.sum(axis=0).T / np.abs(np.outer(np.gradient(y), np.gradient(x)))
    rows, columns = np.argsort(y), np.argsort(x)
    ordered = values[rows][:, columns].tolist()
    return Density(names[1], names[2], x[columns].tolist(), y[rows].tolist(), ordered)


def _by_grid(plan: Plan) -> Reference | None:
    """Integrate over theta too, unless a grid half as fine gives other means."""
    model, size = plan.model, len(plan.centre)
    if (box := _box(plan, _COARSE_POINTS[size])) is None:
        return None
    coarse_axes, has_mass = box
    count = (len(coarse_axes) - 1) * _REFINEMENT + 1
    axes = np.linspace(coarse_axes[0], coarse_axes[-1], count)
    wanted = has_mass[np.ix_(*[(np.arange(count) + _REFINEMENT // 2) // _REFINEMENT] * size)]
    points, heights = _grid(plan, axes, wanted)
    scalars, weights = model.report(to_values(plan.parameters, points)), softmax(heights)
    found = _summary(model, scalars, weights)
    thinned = weights * (np.argwhere(wanted) % 2 == 0).all(axis=1)
    change, error = thinned / thinned.sum() - weights, {}
    for name, values in zip(model.parameter_names, scalars.T, strict=True):
        if name in found.mean:
            if abs(shift := change @ values / found.sd[name]) > 0.05:
                return None
            error[name] = float(
                np.fmax(shift**2, (change @ values**2 / found.square_sd[name]) ** 2)
            )
    mass = np.zeros(wanted.shape)
    mass[wanted] = weights
    note = f"a grid of {count} points a parameter, on the exact marginal likelihood"
    density = _density(plan, axes, mass)
    return replace(found, source="quadrature", note=note, density=density, error=error)


def _plan(model: Model, method: str, draws: int) -> Plan:
    settings = resolve_settings(model, method, {"draws": draws})
    return make_plan(model, settings, np.random.default_rng(0))


def _by_long_run(model: Model, method: str) -> Reference:
    for count in _DRAWS:
        plan = _plan(model, method, count)
        rngs = np.random.default_rng(1).spawn(_CHAINS)
        results = [run_chain(plan, index, rng) for index, rng in enumerate(rngs)]
        if doubts := [*missed_modes(plan, results), *missed_likelihood(plan, results)]:
            return Reference(note=f"a long run could not be trusted. {doubts[0]}")
        draws = np.array([result.draws for result in results])
        r_hat, effective = diagnostics.r_hat(draws).max(), diagnostics.ess_bulk(draws).min()
        likelihood = " on the quadrature likelihood" if method == "marginal_hmc" else ""
        note = (
            f"{_CHAINS} chains of {count} draws of {method}{likelihood}: "
            f"R-hat {r_hat:.3f}, bulk ESS {effective:.0f}"
        )
        if r_hat <= _HIGHEST_R_HAT and effective >= _FEWEST_EFFECTIVE:
            found = _summary(model, draws.reshape(-1, draws.shape[2]))
            return replace(found, source="long_run", note=note, error=_run_error(model, draws))
    return Reference(note=f"a long run failed its diagnostics ({note})")


@np.errstate(all="ignore")
def _run_error(model: Model, draws: np.ndarray) -> dict[str, float]:
    errors = [(diagnostics.mcse_mean(f) / f.std(axis=(0, 1))) ** 2 for f in (draws, draws**2)]
    return dict(zip(model.parameter_names, np.fmax(*errors).tolist(), strict=True))


def _by_exact_draws(model: Model) -> Reference | None:
    if (draws := model.exact_draws(_EXACT_DRAWS, np.random.default_rng(0))) is None:
        return None
    draws, shape = np.asarray(draws, float), (_EXACT_DRAWS, len(model.parameter_names))
    if draws.shape != shape or not np.isfinite(draws).all():
        raise InputError(
            f"{type(model).__name__}.exact_draws must return finite numbers of shape {shape}, a "
            f"column for each parameter; it gave shape {draws.shape}."
        )
    found, note = _summary(model, draws), f"{_EXACT_DRAWS:,} independent draws"
    error = dict.fromkeys(found.mean, 1 / _EXACT_DRAWS)
    return replace(found, source="exact", note=note, error=error)


def _by_closed_form(model: Model, drawn: Reference | None) -> Reference | None:
    """Exact draws, if there are any, supply what the mean and sd do not tell."""
    if (moments := model.exact_moments()) is None:
        return None
    means, sds = (np.asarray(each, float).tolist() for each in moments)
    note = "the closed-form posterior" + (f", and {drawn.note}" if drawn else "")
    found = replace(drawn or Reference(), mean={}, sd={}, source="exact", note=note, error={})
    for name, mean, sd in zip(model.parameter_names, means, sds, strict=True):
        if np.isfinite([mean, sd]).all():
            found.mean[name], found.sd[name], found.error[name] = mean, sd, 0.0
        if type(model) is Gaussian:
            found.square_sd[name] = float(normal_square_sd(mean, sd))
            found.quantiles[name] = _by_percent(mean + sd * ndtri(_PERCENTS / 100))
    return found


def compute_reference(model: Model) -> Reference:
    drawn = _by_exact_draws(model)
    if exact := _by_closed_form(model, drawn) or drawn:
        return exact
    try:
        plan = _plan(model, "marginal_hmc", 1)
    except InputError:
        return _by_long_run(model, "pm_hmc")
    # A grid grows from one mode. It finds others only where a closed form holds far from it.
    is_in_reach = len(plan.modes) == 1 or model.closed_form_likelihood() is not None
    on_grid = _by_grid(plan) if len(plan.centre) in _COARSE_POINTS and is_in_reach else None
    return on_grid or _by_long_run(model, "marginal_hmc")
