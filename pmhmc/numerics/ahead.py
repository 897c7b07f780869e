"""Compiling on several cores. Numba holds Python's lock, so that takes processes.

They need no word from this one: each fills the cache, whose locks let a routine be compiled once.
"""

import gc
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

from pmhmc.numerics import cache
from pmhmc.numerics.routines import Routine

# A process takes as long to start as this many modules take to compile.
_MODULES_FOR_A_PROCESS = 3


def _routines_of(module: str) -> list[Routine]:
    return [each for each in vars(import_module(module)).values() if isinstance(each, Routine)]


def compile_module(module: str) -> None:
    for routine in reversed(_routines_of(module)):
        routine.compile()


@contextmanager
def compiled_ahead(modules: Sequence[str], cores: int) -> Iterator[None]:
    """Have other cores compile these modules' routines, last first, while this one goes forward."""
    missing = [m for m in modules if not any(each.is_compiled for each in _routines_of(m))][::-1]
    environment = cache.environment_to_share()
    count = min(cores - 1, len(missing) // _MODULES_FOR_A_PROCESS) if environment else 0
    # Run from there, a process finds this very copy of the package, and no file of the user's.
    folder, processes = Path(__file__).parents[2], []
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    try:
        with suppress(OSError):
            for first in range(count):
                command = [sys.executable, "-m", __name__, *missing[first::count]]
                processes.append(subprocess.Popen(command, cwd=folder, env=environment, **quiet))  # type: ignore[call-overload]
        yield
    finally:
        for process in processes:
            process.kill()  # the cache's checksums allow for that
            process.wait()


if __name__ == "__main__":
    gc.disable()
    for name in sys.argv[1:]:
        compile_module(name)
