"""A chain: moves applied in turn, in compiled blocks short enough to interrupt."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pmhmc.estimators.target import Likelihood
from pmhmc.numerics.routines import Bound, Routine, call
from pmhmc.numerics.structs import Floats, Floats2, Struct
from pmhmc.samplers.moves import Move, State

STATISTICS = {"acceptance_rate": float, "lp": float, "nonfinite": bool}
HAMILTONIAN_STATISTICS = {"diverging": bool, "energy": float, "n_steps": int, "step_size": float}
JUMP_STATISTICS = {"jump_rate": float}
BLOCK_SECONDS = 0.1
# A run makes this many draws even if its deadline has passed.
FEWEST_TIMED_DRAWS = 20

OnBlock = Callable[[int], None]


class _Run(Struct):
    state: State
    theta_move: Bound
    other_move: Bound
    has_other_move: bool
    theta: Floats2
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
    state = run.state
    for draw in range(run.done, run.done + count):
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
    run.done += count
    return 0.0


def in_blocks(
    routine: Bound, count: int, longest: int = 10**6, deadline: float = math.inf
) -> Iterator[int]:
    """Call a routine with numbers that add up to `count`, and yield each when it is done.

    The size of a block follows the clock, and has no effect on the draws. They end early at the
    `deadline`, a time of `perf_counter`.
    """
    block, done = 1, 0
    while done < count and (done < FEWEST_TIMED_DRAWS or time.perf_counter() < deadline):
        block, began = min(block, count - done, longest), time.perf_counter()
        routine(block)
        ended = time.perf_counter()
        fitting = block * min(BLOCK_SECONDS, deadline - ended) / max(ended - began, 1e-9)
        yield block
        done, block = done + block, max(1, int(min(fitting, 16 * block)))


@dataclass
class Trace:
    theta: np.ndarray
    statistics: dict[str, np.ndarray]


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

    def run(
        self,
        count: int,
        on_block: OnBlock | None = None,
        one_by_one: bool = False,
        deadline: float = math.inf,
    ) -> Trace:
        """Make `count` draws, or fewer if `on_block` raises `StopIteration` or time runs out."""
        names = STATISTICS | HAMILTONIAN_STATISTICS | JUMP_STATISTICS
        statistics: dict[str, Any] = {name: np.empty(count) for name in names}
        run = _Run(
            state=self.state,
            theta_move=self.theta_move.step,
            other_move=(self.other_move or self.theta_move).step,
            has_other_move=self.other_move is not None,
            theta=np.empty((count, len(self.state.target.theta))),
            **statistics,
        )
        for block in in_blocks(_advance.bind(run), count, 1 if one_by_one else count, deadline):
            self.likelihood.raise_errors()
            try:
                if on_block:
                    on_block(block)
            except StopIteration:
                break
        kinds: dict[str, Any] = dict(STATISTICS)
        if self.theta_move.is_hamiltonian:
            kinds |= HAMILTONIAN_STATISTICS
        if self.theta_move.has_jumps:
            kinds |= JUMP_STATISTICS
        kept = {name: statistics[name][: run.done].astype(kind) for name, kind in kinds.items()}
        return Trace(run.theta[: run.done], kept)


class SelfTuningChain(Chain):
    """A chain with a warm-up of its own, in place of the usual windows."""

    def warm_up(self, iterations: int, covariance: np.ndarray, on_block: OnBlock | None) -> bool:
        """Tune from a guess at theta's covariance, and freeze. Return False if interrupted."""
        raise NotImplementedError
