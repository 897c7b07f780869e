"""Threads that share the work of one compiled call.

They wait on the locks of Python's C interface, which need no GIL and exist on every system. A part
that its thread has not begun is taken back by the caller, so busy cores make nothing much slower.
"""

import ctypes
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from pmhmc.numerics.routines import Routine, call, call_for_status, inline
from pmhmc.numerics.structs import Integers, Struct

# A thread tries a lock this often before it sleeps, since waking it takes as long as a small part.
_TRIES = 20_000
_NO_WAIT, _WAIT = 0, 1

_new_lock = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThread_allocate_lock", ctypes.pythonapi))
_ON_A_LOCK = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int)
_acquire, _release, _free = (
    _ON_A_LOCK((f"PyThread_{verb}_lock", ctypes.pythonapi))
    for verb in ("acquire", "release", "free")
)


class Team(Struct):
    """Member 0 is the caller. Each other has two locks, which are held except to give a signal."""

    acquire: int
    release: int
    to_start: Integers
    to_end: Integers
    parts: Integers  # the struct of each member's part
    entry: int = 0
    argument: int = 0
    is_disbanded: bool = False


@inline
def _wait_for(team: Team, lock: int) -> None:
    for _ in range(_TRIES):
        if call_for_status((team.acquire, lock), _NO_WAIT):
            return
    while not call_for_status((team.acquire, lock), _WAIT):
        pass


@Routine
def _serve(team: Team, member: int) -> float:
    while True:
        _wait_for(team, team.to_start[member])
        if team.is_disbanded:
            return 0.0
        call((team.entry, team.parts[member]), team.argument)
        call_for_status((team.release, team.to_end[member]), 0)


@inline
def run_parts(team: Team, entry: int, parts: Integers, argument: int) -> None:
    """Call the routine at `entry` with each of these structs' addresses, side by side."""
    team.entry, team.parts, team.argument = entry, parts, argument
    for member in range(1, parts.size):
        call_for_status((team.release, team.to_start[member]), 0)
    call((entry, parts[0]), argument)
    for member in range(1, parts.size):
        if call_for_status((team.acquire, team.to_start[member]), _NO_WAIT):
            call((entry, parts[member]), argument)
        else:
            _wait_for(team, team.to_end[member])


class Cores:
    """The cores that one thread may use. Their threads start when they are first asked for."""

    def __init__(self, count: int) -> None:
        self.count, self._threads = count, list[threading.Thread]()
        self._team: Team | None = None

    def team(self, size: int) -> Team:
        if self._team is None:
            locks = [_new_lock() for _ in range(2 * self.count)]
            for lock in locks:
                _acquire(lock, _NO_WAIT)
            self._team = Team(
                acquire=ctypes.cast(_acquire, ctypes.c_void_p).value or 0,
                release=ctypes.cast(_release, ctypes.c_void_p).value or 0,
                to_start=np.array(locks[: self.count], np.int64),
                to_end=np.array(locks[self.count :], np.int64),
                parts=np.zeros(0, np.int64),
            )
            weakref.finalize(self._team, lambda: [_free(lock, 0) for lock in locks]).atexit = False
        for member in range(len(self._threads) + 1, size):
            thread = threading.Thread(target=_serve.bind(self._team), args=(member,), daemon=True)
            thread.start()
            self._threads.append(thread)
        return self._team

    def disband(self) -> None:
        """Routines that were built on the team go on working, on one core."""
        if self._team is not None:
            self._team.is_disbanded = True
            for lock, thread in zip(self._team.to_start[1:].tolist(), self._threads, strict=False):
                _release(lock, 0)
                thread.join()


_CORES: ContextVar[Cores | None] = ContextVar("cores", default=None)


def current_cores() -> Cores:
    return _CORES.get() or Cores(1)


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Let the likelihoods that this thread builds use so many cores. Elsewhere they use one."""
    token = _CORES.set(cores := Cores(count))
    try:
        yield
    finally:
        _CORES.reset(token)
        cores.disband()
