"""A pilot chain tunes the trajectories. Counted work then sets the blend of moves."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pmhmc.estimators.target import Likelihood
from pmhmc.samplers.blend import Blend, Schedule
from pmhmc.samplers.chain import Chain, OnBlock, Trace
from pmhmc.samplers.charts import Chart
from pmhmc.samplers.moves import State
from pmhmc.tuning import work
from pmhmc.tuning.chart_fitting import Sample, fit_chart
from pmhmc.tuning.survey import Survey
from pmhmc.tuning.windows import rough_effective_size

# Windows, in units of `warmup`: a glance where jumps do the work, and else a whole warm-up.
_GLANCE, _WINDOWS, _SHORTEST_WINDOW = 0.08, (0.1, 0.2, 0.4, 0.6, 0.25), 20
# Levels of a jump's progress.
_JUMPS_SUFFICE, _JUMPS_ARE_USELESS = 0.1, 0.02
# Where jumps suffice, a step below this is blamed on a rough estimate, and u is held still.
_SHORT_STEP = 0.35
# Outright failures at a good mean rate betray a stiff region, which smaller steps must reach.
_CAREFUL_ACCEPTANCE, _FAILURE, _MOST_FAILURES = 0.92, 0.05, 0.03
# Just past a quarter turn for the slowest coordinate: more would help means, and harm intervals.
_WANTED_CORRELATION, _LENGTH_RANGE, _STRETCH_RANGE = -0.05, (1.3, 7.0), (0.6, 2.0)
_STRETCH_DAMPING, _LEAST_TELLING_ACCEPTANCE = 0.7, 0.3
# The less efficient kind of move gets at least this share of the work, as a guard.
_LEAST_SHARE, _RAREST = 0.06, 1 / 500
# A draw is this much like the last at most, where that can be had for `_MOST_JUMPS`.
_MOST_PERSISTENCE, _MOST_JUMPS = 0.45, 24
# A posterior that held surprises has more, so its jumps are credited with this share of progress.
_CAUTION = 0.3
_USUAL_DRAWS = 4000


def _slowest_turn(trace: Trace) -> float:
    """Return 1 less the correlation of successive draws, for the slowest coordinate."""
    jumps = np.mean(np.diff(trace.theta, axis=0) ** 2, axis=0)
    return float(np.min(jumps / (2 * trace.theta.var(axis=0) + 1e-300)))


def _stretched(schedule: Schedule, trace: Trace) -> Schedule:
    acceptance = trace.statistics["acceptance_rate"].mean()
    if acceptance < _LEAST_TELLING_ACCEPTANCE or not (turn := _slowest_turn(trace)):
        return schedule
    turned = math.acos(max(1 - turn / acceptance, -1.0))
    stretch = np.clip(math.acos(_WANTED_CORRELATION) / turned, *_STRETCH_RANGE) ** _STRETCH_DAMPING
    return replace(schedule, length=float(np.clip(schedule.length * stretch, *_LENGTH_RANGE)))


@dataclass(frozen=True)
class Pilot:
    """`evaluation` is the work of one value. `guess` is what a chart from its draws shrinks to."""

    state: State
    likelihood: Likelihood
    guess: Chart
    survey: Survey | None
    evaluation: float
    warmup: int
    is_acceptance_given: bool
    on_block: OnBlock

    @property
    def _progress(self) -> float:
        return self.survey.progress if self.survey else 0.0

    def _fly(self, schedule: Schedule, window: float) -> tuple[Schedule, Trace]:
        """Make trajectories while the step size adapts."""
        move, self.state.adapting = Blend(self.state, self.likelihood, schedule), True
        count = max(round(window * self.warmup), _SHORTEST_WINDOW)
        trace = Chain(self.state, self.likelihood, move).run(count, self.on_block)
        return replace(schedule, step_size=float(move.tuner.sizes[0])), trace

    def _glance(self, schedule: Schedule) -> tuple[Schedule, float]:
        schedule, trace = self._fly(schedule, _GLANCE)
        if schedule.step_size < _SHORT_STEP and schedule.refreshes:
            held = replace(schedule, u_speed=0.0, step_size=_SHORT_STEP)
            schedule, trace = self._fly(held, _GLANCE)
        # Trajectories share the chart's faults, and are no better than jumps in its worst tail.
        return schedule, min(trace.statistics["acceptance_rate"].mean(), 2 * self._progress)

    def _warm_up(self, schedule: Schedule) -> tuple[Schedule, float]:
        """Learn the length too, and the chart where the survey could not."""
        refits = len(schedule.atlas.regions) == 1 and self._progress <= _JUMPS_ARE_USELESS
        draws = np.zeros((0, len(self.guess.centre)))
        schedule, _ = self._fly(schedule, _WINDOWS[0])
        for window in _WINDOWS[1:-1]:
            schedule, trace = self._fly(schedule, window)
            failures = np.mean(trace.statistics["acceptance_rate"] < _FAILURE)
            if failures > _MOST_FAILURES and not self.is_acceptance_given:
                schedule = replace(schedule, target_acceptance=_CAREFUL_ACCEPTANCE)
            schedule, draws = _stretched(schedule, trace), np.vstack([draws, trace.theta])
            if refits and draws.var(axis=0).all():
                weights = np.full(len(draws), 1 / len(draws))
                chart = fit_chart(self.guess, Sample(draws, weights, rough_effective_size(draws)))
                regions = (replace(schedule.atlas.regions[0], chart=chart),)
                schedule = replace(schedule, atlas=replace(schedule.atlas, regions=regions))
        schedule, trace = self._fly(schedule, _WINDOWS[-1])
        return schedule, min(trace.statistics["acceptance_rate"].mean(), _slowest_turn(trace))

    def _jumps_a_draw(self) -> float:
        """Return the number that gives the most effective draws for the work, warm-up included."""
        assert self.survey is not None
        counts = np.arange(1, _MOST_JUMPS + 1)
        persistence = (1 - self._progress * (_CAUTION if self.survey.is_wary else 1.0)) ** counts
        fixed = work.FOR_EACH_DRAW / self.evaluation + self.survey.pool.drawn / _USUAL_DRAWS
        rates = (1 - persistence) / (1 + persistence) / (fixed + counts)
        is_allowed = (persistence <= _MOST_PERSISTENCE) | (counts == _MOST_JUMPS)
        return float(counts[np.argmax(rates * is_allowed)])

    def tune(self, schedule: Schedule) -> Schedule:
        """Give most of the work to the move that makes the most progress with it."""
        progress = self._progress
        schedule, turn = (self._glance if progress >= _JUMPS_SUFFICE else self._warm_up)(schedule)
        cost = work.GRADIENT * (max(schedule.length / schedule.step_size, 1.0) + 0.5)
        advantage = (progress + 1e-9) * cost / (turn + 1e-9)
        share = max(0.5 * min(advantage, 1 / advantage) ** 2, _LEAST_SHARE)
        if progress > _JUMPS_ARE_USELESS and advantage > 1:
            jumps = self._jumps_a_draw()
            rate = share * (jumps + work.FOR_EACH_DRAW / self.evaluation) / cost
            return replace(schedule, trajectories=float(np.clip(rate, _RAREST, 1.0)), jumps=jumps)
        if len(schedule.atlas.regions) > 1:  # only jumps pass between them
            return replace(schedule, jumps=self._jumps_a_draw())
        return replace(schedule, jumps=share * cost if progress > _JUMPS_ARE_USELESS else 0.0)
