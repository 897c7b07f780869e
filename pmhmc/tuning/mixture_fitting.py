"""The fifth stage: the mixture proposal, learnt by rounds of adaptive importance sampling.

Each round draws from the mixture so far, with heavier tails. The new draws test that mixture, and
then it is fitted again to all the draws. The rounds end when a mixture has passed its test.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from pmhmc.estimators.target import Likelihood
from pmhmc.samplers.blend import Schedule
from pmhmc.samplers.chain import Chain
from pmhmc.samplers.hamiltonian import QUARTER_TURN
from pmhmc.samplers.mechanisms import uses
from pmhmc.samplers.mixture import Basin, MappedStudent, Mixture, Region, Student
from pmhmc.samplers.moves import State
from pmhmc.samplers.refresh import Refresh
from pmhmc.samplers.triangular_map import TriangularMap
from pmhmc.tuning.climbing import Mode
from pmhmc.tuning.first_map import first_map, unbounded_scales
from pmhmc.tuning.map_fitting import Coefficients, fit_map
from pmhmc.tuning.noise import EXACT, refresh_rate
from pmhmc.tuning.options import MIXTURE
from pmhmc.tuning.plan import Context, JumpTrial, Plan
from pmhmc.tuning.students import FEWEST_TO_FIT, LEAST_FREEDOM, Sample, fit_students, tail_students
from pmhmc.tuning.weighted_draws import WeightedDraws

logger = logging.getLogger(__name__)


def _around(region: Region, core: float, wide: float) -> tuple[Region, Student]:
    """Give a region components with these weights: one nearly normal, and three with heavy tails.

    The second of those is long along the scales, where plateaus lie. The third is linear, and so
    does not depend on how the map's curves go on beyond the draws.
    """
    fitted, size = region.map, len(region.map.centre)
    (radius, long_radius), ones = MIXTURE.wide_radius, np.ones(size)
    round_weight, long_weight, linear_weight = wide * np.array(MIXTURE.wide_parts)
    long_radii = np.where(np.arange(size) < fitted.n_scales, long_radius, 1.0)
    components = (
        MappedStudent(core, MIXTURE.core_freedom * (LEAST_FREEDOM + size), ones),
        MappedStudent(round_weight, LEAST_FREEDOM, radius * ones),
        MappedStudent(long_weight, LEAST_FREEDOM + size, long_radii),
    )
    linear = Student(linear_weight, LEAST_FREEDOM, fitted.centre, radius * fitted.matrix)
    return replace(region, components=components), linear


@dataclass(frozen=True)
class _Draft:
    """What has been learnt. A minor mode can trap a chain, unless jumps lead there too."""

    regions: tuple[Region, ...]
    shares: np.ndarray
    minor_modes: tuple[Mode, ...]
    further: tuple[Student, ...] = ()

    def mixture(self, is_exploring: bool = False) -> Mixture:
        wide, minor = MIXTURE.wide_weight[is_exploring], MIXTURE.minor_weight[is_exploring]
        shares = (np.sqrt(self.shares) if is_exploring else self.shares) + MIXTURE.least_share
        students = [
            Student(minor / len(self.minor_modes), LEAST_FREEDOM, mode.theta, mode.basis)
            for mode in self.minor_modes
        ] + list(self.further)
        taken = sum(student.weight for student in students)
        scale = (1 - wide) / max(taken + MIXTURE.least_share, 1.0)
        students = [replace(student, weight=scale * student.weight) for student in students]
        regions, linear = zip(
            *(
                _around(region, share * (1 - wide - scale * taken), share * wide)
                for region, share in zip(self.regions, shares / shares.sum(), strict=True)
            ),
            strict=True,
        )
        return Mixture(regions, (*students, *linear))


def _is_fittable(fitted: TriangularMap) -> bool:
    """Whether draws can improve on the curvature, at a bearable cost."""
    return Coefficients(fitted).count <= MIXTURE.most_coefficients


def _members(draws: WeightedDraws, n_regions: int) -> np.ndarray:
    """Mark, as (region, draw), the draws to fit each region to."""
    depth = MIXTURE.deepest_draw + draws.theta.shape[1]
    is_near = draws.log_weights > draws.log_weights.max() - depth
    return is_near & (draws.regions == np.arange(n_regions)[:, None])


def _with_fitted_maps(draft: _Draft, draws: WeightedDraws, covers_tails: bool) -> _Draft:
    """The regions' shares are fitted too, and the further components start afresh."""
    regions, tails = list(draft.regions), []
    for index, marks in enumerate(_members(draws, len(regions))):
        if marks.sum() < FEWEST_TO_FIT:
            continue
        sample = Sample.tempered(draws.theta[marks], draws.log_weights[marks])
        if _is_fittable(fitted := regions[index].map) and uses("fitted maps"):
            fitted = fit_map(fitted, sample, draws.log_sources[marks])
            regions[index] = replace(regions[index], map=fitted)
        if covers_tails and index == 0 and uses("tail components"):
            tails = tail_students(fitted, sample)
    shares = np.bincount(draws.regions, draws.weights, len(regions))
    return replace(draft, regions=tuple(regions), shares=shares, further=tuple(tails))


