"""The warm-up that all chains share, from the search for modes to a finished plan."""

from dataclasses import replace
from itertools import compress

import numpy as np

from pmhmc.estimators.proposals import Base, FixedLaw, Refitted
from pmhmc.estimators.target import new_tally
from pmhmc.models.base import FormulaModel, Model
from pmhmc.parameters.scalars import Parameter, to_theta, to_values
from pmhmc.samplers.chain import OnBlock
from pmhmc.tuning.differences import objective_for
from pmhmc.tuning.initial import initial_values
from pmhmc.tuning.marginal import exact_likelihood
from pmhmc.tuning.modes import Mode, find_modes, shares_of
from pmhmc.tuning.noise import Point
from pmhmc.tuning.objective import Objective, QuadratureObjective
from pmhmc.tuning.particles import ParticleChoice
from pmhmc.tuning.plan import MOST_REGIONS, Plan, WeighedMode
from pmhmc.tuning.planner import GAUGE_POINTS, Planner
from pmhmc.tuning.settings import Settings
from pmhmc.tuning.sites import features_to_follow
from pmhmc.tuning.stretching import stretched

# With very many groups to average over, noise is measured at fewer points.
_GAUGE_POINTS_FOR_MANY, _MANY_GROUPS = 4, 2000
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
    rates, positions = base[0].power_responses, base[0].features.positions
    sds = np.linalg.norm(modes[0].basis, axis=1)[positions[: rates.shape[2]]]
    is_far = (
        np.mean(np.abs(rates) @ np.where(np.isfinite(base[0].features.floors[: len(sds)]), sds, 0))
        > _FAR
    )
    is_possible = (len(modes) == 1 or model.is_log_concave) and groups.modes.shape[2] <= 2
    return Refitted(groups.modes) if is_far and is_possible else None


def _weighed(model: Model, parameters: list[Parameter], mode: Mode, share: float) -> WeighedMode:
    theta = np.array(
        [
            p.stretch.backward(t) if p.stretch else t
            for p, t in zip(parameters, mode.theta, strict=True)
        ]
    )
    slopes = np.array(
        [
            p.stretch.derivative(t) if p.stretch else 1.0
            for p, t in zip(parameters, theta, strict=True)
        ]
    )
    return WeighedMode(
        theta, mode.basis / slopes[:, None], mode.height + np.log(np.abs(slopes)).sum(), share
    )


def _are_apart(modes: list[WeighedMode]) -> list[bool]:
    """Mark the modes that lie beyond the reach of a heavier one's chart, and need their own."""
    marks: list[bool] = []
    for mode in modes:
        gaps = [np.linalg.solve(m.root, mode.theta - m.theta) for m in compress(modes, marks)]
        marks.append(all(gap @ gap > _REACH_OF_A_CHART**2 for gap in gaps))
    return marks


@np.errstate(all="ignore")
def make_plan(
    model: Model,
    settings: Settings,
    n_chains: int,
    rng: np.random.Generator,
    on_block: OnBlock | None = None,
) -> Plan:
    """Do the shared warm-up. `on_block` is called often, and may raise to end it."""
    on_block = on_block or (lambda _: None)
    tally, options, parameters = new_tally(), settings.options, model.parameters
    values = initial_values(model, settings.init)
    theta = to_theta(parameters, values)
    fixed = settings.proposal if isinstance(settings.proposal, FixedLaw) else None
    count = 1 if settings.n_particles == "auto" else settings.n_particles
    particles, identity = ParticleChoice(fixed, count), np.eye(len(theta))
    plan = Plan(
        model,
        settings,
        options,
        parameters,
        particles,
        theta,
        identity,
        [theta] * n_chains,
        settings.warmup,
        tally,
    )
    are_particles_given = settings.n_particles != "auto" and settings.particles == "independent"
    if (
        options.is_all_given
        and settings.proposal != "fitted"
        and settings.init
        and are_particles_given
    ):
        return plan

    objective = objective_for(model, tally)
    modes, is_search_unfinished = find_modes(objective, values, rng, lambda: on_block(0))
    if not options.keeps_plain_scales:
        parameters = stretched(parameters, objective, modes[0])
    weighed = [
        _weighed(model, parameters, *pair) for pair in zip(modes, shares_of(modes), strict=True)
    ]
    blends = settings.definition.can_blend and options.leaves_all_to_tuning
    is_apart = _are_apart(weighed) if blends else [True] * len(modes)
    neighbours = [mode for mode, apart in zip(weighed, is_apart, strict=True) if not apart]
    neighbours += [
        _weighed(model, parameters, each, 0.0) for mode in modes for each in mode.shoulders
    ]
    modes, weighed = list(compress(modes, is_apart)), list(compress(weighed, is_apart))
    modes = modes[: MOST_REGIONS if blends else 1]
    has_rivals = any(mode.has_rivals for mode in modes)
    plan = replace(
        plan,
        options=options.for_rival_latent_modes(len(theta))
        if has_rivals and not blends
        else options,
        parameters=parameters,
        centre=weighed[0].theta,
        covariance=weighed[0].root @ weighed[0].root.T,
        modes=weighed,
        has_rivals=has_rivals,
        objective=objective,
        is_search_unfinished=is_search_unfinished,
    )

    base = _base(settings, objective, modes)
    n_points = _GAUGE_POINTS_FOR_MANY if model.n_groups > _MANY_GROUPS else GAUGE_POINTS
    scattered = _scatter(objective, modes, max(n_points, 2 * len(modes), n_chains), rng)
    points = [Point(to_theta(parameters, each), region) for each, region in scattered]
    refitted = _refitted(model, base, modes) if blends else None
    planner = Planner(replace(plan, particles=ParticleChoice(base, count)), rng, on_block, refitted)
    if settings.method == "marginal_hmc":
        assert isinstance(model, FormulaModel) and isinstance(base, tuple)
        exact = exact_likelihood(model, parameters, refitted or base, points, tally)
        planner.plan = replace(planner.plan, exact_likelihood=exact)
    elif blends or has_rivals or not are_particles_given:
        planner.choose_particles(base, points[: max(n_points, 2 * len(modes))], holds_u=blends)
    if blends:
        planner.blend(base, neighbours)

    schedule = planner.plan.schedule
    if schedule is None or len(schedule.atlas.regions) < len(modes):
        in_first = [each for each in scattered if each[1] == 0]
        scattered = [in_first[index % len(in_first)] for index in range(n_chains)]
    starts = [initial_values(model, settings.init, each) for each, _ in scattered[:n_chains]]
    return replace(planner.plan, starts=[to_theta(parameters, start) for start in starts])
