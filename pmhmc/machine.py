"""The cores and the memory that this process may use, within any container's limits."""

import math
import os
from contextlib import suppress
from pathlib import Path

import psutil

from pmhmc.errors import InputError

_LIMITS = Path("/sys/fs/cgroup")


def available_cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with suppress(OSError, ValueError):
        quota, period = map(int, (_LIMITS / "cpu.max").read_text().split())
        return min(count or 1, math.ceil(quota / period))
    return count or 1


def total_memory() -> int:
    total = psutil.virtual_memory().total
    with suppress(OSError, ValueError):
        return min(total, int((_LIMITS / "memory.max").read_text()))
    return total


def free_memory() -> int:
    return min(psutil.virtual_memory().available, total_memory())


def require_memory(needed: float, what: str, cure: str) -> None:
    if needed > (total := total_memory()):
        raise InputError(
            f"{what} needs about {needed / 2**30:.3g} GiB, more than the machine has "
            f"({total / 2**30:.3g} GiB). {cure}"
        )
