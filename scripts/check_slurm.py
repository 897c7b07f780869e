"""Run a grid through a real one-node SLURM that this script starts on loopback and stops again.

SLURM limits a user's jobs only with its accounting, which needs a database.

Needs root, and Debian's packages:
apt-get install slurmctld slurmd slurmdbd slurm-client munge mariadb-server-core mariadb-client-core
"""

import os
import re
import shutil
import signal
import socket
import ssl
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil
from common import (
    RESULTS,
    draws_hash,
    require,
    run,
    run_to_the_end,
    scratch_folder,
    started,
    stored,
    wait_until,
    write_grid,
)

SLURM_CONF = """\
ClusterName=pmhmc
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={controller_port}
SlurmdPort={node_port}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={state}/munge.socket
AccountingStorageType=accounting_storage/slurmdbd
AccountingStorageHost=127.0.0.1
AccountingStoragePort={accounting_port}
AccountingStoragePass={state}/munge.socket
AccountingStorageEnforce=limits,qos
StateSaveLocation={state}/controller
SlurmdSpoolDir={state}/node
SlurmctldPidFile={state}/slurmctld.pid
SlurmdPidFile={state}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
KillWait=5
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=test Nodes=ALL Default=YES State=UP
"""
SLURMDBD_CONF = """\
DbdHost=localhost
DbdAddr=127.0.0.1
DbdPort={accounting_port}
CommunicationParameters=NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={state}/munge.socket
PidFile={state}/slurmdbd.pid
StorageType=accounting_storage/mysql
StorageHost=localhost
StorageUser=root
"""
COMMANDS = ("munged", "mariadbd", "slurmdbd", "slurmctld", "slurmd", "sbatch")
JOB_LIMIT = 2
CLUSTER = {
    "kind": "slurm",
    "cores": 1,
    "memory": "1 GB",
    "walltime": "00:20:00",
    "max_jobs": 2,
    "scheduler_options": {"host": "127.0.0.1"},
    "worker_extra_args": ["--host", "127.0.0.1"],
}
GRID = {"draws": 10000}


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def output_of(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True).stdout


def jobs(*filters: str) -> list[str]:
    return output_of("squeue", "--noheader", "--format=%i", *filters).split()


@contextmanager
def daemon(state: Path, *command: str) -> Iterator[psutil.Popen]:
    with (state / f"{command[0]}.log").open("w") as log:
        process = psutil.Popen(command, stdout=log, stderr=log, start_new_session=True)
    try:
        yield process
    finally:
        process.terminate()
        process.wait(timeout=60)


@contextmanager
def accounting(state: Path) -> Iterator[list[psutil.Popen]]:
    """slurmdbd with a limit on each user's jobs, and its database, which has only a socket file."""

    def is_done(*words: str) -> bool:
        return not subprocess.run(["sacctmgr", "-i", *words], capture_output=True).returncode

    options = ["--no-defaults", f"--datadir={state}/database", "--innodb-log-file-size=8M"]
    made = run(state, ["mariadb-install-db", *options, "--skip-test-db", "--force"])
    require(made.returncode == 0, made.stdout + made.stderr)
    os.environ["MYSQL_UNIX_PORT"] = door = str(state / "database.socket")
    options += ["--user=root", "--skip-networking", f"--socket={door}"]
    with daemon(state, "mariadbd", *options, f"--pid-file={state}/database.pid") as database:
        wait_until(Path(door).exists, "the database", 60)
        with daemon(state, "slurmdbd", "-D") as slurmdbd:
            wait_until(lambda: is_done("add", "cluster", "pmhmc"), "slurmdbd", 60)
            limit = f"MaxSubmitJobsPerUser={JOB_LIMIT}"
            require(is_done("modify", "qos", "normal", "set", limit), f"cannot set {limit}")
            yield [database, slurmdbd]


@contextmanager
def one_node_slurm(state: Path) -> Iterator[None]:
    for name in ("controller", "node"):
        (state / name).mkdir(parents=True)
    key, config = state / "munge.key", state / "slurm.conf"
    key.touch(mode=0o600)
    key.write_bytes(os.urandom(128))
    ports = {f"{name}_port": free_port() for name in ("controller", "node", "accounting")}
    host = socket.gethostname().partition(".")[0]
    # The daemons listen on the address of this name.
    require(socket.gethostbyname(host).startswith("127."), f"{host} is not a loopback address")
    config.write_text(SLURM_CONF.format(host=host, state=state, **ports))
    (state / "slurmdbd.conf").touch(mode=0o600)
    (state / "slurmdbd.conf").write_text(SLURMDBD_CONF.format(state=state, **ports))
    os.environ["SLURM_CONF"] = str(config)
    munge = [f"--key-file={key}", f"--socket={state}/munge.socket"]
    munge += [f"--pid-file={state}/munge.pid", f"--seed-file={state}/munge.seed"]
    with ExitStack() as stack:
        stack.enter_context(daemon(state, "munged", "--foreground", *munge))
        wait_until((state / "munge.socket").exists, "munged", 20)
        servers = stack.enter_context(accounting(state))
        servers += [
            stack.enter_context(daemon(state, name, "-D")) for name in ("slurmctld", "slurmd")
        ]
        wait_until(lambda: output_of("sinfo", "-h", "-o%T").strip() == "idle", "the node", 60)
        sockets = [each for server in servers for each in server.net_connections()]
        hosts = {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}
        require(all(host.startswith("127.") for host in hosts), f"SLURM listens on {hosts}")
        stack.callback(cancel_all)
        yield


