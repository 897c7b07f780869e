"""A chain: moves applied in turn, in compiled blocks short enough to interrupt."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmhmc.estimators.target import Likelihood
from pmhmc.numerics.routines import Bound, Routine, call
from pmhmc.numerics.structs import Floats2, Struct
from pmhmc.samplers.moves import Move, State

STATISTICS = {"acceptance_rate": float, "lp": float, "nonfinite": bool}
HAMILTONIAN_STATISTICS = {"diverging": bool, "energy": float, "n_steps": int, "step_size": float}
_BLOCK_SECONDS = 0.1

OnBlock = Callable[[int], None]


class _Run(Struct):
    state: State
    theta_move: Bound
    other_move: Bound
    has_other_move: bool
    theta: Floats2
    statistics: Floats2
    done: int = 0


@Routine
def _advance(run: _Run, count: int) -> float:
    state, statistics = run.state, run.statistics
    for draw in range(run.done, run.done + count):
        if run.has_other_move:
            call(run.other_move, 0)
            state.has_gradient = False
        call(run.theta_move, 0)
        for a in range(run.theta.shape[1]):
            run.theta[draw, a] = state.target.theta[a]
        statistics[0, draw], statistics[1, draw] = state.acceptance_rate, state.log_density
        statistics[2, draw], statistics[3, draw] = state.nonfinite, state.diverging
        statistics[4, draw], statistics[5, draw] = state.energy, state.n_steps
        statistics[6, draw] = state.step_size
    run.done += count
    return 0.0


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
    _block: int = 1

    def set_shape(self, centre: np.ndarray, covariance: np.ndarray) -> None:
        for move in filter(None, (self.theta_move, self.other_move)):
            move.set_shape(centre, covariance)

    def run(self, count: int, on_block: OnBlock | None = None, one_by_one: bool = False) -> Trace:
        """Make `count` draws. If `on_block` raises `StopIteration`, return those made so far."""
        run = _Run(
            state=self.state,
            theta_move=self.theta_move.step,
            other_move=(self.other_move or self.theta_move).step,
            has_other_move=self.other_move is not None,
            theta=np.empty((count, len(self.state.target.theta))),
            statistics=np.empty((len(STATISTICS | HAMILTONIAN_STATISTICS), count)),
        )
        advance = _advance.bind(run)
        while run.done < count:
            block, began = 1 if one_by_one else min(self._block, count - run.done), time.monotonic()
            advance(block)
            self.likelihood.raise_errors()
            # The size of a block follows the clock, and has no effect on the draws.
            fitting = block * _BLOCK_SECONDS / max(time.monotonic() - began, 1e-9)
            self._block = max(1, int(min(fitting, 8 * self._block, 1e6)))
            try:
                if on_block:
                    on_block(block)
            except StopIteration:
                break
        kinds: dict[str, Any] = dict(STATISTICS)
        if self.theta_move.is_hamiltonian:
            kinds |= HAMILTONIAN_STATISTICS
        rows = zip(kinds.items(), run.statistics[:, : run.done], strict=False)
        return Trace(run.theta[: run.done], {name: row.astype(kind) for (name, kind), row in rows})
