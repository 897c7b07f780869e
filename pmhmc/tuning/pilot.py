"""The last stage: a pilot chain tunes the trajectories, and counted work sets the moves' rates."""

import logging
from dataclasses import replace

import numpy as np

from pmhmc.samplers.blend import Blend, Schedule
from pmhmc.samplers.chain import Chain
from pmhmc.samplers.hamiltonian import slowest_turn
from pmhmc.samplers.mechanisms import uses
from pmhmc.tuning import work
from pmhmc.tuning.noise import refresh_rate
from pmhmc.tuning.particle_choice import WEAK_COUPLING, holds_groups
from pmhmc.tuning.plan import Context, Plan
from pmhmc.tuning.race import JUMPS_SUFFICE
from pmhmc.tuning.windows import tune_in_windows

logger = logging.getLogger(__name__)

_GLANCE, _WHOLE, _SHORTEST = 0.08, 1.5, 20
_JUMPS_ARE_USELESS, _MOST_TRAJECTORIES = 0.02, 4
_LEAST_SHARE = 0.06
_MOST_PERSISTENCE, _MOST_JUMPS = 0.45, 24
_CAUTION = 0.3


def _jumps_a_draw(plan: Plan, value: float) -> float:
    """Return the number that gives the most effective draws for the work, warm-up included."""
    trial, counts = plan.trial, np.arange(1, _MOST_JUMPS + 1)
    caution = _CAUTION if trial.was_surprised and uses("more jumps") else 1.0
    persistence = (1 - trial.progress * caution) ** counts
    fixed = work.FOR_EACH_DRAW / value + trial.n_draws / work.USUAL_DRAWS
    rates = (1 - persistence) / (1 + persistence) / (fixed + counts)
    is_allowed = (persistence <= _MOST_PERSISTENCE) | (counts == _MOST_JUMPS)
    return float(counts[np.argmax(rates * is_allowed)])


def _trajectories_a_draw(theta: np.ndarray) -> float:
    """Return enough for every third draw to be effective, by the variance of batch means."""
    batches = theta[: len(theta) // 10 * 10].reshape(-1, 10, theta.shape[1])
    correlation_time = 10 * np.max(batches.mean(axis=1).var(axis=0) / theta.var(axis=0))
    return float(np.clip(np.round(np.nan_to_num(correlation_time) / 3), 1, _MOST_TRAJECTORIES))


def _with_rates(plan: Plan, schedule: Schedule, turn: float) -> Schedule:
    """Give most of the work to the move that makes the most progress with it."""
    progress, particles = plan.trial.progress, plan.particles
    value = work.evaluation(
        plan.model, particles.count, particles.is_refitted or bool(plan.exact_likelihood)
    )
    cost = work.GRADIENT * (max(schedule.length / schedule.step_size, 1.0) + 0.5)
    advantage = (progress + 1e-9) * cost / (turn + 1e-9)
    share = max(0.5 * min(advantage, 1 / advantage) ** 2, _LEAST_SHARE)
    if progress > _JUMPS_ARE_USELESS and advantage > 1:
        jumps = _jumps_a_draw(plan, value)
        trajectories = min(share * (jumps + work.FOR_EACH_DRAW / value) / cost, 1.0)
        return replace(schedule, trajectories=trajectories, jumps=jumps)
    if len(schedule.mixture.regions) > 1:  # only jumps pass between them
        return replace(schedule, jumps=_jumps_a_draw(plan, value))
    return replace(schedule, jumps=share * cost if progress > _JUMPS_ARE_USELESS else 0.0)


def tune_moves(plan: Plan, context: Context) -> Plan:
    schedule, progress, warmup = plan.schedule, plan.trial.progress, plan.settings.warmup
    if schedule is None:
        return plan
    parts = plan.assembly(plan.centre, context.rng, plan.account.tally)
    state = parts.state(likelihood := parts.likelihood())
    particles, n_others = plan.particles, len(likelihood.other_u)
    # Trajectories leave alone any u that theta hardly feels, and that is renewed by itself.
    moves_others = particles.other_noise.coupling > WEAK_COUPLING or not holds_groups(particles)
    schedule = replace(
        schedule,
        target_acceptance=plan.settings.options.target_acceptance,
        n_lanes=n_others * moves_others if holds_groups(particles) else None,
        refreshes=refresh_rate(particles.coupling) * bool(likelihood.u.size),
        refreshes_others=progress > _JUMPS_ARE_USELESS or not moves_others,
    )
    learns_map = progress <= _JUMPS_ARE_USELESS and len(schedule.mixture.regions) == 1
    chain = Chain(state, likelihood, move := Blend(state, likelihood, schedule, learns_map))
    if progress >= JUMPS_SUFFICE:
        state.adapting, count = True, max(round(_GLANCE * warmup), _SHORTEST)
        trace = chain.run(count, context.on_block, context.limit)
        trajectories = 1.0
        turn = 2 * progress  # trajectories share the map's faults, in its worst tail
    else:
        count, shape = round(_WHOLE * max(warmup, _SHORTEST)), (plan.centre, plan.covariance)
        trace = tune_in_windows(chain, count, *shape, context.on_block, context.limit)
        turn, trajectories = slowest_turn(trace.theta), _trajectories_a_draw(trace.theta)
    turn = np.fmin(np.nan_to_num(trace.statistics["acceptance_rate"].mean()), turn)
    schedule = _with_rates(plan, replace(move.schedule, trajectories=trajectories), turn)
    logger.info(
        "Moves in a draw: %.2g jumps, %.2g trajectories of %.1f steps and %.2g updates of u. "
        "A jump makes %.2f of an independent draw, and a trajectory %.2f.",
        *(schedule.jumps, schedule.trajectories, max(schedule.length / schedule.step_size, 1)),
        *(schedule.refreshes, progress, turn),
    )
    return replace(plan, schedule=schedule)
