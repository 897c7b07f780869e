"""Who can reach a scheduler, and what a queue refuses. The queue is a stand-in; Dask is real."""

import logging
import os
import shutil
import socket
import stat
import subprocess
import time
import urllib.request
import warnings
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
from distributed import Client, Security

from pmhmc import InputError
from pmhmc.grid.cluster import queues
from pmhmc.grid.cluster.opening import open_cluster
from pmhmc.grid.config.loading import Request, load_config
from tests.grid.support import background, wait_until, write_config

QUEUE = {
    "cores": 1,
    "memory": "1 GB",
    "nanny": False,
    "scheduler_options": {"host": "127.0.0.1"},
    "worker_extra_args": ["--host", "127.0.0.1"],
}
# Keeps the script with its permissions, whether it comes by name or on standard input.
SUBMIT = """#!/bin/sh
[ "$1" = -V ] && echo "IBM Spectrum LSF 10.1" && exit
echo >> "$(dirname "$0")/attempts"
[ -e "$(dirname "$0")/refusal" ] && cat "$(dirname "$0")/refusal" >&2 && exit 1
cp -pL "${1:-/dev/stdin}" "$(dirname "$0")/job.sh" && echo 1
"""


def cluster_of(folder, **cluster):
    return load_config(Request(str(write_config(folder, cluster=cluster)))).cluster


