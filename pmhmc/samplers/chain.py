"""A chain: moves applied in turn, in compiled blocks short enough to interrupt."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pmhmc.estimators.target import EVALUATIONS, Likelihood
from pmhmc.numerics.routines import Bound, Routine, call
from pmhmc.numerics.structs import Floats, Floats2, Integers, Struct
from pmhmc.samplers.budget import FEWEST_DRAWS, Limit
from pmhmc.samplers.moves import Move, State

STATISTICS = {"acceptance_rate": float, "lp": float, "nonfinite": bool}
HAMILTONIAN_STATISTICS = {"diverging": bool, "energy": float, "n_steps": int, "step_size": float}
JUMP_STATISTICS = {"jump_rate": float}
BLOCK_SECONDS = 0.1

OnBlock = Callable[[int], None]


class Interrupted(Exception):
    """Raised by an `on_block` to end a chain. Its kept draws so far are returned."""


class _Run(Struct):
    state: State
    theta_move: Bound
    other_move: Bound
    has_other_move: bool
    most_evaluations: float
    first_cost: int
    fewest: int
    theta: Floats2
    cost: Integers
    acceptance_rate: Floats
    lp: Floats
    nonfinite: Floats
    diverging: Floats
    energy: Floats
    n_steps: Floats
    step_size: Floats
    jump_rate: Floats
    done: int = 0


@Routine
def _advance(run: _Run, count: int) -> float:
    """Make up to `count` draws, and return their number."""
    state, tally = run.state, run.state.target.tally
    for made in range(count):
        draw = run.done
        # The chain ends on the draw that is likely to be nearest to its limit.
        half_a_draw = (tally[EVALUATIONS] - run.first_cost) / (2 * max(draw, 1))
        if draw >= run.fewest and tally[EVALUATIONS] + half_a_draw >= run.most_evaluations:
            return made
        state.diverging, state.n_steps = False, 0
        if run.has_other_move:
            call(run.other_move, 0)
            state.has_gradient = False
        call(run.theta_move, 0)
        for a in range(run.theta.shape[1]):
            run.theta[draw, a] = state.target.theta[a]
        run.acceptance_rate[draw], run.lp[draw] = state.acceptance_rate, state.log_density
        run.nonfinite[draw], run.diverging[draw] = state.nonfinite, state.diverging
        run.energy[draw], run.n_steps[draw] = state.energy, state.n_steps
        run.step_size[draw], run.jump_rate[draw] = state.step_size, state.jump_rate
        run.cost[draw], run.done = tally[EVALUATIONS], draw + 1
    return count


def in_blocks(
    routine: Callable[[int], float],
    count: int,
    longest: int = 10**6,
    deadline: float = math.inf,
    fewest: int = 0,
) -> Iterator[int]:
    """Call a routine with numbers that add up to `count`, and yield how many it did each time.

    The size of a block follows the clock, and has no effect on the draws. They end early if the
    routine does fewer than it was asked, or after the `fewest` at the `deadline`.
    """
    block, done = 1, 0
    while done < count and (done < fewest or time.perf_counter() < deadline):
        block, began = min(block, count - done, longest), time.perf_counter()
        made = int(routine(block))
        ended = time.perf_counter()
        fitting = block * min(BLOCK_SECONDS, deadline - ended) / max(ended - began, 1e-9)
        yield made
        if made < block:
            return
        done, block = done + block, max(1, int(min(fitting, 16 * block)))


@dataclass
class Trace:
    """`cost` is the count of evaluations after each draw."""

    theta: np.ndarray
    statistics: dict[str, np.ndarray]
    cost: np.ndarray


@dataclass
class Chain:
    state: State
    likelihood: Likelihood
    theta_move: Move
    other_move: Move | None = None
    # Whether the state holds the chain's own u between draws.
    knows_u: ClassVar[bool] = True

    def set_shape(self, centre: np.ndarray, covariance: np.ndarray) -> None:
        for move in filter(None, (self.theta_move, self.other_move)):
            move.set_shape(centre, covariance)

    def prepare(self, warmup: int, covariance: np.ndarray) -> None:
        """Do what is neither timed nor counted, such as compiling."""

    def run(
        self,
        count: int,
        on_block: OnBlock | None = None,
        limit: Limit | None = None,
        *,
        is_kept: bool = False,
        one_by_one: bool = False,
    ) -> Trace:
        """Make `count` draws, or as many as the limit allows.

        Draws that are kept number at least `FEWEST_DRAWS`, and survive an interruption.
        """
        names = STATISTICS | HAMILTONIAN_STATISTICS | JUMP_STATISTICS
        statistics: dict[str, Any] = {name: np.empty(count) for name in names}
        limit, fewest = limit or Limit(self.state.target.tally), FEWEST_DRAWS * is_kept
        run = _Run(
            state=self.state,
            theta_move=self.theta_move.step,
            other_move=(self.other_move or self.theta_move).step,
            has_other_move=self.other_move is not None,
            most_evaluations=limit.evaluations,
            first_cost=self.state.target.tally[EVALUATIONS],
            fewest=fewest,
            theta=np.empty((count, len(self.state.target.theta))),
            cost=np.empty(count, np.int64),
            **statistics,
        )
        longest = 1 if one_by_one else count
        try:
            for block in in_blocks(_advance.bind(run), count, longest, limit.deadline, fewest):
                self.likelihood.raise_errors()
                if on_block:
                    on_block(block)
        except Interrupted:
            if not is_kept:
                raise
        kinds: dict[str, Any] = dict(STATISTICS)
        if self.theta_move.is_hamiltonian:
            kinds |= HAMILTONIAN_STATISTICS
        if self.theta_move.has_jumps:
            kinds |= JUMP_STATISTICS
        kept = {name: statistics[name][: run.done].astype(kind) for name, kind in kinds.items()}
        return Trace(run.theta[: run.done], kept, run.cost[: run.done])


class SelfTuningChain(Chain):
    """A chain with a warm-up of its own, in place of the usual windows."""

    def warm_up(
        self, iterations: int, covariance: np.ndarray, on_block: OnBlock | None, limit: Limit
    ) -> None:
        """Tune from a guess at theta's covariance, and freeze."""
        raise NotImplementedError
