"""The warm-up that all chains share, from the search for modes to a finished plan."""

from dataclasses import replace
from itertools import compress

import numpy as np

from pmhmc.estimators.proposals import Base, FixedLaw, Refitted
from pmhmc.estimators.target import new_tally
from pmhmc.models.base import FormulaModel, Model
from pmhmc.parameters.scalars import Parameter, to_theta, to_values
from pmhmc.samplers.budget import Account
from pmhmc.samplers.chain import OnBlock
from pmhmc.tuning.differences import objective_for
from pmhmc.tuning.initial import initial_values
from pmhmc.tuning.marginal import exact_likelihood
from pmhmc.tuning.modes import Mode, find_modes, shares_of
from pmhmc.tuning.noise import Point
from pmhmc.tuning.objective import Objective, QuadratureObjective
from pmhmc.tuning.particles import ParticleChoice
from pmhmc.tuning.plan import Plan, WeighedMode
from pmhmc.tuning.planner import GAUGE_POINTS, Planner
from pmhmc.tuning.settings import Settings
from pmhmc.tuning.sites import features_to_follow
from pmhmc.tuning.stretching import stretched

# With very many groups to average over, noise is measured at fewer points.
_GAUGE_POINTS_FOR_MANY, _MANY_GROUPS = 4, 2000
_MOST_REGIONS = 8
_REACH_OF_A_CHART = 8.0  # in posterior sds
# Chains start this many posterior sds apart, so that R-hat can tell if they fail to meet.
_START_SPREAD = 1.5
# A change in the log of the sites' power, for one posterior sd, that is too far to extrapolate.
_FAR = 0.12


def _dispersed(objective: Objective, mode: Mode, rng: np.random.Generator) -> np.ndarray:
    """Draw values around a mode, coming closer until their density is believable."""
    noise = _START_SPREAD * rng.normal(size=len(mode.theta))
    noise *= np.minimum(1.0, np.sqrt((len(noise) + 12) / (noise @ noise)))
    step, lowest = mode.basis @ noise, mode.height - 0.75 * noise @ noise - 1
    for _ in range(30):
        if objective.value(mode.theta + step) > lowest:
            break
        step *= 0.7
    return to_values(objective.model.parameters, mode.theta + step)


def _scatter(
    objective: Objective, modes: list[Mode], count: int, rng: np.random.Generator
) -> list[tuple[np.ndarray, int]]:
    """Return values around the modes, in turn, each with the number of its mode."""
    scattered = {}
    for index, mode in reversed(list(enumerate(modes))):
        if len(modes) > 1:
            objective.return_to(mode.theta, mode.groups)
        for place in range(index, count, len(modes)):
            scattered[place] = _dispersed(objective, mode, rng), index
    return [scattered[place] for place in range(count)]


def _base(settings: Settings, objective: Objective, modes: list[Mode]) -> Base | None:
    if isinstance(settings.proposal, FixedLaw):
        return settings.proposal
    if settings.proposal == "prior" or not isinstance(objective, QuadratureObjective):
        return None
    model, sds = objective.model, [np.linalg.norm(mode.basis, axis=1) for mode in modes]
    features = features_to_follow(model.estimators, model.parameters, np.max(sds, axis=0))
    return tuple(
        objective.sites(mode.theta, own, mode.groups, features)
        for mode, own in zip(modes, sds, strict=True)
        if mode.groups
    )


def _refitted(model: Model, base: Base | None, modes: list[Mode]) -> Refitted | None:
    """Return sites that are refitted, if frozen ones would be extrapolated far.

    Frozen sites that are too narrow in a tail underestimate the likelihood there, so that neither
    the survey nor the chains would go and see.
    """
    groups = modes[0].groups
    if not (isinstance(base, tuple) and groups) or any(mode.has_rivals for mode in modes):
        return None
    rates, features = base[0].power_responses, base[0].features
    sds = np.linalg.norm(modes[0].basis, axis=1)[features.positions] * np.isfinite(features.floors)
    is_far = np.mean(np.abs(rates) @ sds[: rates.shape[2]]) > _FAR
    is_possible = (len(modes) == 1 or model.is_log_concave) and groups.modes.shape[2] <= 2
    return Refitted(groups.modes, base[0].outer) if is_far and is_possible else None


def _weighed(parameters: list[Parameter], mode: Mode, share: float) -> WeighedMode:
    """Carry a mode over to the stretched scales."""
    theta, slopes = mode.theta.copy(), np.ones(len(parameters))
    for j, stretch in enumerate(parameter.stretch for parameter in parameters):
        if stretch:
            theta[j] = stretch.backward(theta[j])
            slopes[j] = stretch.derivative(theta[j])
    log_height = mode.height + np.log(np.abs(slopes)).sum()
    return WeighedMode(theta, mode.basis / slopes[:, None], log_height, share)


