"""The kinds of random problem, and which of them a seed gives."""

from collections.abc import Callable

import numpy as np

from calibration.crossed.problems import (
    crossed_problem,
    rival_problem,
    sparse_binary_problem,
    ungrouped_problem,
)
from calibration.problems import Problem, problem, tied_problem
from calibration.structured.problems import structured_problem

# Each kind's maker, and its count in a block of seeds. One with none runs only on request.
KINDS: dict[str, tuple[Callable[[int], Problem], int]] = {
    "one-factor": (problem, 8),
    "tied": (tied_problem, 1),
    "ungrouped": (ungrouped_problem, 1),
    "crossed": (crossed_problem, 4),
    "two-modes": (rival_problem, 4),
    "sparse-binary": (sparse_binary_problem, 2),
    "structured": (structured_problem, 0),
}
BLOCK = [kind for kind, (_, count) in KINDS.items() for _ in range(count)]


def kind_of(seed: int) -> str:
    """Each block is shuffled, so that a kind meets every family."""
    block, place = divmod(seed, len(BLOCK))
    return BLOCK[np.random.default_rng(block).permutation(len(BLOCK))[place]]


def draw_problem(kind: str, seed: int) -> Problem:
    return KINDS[kind][0](seed)
