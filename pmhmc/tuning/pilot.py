"""A pilot chain tunes the trajectories. Counted work then sets the blend of moves."""

import math
from dataclasses import replace

import numpy as np

from pmhmc.estimators.target import Likelihood
from pmhmc.samplers.blend import Blend, Schedule
from pmhmc.samplers.chain import Chain, OnBlock, Trace
from pmhmc.samplers.charts import Chart
from pmhmc.samplers.moves import State
from pmhmc.samplers.warmup import rough_effective_size
from pmhmc.tuning import work
from pmhmc.tuning.chart_fitting import Sample, fit_chart

# Windows, in units of `warmup`: a glance where jumps do the work, and else a whole warm-up.
_GLANCE, _WINDOWS, _SHORTEST_WINDOW = (0.08,), (0.1, 0.2, 0.4, 0.6, 0.25), 20
_SHORT_STEP = 0.35
_JUMPS_SUFFICE, _JUMPS_ARE_USELESS = 0.04, 0.01
# Outright failures at a good mean rate betray a stiff region, which smaller steps must reach.
_CAREFUL_ACCEPTANCE, _MOST_FAILURES = 0.92, 0.03
# Just past a quarter turn for the slowest coordinate: more would help means, and harm intervals.
_WANTED_CORRELATION, _LENGTH_RANGE, _STRETCH_RANGE = -0.05, (1.3, 7.0), (0.6, 2.0)
_STRETCH_DAMPING = 0.7
# The less efficient kind of move gets at least this share of the work, as a guard.
_LEAST_SHARE, _RAREST = 0.06, 1 / 500
# A draw is this much like the last at most, where that can be had for `_MOST_JUMPS`.
_MOST_PERSISTENCE, _MOST_JUMPS = 0.45, 24


def _slowest_turn(trace: Trace) -> float:
    """Return 1 less the correlation of successive draws, for the slowest coordinate."""
    jumps = np.mean(np.diff(trace.theta, axis=0) ** 2, axis=0)
    return float(np.min(jumps / (2 * trace.theta.var(axis=0) + 1e-300)))


def _stretched(schedule: Schedule, trace: Trace) -> Schedule:
    acceptance = trace.statistics["acceptance_rate"].mean()
    if acceptance < 0.3 or not (turn := _slowest_turn(trace)):
        return schedule
    turned = math.acos(max(1 - turn / acceptance, -1.0))
    stretch = np.clip(math.acos(_WANTED_CORRELATION) / turned, *_STRETCH_RANGE) ** _STRETCH_DAMPING
    return replace(schedule, length=float(np.clip(schedule.length * stretch, *_LENGTH_RANGE)))


def _jumps_a_draw(progress: float, evaluation: float) -> int:
    counts = np.arange(1, _MOST_JUMPS + 1)
    persistence = (1 - progress) ** counts
    rates = (1 - persistence) / (1 + persistence) / (work.FOR_EACH_DRAW + counts * evaluation)
    is_allowed = (persistence <= _MOST_PERSISTENCE) | (counts == _MOST_JUMPS)
    return int(counts[np.argmax(rates * is_allowed)])


def _blended(schedule: Schedule, jump_progress: float, turn: float, evaluation: float) -> Schedule:
    """Give most of the work to the move that makes the most progress with it."""
    steps = max(schedule.length / schedule.step_size, 1.0)
    cost = work.GRADIENT * (steps + 0.5)
    advantage = jump_progress / max(turn / cost, 1e-9)
    share = max(0.5 * min(advantage, 1 / max(advantage, 1e-9)) ** 2, _LEAST_SHARE)
    if advantage > 1:
        jumps = float(_jumps_a_draw(jump_progress, evaluation))
        # A poor atlas has corners in which jumps stick, and from which trajectories walk out.
        share = max(share, 0.5 * (1 - jump_progress) ** 3)
        rate = float(
            np.clip(share * (jumps + work.FOR_EACH_DRAW / evaluation) / cost, _RAREST, 1.0)
        )
        return replace(schedule, trajectories=rate, jumps=float(jumps))
    jumps = share * cost if jump_progress > _JUMPS_ARE_USELESS else 0.0
    if len(schedule.atlas.regions) > 1:
        jumps = max(jumps, _jumps_a_draw(jump_progress, evaluation))
    return replace(schedule, trajectories=1.0, jumps=float(jumps))


def run_pilot(
    state: State,
    likelihood: Likelihood,
    schedule: Schedule,
    guess: Chart,
    jump_progress: float,
    evaluation: float,
    warmup: int,
    is_acceptance_given: bool,
    on_block: OnBlock,
) -> Schedule:
    """Where jumps are poor, the chart too is fitted to the pilot's draws, from `guess`."""
    windows = _GLANCE if jump_progress >= _JUMPS_SUFFICE else _WINDOWS
    refits = len(schedule.atlas.regions) == 1 and jump_progress <= _JUMPS_ARE_USELESS
    draws, state.adapting, turn = np.zeros((0, len(guess.centre))), True, 0.0
    for index, window in enumerate(windows):
        move = Blend(state, likelihood, schedule)
        trace = Chain(state, likelihood, move).run(
            max(round(window * warmup), _SHORTEST_WINDOW), on_block
        )
        rates = trace.statistics["acceptance_rate"][len(trace.theta) // 4 :]
        schedule = replace(schedule, step_size=float(move.tuner.sizes[0]))
        turn = min(rates.mean(), 1.0 if index == 0 else _slowest_turn(trace))
        if index == 0 or index == len(windows) - 1:
            continue
        if np.mean(rates < 0.05) > _MOST_FAILURES and not is_acceptance_given:
            schedule = replace(schedule, target_acceptance=_CAREFUL_ACCEPTANCE)
        schedule, draws = _stretched(schedule, trace), np.vstack([draws, trace.theta])
        if refits and draws.var(axis=0).all():
            sample = Sample(draws, np.full(len(draws), 1 / len(draws)), rough_effective_size(draws))
            region = replace(schedule.atlas.regions[0], chart=fit_chart(guess, sample))
            schedule = replace(schedule, atlas=replace(schedule.atlas, regions=(region,)))
    if (
        windows is _GLANCE
        and schedule.step_size < _SHORT_STEP
        and schedule.refreshes
        and schedule.u_speed
    ):
        # A rough estimate is then the likely cause, and fresh draws alone can move u.
        held = replace(schedule, u_speed=0.0, step_size=_SHORT_STEP)
        return run_pilot(
            state,
            likelihood,
            held,
            guess,
            jump_progress,
            evaluation,
            warmup,
            is_acceptance_given,
            on_block,
        )
    return _blended(schedule, jump_progress, 0.8 * turn, evaluation)
