"""The last stage: a pilot chain tunes the trajectories, and counted work sets the moves' rates."""

import logging
import math
from dataclasses import replace

import numpy as np

from pmhmc.estimators.target import EVALUATIONS, Likelihood
from pmhmc.samplers.blend import Blend, Schedule
from pmhmc.samplers.chain import Chain
from pmhmc.samplers.hamiltonian import slowest_turn
from pmhmc.samplers.mechanisms import uses
from pmhmc.samplers.options import TrajectoryOptions
from pmhmc.tuning import work
from pmhmc.tuning.climbing import MANY_COORDINATES
from pmhmc.tuning.noise import refresh_rate
from pmhmc.tuning.options import MOVES, PARTICLES, SECOND_RUN
from pmhmc.tuning.plan import Context, Plan
from pmhmc.tuning.windows import SHORTEST_WINDOW, tune_in_windows

logger = logging.getLogger(__name__)

_BATCH = 10  # draws, for the variance of batch means


def _with_moves_of_u(plan: Plan, schedule: Schedule, likelihood: Likelihood) -> Schedule:
    """Trajectories leave alone any u that theta hardly feels, and that is updated by itself."""
    particles, holds_groups = plan.particles, plan.particles.can_hold_groups
    moves_others = particles.other_noise.coupling > PARTICLES.weak_coupling or not holds_groups
    refreshes, renewals = refresh_rate(particles.coupling) * bool(likelihood.u.size), 0.0
    noise, for_groups = particles.other_noise.total, refresh_rate(particles.group_noise.coupling)
    # With other rows the noise can soar in a scale's tail, where renewals would all be rejected.
    is_quiet = plan.model.is_least_squares and noise < PARTICLES.noise_for_renewals
    if is_quiet and not moves_others and refreshes > for_groups and uses("renewals"):
        acceptance = math.erfc(math.sqrt(noise) / 2)
        refreshes, renewals = for_groups, (refreshes - for_groups) / acceptance
    return replace(
        schedule,
        n_lanes=len(likelihood.other_u) * moves_others if holds_groups else None,
        renewals=renewals,
        refreshes=refreshes,
        foresees=not plan.settings.budget,  # which must end at a draw
        refreshes_others=plan.trial.progress > MOVES.useless_progress or not moves_others,
    )


def _jumps_a_draw(plan: Plan, value: float) -> float:
    """Return the number that gives the most effective draws for the work, warm-up included."""
    counts = np.arange(1, MOVES.most_jumps + 1)
    correlations = (1 - plan.trial.progress) ** counts
    warm_up = plan.account.tally[EVALUATIONS] / plan.particles.count
    fixed = work.FOR_EACH_DRAW / value + warm_up / work.USUAL_DRAWS
    rates = (1 - correlations) / (1 + correlations) / (fixed + counts)
    is_allowed = (correlations <= MOVES.most_autocorrelation) | (counts == MOVES.most_jumps)
    return float(counts[np.argmax(rates * is_allowed)])


def _trajectories_a_draw(theta: np.ndarray) -> float:
    """Return enough for the wanted share of effective draws, by the variance of batch means."""
    if len(theta) < 2 * _BATCH:
        return 1.0
    means = theta[: len(theta) // _BATCH * _BATCH].reshape(-1, _BATCH, theta.shape[1]).mean(axis=1)
    correlation_time = np.nan_to_num(_BATCH * np.max(means.var(axis=0) / theta.var(axis=0)))
    count = np.round(correlation_time * MOVES.effective_share)
    return float(np.clip(count, 1, SECOND_RUN.most_repeats))


def _with_rates(plan: Plan, schedule: Schedule, turn: float) -> Schedule:
    """Give most of the work to the move that makes the most progress with it.

    `turn` is a trajectory's progress. Costs are in values of the estimate.
    """
    progress, particles = plan.trial.progress, plan.particles
    is_refitted = particles.is_refitted or bool(plan.exact_likelihood)
    value = work.evaluation(plan.model, particles.count, is_refitted)
    cost = work.GRADIENT * (schedule.n_steps + 1 / 2)  # half of them need a first gradient
    advantage = (progress + 1e-9) * cost / (turn + 1e-9)
    lesser_share = max(min(advantage, 1 / advantage) ** 2 / 2, MOVES.least_share)
    has_jumps, jumps = progress > MOVES.useless_progress, _jumps_a_draw(plan, value)
    if has_jumps and advantage > 1:
        trajectories = min(lesser_share * (jumps + work.FOR_EACH_DRAW / value) / cost, 1.0)
        return replace(schedule, trajectories=trajectories, jumps=jumps)
    if len(schedule.mixture.regions) > 1:  # only jumps pass between them
        return replace(schedule, jumps=jumps)
    return replace(schedule, jumps=lesser_share * cost * has_jumps)


def tune_moves(plan: Plan, context: Context) -> Plan:
    if plan.schedule is None:
        return plan
    parts = plan.assembly(plan.centre, context.rng, plan.account.tally)
    state, progress = parts.state(likelihood := parts.likelihood()), plan.trial.progress
    assert isinstance(plan.options, TrajectoryOptions)
    schedule = replace(plan.schedule, target_acceptance=plan.options.target_acceptance)
    schedule = _with_moves_of_u(plan, schedule, likelihood)
    learns_map = progress <= MOVES.useless_progress and len(schedule.mixture.regions) == 1
    chain = Chain(state, likelihood, move := Blend(state, likelihood, schedule, learns_map))
    short, long = (max(round(x * plan.settings.warmup), SHORTEST_WINDOW) for x in MOVES.pilot)
    if progress >= MOVES.ample_progress:
        state.adapting = True
        trace = chain.run(short, context.on_block, context.limit)
        # Trajectories share the map's faults, in the tail where they are worst. But among many
        # coordinates, jumps suffer from a sum of small faults that trajectories hardly feel.
        turn, trajectories = 1.0 if len(plan.centre) > MANY_COORDINATES else 2 * progress, 1.0
    else:
        shape = plan.centre, plan.covariance
        trace = tune_in_windows(chain, long, *shape, context.on_block, context.limit)
        turn, trajectories = slowest_turn(trace.theta), _trajectories_a_draw(trace.theta)
    if len(trace.theta):
        turn = min(turn, trace.statistics["acceptance_rate"].mean())
    schedule = _with_rates(plan, replace(move.schedule, trajectories=trajectories), turn)
    logger.info(
        "Moves in a draw: %.2g jumps, %.2g trajectories of %.1f steps and %.2g updates of u. "
        "A jump makes %.2f of an independent draw, and a trajectory %.2f.",
        *(schedule.jumps, schedule.trajectories, schedule.n_steps),
        *(schedule.refreshes + schedule.renewals, progress, turn),
    )
    return replace(plan, schedule=schedule)
