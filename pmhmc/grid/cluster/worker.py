"""What runs on a Dask worker: a batch of tasks, each under its time limit."""

import faulthandler
import hashlib
import math
import os
import threading
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

from distributed import get_worker

import pmhmc
from pmhmc.grid.tasks import CellTask, Task
from pmhmc.numerics.cache import source_hash

# Tiny cells travel in batches of about this long, which is also the most work a kill can undo.
BATCH_SECONDS = 0.25
# A task that has not stopped by itself this long after its timeout takes its worker with it.
GRACE_SECONDS = 5.0
# Workers tell the driver under this topic which task of a batch has just made progress.
PROGRESS_TOPIC = "pmhmc-progress"
_SECONDS_BETWEEN_REPORTS = 2.0

_deadlines: dict[int, float] = {}
_deadlines_lock = threading.Lock()


class Outcome(NamedTuple):
    seconds: float
    sealed: bytes | None = None
    reason: str = ""
    details: str = ""


class _Stop(BaseException):
    """Not an Exception, so that no handler inside a model swallows it."""


@cache
def describe_code() -> str:
    """Equal on two machines when they would compute, and store, the same results."""
    code = hashlib.sha256(source_hash().encode())
    for name in (
        "../user_files.py",
        "recipes.py",
        "store/cells.py",
        "tasks.py",
        "cluster/worker.py",
    ):
        code.update((Path(__file__).parents[1] / name).read_text("utf-8").encode())
    return f"pmhmc {pmhmc.__version__} with code {code.hexdigest()[:12]}"


def time_limit(task: Task, timeout: float | None) -> float:
    return math.inf if timeout is None else timeout * task.timeouts_allowed


def timeout_reason(limit: float) -> str:
    return f"timed out after {limit:g} s"


def run_batch(batch: Sequence[Task], timeout: float | None, dask_key: str) -> list[Outcome]:
    """Run tasks from the front of the batch: at least one, and more while it is early."""
    start = time.monotonic()
    outcomes = []
    for task in batch:
        outcomes.append(_attempt(task, time_limit(task, timeout), dask_key))
        if time.monotonic() - start > BATCH_SECONDS:
            break
    return outcomes


def _attempt(task: Task, limit: float, dask_key: str) -> Outcome:
    start = time.monotonic()
    worker = get_worker()
    dask_task = worker.state.tasks.get(dask_key)
    # A user's sampler may evaluate the model for ever and never yield, so only its draws count.
    needs_draws = isinstance(task, CellTask) and task.sampler is not None
    last_report = -math.inf

    def report_progress() -> None:
        nonlocal last_report
        if time.monotonic() - last_report > _SECONDS_BETWEEN_REPORTS:
            last_report = time.monotonic()
            worker.log_event(PROGRESS_TOPIC, (dask_key, task.key))

    def on_block(iterations: int) -> None:
        if iterations or not needs_draws:
            report_progress()
        if time.monotonic() - start > limit:
            raise _Stop(timeout_reason(limit))
        if dask_task is not None and dask_task.state == "cancelled":
            raise _Stop("the run was stopped")

    report_progress()
    try:
        with _exit_at(start + limit + GRACE_SECONDS):
            model = task.recipe.build(Path(worker.local_directory))
            sealed = task.run(model, on_block).sealed(task.key)
    except _Stop as stop:
        return Outcome(time.monotonic() - start, reason=str(stop))
    except (Exception, SystemExit) as error:
        reason = f"{type(error).__name__}: {error}"
        return Outcome(time.monotonic() - start, reason=reason, details=traceback.format_exc())
    return Outcome(time.monotonic() - start, sealed)


@contextmanager
def _exit_at(deadline: float) -> Iterator[None]:
    """End the process at the deadline, since a thread cannot be. Its nanny starts another.

    faulthandler's timer needs no GIL, so it also ends a task that hangs while holding it.
    """
    if math.isinf(deadline):
        yield
        return
    _set_deadline(deadline)
    try:
        yield
    finally:
        _set_deadline(None)


def _set_deadline(deadline: float | None) -> None:
    with _deadlines_lock:
        if deadline is None:
            del _deadlines[threading.get_ident()]
        else:
            _deadlines[threading.get_ident()] = deadline
        faulthandler.cancel_dump_traceback_later()
        if _deadlines:
            remaining = max(min(_deadlines.values()) - time.monotonic(), 1e-3)
            faulthandler.dump_traceback_later(remaining, exit=True, file=_nowhere())


@cache
def _nowhere() -> int:
    return os.open(os.devnull, os.O_WRONLY)
