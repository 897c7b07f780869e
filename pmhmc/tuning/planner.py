"""The later steps of the shared warm-up: the particles, the atlas and the blend of moves."""

from dataclasses import replace

import numpy as np

from pmhmc.estimators.proposals import Base, Refitted
from pmhmc.estimators.target import VALUE, Likelihood
from pmhmc.samplers.assembly import Assembly
from pmhmc.samplers.atlas import Region, Territory
from pmhmc.samplers.blend import Schedule
from pmhmc.samplers.chain import OnBlock
from pmhmc.samplers.moves import State
from pmhmc.samplers.rotation import QUARTER_TURN
from pmhmc.tuning import work
from pmhmc.tuning.first_chart import first_chart, recentred
from pmhmc.tuning.noise import SILENCE, Gauge, Noise, Point
from pmhmc.tuning.particles import WEAK_COUPLING, Chooser, ParticleChoice, refresh_rate
from pmhmc.tuning.pilot import Pilot
from pmhmc.tuning.plan import Plan, WeighedMode
from pmhmc.tuning.pool import Pool
from pmhmc.tuning.survey import MANY_COORDINATES, Draft, Survey, run_survey

GAUGE_POINTS = 8  # at which noise is measured
_MOST_GAUGED_SCALES, _FAR_TAIL = 4, 0.002
_ACCEPTANCE, _COUPLED_ACCEPTANCE, _FIRST_STEP, _FIRST_COUPLED_STEP = 0.8, 0.85, 1.0, 0.4
# u keeps pace with theta up to this variance of the log estimate. Beyond it, u is made heavier.
_QUIET = 3e-4
# Each chain's own burn-in, as a share of `warmup`.
_BURN_IN, _BURN_IN_AMONG_JUMPS = 0.2, 0.02
# The posterior is this many nats above the atlas in what counts as a corner, noise allowed for.
_CORNER = 1.0
_EXACT = 1e-6
# A mode with less than this share is not worth particles at any cost, so that jumps can reach it.
_SLIGHTEST_MODE = 1e-3
# Beyond these variances, theta given one draw of further factors' u is no guide to its posterior.
# They are generous, since trajectories renew that u, and gain much even from a rough chart.
_LOUDEST_OUTER, _STRONGEST_OUTER_COUPLING = 10.0, 3.0
# Only trajectories move those effects, so there is at least this share of one in a draw.
_FEWEST_TRAJECTORIES = 0.3
# Where their sites fit badly in a tail, only short steps get out of it again.
_OUTER_COUPLED_ACCEPTANCE = 0.92
_QUADRATURE_NODES = 16  # for counting work


