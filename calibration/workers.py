"""Processes that take task after task, keep what they compiled, and are replaced when they die."""

import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing import get_context
from multiprocessing.connection import wait
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Died:
    reason: str


@contextmanager
def processor_limit(seconds: float) -> Iterator[None]:
    """End this process after so much processor time: compiled code heeds nothing gentler."""
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def _serve(task: Callable[[Any], Any], pipe: Any) -> None:
    with suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            pipe.send(task(pipe.recv()))


def in_workers(
    task: Callable[[Item], Result], items: Iterable[Item], count: int
) -> Iterator[tuple[Item, Result | Died]]:
    """Yield each item with its result, as they come."""
    context, waiting = get_context("spawn"), list(items)[::-1]
    processes: dict[Any, Any] = {}
    busy: dict[Any, Item] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                if (pipe := next((each for each in processes if each not in busy), None)) is None:
                    pipe, far_end = context.Pipe()
                    process = context.Process(target=_serve, args=(task, far_end))
                    process.start()
                    processes[pipe] = process
                    far_end.close()
                busy[pipe] = waiting.pop()
                pipe.send(busy[pipe])
            ready: Any = wait(busy)[0]
            try:
                result = ready.recv()
            except (EOFError, ConnectionResetError):
                (dead := processes.pop(ready)).join()
                is_late = dead.exitcode == -signal.SIGPROF
                result = Died("stopped at the limit" if is_late else f"exit code {dead.exitcode}")
            yield busy.pop(ready), result
    finally:
        for process in processes.values():
            process.terminate()
            process.join()
