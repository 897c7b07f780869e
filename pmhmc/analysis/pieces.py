"""Long work on a fit's draws: in pieces, on all cores, with a progress bar if it takes a while."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np

from pmhmc.errors import InputError
from pmhmc.fitting.running import progress_bar
from pmhmc.machine import available_cores, free_memory

_PATIENCE = 1.0  # seconds before a bar appears
_MOST_DRAWS_IN_A_PIECE, _WORK_IN_A_PIECE = 250, 5e8


def draws_in_a_piece(work_for_a_draw: float) -> int:
    """The work is in the units of `tuning.work`."""
    return int(np.clip(_WORK_IN_A_PIECE // work_for_a_draw, 1, _MOST_DRAWS_IN_A_PIECE))


def room_for(shape: tuple[int, ...]) -> np.ndarray:
    """Return an array of NaN, whose first axis is the draws'."""
    needed = 8 * math.prod(shape)
    if needed > free_memory():
        raise InputError(
            f"The result needs {needed / 2**30:.3g} GiB, more than is free. Use fewer draws, as in "
            "fit.isel(draw=slice(None, None, 10)), or fewer rows at a time."
        )
    return np.full(shape, np.nan)


def in_pieces(
    work: Callable[[slice, np.random.Generator], None],
    count: int,
    size: int,
    seed: np.random.SeedSequence,
    title: str | None,
) -> None:
    """Call `work` on each piece of range(count), with a generator of its own. No title, no bar."""
    pieces = [slice(first, min(first + size, count)) for first in range(0, count, size)]

    def run(index: int) -> None:
        stream = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, index))
        with np.errstate(all="ignore"):
            work(pieces[index], np.random.default_rng(stream))

    with ExitStack() as stack:
        pool, show, began = ThreadPoolExecutor(available_cores()), None, time.monotonic()
        stack.callback(pool.shutdown, cancel_futures=True)
        for piece, _ in zip(pieces, pool.map(run, range(len(pieces))), strict=True):
            if not show and title and time.monotonic() - began > _PATIENCE and piece.stop < count:
                show = stack.enter_context(progress_bar(True, title))
            if show:
                show(completed=piece.stop, total=count)
