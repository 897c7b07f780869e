"""No kill leaves a lock behind, even on a file system without flock."""

import errno
import fcntl
import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import pytest

from pmhmc import locks
from pmhmc.numerics.cache import cache_folder, cache_lock

LEASE_SECONDS = 1.0
HOLDER = """
import fcntl, os, pathlib, socket, sys
path, code, host = pathlib.Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
def refuse(*_):
    raise OSError(code, os.strerror(code))
if code:
    fcntl.flock = refuse
if host:
    socket.gethostname = lambda: host
from pmhmc import locks
locks.LEASE_SECONDS = float(sys.argv[4])
with locks.locked(path):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def holder(monkeypatch):
    """Another process that holds a lock, where flock fails with this code for both processes."""

    @contextmanager
    def holding(path, code, host="", lease=LEASE_SECONDS):
        def refuse(*_):
            raise OSError(code, os.strerror(code))

        if code:
            monkeypatch.setattr(fcntl, "flock", refuse)
        monkeypatch.setattr(locks, "LEASE_SECONDS", lease)
        command = [sys.executable, "-c", HOLDER, str(path), str(code), host, str(lease)]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            assert process.stdout.readline() == b"held\n"
            yield
            process.kill()

    return holding


@pytest.mark.parametrize(
    ("code", "host"), [(0, ""), (errno.ENOSYS, "another-node"), (errno.ENOLCK, "")]
)
def test_a_lock_is_held_while_its_owner_lives_and_no_longer(tmp_path, holder, code, host):
    path = tmp_path / "run.lock"
    with holder(path, code, host, lease=3.0), pytest.raises(TimeoutError):
        locks.locked(path, wait=False).__enter__()
    with locks.locked(path, wait=False):
        pass


@pytest.mark.parametrize("code", [0, pytest.param(errno.ENOLCK, marks=pytest.mark.slow)])
def test_a_live_holder_is_told_from_a_killed_one(tmp_path, holder, code):
    path = tmp_path / "state" / "run.lock"
    assert not locks.is_held(path) and not path.parent.exists()
    with holder(path, code, lease=3.0):
        assert locks.is_held(path)
    assert not locks.is_held(path)


@pytest.mark.slow
@pytest.mark.parametrize("skew", [60, -60])
def test_a_lease_does_not_depend_on_the_clocks_agreeing(tmp_path, holder, monkeypatch, skew):
    path, seconds, nanoseconds = tmp_path / "run.lock", time.time, time.time_ns
    monkeypatch.setattr(time, "time", lambda: seconds() + skew)
    monkeypatch.setattr(time, "time_ns", lambda: nanoseconds() + skew * 10**9)
    with holder(path, errno.ENOSYS, "another-node", lease=3.0), pytest.raises(TimeoutError):
        locks.locked(path, wait=False).__enter__()
    with locks.locked(path, wait=False):
        pass


def is_taken(lock):
    def take():
        with lock:
            pass

    thread = threading.Thread(target=take, daemon=True)
    thread.start()
    thread.join(timeout=60)
    return not thread.is_alive()


def test_compiling_goes_on_after_a_kill_on_another_node(holder):
    name = f"test-{os.getpid()}"
    with holder(cache_folder() / f"{name}.lock", errno.ENOSYS, "another-node"):
        pass
    assert is_taken(cache_lock(name))


def test_a_kill_before_the_lease_is_written_leaves_no_lock(tmp_path, holder):
    with holder(tmp_path / "run.lock", errno.ENOSYS):
        pass
    os.truncate(tmp_path / "run.lock.lease", 0)
    assert is_taken(locks.locked(tmp_path / "run.lock"))