def cancel_all() -> None:
    output_of("scancel", "--partition=test")
    wait_until(lambda: not jobs(), "the jobs to end", 60)


def require_no_jobs() -> None:
    # A job that was cancelled is COMPLETING for a moment, and that does not count.
    require(not jobs("--states=PENDING,RUNNING"), "jobs outlived the run")
    wait_until(lambda: not jobs(), "the jobs to end", 60)


def require_strangers_refused(folder: Path) -> None:
    """The address is in the logs of the run's own jobs."""
    logs = "".join(path.read_text() for path in (folder / RESULTS).glob("logs/jobs/*"))
    ports = set(re.findall(r"Registered to: +tls://127\.0\.0\.1:(\d+)", logs))
    require(len(ports) == 1, f"the workers did not join over TLS:\n{logs}")
    trusting = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # so that any refusal is the scheduler's
    trusting.check_hostname, trusting.verify_mode = False, ssl.CERT_NONE
    with socket.create_connection(("127.0.0.1", int(ports.pop())), timeout=60) as connection:
        try:
            with trusting.wrap_socket(connection) as stranger:
                greeting, answer = stranger.recv(1), "the connection was closed"
        except (ssl.SSLError, ConnectionError) as error:
            greeting, answer = b"", str(error)
    require(not greeting, "the scheduler greeted a client without credentials")
    print(f"Workers joined over TLS. A client without credentials was refused: {answer}")


def require_no_key(folder: Path) -> None:
    for path in filter(Path.is_file, folder.rglob("*")):
        require(b"PRIVATE KEY" not in path.read_bytes(), f"{path} holds a key")


def cancel_a_job_midway(folder: Path, expected: str) -> None:
    too_many = CLUSTER | {"max_jobs": 2 * JOB_LIMIT}
    with started(write_grid(folder, **GRID, cluster=too_many)) as process:
        wait_until(lambda: len(stored(folder)) >= 3, "the first cells")
        require_strangers_refused(folder)
        cancelled, before = jobs("--states=RUNNING"), stored(folder)
        output_of("scancel", *cancelled)
        wait_until(lambda: set(jobs()) - set(cancelled), "other jobs in their place")
        require(process.wait(timeout=900) == 0, (folder / "run.log").read_text())
    require(before.items() <= stored(folder).items(), "a finished cell was run again")
    require(draws_hash(folder) == expected, "the draws differ from the local run's")
    require_no_jobs()
    require_no_key(folder)
    said = (folder / "run.log").read_text()
    require(said.count("QOSMaxSubmitJobPerUserLimit") == 1, f"the limit is not told once:\n{said}")
    print(f"The queue took {JOB_LIMIT} jobs of {too_many['max_jobs']}, and the run went on.")
    print(f"Cancelled jobs {cancelled} with {len(before)} files stored: replaced, same draws.")


def interrupt_and_resume(folder: Path, expected: str) -> None:
    two_cores = CLUSTER | {"cores": 2, "max_jobs": 1}
    with started(write_grid(folder, **GRID, cluster=two_cores)) as process:
        wait_until(lambda: len(stored(folder)) >= 3, "the first cells")
        os.killpg(process.pid, signal.SIGINT)
        require(process.wait(timeout=120) == 130, (folder / "run.log").read_text())
    require_no_jobs()
    before = stored(folder)
    run_to_the_end(write_grid(folder, **GRID))
    require(before.items() <= stored(folder).items(), "a finished cell was run again")
    require(draws_hash(folder) == expected, "the draws differ from the local run's")
    print(f"Ctrl-C released the jobs. A local run kept {len(before)} files: same draws.")


def fail_clearly(folder: Path, changes: dict[str, object], words: str) -> None:
    stopped = run(write_grid(folder, cluster=CLUSTER | changes))
    require(stopped.returncode == 2 and words in stopped.stderr, stopped.stderr)
    require("Traceback" not in stopped.stderr, stopped.stderr)
    require_no_jobs()
    print(stopped.stderr.splitlines()[-1])


def main() -> None:
    os.environ["PATH"] += ":/usr/sbin"
    installed = all(map(shutil.which, COMMANDS))
    require(installed and os.geteuid() == 0, " ".join(__doc__.splitlines()[-2:]))
    with scratch_folder("pmhmc-slurm-") as scratch:
        scratch.chmod(0o755)  # munged insists that its socket can be reached
        run_to_the_end(write_grid(scratch / "local", **GRID))
        expected = draws_hash(scratch / "local")
        with one_node_slurm(scratch / "state"):
            cancel_a_job_midway(scratch / "cancelled", expected)
            interrupt_and_resume(scratch / "interrupted", expected)
            fail_clearly(scratch / "refused", {"queue": "missing"}, "refused a job")
            held = {"job_extra_directives": ["--hold"], "wait": "3s"}
            fail_clearly(scratch / "held", held, "no worker arrived")
            broken = {"job_script_prologue": "exit 1", "max_jobs": 1}
            fail_clearly(scratch / "broken", broken, "ended before their workers connected")
    print("7 passed, 0 failed")


if __name__ == "__main__":
    main()
