"""Checks on a finished run that do not share the sampler's blind spots.

R-hat and ESS see only where the chains went. These look at the modes that warm-up found, and at the
likelihood computed afresh, with a new search of every group's latent variable.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pmhmc.estimators.target import new_tally
from pmhmc.fitting.chains import ChainResult
from pmhmc.models.base import FormulaModel
from pmhmc.parameters.scalars import to_theta, to_values
from pmhmc.samplers.mixture import BASIN_FREEDOM
from pmhmc.tuning.climbing import Mode
from pmhmc.tuning.objective import QuadratureObjective
from pmhmc.tuning.plan import Plan

# A mode with this share of the posterior must get at least a part of its due.
_NOTABLE_SHARE, _LEAST_PART, _FEWEST_DUE = 0.02, 0.25, 10
_MOST_NAMED, _MOST_CHECKED_DRAWS = 3, 2000
# A sound run fails either test of its estimates with a chance below e^-12, and in practice never.
_UNLIKELY_NATS = 12.0
_QUADRATURE_ERROR, _MEAN_QUADRATURE_ERROR = 0.5, 0.05


def _visits(modes: Sequence[Mode], theta: np.ndarray) -> np.ndarray:
    """Return the share of the draws that lies nearest to each mode, in its own sds."""
    squares = np.array([mode.squared_distance(theta) for mode in modes])
    falls = (BASIN_FREEDOM + theta.shape[1]) / 2 * np.log1p(squares / BASIN_FREEDOM)
    nearest = np.argmax([[mode.height] for mode in modes] - falls, axis=0)
    return np.bincount(nearest, minlength=len(modes)) / len(theta)


def missed_modes(plan: Plan, results: Sequence[ChainResult]) -> Iterator[str]:
    theta = np.vstack([result.theta for result in results])
    if plan.is_search_unfinished:
        yield (
            "The posterior has very many modes, and the search ended before any stood out, "
            "so a far better one may have been missed. Try a guess at it as init, or firmer priors."
        )
    if len(plan.modes) < 2:
        return
    shares = np.array([mode.share for mode in plan.modes])
    visits = _visits(plan.modes, theta[:: math.ceil(len(theta) / _MOST_CHECKED_DRAWS)])
    is_notable = shares >= max(_NOTABLE_SHARE, _FEWEST_DUE / len(theta))
    if shares[is_notable & (visits < _LEAST_PART * shares)].sum() == 0:
        return
    model, named = plan.model, np.argsort(-shares)[: max(2, min(is_notable.sum(), _MOST_NAMED))]
    places = model.report(
        to_values(plan.parameters, np.array([plan.modes[i].theta for i in named]))
    )
    spreads = model.report(to_values(plan.parameters, theta)).std(axis=0)
    telling = np.argsort(-np.ptp(places, axis=0) / (spreads + 1e-300))[:2]
    described = "; ".join(
        f"{', '.join(f'{model.parameter_names[j]} = {place[j]:.3g}' for j in telling)} "
        f"(about {shares[i]:.0%} of the posterior, {visits[i]:.0%} of the draws)"
        for i, place in zip(named, places, strict=True)
    )
    cure = "Try firmer priors, or fit each with its own init."
    if plan.schedule is None or plan.settings.n_particles != "auto":
        cure = "Try pm_hmc with its default settings, which jumps between modes."
    yield (
        f"The posterior has {len(plan.modes)} modes, which the draws do not visit in proportion: "
        f"{described}. {cure}"
    )


@np.errstate(all="ignore")
def missed_likelihood(plan: Plan, results: Sequence[ChainResult]) -> list[str]:
    """Compare each chain's last estimates of the groups' likelihoods with fresh quadrature.

    Under the sampler's target, likelihood / estimate has mean 1. By Markov's inequality an estimate
    falls k nats short with a chance of at most e^-k, however noisy it is.
    """
    model, size, shortfalls = plan.model, len(plan.parameters), []
    if not plan.modes or not isinstance(model, FormulaModel):
        return []
    objective = QuadratureObjective(model, new_tally(), np.zeros(model.estimators.n_effects))
    for values, estimates in filter(None, (result.last_estimates for result in results)):
        objective.hold(values[size:])
        objective.restart(theta := to_theta(model.parameters, values[:size]))
        if not model.is_log_concave:
            objective.refit(theta)
        if objective.value(theta) > -np.inf:
            shortfalls.append(objective.likelihood.group_log_estimates - estimates)
    if not shortfalls:
        return []
    by_group = model.estimators.layout.unpack_groups(np.mean(shortfalls, axis=0))
    chance, count = _UNLIKELY_NATS / len(shortfalls), model.n_groups
    worst_allowed = chance + math.log(count) / len(shortfalls) + _QUADRATURE_ERROR
    if by_group.max() < worst_allowed and by_group.sum() < chance + _MEAN_QUADRATURE_ERROR * count:
        return []
    return [
        "The particles miss part of some groups' likelihoods, so the draws may be wrong however "
        f"good the diagnostics look. In the worst, {model.group_labels[by_group.argmax()]!r}, they "
        f"see only {math.exp(-by_group.max()):.1g} of it. Try the default settings; if these are "
        "the defaults, check that group's rows for mistakes."
    ]
