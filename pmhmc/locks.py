"""Locks between processes that no kill can leave behind, on any file system."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease

LEASE_SECONDS = 20.0
# Even without `wait`: `is_held` takes a free lock for a moment, and must turn no one away.
_PATIENCE_SECONDS = 0.5

_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)


@contextmanager
def locked(path: Path, wait: bool = True) -> Iterator[None]:
    """Hold the lock at `path`. Without `wait`, TimeoutError if a living process has it.

    The system drops its own lock when the holder ends. Where the file system has none, the holder
    keeps renewing a lease, which lapses when its process is seen to be gone or it is not renewed.
    """
    lock: BaseFileLock = FileLock(path, fallback_to_soft=False, thread_local=False)
    try:
        lock.acquire(timeout=-1 if wait else _PATIENCE_SECONDS)
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        lock = _take_lease(_lease_of(path), wait)
    try:
        yield
    finally:
        lock.release()


def is_held(path: Path) -> bool:
    """Whether a living process has the lock. OSError if this user may not take it."""
    if not (path.exists() or _lease_of(path).exists()):
        return False
    try:
        with locked(path, wait=False):
            return False
    except TimeoutError:
        return True


def _lease_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.lease")


def _take_lease(path: Path, wait: bool) -> BaseFileLock:
    lease = SoftFileLease(path, lease_duration=LEASE_SECONDS, thread_local=False)
    while True:
        blank = _blank_since(path)
        try:
            # Only watching for a whole lease tells whether a holder on another machine lives.
            lease.acquire(timeout=1.25 * LEASE_SECONDS)
        except TimeoutError:
            if blank is not None and blank == _blank_since(path):
                path.unlink(missing_ok=True)  # its maker was killed before it could sign it
            elif not wait:
                raise
        else:
            return lease


def _blank_since(path: Path) -> int | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return None if status.st_size else status.st_mtime_ns
