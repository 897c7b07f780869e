"""Driving a `Sampler`'s generator as a chain, and checking what it yields."""

import math
import time
from array import array
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from pmhmc.errors import InputError
from pmhmc.estimators.target import EVALUATIONS
from pmhmc.samplers.assembly import Assembly
from pmhmc.samplers.budget import FEWEST_DRAWS, Limit
from pmhmc.samplers.chain import (
    BLOCK_SECONDS,
    STATISTICS,
    Interrupted,
    OnBlock,
    SelfTuningChain,
    Trace,
)
from pmhmc.samplers.moves import Move
from pmhmc.samplers.own import FlatTarget, Sampler

# The fit's dimensions and a cell's array of draws have these names.
_TAKEN_NAMES = ("chain", "draw", "draws")
_FLAGS = ("nonfinite", "diverging")


class _Halt(BaseException):
    """Carries what `on_block` raised, or the budget's end, past a user's `except Exception`."""


class OwnChain(SelfTuningChain):
    knows_u = False

    def __init__(self, sampler: Sampler, parts: Assembly) -> None:
        likelihood = parts.estimator()
        state = parts.state(likelihood)
        super().__init__(state, likelihood, Move(state.target.evaluate))
        self._sampler, self._name, self._parts = sampler, type(sampler).__name__, parts
        self._draws: Iterator[Any] = iter(())
        self._theta, self._made, self._met_nonfinite = parts.theta.copy(), 0, False
        self._on_block: OnBlock | None = None
        self._progress: Callable[[], float] = lambda: 0.0
        self._hard_limit: Limit | None = None  # at which even a draw under way is dropped
        self._reported, self._next_report = 0, 0.0

    def prepare(self, warmup: int, covariance: np.ndarray) -> None:
        target, is_noise = self.state.target, self._parts.is_noise(self.likelihood)
        self._target = FlatTarget(
            target, self.likelihood, is_noise, covariance, warmup, self._evaluated
        )
        counted = target.tally.copy()
        self._sampler.prepare(self._target)
        target.tally[:] = counted

    def warm_up(
        self, iterations: int, covariance: np.ndarray, on_block: OnBlock | None, limit: Limit
    ) -> None:
        self._draws = self._sampler.chain(self._target, self._parts.rng)
        if not isinstance(self._draws, Iterator):
            raise InputError(
                f"{self._name}.chain must yield its draws one by one; "
                f"it returned {type(self._draws).__name__}."
            )
        began, evaluations = time.perf_counter(), limit.evaluations_left
        spent = int(limit.tally[EVALUATIONS])
        self._progress = lambda: max(
            self._made / iterations,
            (limit.tally[EVALUATIONS] - spent) / evaluations,
            (time.perf_counter() - began) / (limit.deadline - began),
        )
        self._target.warmup = len(self.run(iterations, on_block, limit).theta)
        self._progress = lambda: 1.0

    def run(
        self,
        count: int,
        on_block: OnBlock | None = None,
        limit: Limit | None = None,
        *,
        is_kept: bool = False,
        one_by_one: bool = False,
    ) -> Trace:
        tally, done, fewest = self.state.target.tally, 0, FEWEST_DRAWS * is_kept
        theta, cost = np.empty((count, len(self._theta))), np.empty(count, np.int64)
        columns = {name: array("d") for name in STATISTICS}
        self._on_block, limit = on_block, limit or Limit(tally)
        try:
            while done < count and (done < fewest or not limit.is_reached):
                self._hard_limit = limit if is_kept and done >= fewest else None
                statistics = self._advance()
                for name in statistics:
                    if name not in columns:
                        columns[name] = array("d", [math.nan]) * done
                for name, column in columns.items():
                    column.append(statistics.get(name, math.nan))
                theta[done], cost[done] = self._theta, tally[EVALUATIONS]
                done += 1
                self._report(is_due=done == count)
        except _Halt as halt:
            if halt.args and not (is_kept and isinstance(halt.args[0], Interrupted)):
                raise halt.args[0] from None
        finally:
            self._on_block = self._hard_limit = None
        kept = {name: np.array(column) for name, column in columns.items()}
        flags = {name: kept[name] > 0 for name in _FLAGS if name in kept}
        return Trace(theta[:done], kept | flags, cost[:done])

    def _evaluated(self, is_finite: bool) -> None:
        """Reporting from here too lets a draw that never ends be interrupted."""
        self._met_nonfinite |= not is_finite
        limit = self._hard_limit
        if limit and limit.evaluations_left and limit.is_reached:  # it may end just on the limit
            raise _Halt
        self._report()

    def _report(self, is_due: bool = False) -> None:
        if self._on_block and (is_due or time.perf_counter() >= self._next_report):
            count, self._reported = self._made - self._reported, self._made
            try:
                self._on_block(count)
            except Exception as error:
                raise _Halt(error) from None
            self._next_report = time.perf_counter() + BLOCK_SECONDS

    def _advance(self) -> dict[str, float]:
        """Move to the next draw, and return its statistics."""
        self._met_nonfinite, self._target.warmup_progress = False, min(float(self._progress()), 1.0)
        try:
            draw = next(self._draws)
        except StopIteration:
            raise InputError(
                f"{self._name}.chain ended after {self._made} draws. It must yield for as long as "
                "it is asked, as in `while True:`."
            ) from None
        except Exception as error:
            error.add_note(f"Raised in {self._name}.chain, after {self._made} draws.")
            raise
        given, statistics = draw if isinstance(draw, tuple) and len(draw) == 2 else (draw, {})
        statistics, theta = self._checked_statistics(statistics), self._checked_theta(given)
        has_moved = theta.tobytes() != self._theta.tobytes()
        self._theta, self._made = theta, self._made + 1
        return {"acceptance_rate": has_moved, "nonfinite": self._met_nonfinite} | statistics

    def _checked_theta(self, given: Any) -> np.ndarray:
        try:
            theta = np.array(given, float)
        except (TypeError, ValueError):
            theta = None
        if theta is None or theta.shape != self._theta.shape:
            shape = f" of shape {theta.shape}" if theta is not None and theta.ndim else ""
            raise InputError(
                f"{self._name}.chain must yield a theta of shape {self._theta.shape}; "
                f"it gave {type(given).__name__}{shape}."
            )
        if not np.isfinite(theta).all():
            raise InputError(
                f"{self._name}.chain gave a theta that is not finite, after {self._made} draws: "
                f"{theta}. Reject a proposal whose log density is -inf."
            )
        return theta

    def _checked_statistics(self, given: Any) -> dict[str, float]:
        if not isinstance(given, Mapping):
            raise InputError(
                f"{self._name}.chain must yield theta, or theta and a mapping of statistics; "
                f"the second of its pair is {type(given).__name__}."
            )
        statistics = {}
        for name, value in given.items():
            if not (isinstance(name, str) and name.isidentifier()) or name in _TAKEN_NAMES:
                raise InputError(f"{self._name}.chain cannot call a statistic {name!r}. Rename it.")
            try:
                statistics[name] = float(value)
            except (TypeError, ValueError):
                raise InputError(
                    f"{self._name}.chain gave the statistic {name} as {type(value).__name__}; "
                    "it must be one number."
                ) from None
        return statistics