@pytest.fixture
def queue(tmp_path, monkeypatch):
    """Opens a cluster and submits one job, whose script lands in queue/job.sh."""
    commands = tmp_path / "queue"
    commands.mkdir()
    scripts = dict.fromkeys(["sbatch", "qsub", "bsub"], SUBMIT)
    scripts |= dict.fromkeys(["scancel", "qdel", "bkill"], "#!/bin/sh\n")
    for name, script in scripts.items():
        (commands / name).write_text(script)
        (commands / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{commands}{os.pathsep}{os.environ['PATH']}")
    (tmp_path / "driver").mkdir()
    monkeypatch.chdir(tmp_path / "driver")

    @contextmanager
    def submitted(kind, **changes):
        config = cluster_of(tmp_path, kind=kind, **QUEUE | changes)
        with open_cluster(config, 1, tmp_path / "logs") as cluster:
            cluster.match_demand(1, set(), set())
            yield cluster, commands / "job.sh"

    return submitted


@pytest.fixture
def log(tmp_path, caplog):
    """A file, since an open cluster silences the root logger's handlers."""
    handler = logging.FileHandler(tmp_path / "driver.log")
    handler.setFormatter(logging.Formatter("%(levelname)s %(message)s"))
    names = ("pmhmc", "dask_jobqueue")
    for name in names:
        caplog.set_level("DEBUG", name)
        logging.getLogger(name).addHandler(handler)
    yield tmp_path / "driver.log"
    for name in names:
        logging.getLogger(name).removeHandler(handler)
    handler.close()


def is_private(path):
    return stat.S_IMODE(path.stat().st_mode) == 0o600


@pytest.mark.parametrize("kind", ["slurm", "lsf", "sge"])
def test_a_job_joins_over_tls_and_no_key_is_left_about(tmp_path, queue, kind, log):
    changes = {"job_script_prologue": "set -vx"} | ({"use_stdin": True} if kind == "lsf" else {})
    with queue(kind, **changes) as (cluster, script):
        files = list((tmp_path / "driver").iterdir())
        assert len(files) == (kind == "sge")  # the others need no shared file system
        assert all(map(is_private, [script, *files]))
        assert ("PRIVATE KEY" in script.read_text()) == (kind == "slurm")
        inherited = {"PATH": os.environ["PATH"]} if kind == "slurm" else os.environ
        with background(tmp_path / "node", "bash", str(script), env=inherited) as job:
            wait_until(lambda: cluster.workers() or job.poll() is not None)
            (worker,) = cluster.workers()
            assert worker.startswith("tls://127.0.0.1:")
            assert cluster.client.submit(abs, -3).result() == 3
    assert "Starting job" in log.read_text()
    assert "PRIVATE KEY" not in log.read_text() + (tmp_path / "node" / "output.log").read_text()
    assert "PRIVATE KEY" not in str(os.environ)
    assert not list((tmp_path / "driver").iterdir())


def assert_only_the_owner_is_served(client, address):
    with Client(address, security=client.security, set_as_default=False, timeout=30) as owner:
        assert owner.scheduler_info()["address"] == address
    # It trusts the scheduler, so the refusal is the scheduler's.
    stranger = Security.temporary()
    stranger.tls_ca_file = client.security.tls_ca_file
    with pytest.raises(OSError):
        Client(address, security=stranger, set_as_default=False, timeout=0.5)
    plain = address.replace("tls://", "tcp://")
    with pytest.raises(OSError):
        Client(plain, set_as_default=False, timeout=0.5)


@pytest.mark.parametrize("changes", [{}, {"security": True}, {"protocol": "tls://"}])
def test_a_client_without_the_credentials_is_refused(queue, changes):
    with queue("pbs", **changes) as (cluster, _):
        address = cluster.client.scheduler.address
        with Client(address, set_as_default=False, timeout=30) as owner:
            assert owner.scheduler_info()["address"] == address
        assert_only_the_owner_is_served(cluster.client, address)


@pytest.mark.slow
def test_the_local_cluster_serves_its_owner_alone(tmp_path):
    with open_cluster(cluster_of(tmp_path, kind="local"), 1, tmp_path) as cluster:
        client = cluster.client
        ((address, worker),) = client.scheduler_info()["workers"].items()
        assert address.startswith("tls://") and worker["nanny"].startswith("tls://")
        assert_only_the_owner_is_served(client, client.scheduler.address)
        assert client.submit(abs, -3).result() == 3
        port = client.cluster.scheduler.http_server.port
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with pytest.raises(OSError, match="404"):
            direct.open(f"http://127.0.0.1:{port}/json/identity.json")


def test_security_can_be_turned_off(queue):
    with queue("slurm", security=False) as (cluster, script):
        assert cluster.client.scheduler.address.startswith("tcp://127.0.0.1:")
        assert "PRIVATE KEY" not in script.read_text()


@pytest.mark.parametrize("contact", ["tcp://127.0.0.1:8786", "127.0.0.1:8786"])
def test_a_contact_address_gets_tls_too(queue, contact):
    options = {"host": "127.0.0.1", "contact_address": contact}
    with queue("slurm", scheduler_options=options) as (_, script):
        assert " tls://127.0.0.1:8786 " in script.read_text()


def test_a_shared_folder_takes_the_key_out_of_the_script(tmp_path, queue):
    shared = tmp_path / "my share"
    with (
        pytest.raises(InputError, match="shared_temp_directory"),
        queue("slurm", shared_temp_directory=str(shared)),
    ):
        pass
    shared.mkdir()
    with queue("slurm", shared_temp_directory=str(shared)) as (_, script):
        (file,) = shared.iterdir()
        assert f"--tls-key '{file}'" in script.read_text()
        assert "PRIVATE KEY" not in script.read_text()
    assert not file.exists()


def test_a_protocol_without_tls_is_warned_of_or_refused(tmp_path):
    plain = {"kind": "slurm", "protocol": "tcp://", **QUEUE}
    with pytest.warns(UserWarning, match="can run code as you"):
        cluster_of(tmp_path, **plain)
    with pytest.raises(InputError, match="tcp contradicts `security: true`"):
        cluster_of(tmp_path, **plain, security=True)
    with warnings.catch_warnings(action="error", category=UserWarning):
        cluster_of(tmp_path, **plain, security=False)


@pytest.mark.parametrize(
    ("address", "warns"),
    [
        ("tcp://192.0.2.1:8786", True),
        ("tcp://[2001:db8::1]:8786", True),
        ("tcp://127.0.0.1.invalid:8786", True),
        ("head.invalid:8786", True),
        ("tls://192.0.2.1:8786", False),
        ("tcp://127.0.1.1:8786", False),
        ("tcp://[::1]:8786", False),
        ("localhost:8786", False),
    ],
)
def test_a_plain_address_beyond_loopback_is_warned_of(tmp_path, monkeypatch, address, warns):
    monkeypatch.delattr(socket, "getaddrinfo")  # reading a config must not touch the network
    monkeypatch.setattr(socket.socket, "connect", None)
    with warnings.catch_warnings(record=True, action="always") as caught:
        cluster_of(tmp_path, kind="address", address=address)
    assert any("no authentication" in str(each.message) for each in caught) == warns


@pytest.mark.parametrize("state", ["PREEMPTED", "BOOT_FAIL", "DEADLINE", "FAILED"])
def test_a_slurm_job_that_ends_before_it_connects_is_replaced(queue, monkeypatch, log, state):
    monkeypatch.setattr("pmhmc.grid.cluster.queues._SECONDS_BETWEEN_QUERIES", 0)
    with queue("slurm") as (cluster, script):
        squeue = shutil.copy(script.with_name("scancel"), script.with_name("squeue"))
        squeue.write_text(f'#!/bin/sh\ncase "$*" in *[=,]{state}*) echo 1;; esac\n')
        script.unlink()
        cluster.match_demand(1, set(), set())
        assert subprocess.run(["bash", "-n", script]).returncode == 0
    assert "Job 1 ended before its worker connected" in log.read_text()


LIMIT = "error: QOSMaxSubmitJobPerUserLimit"


@pytest.fixture
def later(monkeypatch):
    """Moves the clock that the jobs are submitted by."""
    now = [time.monotonic()]
    monkeypatch.setattr(queues, "time", SimpleNamespace(monotonic=lambda: now[0]))
    return lambda seconds: now.append(now.pop() + seconds)


@pytest.mark.parametrize("kind", ["slurm", "pbs", "sge", "lsf"])
def test_a_refused_job_is_tried_again_later_and_the_others_go_on(queue, later, log, kind):
    with queue(kind, max_jobs=3) as (cluster, script):

        def attempts_after(seconds):
            later(seconds)
            cluster.match_demand(3, {"pmhmc-job1"}, {"pmhmc-job1"})
            return script.with_name("attempts").read_text().count("\n")

        script.with_name("refusal").write_text(LIMIT)
        assert [attempts_after(0), attempts_after(1)] == [2, 2]
        assert [attempts_after(600) for _ in range(10)] == list(range(3, 13))
        script.with_name("refusal").unlink()
        assert [attempts_after(600), attempts_after(1)] == [14, 14]
        assert "Stopping worker" not in log.read_text()
    assert log.read_text().count(f"WARNING The queue refused a job: {LIMIT}. Going on") == 1
    assert log.read_text().count("Closed job") == 3
    assert "PRIVATE KEY" not in log.read_text()


@pytest.mark.parametrize(
    ("kind", "changes"),
    [("slurm", {}), ("lsf", {"use_stdin": True}), ("lsf", {"use_stdin": False})],
)
def test_a_queue_that_takes_no_job_gives_its_reason(tmp_path, queue, kind, changes):
    (tmp_path / "queue" / "refusal").write_text("short: No such queue. Job not submitted.\n")
    reason = r"refused a job: short: No such queue\. Job not submitted\. Check"
    with pytest.raises(InputError, match=reason), queue(kind, **changes):
        pass


def test_the_last_jobs_place_is_waited_for_but_not_for_ever(queue, later):
    """A job that has ended counts towards the limit until the queue has cleaned up after it."""
    with queue("pbs") as (cluster, script):
        cluster.match_demand(1, {"pmhmc-job1"}, set())
        script.with_name("refusal").write_text(LIMIT)
        for _ in range(2):
            later(25)
            cluster.match_demand(1, set(), set())
        assert script.with_name("attempts").read_text().count("\n") == 3
        with pytest.raises(InputError, match=LIMIT):
            for _ in range(10):
                later(25)
                cluster.match_demand(1, set(), set())
