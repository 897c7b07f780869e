"""The warm-up that all chains share, and the one record of what it decided."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from pmhmc.estimators.parameters import Parameter, to_theta, to_values
from pmhmc.estimators.proposals import Base, FixedLaw, Refitted
from pmhmc.estimators.target import Likelihood, new_tally
from pmhmc.inference.initial import initial_values
from pmhmc.inference.settings import Settings
from pmhmc.models.base import FormulaModel, Model
from pmhmc.samplers.assembly import Assembly
from pmhmc.samplers.atlas import Region, Territory
from pmhmc.samplers.blend import Schedule
from pmhmc.samplers.chain import OnBlock
from pmhmc.samplers.methods import METHODS
from pmhmc.samplers.moves import State
from pmhmc.samplers.options import Options
from pmhmc.samplers.rotation import QUARTER_TURN
from pmhmc.tuning import work
from pmhmc.tuning.first_chart import first_chart
from pmhmc.tuning.marginal import exact_likelihood
from pmhmc.tuning.modes import Mode, find_modes, shares_of
from pmhmc.tuning.noise import Gauge, Noise, Point
from pmhmc.tuning.objective import Objective, QuadratureObjective, new_objective
from pmhmc.tuning.particles import WEAK_COUPLING, Chooser, ParticleChoice, refresh_rate
from pmhmc.tuning.pilot import Pilot
from pmhmc.tuning.pool import Pool
from pmhmc.tuning.sites import features_to_follow
from pmhmc.tuning.stretching import stretched
from pmhmc.tuning.survey import Draft, Survey, run_survey

MOST_REGIONS = 8
_REACH_OF_A_CHART = 8.0  # in posterior sds
# Chains start this many posterior sds apart, so that R-hat can tell if they fail to meet.
_START_SPREAD = 1.5
# Noise is measured at this many points, and at fewer if there are very many groups to average over.
_GAUGE_POINTS, _GAUGE_POINTS_FOR_MANY, _MANY_GROUPS = 8, 4, 2000
_MOST_GAUGED_SCALES, _FAR_TAIL = 4, 0.002
_ACCEPTANCE, _COUPLED_ACCEPTANCE, _FIRST_STEP, _FIRST_COUPLED_STEP = 0.8, 0.85, 1.0, 0.4
# u keeps pace with theta up to this variance of the log estimate. Beyond it, u is made heavier.
_QUIET = 3e-4
# Below this, a chain can start from any u.
_NEGLIGIBLE_COUPLING = 0.05
# Each chain's own burn-in, as a share of `warmup`.
_BURN_IN, _BURN_IN_AMONG_JUMPS = 0.2, 0.02
# A change in the log of the sites' power, for one posterior sd, that is too far to extrapolate.
_FAR = 0.12
# The posterior is this many nats above the atlas in what counts as a corner, noise allowed for.
_CORNER = 1.0
_EXACT = 1e-6
_QUADRATURE_NODES = 16  # for counting work


@dataclass(frozen=True)
class WeighedMode:
    """A mode on the sampler's scales, with its share of the posterior."""

    theta: np.ndarray
    root: np.ndarray
    log_height: float
    share: float


@dataclass(frozen=True)
class Plan:
    """A chain without a `schedule` tunes its own moves, from `centre` and `covariance`."""

    model: Model
    settings: Settings
    options: Options
    parameters: list[Parameter]
    particles: ParticleChoice
    centre: np.ndarray
    covariance: np.ndarray
    starts: list[np.ndarray]
    burn_in: int
    tally: np.ndarray
    modes: list[WeighedMode] = field(default_factory=list)
    has_rivals: bool = False  # whether some group's latent variable has several modes
    is_search_unfinished: bool = False  # whether new modes were still turning up at its end
    schedule: Schedule | None = None
    objective: Objective | None = None
    exact_likelihood: Callable[[], Likelihood] | None = None

    @property
    def is_quiet(self) -> bool:
        noise = self.particles.noise
        return noise is not None and noise.coupling < _NEGLIGIBLE_COUPLING

    def assembly(self, theta: np.ndarray, rng: np.random.Generator) -> Assembly:
        choices = (self.parameters, self.particles.proposal, self.particles.count)
        tally = new_tally()
        return Assembly(
            self.model,
            *choices,
            theta,
            rng,
            tally,
            self.exact_likelihood,
            self.schedule,
            self.is_quiet,
        )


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