class Planner:
    """Fills in a plan's particles, and then its schedule."""

    def __init__(
        self, plan: Plan, rng: np.random.Generator, on_block: OnBlock, refitted: Refitted | None
    ) -> None:
        self.plan, self.rng, self.on_block, self.refitted = plan, rng, on_block, refitted
        self._started: tuple[ParticleChoice, State, Likelihood] | None = None
        self._outer_noise = SILENCE  # that of any further factors' effects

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
            n_modes = sum(mode.share > _SLIGHTEST_MODE for mode in plan.modes)
            particles = chooser.choose(settings.definition, plan.covariance, n_modes > 1)
        else:
            particles = chooser.with_count(settings.n_particles)
        self.plan = replace(plan, particles=particles)
        if holds_u and plan.model.has_further_factors:
            self._outer_noise = gauge.measure(particles.proposal, particles.count, of_groups=False)

    def start(self) -> tuple[State, Likelihood]:
        """Return a chain's state at the centre, made anew only if the particles have changed."""
        if self._started is None or self._started[0] is not self.plan.particles:
            parts = self.parts()
            likelihood = parts.marginal() if parts.exact_likelihood else parts.estimator()
            self._started = self.plan.particles, parts.state(likelihood), likelihood
        _, state, likelihood = self._started
        state.target.theta[:], likelihood.region[0] = self.plan.centre, 0
        state.log_density, state.has_gradient = state.target.evaluate(VALUE), False
        return state, likelihood

    @property
    def noise(self) -> Noise:
        return self.plan.particles.noise or SILENCE

    @property
    def is_weakly_coupled(self) -> bool:
        """Whether theta given any likely u is nearly theta's posterior."""
        outer = self._outer_noise
        is_near = outer.coupling < _STRONGEST_OUTER_COUPLING and outer.total < _LOUDEST_OUTER
        return self.noise.coupling <= WEAK_COUPLING and is_near

    def first_draft(self, neighbours: list[WeighedMode]) -> Draft:
        """Chart each mode by its curvature."""
        state, likelihood = self.start()
        modes, regions = self.plan.modes[: self.plan.n_regions if self.is_weakly_coupled else 1], []
        for likelihood.region[0], mode in enumerate(modes):
            target = state.target if self.is_weakly_coupled else None
            chart = first_chart(self.plan.parameters, mode.theta, mode.root, target)
            if target and len(mode.theta) > MANY_COORDINATES:
                chart = recentred(chart, target, self.rng)
            regions.append(Region(Territory(mode.theta, mode.root, mode.log_height), chart))
        return Draft(
            tuple(regions),
            np.array([mode.share for mode in modes]),
            landmarks=tuple((mode.theta, mode.root) for mode in neighbours),
        )

    def survey(self, first: Draft, base: Base | None) -> Survey | None:
        is_wary = self.plan.has_rivals or len(first.regions) > 1
        is_wary |= self._outer_noise.coupling > WEAK_COUPLING

        def run(draft: Draft) -> Survey | None:
            pool = Pool(*self.start(), self.on_block)
            return run_survey(pool, first, draft, self.plan.settings.warmup, is_wary, self.rng)

        survey, before = run(first), self.plan
        if not survey or not survey.was_surprised or before.settings.n_particles != "auto":
            return survey
        # The posterior is not what its curvature promised, so the noise may not be either.
        pool, chances = survey.pool, np.sqrt(survey.pool.weights)
        chosen = self.rng.choice(len(chances), GAUGE_POINTS, p=chances / chances.sum())
        chart = first.regions[0].chart
        scales = chart.straightened(pool.theta).T[: chart.n_scales]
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
        heaviest = replace(first, regions=first.regions[:1], shares=np.ones(1))
        schedule = Schedule(
            atlas=survey.atlas if survey else heaviest.atlas(),
            step_size=_FIRST_STEP if is_weak else _FIRST_COUPLED_STEP,
            length=QUARTER_TURN,
            u_speed=1.0,
            target_acceptance=given or (_ACCEPTANCE if is_weak else _COUPLED_ACCEPTANCE),
            refreshes=refresh_rate(noise) * has_groups,
        )
        if self._outer_noise.coupling > WEAK_COUPLING and not given:
            schedule = replace(schedule, target_acceptance=_OUTER_COUPLED_ACCEPTANCE)
        if has_groups and noise.coupling <= WEAK_COUPLING and noise.total > _QUIET:
            schedule = replace(schedule, u_speed=(_QUIET / noise.total) ** (1 / 3))
        if survey and survey.progress:
            # The survey saw one u of further factors, so its atlas needs the corners' help sooner.
            outer = self._outer_noise.total
            allowance = noise.total + 3 * np.sqrt(noise.total) + outer / 2 + np.sqrt(outer)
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
        if likelihood.other_u.size:
            needed = refresh_rate(self._outer_noise if has_groups else self.noise)
            trajectories = max(schedule.trajectories, needed, _FEWEST_TRAJECTORIES)
            schedule = replace(schedule, trajectories=trajectories)
        modes = list(plan.modes)
        if survey and survey.progress:
            surveyed = 1 - sum(mode.share for mode in modes[len(survey.shares) :])
            for index, share in enumerate(survey.shares):
                modes[index] = replace(modes[index], share=surveyed * share)
        share = _BURN_IN_AMONG_JUMPS if schedule.jumps >= 1 else _BURN_IN
        burn_in = settings.warmup if settings.init else round(share * settings.warmup)
        self.plan = replace(plan, modes=modes, schedule=schedule, burn_in=burn_in)
