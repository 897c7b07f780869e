"""The fifth stage: the mixture proposal, learnt by rounds of importance sampling.

Each round draws from the mixture so far, with heavier tails, and the mixture is fitted again. The
rounds end when a mixture has done well on draws that it was not fitted to.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from pmhmc.parameters.scalars import to_values
from pmhmc.samplers.blend import Schedule
from pmhmc.samplers.chain import Chain
from pmhmc.samplers.mechanisms import uses
from pmhmc.samplers.mixture import Basin, MappedStudent, Mixture, Region, Student
from pmhmc.samplers.refresh import Refresh
from pmhmc.tuning.climbing import MANY_COORDINATES
from pmhmc.tuning.first_map import first_map, recentred
from pmhmc.tuning.map_fitting import fit_map
from pmhmc.tuning.map_polishing import polish_map
from pmhmc.tuning.noise import Noise, Point, refresh_rate
from pmhmc.tuning.particle_choice import holds_groups
from pmhmc.tuning.plan import Context, JumpTrial, Plan
from pmhmc.tuning.students import Sample, fit_students, tail_students
from pmhmc.tuning.weighted_draws import WeightedDraws as Pool

logger = logging.getLogger(__name__)
_STRONGEST_COUPLING = 3.0

# The rounds' sizes, in units of `warmup`.
_ROUNDS, _LEAST_UNIT = (0.6, 1.0, 1.6, 2.0, 2.4, 2.8, 3.2, 4.0), 200
# The share of the laws with heavy tails, when sampling and when exploring.
_WIDE_SHARE, _EXPLORING_WIDE_SHARE = 0.12, 0.45
_WIDE_FREEDOM, _WIDE_RADIUS, _SCALES_RADIUS = 4, 1.2, 1.8
_LEAST_REGION_SHARE, _LEAST_CORE = 0.02, 0.1
# A landmark too light to earn a patch can still trap a chain that strays there, unless jumps lead
# there too.
_LANDMARK_SHARE, _EXPLORING_LANDMARK_SHARE = 0.03, 0.18
# Weights are flattened before a fit until it has so many effective draws, in all and a coordinate.
_FEWEST_TO_FIT, _FEWEST_A_COORDINATE = 30, 6
# Draws this many nats below the highest, and one more a coordinate, only upset a fit.
_DEPTH_OF_NO_INTEREST = 25.0
# Patches get this many times the mass that the maps lack, up to a limit.
_PATCH_GENEROSITY, _MOST_PATCHED = 2.0, 0.65

# Levels of progress: that has met no surprise, that needs patches, and that ends the survey.
_FAMILIAR, _POOR, _GOOD = 0.2, 0.6, 0.55
# A mixture looks better on the draws that it was fitted to. It is credited with at most this many
# times the progress that its forerunner made on draws that were new.
_CREDIT = 1.3
# One more fit of a good mixture leaves about this share of its shortfall.
_ROOM_LEFT = 0.8
# A posterior that held surprises has more, in corners that no draw has met.
_FEWEST_WARY_ROUNDS = 4
# The survey may cost this many effective draws, in units of `warmup`.
_AFFORDABLE_DRAWS = 3.5
# It gives up after so many rounds with nothing to judge by. With many coordinates, draws could not
# improve on the curvature, so one round judges that and no more.
_PATIENCE = 6


@dataclass(frozen=True)
class Draft:
    """A mixture, less the laws around its maps."""

    regions: tuple[Region, ...]
    shares: np.ndarray
    patches: tuple[Student, ...] = ()
    # The centres and roots of lesser modes within the regions, which jumps must not miss.
    landmarks: tuple[tuple[np.ndarray, np.ndarray], ...] = ()

    def mixture(self, is_exploring: bool = False) -> Mixture:
        wide = _EXPLORING_WIDE_SHARE if is_exploring else _WIDE_SHARE
        shares = self.shares ** (0.5 if is_exploring else 1.0) + _LEAST_REGION_SHARE
        patches = list(self.patches)
        for place in self.landmarks:
            share = _EXPLORING_LANDMARK_SHARE if is_exploring else _LANDMARK_SHARE
            patches.append(Student(share / len(self.landmarks), _WIDE_FREEDOM, *place))
        scale = (1 - wide) / max(sum(patch.weight for patch in patches) + _LEAST_CORE, 1.0)
        patches = [replace(patch, weight=scale * patch.weight) for patch in patches]
        regions, core = [], 1 - wide - sum(patch.weight for patch in patches)
        for region, share in zip(self.regions, shares / shares.sum(), strict=True):
            chart, ones = region.map, np.ones(size := len(region.map.centre))
            # Long tails and plateaus lie along the scales, where a round law seldom reaches.
            along_scales = np.where(np.arange(size) < chart.n_scales, _SCALES_RADIUS, 1.05)
            components = (
                MappedStudent(share * core, 20 + 6 * size, ones),
                MappedStudent(0.3 * share * wide, _WIDE_FREEDOM, _WIDE_RADIUS * ones),
                MappedStudent(0.45 * share * wide, _WIDE_FREEDOM + size, along_scales),
            )
            regions.append(replace(region, components=components))
            # This one does not depend on how the chart's curves go on beyond the draws.
            patches.append(
                Student(
                    0.25 * share * wide, _WIDE_FREEDOM, chart.centre, _WIDE_RADIUS * chart.matrix
                )
            )
        return Mixture(tuple(regions), tuple(patches))


def _members(pool: Pool, n_regions: int) -> np.ndarray:
    """Mark, as (region, draw), the draws to fit each region to."""
    depth = _DEPTH_OF_NO_INTEREST + pool.theta.shape[1]
    is_near = pool.log_weights > pool.log_weights.max() - depth
    return is_near & (pool.regions == np.arange(n_regions)[:, None])


def _recharted(pool: Pool, first: Draft, draft: Draft, is_familiar: bool, is_wary: bool) -> Draft:
    regions: list[Region] = []
    ends: list[Student] = []
    members = _members(pool, len(draft.regions))
    for guess, region, marks in zip(first.regions, draft.regions, members, strict=True):
        if marks.sum() >= _FEWEST_TO_FIT:
            sample = Sample.flattened(pool.theta[marks], pool.log_weights[marks])
            chart = (
                region.map
                if (is_familiar and uses("polishing")) or not uses("moment fits")
                else fit_map(guess.map, sample)
            )
            region = replace(
                region,
                map=polish_map(chart, sample, pool.log_sources[marks])
                if uses("polishing")
                else chart,
            )
            if is_wary and not regions and uses("tail components"):
                ends = tail_students(region.map, sample)
        regions.append(region)
    shares = np.bincount(pool.regions, pool.weights, len(regions))
    return replace(draft, regions=tuple(regions), shares=shares, patches=tuple(ends))


def _patched(pool: Pool, draft: Draft, rng: np.random.Generator) -> tuple[Draft, float]:
    """Add patches if they pay. Also return the progress on the draws so far."""
    progress, log_ratios = pool.judge(draft.mixture())
    if not 0 < progress < _POOR or not uses("further components"):
        return draft, progress
    lacking, patches = pool.weights * np.maximum(1 - np.exp(-log_ratios), 0.0), []
    generosity = min(_PATCH_GENEROSITY, _MOST_PATCHED / lacking.sum())
    members = _members(pool, len(draft.regions)) & (lacking > 0)
    for region, marks in zip(draft.regions, members, strict=True):
        if marks.sum() >= _FEWEST_TO_FIT:
            sample = Sample.flattened(pool.theta[marks], np.log(lacking[marks]))
            patches += fit_students(region.map, sample, generosity * lacking[marks].sum(), rng)
    patched = replace(draft, patches=(*draft.patches, *patches))
    better = pool.judge(patched.mixture()).progress
    return (patched, better) if better > progress else (draft, progress)


def _learn(
    pool: Pool, first: Draft, warmup: int, is_wary: bool, context: Context
) -> tuple[Draft, JumpTrial]:
    """Fits shrink towards `first`."""
    unit, tested, draft = max(warmup, _LEAST_UNIT), [], first
    for size in _ROUNDS:
        pool.draw(draft.mixture(is_exploring=True), round(size * unit))
        if len(pool.theta) < _FEWEST_TO_FIT:
            return first, JumpTrial()
        tested.append(pool.judge(draft.mixture()).progress)
        if pool.theta.shape[1] > MANY_COORDINATES and len(draft.regions) == 1:
            return draft, JumpTrial(tested[0], False, pool.drawn)
        is_wary |= len(tested) > 1 and tested[-1] < _FAMILIAR
        draft = _recharted(pool, first, draft, tested[-1] > _FAMILIAR, is_wary)
        fitted = 1 - _ROOM_LEFT * (1 - tested[-1])
        if is_wary or tested[-1] < (_FAMILIAR if len(tested) == 1 else _GOOD):
            draft, fitted = _patched(pool, draft, context.rng)
        progress = fitted if context.limit.is_reached else min(fitted, _CREDIT * tested[-1])
        is_done = tested[-1] >= _GOOD or pool.drawn * progress > _AFFORDABLE_DRAWS * unit
        if is_done and len(tested) >= (
            _FEWEST_WARY_ROUNDS if is_wary and uses("further rounds") else 1 + bool(draft.landmarks)
        ):
            break
        if (fitted == 0 and len(tested) >= _PATIENCE) or context.limit.is_reached:
            break
    logger.debug("tested %s", np.round(tested, 2))
    return draft, JumpTrial(progress, is_wary, pool.drawn)


def _far_points(plan: Plan, pool: Pool, first: Draft, rng: np.random.Generator) -> tuple:
    chances = np.sqrt(pool.weights)
    chosen = rng.choice(len(chances), 8, p=chances / chances.sum())
    chart = first.regions[0].map
    scales = chart.straightened(pool.theta).T[: chart.n_scales]
    for order in np.argsort(scales[:4], axis=1):
        ends = np.searchsorted(np.cumsum(pool.weights[order]), [0.002, 0.998])
        chosen = np.append(chosen, order[ends])
    return tuple(Point(to_values(plan.parameters, pool.theta[i]), pool.regions[i]) for i in chosen)


def fit_mixture(plan: Plan, context: Context) -> Plan:
    if not plan.blends:
        return plan
    particles, modes = plan.particles, plan.modes[: plan.n_regions]
    parts = plan.assembly(plan.centre, context.rng, plan.account.tally)
    state = parts.state(likelihood := parts.likelihood())
    holds_u = holds_groups(particles)
    refresh = Refresh(state, likelihood, np.pi / 2)
    has_jumps = holds_u and (particles.coupling < _STRONGEST_COUPLING or len(modes) > 1)
    if (
        len(likelihood.other_u)
        and particles.other_noise.total + (likelihood.group_log_estimates is None) > 1e-6
    ):
        state.adapting = True
        Chain(state, likelihood, refresh).run(24, context.on_block, context.limit)
        state.adapting = False
    height, regions = state.log_density, []
    for likelihood.region[0], mode in enumerate(modes if has_jumps else modes[:1]):
        fitted = first_map(plan.model, plan.parameters, mode, state.target if has_jumps else None)
        if has_jumps and len(mode.theta) > MANY_COORDINATES and uses("recentring"):
            fitted = recentred(fitted, state.target, context.rng)
        regions.append(Region(Basin(mode.theta, mode.basis, mode.height), fitted))
    minor = [(each.theta, each.basis) for mode in modes for each in mode.minor_modes]
    shares = np.array(
        [mode.share + sum(m.share for m in mode.minor_modes) for mode in modes[: len(regions)]]
    )
    first = draft = Draft(
        tuple(regions), shares, landmarks=tuple(minor if minor and uses("minor modes") else ())
    )
    trial, level = JumpTrial(), np.inf
    if has_jumps and uses("jumps"):
        state.target.theta[:], likelihood.region[0] = plan.centre, 0
        between = (
            round(12 / refresh_rate(particles.coupling)) if particles.coupling > 0.02 else 2**40
        )
        pool = Pool(state, likelihood, refresh.step, between, context)
        is_wary = plan.has_multimodal_groups or len(regions) > 1
        draft, trial = _learn(pool, first, plan.settings.warmup, is_wary, context)
        if trial.progress:
            total = (particles.noise or Noise()).total + particles.other_noise.total
            if uses("local moves"):
                level = (
                    pool.log_evidence + (height + state.log_density) / 2 + 1 + 2 * np.sqrt(total)
                )
            surveyed = sum(shares)
            modes = [
                replace(m, share=surveyed * s) for m, s in zip(modes, draft.shares, strict=True)
            ]
            plan = replace(plan, modes=modes + plan.modes[len(modes) :])
        if trial.was_surprised:
            trial = replace(trial, points=_far_points(plan, pool, first, context.rng))
        logger.info(
            "Mixture proposal: %d region(s) and %d further components, from %d draws.",
            *(len(regions), len(draft.patches), trial.n_draws),
        )
    schedule = Schedule(
        draft.mixture(), u_step_size=refresh.trajectory.step_size, local_level=level
    )
    return replace(plan, schedule=schedule, trial=trial)
