"""Timing. Wall time is reported by default; CPU time shows whether the core was shared."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

BATCHES = 7
BATCH_SECONDS = 0.1


@contextmanager
def timed(into: dict[str, Any], name: str) -> Iterator[None]:
    """Add the block's wall time to into[name], and its CPU time to into[name + "_cpu"]."""
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    into[name] = into.get(name, 0.0) + time.perf_counter() - wall
    into[f"{name}_cpu"] = into.get(f"{name}_cpu", 0.0) + time.process_time() - cpu


def in_cpu_time(result: dict[str, Any]) -> dict[str, Any]:
    """Return the result with CPU time in place of each wall time that `timed` took."""
    return {name: result.get(f"{name}_cpu", value) for name, value in result.items()}


def seconds_per_call(function: Callable[[], object]) -> float:
    """The median CPU time of several batches, after a first call that may compile."""
    function()
    batches = []
    for _ in range(BATCHES):
        start, calls = time.process_time(), 0
        while (elapsed := time.process_time() - start) < BATCH_SECONDS:
            function()
            calls += 1
        batches.append(elapsed / calls)
    return sorted(batches)[BATCHES // 2]
