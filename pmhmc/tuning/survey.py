"""Learning the atlas by rounds of importance sampling.

Each round draws from the atlas so far, with heavier tails, and the atlas is fitted again. The
rounds end when an atlas has done well on draws that it was not fitted to.
"""

from dataclasses import dataclass, replace

import numpy as np

from pmhmc.samplers.atlas import Atlas, Patch, Region, Student
from pmhmc.tuning.chart_fitting import Sample, fit_chart
from pmhmc.tuning.chart_polishing import polish_chart
from pmhmc.tuning.matrices import normalised
from pmhmc.tuning.patches import fit_patches, outposts
from pmhmc.tuning.pool import Pool, effective_size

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
# Patches get this many times the mass that the charts lack, up to a limit.
_PATCH_GENEROSITY, _MOST_PATCHED = 2.0, 0.65

# Levels of progress: that has met no surprise, that needs patches, and that ends the survey.
_FAMILIAR, _POOR, _GOOD = 0.2, 0.6, 0.55
# An atlas looks better on the draws that it was fitted to. It is credited with at most this many
# times the progress that its forerunner made on draws that were new.
_CREDIT = 1.3
# One more fit of a good atlas leaves about this share of its shortfall.
_ROOM_LEFT = 0.8
# A posterior that held surprises has more, in corners that no draw has met.
_FEWEST_WARY_ROUNDS = 4
# The survey may cost this many effective draws, in units of `warmup`.
_AFFORDABLE_DRAWS = 3.5
# It gives up after so many rounds with nothing to judge by. With many coordinates, draws could not
# improve on the curvature, so one round judges that and no more.
_PATIENCE, MANY_COORDINATES = 6, 40


@dataclass(frozen=True)
class Survey:
    """`progress` is that of a jump, as in `Verdict`."""

    atlas: Atlas
    progress: float
    is_wary: bool
    was_surprised: bool
    shares: np.ndarray  # of the posterior, by region
    pool: Pool


@dataclass(frozen=True)
class Draft:
    """An atlas, less the laws around its charts."""

    regions: tuple[Region, ...]
    shares: np.ndarray
    patches: tuple[Patch, ...] = ()
    # The centres and roots of lesser modes within the regions, which jumps must not miss.
    landmarks: tuple[tuple[np.ndarray, np.ndarray], ...] = ()

    def atlas(self, is_exploring: bool = False) -> Atlas:
        wide = _EXPLORING_WIDE_SHARE if is_exploring else _WIDE_SHARE
        shares = self.shares ** (0.5 if is_exploring else 1.0) + _LEAST_REGION_SHARE
        patches = list(self.patches)
        for place in self.landmarks:
            share = _EXPLORING_LANDMARK_SHARE if is_exploring else _LANDMARK_SHARE
            patches.append(Patch(share / len(self.landmarks), _WIDE_FREEDOM, *place))
        scale = (1 - wide) / max(sum(patch.weight for patch in patches) + _LEAST_CORE, 1.0)
        patches = [replace(patch, weight=scale * patch.weight) for patch in patches]
        regions, core = [], 1 - wide - sum(patch.weight for patch in patches)
        for region, share in zip(self.regions, shares / shares.sum(), strict=True):
            chart, ones = region.chart, np.ones(size := len(region.chart.centre))
            # Long tails and plateaus lie along the scales, where a round law seldom reaches.
            along_scales = np.where(np.arange(size) < chart.n_scales, _SCALES_RADIUS, 1.05)
            components = (
                Student(share * core, 20 + 6 * size, ones),
                Student(0.3 * share * wide, _WIDE_FREEDOM, _WIDE_RADIUS * ones),
                Student(0.45 * share * wide, _WIDE_FREEDOM + size, along_scales),
            )
            regions.append(replace(region, components=components))
            # This one does not depend on how the chart's curves go on beyond the draws.
            patches.append(
                Patch(0.25 * share * wide, _WIDE_FREEDOM, chart.centre, _WIDE_RADIUS * chart.matrix)
            )
        return Atlas(tuple(regions), tuple(patches))


def _sample(points: np.ndarray, log_weights: np.ndarray) -> Sample:
    """Flatten the weights as far as a fit needs."""
    fewest = min(max(_FEWEST_TO_FIT, _FEWEST_A_COORDINATE * points.shape[1]), len(points) / 4)
    weights = normalised(log_weights)
    for _ in range(60):
        if effective_size(weights) >= fewest:
            break
        weights = normalised(log_weights := 0.8 * log_weights)
    return Sample(points, weights + 1e-300, effective_size(weights))


