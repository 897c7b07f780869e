"""Each group's nearest posterior mode in x, by Newton's method on all lanes at once.

The curvature comes from differences of the slope, so a step costs dimension + 1 particles. The
result is the quadratic that touches the group's log likelihood at the mode: Laplace's site.
"""

import math

import numpy as np

from pmhmc.estimators.law import EVALUATE, Law
from pmhmc.estimators.rows import Rows, predict
from pmhmc.estimators.site_proposal import SiteProposal
from pmhmc.numerics.elementary import absolute, log, sqrt
from pmhmc.numerics.lanes import (
    Lanes,
    any_lane,
    lane_zeros,
    less,
    maximum,
    minimum,
    spread,
    where,
)
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Integers, Lanes1, Lanes2, Lanes3, Lanes4, Shared, Struct

_MOST_STEPS = 100
# A climb ends when the next step would gain about half of this, in nats.
_SETTLED = 1e-3
_NUDGE_IN_SDS = 1e-3
_SHRINKING, _REGROWTH = 0.25, 16.0


class Peaks(Struct):
    """Climbs go from `starts` to `modes`, under the latent law to the power `law_power`."""

    law: Law
    update_law: Bound
    rows: Rows
    log_densities_and_slopes: Bound
    starts: Shared[Lanes3]  # (block, component, dimension)
    start_sds: Shared[Lanes3]
    modes: Shared[Lanes3]
    sds: Shared[Lanes3]  # rough ones, to size the differences by
    heights: Shared[Lanes2]  # the log posterior there, up to a constant
    shifts: Shared[Lanes3]
    curvatures: Shared[Lanes4]
    trial: Lanes1  # the rest is scratch for one block and component
    nudges: Lanes1
    step: Lanes1
    trial_step: Lanes1
    root: Lanes2
    evaluations: Integers  # holds the cost of the last climbs
    law_power: float = 1.0


@inline
def _law_variance(law: Law, k: int, a: int) -> Lanes:
    total = spread(0.0)
    for b in range(a + 1):
        total += law.scales[k, a, b] * law.scales[k, a, b]
    return total


@inline
def _probe(peaks: Peaks, block: int, k: int) -> Lanes:
    """Return the height at `trial`, and leave the gradient in `trial_step`."""
    law, rows, trial = peaks.law, peaks.rows, peaks.trial
    for a in range(trial.size):
        sd = minimum(sqrt(_law_variance(law, k, a)), peaks.sds[block, k, a])
        for i in range(trial.size + 1):
            rows.latents[a, i] = trial[a]
        rows.latents[a, a + 1] += maximum(_NUDGE_IN_SDS * sd, 1e-12 * absolute(trial[a]))
        peaks.nudges[a] = rows.latents[a, a + 1] - trial[a]
    call(peaks.log_densities_and_slopes, block)
    height = rows.log_densities[0] + log(rows.factors[0])
    for a in range(trial.size):
        pull = spread(0.0)
        for b in range(trial.size):
            pull += peaks.law_power * law.precisions[k, a, b] * (trial[b] - law.means[k, b])
        height -= 0.5 * pull * (trial[a] - law.means[k, a])
        peaks.trial_step[a] = rows.latent_slopes[a, 0] - pull
    return height


@inline
def _solve(peaks: Peaks, k: int) -> Lanes:
    """Turn the gradient into Newton's step, and return their product.

    Where the likelihood curves upwards, the pivots are raised to the law's own.
    """
    law, slopes, root, step = peaks.law, peaks.rows.latent_slopes, peaks.root, peaks.trial_step
    gain = spread(0.0)
    for a in range(step.size):
        for b in range(a + 1):
            entry = peaks.law_power * law.precisions[k, a, b]
            entry += 0.5 * (slopes[a, 0] - slopes[a, b + 1]) / peaks.nudges[b]
            entry += 0.5 * (slopes[b, 0] - slopes[b, a + 1]) / peaks.nudges[a]
            for c in range(b):
                entry -= root[a, c] * root[b, c]
            if b < a:
                root[a, b] = entry / root[b, b]
                step[a] -= root[a, b] * step[b]
            else:
                root[a, a] = sqrt(maximum(peaks.law_power / _law_variance(law, k, a), entry))
        step[a] /= root[a, a]
        gain += step[a] * step[a]
    for a in range(step.size - 1, -1, -1):
        for b in range(a + 1, step.size):
            step[a] -= root[b, a] * step[b]
        step[a] /= root[a, a]
    return gain