def _with_further_components(
    draft: _Draft, draws: WeightedDraws, rng: np.random.Generator
) -> tuple[_Draft, float]:
    """Fit components to the mass that the mixture lacks, if they pay. Also return the progress."""
    progress, log_ratios = draws.judge(draft.mixture())
    if not 0 < progress < MIXTURE.good_progress or not uses("further components"):
        return draft, progress
    lacking, students = draws.weights * np.maximum(1 - np.exp(-log_ratios), 0.0), []
    scale = min(2.0, MIXTURE.most_further_weight / lacking.sum())
    members = _members(draws, len(draft.regions)) & (lacking > 0)
    for region, marks in zip(draft.regions, members, strict=True):
        if marks.sum() >= FEWEST_TO_FIT:
            sample = Sample.tempered(draws.theta[marks], np.log(lacking[marks]))
            students += fit_students(region.map, sample, scale * lacking[marks].sum(), rng)
    larger = replace(draft, further=(*draft.further, *students))
    better = draws.judge(larger.mixture()).progress
    return (larger, better) if better > progress else (draft, progress)


def _learn(
    draft: _Draft, draws: WeightedDraws, plan: Plan, context: Context
) -> tuple[_Draft, JumpTrial]:
    """`tested` is a mixture's progress on new draws, and `progress` the guess for its refit."""
    is_irregular = plan.has_multimodal_groups or len(draft.regions) > 1
    for done, size in enumerate(MIXTURE.rounds, 1):
        draws.draw(draft.mixture(is_exploring=True), round(size * plan.warmup))
        if len(draws.theta) < FEWEST_TO_FIT:
            return draft, JumpTrial()
        tested = draws.judge(draft.mixture()).progress
        if len(draft.regions) == 1 and not _is_fittable(draft.regions[0].map):
            return draft, JumpTrial(tested)
        is_poor, is_good = tested < MIXTURE.poor_progress, tested >= MIXTURE.good_progress
        is_irregular |= is_poor and done > 1
        draft, progress = _with_fitted_maps(draft, draws, is_irregular), tested
        if is_irregular or (is_poor if done == 1 else not is_good):
            draft, progress = _with_further_components(draft, draws, context.rng)
        else:
            progress += MIXTURE.expected_gain * (1 - tested)
        if context.limit.is_reached:
            break
        progress = min(progress, MIXTURE.most_credit * tested)
        fewest = 1 + bool(draft.minor_modes)
        if is_irregular and uses("further rounds"):
            fewest = MIXTURE.irregular_rounds
        is_costly = draws.drawn * progress > MIXTURE.affordable_draws * plan.warmup
        if done >= fewest and (is_good or is_costly):
            break
    return draft, JumpTrial(progress, is_irregular)


def _first_draft(plan: Plan, state: State, likelihood: Likelihood, has_jumps: bool) -> _Draft:
    """Without jumps, trajectories need only a linear map at the heaviest mode."""
    modes, regions = plan.modes[: plan.n_regions if has_jumps else 1], []
    target, likelihood.region[0] = state.target if has_jumps else None, 0
    unbounded = unbounded_scales(plan.model, modes[0], target)  # all maps must have as many scales
    for likelihood.region[0], mode in enumerate(modes):
        fitted = first_map(plan.model, mode, target, unbounded)
        regions.append(Region(Basin(mode.theta, mode.basis, mode.height), fitted))
    state.target.theta[:], likelihood.region[0] = plan.centre, 0
    shares = np.array([sum(each.share for each in (mode, *mode.minor_modes)) for mode in modes])
    minor = tuple(each for mode in modes for each in mode.minor_modes)
    return _Draft(tuple(regions), shares, minor if minor and uses("minor modes") else ())


def fit_mixture(plan: Plan, context: Context) -> Plan:
    if not plan.blends:
        return plan
    particles, parts = plan.particles, plan.assembly(plan.centre, context.rng, plan.account.tally)
    state = parts.state(likelihood := parts.likelihood())
    refresh = Refresh(state, likelihood, QUARTER_TURN)
    is_handwritten = likelihood.group_log_estimates is None
    if len(likelihood.other_u) and (is_handwritten or particles.other_noise.total > EXACT):
        state.adapting = True  # bring that u to its distribution given theta, and tune its step
        Chain(state, likelihood, refresh).run(MIXTURE.u_updates, context.on_block, context.limit)
        state.adapting = False

    may_be_accepted = particles.coupling < MIXTURE.strongest_coupling or plan.n_regions > 1
    has_jumps = particles.can_hold_groups and may_be_accepted
    draft = _first_draft(plan, state, likelihood, has_jumps)
    modes, trial = plan.modes, JumpTrial()
    if has_jumps and uses("jumps"):
        between = round(MIXTURE.draws_for_a_refresh / refresh_rate(particles.coupling))
        draws = WeightedDraws(state, likelihood, refresh.step, between, context)
        covered = draft.shares.sum()
        draft, trial = _learn(draft, draws, plan, context)
        if trial.progress:  # the draws weigh the modes better than their curvature did
            shares = covered * draft.shares
            weighed = [replace(modes[i], share=share) for i, share in enumerate(shares)]
            modes = weighed + modes[len(weighed) :]
        logger.info(
            "Mixture proposal: %d region(s) and %d further components, from %d draws%s.",
            *(len(draft.regions), len(draft.further), draws.drawn),
            " of an irregular posterior" * trial.is_irregular,
        )
    else:
        logger.info("Mixture proposal: none, since theta is too strongly coupled to u for jumps.")
    schedule = Schedule(draft.mixture(), u_step_size=refresh.trajectory.step_size)
    return replace(plan, modes=modes, schedule=schedule, trial=trial)