def _are_apart(modes: list[WeighedMode]) -> list[bool]:
    """Mark the modes that lie beyond the reach of a heavier one's chart, and need their own."""
    marks: list[bool] = []
    for mode in modes:
        gaps = [np.linalg.solve(m.root, mode.theta - m.theta) for m in compress(modes, marks)]
        marks.append(all(gap @ gap > _REACH_OF_A_CHART**2 for gap in gaps))
    return marks


def _untuned(model: Model, settings: Settings, values: np.ndarray, n_chains: int) -> Plan:
    theta = to_theta(model.parameters, values)
    fixed = settings.proposal if isinstance(settings.proposal, FixedLaw) else None
    return Plan(
        model=model,
        settings=settings,
        options=settings.options,
        parameters=model.parameters,
        particles=ParticleChoice(
            fixed, 1 if settings.n_particles == "auto" else settings.n_particles
        ),
        centre=theta,
        covariance=np.eye(len(theta)),
        starts=[theta] * n_chains,
        burn_in=settings.warmup,
        account=Account(new_tally()),
    )


def _around_modes(
    plan: Plan, modes: list[Mode], blends: bool
) -> tuple[Plan, list[Mode], list[WeighedMode]]:
    """Centre a plan on the modes. Also return those that get regions, and those within them."""
    parameters, options = plan.parameters, plan.options
    if not options.keeps_plain_scales:
        assert plan.objective is not None
        parameters = stretched(parameters, plan.objective, modes[0])
    weighed = [_weighed(parameters, *pair) for pair in zip(modes, shares_of(modes), strict=True)]
    is_apart = _are_apart(weighed) if blends else [True] * len(modes)
    neighbours = [mode for mode, apart in zip(weighed, is_apart, strict=True) if not apart]
    neighbours += [_weighed(parameters, each, 0.0) for mode in modes for each in mode.shoulders]
    most = _MOST_REGIONS if blends and not plan.model.has_further_factors else 1
    modes = list(compress(modes, is_apart))[:most]
    has_rivals = any(mode.has_rivals for mode in modes)
    if has_rivals and not blends:
        options = options.for_rival_latent_modes(len(parameters))
    plan = replace(
        plan,
        options=options,
        parameters=parameters,
        centre=weighed[0].theta,
        covariance=weighed[0].root @ weighed[0].root.T,
        modes=list(compress(weighed, is_apart)),
        n_regions=len(modes),
        has_rivals=has_rivals,
    )
    return plan, modes, neighbours


@np.errstate(all="ignore")
def make_plan(
    model: Model,
    settings: Settings,
    n_chains: int,
    rng: np.random.Generator,
    on_block: OnBlock | None = None,
) -> Plan:
    """Do the shared warm-up. `on_block` is called often, and may raise to end it."""
    on_block, options = on_block or (lambda _: None), settings.options
    values = initial_values(model, settings.init)
    plan = _untuned(model, settings, values, n_chains)
    are_particles_given = settings.n_particles != "auto" and settings.particles == "independent"
    if settings.needs_no_search:
        return plan

    objective = objective_for(model, plan.tally)
    modes, is_unfinished = find_modes(objective, values, rng, lambda: on_block(0))
    plan = replace(plan, objective=objective, is_search_unfinished=is_unfinished)
    blends = settings.definition.can_blend and options.leaves_all_to_tuning
    blends &= not {"start", "covariance"} & set(settings.withheld)
    plan, modes, neighbours = _around_modes(plan, modes, blends)
    parameters, count = plan.parameters, plan.particles.count

    base = _base(settings, objective, modes)
    n_points = _GAUGE_POINTS_FOR_MANY if model.n_groups > _MANY_GROUPS else GAUGE_POINTS
    scattered = _scatter(objective, modes, max(n_points, 2 * len(modes), n_chains), rng)
    points = [Point(to_theta(parameters, each), region) for each, region in scattered]
    refitted = _refitted(model, base, modes) if blends else None
    planner = Planner(replace(plan, particles=ParticleChoice(base, count)), rng, on_block, refitted)
    if settings.method == "marginal_hmc":
        assert isinstance(model, FormulaModel) and isinstance(base, tuple)
        exact = exact_likelihood(model, parameters, refitted or base, points, plan.tally)
        planner.plan = replace(planner.plan, exact_likelihood=exact)
    elif blends or plan.has_rivals or not are_particles_given:
        planner.choose_particles(base, points[: max(n_points, 2 * len(modes))], holds_u=blends)
    plan.account.charge("setup")
    if blends:
        planner.blend(base, neighbours)
        plan.account.charge("warmup")

    schedule = planner.plan.schedule
    if schedule is None or len(schedule.atlas.regions) < len(modes):
        in_first = [each for each in scattered if each[1] == 0]
        scattered = [in_first[index % len(in_first)] for index in range(n_chains)]
    starts = [initial_values(model, settings.init, each) for each, _ in scattered[:n_chains]]
    if "start" in settings.withheld:
        starts = [values] * n_chains
    if "covariance" in settings.withheld:
        planner.plan = replace(planner.plan, covariance=np.eye(len(values)))
    return replace(planner.plan, starts=[to_theta(parameters, start) for start in starts])