class _Planner:
    def __init__(
        self, plan: Plan, rng: np.random.Generator, on_block: OnBlock, refitted: Refitted | None
    ) -> None:
        self.plan, self.rng, self.on_block, self.refitted = plan, rng, on_block, refitted

    def parts(self) -> Assembly:
        return replace(self.plan.assembly(self.plan.centre, self.rng), tally=self.plan.tally)

    def choose_particles(self, base: Base | None, points: list[Point], holds_u: bool) -> None:
        plan, settings = self.plan, self.plan.settings
        gauge = Gauge(self.parts(), points, self.on_block)
        is_possible = settings.n_particles == "auto" and settings.particles != "independent"
        if self.refitted and is_possible and gauge.measure(base, 1).total > _EXACT:
            base = self.refitted
        chooser = Chooser(gauge, base, settings.particles, plan.has_rivals, holds_u)
        if settings.n_particles == "auto":
            particles = chooser.choose(settings.method, plan.covariance, len(plan.modes) > 1)
        else:
            particles = chooser.with_count(settings.n_particles)
        self.plan = replace(plan, particles=particles)

    def start(self) -> tuple[State, Likelihood]:
        parts = self.parts()
        likelihood = parts.marginal() if parts.exact_likelihood else parts.estimator()
        return parts.state(likelihood), likelihood

    @property
    def noise(self) -> Noise:
        return self.plan.particles.noise or Noise(np.zeros(1), 0.0)

    @property
    def is_weakly_coupled(self) -> bool:
        return self.noise.coupling <= WEAK_COUPLING

    def first_draft(self, neighbours: list[WeighedMode]) -> Draft:
        """Chart each mode by its curvature."""
        state, likelihood = self.start()
        modes, regions = self.plan.modes[: MOST_REGIONS if self.is_weakly_coupled else 1], []
        for likelihood.region[0], mode in enumerate(modes):
            target = state.target if self.is_weakly_coupled else None
            chart = first_chart(self.plan.parameters, mode.theta, mode.root, target)
            regions.append(Region(Territory(mode.theta, mode.root, mode.log_height), chart))
        return Draft(
            tuple(regions),
            np.array([mode.share for mode in modes]),
            landmarks=tuple((mode.theta, mode.root) for mode in neighbours),
        )

    def survey(self, first: Draft, base: Base | None) -> Survey | None:
        is_wary = self.plan.has_rivals or bool(first.landmarks) or len(first.regions) > 1

        def run(draft: Draft) -> Survey | None:
            pool = Pool(*self.start(), self.on_block)
            return run_survey(pool, first, draft, self.plan.settings.warmup, is_wary, self.rng)

        survey, before = run(first), self.plan
        if not survey or not survey.was_surprised or before.settings.n_particles != "auto":
            return survey
        # The posterior is not what its curvature promised, so the noise may not be either.
        pool, chances = survey.pool, np.sqrt(survey.pool.weights)
        chosen = self.rng.choice(len(chances), _GAUGE_POINTS, p=chances / chances.sum())
        scales = (
            first.regions[0].chart.straightened(pool.theta).T[: first.regions[0].chart.n_scales]
        )
        for order in np.argsort(scales[:_MOST_GAUGED_SCALES], axis=1):
            ends = np.searchsorted(np.cumsum(pool.weights[order]), [_FAR_TAIL, 1 - _FAR_TAIL])
            chosen = np.append(chosen, order[ends])
        self.choose_particles(base, [Point(pool.theta[i], pool.regions[i]) for i in chosen], True)
        if not self.is_weakly_coupled or self.plan.particles.count < before.particles.count:
            self.plan = before
        elif self.plan.particles.count >= 2 * before.particles.count:
            return run(replace(first, regions=survey.atlas.regions, shares=survey.shares)) or survey
        return survey

    def first_schedule(self, first: Draft, survey: Survey | None, has_groups: bool) -> Schedule:
        noise, is_weak = self.noise, self.is_weakly_coupled
        given = getattr(self.plan.settings.options, "target_acceptance", None)
        schedule = Schedule(
            atlas=survey.atlas
            if survey
            else replace(first, regions=first.regions[:1], shares=np.ones(1)).atlas(),
            step_size=_FIRST_STEP if is_weak else _FIRST_COUPLED_STEP,
            length=QUARTER_TURN,
            u_speed=1.0,
            target_acceptance=given or (_ACCEPTANCE if is_weak else _COUPLED_ACCEPTANCE),
            refreshes=refresh_rate(noise) * has_groups,
        )
        if is_weak and has_groups and noise.total > _QUIET:
            schedule = replace(schedule, u_speed=(_QUIET / noise.total) ** (1 / 3))
        if survey and survey.progress:
            allowance = noise.total + 3 * np.sqrt(noise.total)
            schedule = replace(schedule, corner=survey.pool.log_evidence + _CORNER + allowance)
        return schedule

    def blend(self, base: Base | None, neighbours: list[WeighedMode]) -> None:
        """Learn the atlas and the trajectories."""
        first = self.first_draft(neighbours)
        survey = self.survey(first, base) if self.is_weakly_coupled else None
        plan, settings, (state, likelihood) = self.plan, self.plan.settings, self.start()
        has_groups = likelihood.group_log_estimates is not None and likelihood.u.size > 0
        count = _QUADRATURE_NODES if plan.exact_likelihood else plan.particles.count
        pilot = Pilot(
            state,
            likelihood,
            first.regions[0].chart,
            survey,
            work.evaluation(plan.model, count, plan.particles.is_refitted),
            settings.warmup,
            getattr(settings.options, "target_acceptance", None) is not None,
            self.on_block,
        )
        schedule = pilot.tune(self.first_schedule(first, survey, has_groups))
        if not has_groups and likelihood.u.size:  # only trajectories can then move u
            trajectories = max(schedule.trajectories, refresh_rate(self.noise))
            schedule = replace(schedule, trajectories=trajectories)
        modes = list(plan.modes)
        for index, share in enumerate(survey.shares if survey and survey.progress else ()):
            modes[index] = replace(
                modes[index], share=share * (1 - sum(m.share for m in modes[MOST_REGIONS:]))
            )
        share = _BURN_IN_AMONG_JUMPS if schedule.jumps >= 1 else _BURN_IN
        burn_in = settings.warmup if settings.init else round(share * settings.warmup)
        self.plan = replace(plan, modes=modes, schedule=schedule, burn_in=burn_in)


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

    objective = new_objective(model, tally)
    modes, is_search_unfinished = find_modes(objective, values, rng, lambda: on_block(0))
    if not options.keeps_plain_scales:
        parameters = stretched(parameters, objective, modes[0])
    weighed = [
        _weighed(model, parameters, *pair) for pair in zip(modes, shares_of(modes), strict=True)
    ]
    blends = METHODS[settings.method].can_blend and options.leaves_all_to_tuning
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
    n_points = _GAUGE_POINTS_FOR_MANY if model.n_groups > _MANY_GROUPS else _GAUGE_POINTS
    scattered = _scatter(objective, modes, max(n_points, 2 * len(modes), n_chains), rng)
    points = [Point(to_theta(parameters, each), region) for each, region in scattered]
    refitted = _refitted(model, base, modes) if blends else None
    planner = _Planner(
        replace(plan, particles=ParticleChoice(base, count)), rng, on_block, refitted
    )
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