def _members(pool: Pool, n_regions: int) -> np.ndarray:
    """Mark, as (region, draw), the draws to fit each region to."""
    depth = _DEPTH_OF_NO_INTEREST + pool.theta.shape[1]
    is_near = pool.log_densities > pool.log_densities.max() - depth
    return is_near & (pool.regions == np.arange(n_regions)[:, None])


def _recharted(pool: Pool, first: Draft, draft: Draft, is_familiar: bool, is_wary: bool) -> Draft:
    regions: list[Region] = []
    ends: list[Patch] = []
    members = _members(pool, len(draft.regions))
    for guess, region, marks in zip(first.regions, draft.regions, members, strict=True):
        if marks.sum() >= _FEWEST_TO_FIT:
            sample = _sample(pool.theta[marks], pool.log_weights[marks])
            chart = region.chart if is_familiar else fit_chart(guess.chart, sample)
            region = replace(region, chart=polish_chart(chart, sample, pool.log_sources[marks]))
            if is_wary and not regions:
                ends = outposts(region.chart, sample)
        regions.append(region)
    shares = np.bincount(pool.regions, pool.weights, len(regions))
    return replace(draft, regions=tuple(regions), shares=shares, patches=tuple(ends))


def _patched(pool: Pool, draft: Draft, rng: np.random.Generator) -> tuple[Draft, float]:
    """Add patches if they pay. Also return the progress on the draws so far."""
    progress, log_ratios = pool.judge(draft.atlas())
    if not 0 < progress < _POOR:
        return draft, progress
    lacking, patches = pool.weights * np.maximum(1 - np.exp(-log_ratios), 0.0), []
    generosity = min(_PATCH_GENEROSITY, _MOST_PATCHED / lacking.sum())
    members = _members(pool, len(draft.regions)) & (lacking > 0)
    for region, marks in zip(draft.regions, members, strict=True):
        if marks.sum() >= _FEWEST_TO_FIT:
            sample = _sample(pool.theta[marks], np.log(lacking[marks]))
            patches += fit_patches(region.chart, sample, generosity * lacking[marks].sum(), rng)
    patched = replace(draft, patches=(*draft.patches, *patches))
    better = pool.judge(patched.atlas()).progress
    return (patched, better) if better > progress else (draft, progress)


def run_survey(
    pool: Pool, first: Draft, draft: Draft, warmup: int, is_wary: bool, rng: np.random.Generator
) -> Survey | None:
    """Set out from `draft`; fits shrink towards `first`. None if hardly a draw has any density.

    A survey is wary from the start if the model is of a rugged kind, and else once it is surprised.
    """
    unit, tested = max(warmup, _LEAST_UNIT), []
    for size in _ROUNDS:
        pool.draw(draft.atlas(is_exploring=True), round(size * unit))
        if len(pool.theta) < _FEWEST_TO_FIT:
            return None
        tested.append(pool.judge(draft.atlas()).progress)
        if pool.theta.shape[1] > MANY_COORDINATES and len(draft.regions) == 1:
            return Survey(draft.atlas(), tested[0], False, False, draft.shares, pool)
        is_wary |= len(tested) > 1 and tested[-1] < _FAMILIAR
        draft = _recharted(pool, first, draft, tested[-1] > _FAMILIAR, is_wary)
        fitted = 1 - _ROOM_LEFT * (1 - tested[-1])
        if is_wary or tested[-1] < (_FAMILIAR if len(tested) == 1 else _GOOD):
            draft, fitted = _patched(pool, draft, rng)
        progress = min(fitted, _CREDIT * tested[-1])
        is_done = tested[-1] >= _GOOD or pool.drawn * progress > _AFFORDABLE_DRAWS * unit
        if is_done and len(tested) >= (
            _FEWEST_WARY_ROUNDS if is_wary else 1 + bool(draft.landmarks)
        ):
            break
        if fitted == 0 and len(tested) >= _PATIENCE:
            break
    return Survey(
        draft.atlas(), progress, is_wary, is_wary or tested[0] < _FAMILIAR, draft.shares, pool
    )