@inline
def _keep(peaks: Peaks, block: int, k: int, is_higher: Lanes) -> None:
    """Move to `trial` in the marked lanes."""
    root, trial = peaks.root, peaks.trial
    for a in range(trial.size):
        shift = peaks.rows.latent_slopes[a, 0]
        for b in range(trial.size):
            entry = -peaks.law_power * peaks.law.precisions[k, a, b]
            for c in range(min(a, b) + 1):
                entry += root[a, c] * root[b, c]
            shift += entry * trial[b]
            kept = peaks.curvatures[block, k, a, b]
            peaks.curvatures[block, k, a, b] = where(is_higher, entry, kept)
        peaks.shifts[block, k, a] = where(is_higher, shift, peaks.shifts[block, k, a])
        peaks.modes[block, k, a] = where(is_higher, trial[a], peaks.modes[block, k, a])
        peaks.sds[block, k, a] = where(is_higher, 1.0 / root[a, a], peaks.sds[block, k, a])
        peaks.step[a] = where(is_higher, peaks.trial_step[a], peaks.step[a])


@inline
def _climb(peaks: Peaks, block: int, k: int) -> int:
    """Return the number of steps."""
    trial, steps = peaks.trial, 0
    for a in range(trial.size):
        trial[a] = peaks.modes[block, k, a] = peaks.starts[block, k, a]
        peaks.sds[block, k, a], peaks.shifts[block, k, a] = peaks.start_sds[block, k, a], 0.0
        for b in range(trial.size):
            peaks.curvatures[block, k, a, b] = 0.0
        # From a start that has no density, the next trial is the law's mean.
        peaks.step[a] = (peaks.law.means[k, a] - trial[a]) / _SHRINKING
    height, gain, share = spread(-math.inf), spread(1.0), spread(1.0)
    while steps < _MOST_STEPS:
        steps += 1
        trial_height = _probe(peaks, block, k)
        trial_gain = _solve(peaks, k)
        is_higher = less(height, trial_height) * less(trial_gain + trial_height, math.inf)
        _keep(peaks, block, k, is_higher)
        height, gain = where(is_higher, trial_height, height), where(is_higher, trial_gain, gain)
        share = where(is_higher, minimum(1.0, _REGROWTH * share), _SHRINKING * share)
        if not any_lane(less(_SETTLED, share * gain)):
            break
        for a in range(trial.size):
            trial[a] = peaks.modes[block, k, a] + share * peaks.step[a]
    peaks.heights[block, k] = height
    return steps


@Routine
def climb(peaks: Peaks, _: int) -> float:
    call(peaks.update_law, EVALUATE)
    blocks, n_components, steps = (
        range(peaks.rows.span[0], peaks.rows.span[1]),
        peaks.heights.shape[1],
        0,
    )
    for block in blocks:
        predict(peaks.rows, block)
        for k in range(n_components):
            steps += _climb(peaks, block, k)
    # A step takes the slopes at dimension + 1 particles.
    peaks.evaluations[0] = 2 * (peaks.trial.size + 1) * steps // (len(blocks) * n_components)
    return 0.0


class _Climbing(Struct):
    climb: Bound
    estimate: Bound


@Routine
def _climb_and_estimate(climbing: _Climbing, mode: int) -> float:
    call(climbing.climb, 0)
    return call(climbing.estimate, mode)


def with_climbs(peaks: Peaks, estimate: Bound) -> Bound:
    """Make an estimator climb to the groups' modes before it starts."""
    return _climb_and_estimate.bind(_Climbing(climb=climb.bind(peaks), estimate=estimate))


def new_peaks(law: Law, update_law: Bound, rows: Rows, slopes: Bound, sites: SiteProposal) -> Peaks:
    """The climbs write into `sites`. `rows` has dimension + 1 particles."""
    curvatures, shifts = sites.curvatures, sites.shifts
    shape, dimension = shifts.shape[:3], shifts.shape[2]
    peaks = Peaks(
        law=law,
        update_law=update_law,
        rows=rows,
        log_densities_and_slopes=slopes,
        starts=lane_zeros(*shape),
        start_sds=lane_zeros(*shape),
        modes=lane_zeros(*shape),
        sds=lane_zeros(*shape),
        heights=lane_zeros(*shape[:2]),
        shifts=shifts,
        curvatures=curvatures,
        trial=lane_zeros(dimension),
        nudges=lane_zeros(dimension),
        step=lane_zeros(dimension),
        trial_step=lane_zeros(dimension),
        root=lane_zeros(dimension, dimension),
        evaluations=np.zeros(1, np.int64),
    )
    peaks.start_sds[:] = np.inf
    return peaks
