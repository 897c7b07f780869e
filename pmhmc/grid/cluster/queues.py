"""Workers as jobs of SLURM, PBS, SGE or LSF, through dask-jobqueue.

dask-jobqueue writes, submits and cancels the jobs. How many there are is decided here, because
its own scaling may cancel a busy job, and does not replace a lost job of several processes.
"""

import inspect
import itertools
import logging
import math
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator, Set
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import psutil

from pmhmc.errors import InputError, suggest
from pmhmc.grid.cluster.credentials import private_file, temporary_credentials
from pmhmc.grid.config.clusters import QueueCluster
from pmhmc.grid.config.document import Document

# Importing dask-jobqueue turns Ctrl-C into sys.exit(0), so the handler has to be put back.
_ON_CTRL_C = signal.getsignal(signal.SIGINT)
import dask_jobqueue  # noqa: E402

signal.signal(signal.SIGINT, _ON_CTRL_C)

logger = logging.getLogger(__name__)
# For debugging it logs each script that it makes, and ours hold the run's key.
logging.getLogger("dask_jobqueue.pbs").addFilter(lambda line: "PRIVATE KEY" not in str(line.msg))

_CLUSTER_OPTIONS = ("scheduler_options", "shared_temp_directory")
_SET_HERE = {"self", "scheduler", "name", "base_class_kwargs"}
_LIST_OPTIONS = ("job_script_prologue", "job_extra_directives", "job_directives_skip")
# Without a dashboard Dask still serves some pages, to anyone who can reach them.
_LOOPBACK = "127.0.0.1:0"
_NO_DASHBOARD = {"dashboard": False, "dashboard_address": _LOOPBACK}
_ENDED_SLURM_STATES = (
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED"),
    *("NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"),
)
# A job with no worker left is given this long to restart one before it is replaced.
_RESTART_SECONDS = 20.0
_SECONDS_BETWEEN_QUERIES = 15.0
_FALSE_STARTS_ALLOWED = 2  # in a row, for each job that is wanted
# The pause after a refused job doubles with each refusal in a row.
_FIRST_PAUSE_SECONDS = 5.0
_LONGEST_PAUSE_SECONDS = 300.0
# A job that has ended counts towards a queue's limits until it has been cleaned up.
_CLEAN_UP_SECONDS = 60.0


def _cluster_class(config: QueueCluster) -> Any:
    return getattr(dask_jobqueue, f"{config.kind.upper()}Cluster")


def _job_options(config: QueueCluster) -> dict[str, Any]:
    given = {key: value for key, value in (config.model_extra or {}).items() if value is not None}
    options = {"job_name": "pmhmc", "python": shlex.quote(sys.executable)}
    options |= {key: value for key, value in given.items() if key not in _CLUSTER_OPTIONS}
    # One process a core, so that a cell that kills its worker takes no other cell with it.
    options.setdefault("processes", options.get("cores", _setting(config, "cores")))
    listed: dict[str, Any] = {
        key: [options[key]] for key in _LIST_OPTIONS if isinstance(options.get(key), str)
    }
    extra = options.get("worker_extra_args", _setting(config, "worker-extra-args")) or []
    extra = [extra] if isinstance(extra, str) else [str(argument) for argument in extra]
    unlisted = ["--no-dashboard", "--dashboard-address", _LOOPBACK]
    # The queue enforces the job's memory. Dask would pause a worker for good near its share.
    listed["worker_extra_args"] = [*unlisted, "--memory-limit", "0", *extra]
    return options | listed


def _setting(config: QueueCluster, key: str) -> Any:
    return dask.config.get(f"jobqueue.{config.kind}.{key}", None)


def _scheduler_options(config: QueueCluster) -> dict[str, Any]:
    given = (config.model_extra or {}).get("scheduler_options")
    return _NO_DASHBOARD | (given or _setting(config, "scheduler-options") or {})


def _protocol(config: QueueCluster) -> str:
    named = _scheduler_options(config).get("protocol") or (config.model_extra or {}).get("protocol")
    return str(named or ("tcp" if config.security is False else "tls")).removesuffix("://")


def _needs_credentials(config: QueueCluster) -> bool:
    """Not without TLS, nor for `protocol: tls` with certificates in Dask's own settings."""
    named = "protocol" in (config.model_extra or {}) | _scheduler_options(config)
    has_own = (
        named and not config.security and dask.config.get("distributed.comm.tls.ca-file", None)
    )
    return _protocol(config) == "tls" and not has_own


def job_script(config: QueueCluster) -> str:
    """The script that a job would run, less its credentials, made without starting anything."""
    options = _job_options(config) | {"log_directory": None}
    return _cluster_class(config).job_cls("SCHEDULER", name="WORKER", **options).job_script()


def check_queue_options(config: QueueCluster, document: Document) -> None:
    job_classes = (_cluster_class(config).job_cls, dask_jobqueue.core.Job)
    accepted = {name for each in job_classes for name in inspect.signature(each).parameters}
    known = sorted(accepted - _SET_HERE | {*_CLUSTER_OPTIONS, *QueueCluster.model_fields})
    given = config.model_extra or {}
    for key in given:
        if key not in known:
            raise document.mistake(("cluster", key), f"unknown key {key!r}. {suggest(key, known)}")
    for key, example in (("cores", "4"), ("memory", "8 GB")):
        value = given.get(key, _setting(config, key))
        if not (type(value) is int and value > 0 if key == "cores" else isinstance(value, str)):
            raise document.mistake(
                ("cluster", key), f"give the {key} of one job, as in `{key}: {example}`."
            )
    if not isinstance(given.get("scheduler_options") or {}, dict):
        raise document.mistake(("cluster", "scheduler_options"), "expected a mapping (key: value).")
    _check_protocol(config, document)
    try:
        job_script(config)
    except (ValueError, TypeError, AttributeError, ZeroDivisionError) as error:
        raise document.mistake(("cluster",), f"no job script can be made: {error}.") from None


def _check_protocol(config: QueueCluster, document: Document) -> None:
    protocol, place = _protocol(config), ("cluster", "protocol")
    is_secure = protocol in ("tls", "wss")
    if config.security is not None and config.security != is_secure:
        security = str(config.security).lower()
        raise document.mistake(place, f"{protocol} contradicts `security: {security}`. Remove one.")
    if config.security is None and not is_secure:
        note = (
            f"with {protocol}, anyone who can reach the scheduler can run code as you. Remove "
            "`protocol` to use TLS, or accept that with `security: false`."
        )
        warnings.warn(str(document.mistake(place, note)), stacklevel=2)


@dataclass
class _Job:
    handle: Any
    last_seen: float = math.inf  # never, while it is queued


def _ended_slurm_jobs() -> list[str]:
    states = ",".join(_ENDED_SLURM_STATES)
    user = os.getuid() if hasattr(os, "getuid") else psutil.Process().username()
    query = ["squeue", "--noheader", "--format=%i", f"--user={user}", f"--states={states}"]
    try:
        return subprocess.run(query, capture_output=True, text=True, timeout=30).stdout.split()
    except (OSError, subprocess.TimeoutExpired):
        return []


def _start(cluster: Any, job: Any) -> str | None:
    """Submit one of dask-jobqueue's jobs. Return the queue's reason if it refuses."""
    # dask-jobqueue would log the script, and write it for everyone to read.
    job.job_file = lambda: private_file(job.job_script(), ".sh")
    if getattr(job, "use_stdin", False):  # and it would send LSF's reason to /dev/null
        job._submit_job = lambda path: job._call(
            [f"{job.submit_command} < {shlex.quote(path)}"], shell=True
        )
    try:
        cluster.sync(job.start)
    except (RuntimeError, ValueError) as error:
        said = str(error).rpartition("stderr:")[2].split() or str(error).split()
        return " ".join(said).removesuffix(".")
    return None


class JobPool:
    def __init__(self, cluster: Any, max_jobs: int) -> None:
        self.cluster = cluster
        self._max_jobs = max_jobs
        self._jobs: dict[str, _Job] = {}
        self._names = (f"pmhmc-job{n}" for n in itertools.count(1))
        self._false_starts = 0
        self._last_query = time.monotonic()
        self._last_release = self._next_submission = -math.inf
        self._pause = _FIRST_PAUSE_SECONDS
        self._has_warned = False
        options = cluster.new_spec["options"]
        self._threads_per_job = options["processes"] * (
            options.get("cores", options["processes"]) // options["processes"]
        )

    def match_demand(self, threads: int, present: Set[str], busy: Set[str]) -> None:
        def has(workers: Set[str], job: str) -> bool:
            return any(name == job or name.startswith(f"{job}-") for name in workers)

        now = time.monotonic()
        for name, job in list(self._jobs.items()):
            if has(present, name):
                job.last_seen, self._false_starts = now, 0
            elif now - job.last_seen > _RESTART_SECONDS:
                logger.warning("Job %s has ended; replacing it if needed.", job.handle.job_id)
                self._release(name)
        wanted = min(self._max_jobs, math.ceil(threads / self._threads_per_job))
        self._drop_false_starts(wanted)
        idle = [name for name in self._jobs if not has(busy, name)]
        idle.sort(key=lambda name: has(present, name))  # those without a worker go first
        for name in idle[: max(len(self._jobs) - wanted, 0)]:
            self._release(name)
        while len(self._jobs) < wanted and time.monotonic() >= self._next_submission:
            if (reason := self._submit()) is not None:
                self._put_off(reason, wanted)

    def release_all(self) -> None:
        for name in list(self._jobs):
            self._release(name)

    def _drop_false_starts(self, wanted: int) -> None:
        """Only the queue knows of a job that ended before its worker connected. SLURM is asked."""
        unseen = {name: job for name, job in self._jobs.items() if math.isinf(job.last_seen)}
        due = time.monotonic() - self._last_query > _SECONDS_BETWEEN_QUERIES
        if not (unseen and due and isinstance(self.cluster, dask_jobqueue.SLURMCluster)):
            return
        ended, self._last_query = _ended_slurm_jobs(), time.monotonic()
        for name, job in unseen.items():
            if job.handle.job_id in ended:
                logger.warning("Job %s ended before its worker connected.", job.handle.job_id)
                self._release(name)
                self._false_starts += 1
        if self._false_starts > _FALSE_STARTS_ALLOWED * wanted:
            raise InputError(
                f"{self._false_starts} jobs in a row ended before their workers connected. Read "
                "their logs, and check that the nodes have this Python and can reach this machine."
            )

    def _submit(self) -> str | None:
        name, spec = next(self._names), self.cluster.new_spec
        scheduler = self.cluster.scheduler
        address = scheduler.contact_address or scheduler.address
        job = self._jobs[name] = _Job(spec["cls"](address, name=name, **spec["options"]))
        if (reason := _start(self.cluster, job.handle)) is None:
            logger.debug("Submitted job %s", job.handle.job_id)
        else:
            del self._jobs[name]
        return reason

    def _put_off(self, reason: str, wanted: int) -> None:
        """Most queues limit the jobs that a user may have, so a refusal need not end the run."""
        now = time.monotonic()
        if not self._jobs and now - self._last_release > _CLEAN_UP_SECONDS:
            raise InputError(f"the queue refused a job: {reason}. Check `cluster`.")
        logger.log(
            logging.DEBUG if self._has_warned else logging.WARNING,
            "The queue refused a job: %s. Going on with %d of %d jobs, and trying again later.",
            *(reason, len(self._jobs), wanted),
        )
        self._has_warned, self._next_submission = True, now + self._pause
        self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)

    def _release(self, name: str) -> None:
        self.cluster.sync(self._jobs[name].handle.close)
        del self._jobs[name]
        self._last_release = self._next_submission = time.monotonic()
        self._pause = _FIRST_PAUSE_SECONDS


@contextmanager
def open_job_pool(config: QueueCluster, logs: Path) -> Iterator[JobPool]:
    cluster_class = _cluster_class(config)
    command = cluster_class.job_cls.submit_command.split()[0]
    if shutil.which(command) is None:
        raise InputError(
            f"there is no `{command}` command here to submit {config.kind} jobs. "
            "Run on a login node of the cluster, or use `cluster: {kind: local}`."
        )
    options = _job_options(config)
    log_directory = str(logs.absolute())
    # dask-jobqueue does not quote this path in the job script.
    if shlex.quote(log_directory) == log_directory and not _setting(config, "log-directory"):
        options.setdefault("log_directory", log_directory)
    with ExitStack() as stack:
        options["scheduler_options"] = _scheduler_options(config)
        if _needs_credentials(config):
            options = stack.enter_context(_secured(config, options))
        try:
            cluster = cluster_class(silence_logs=logging.CRITICAL, **options)
        except (RuntimeError, TypeError) as error:
            raise InputError(f"{error}. Check `interface` and `scheduler_options`.") from None
        pool = JobPool(stack.enter_context(cluster), config.max_jobs)
        stack.callback(pool.release_all)
        yield pool


@contextmanager
def _secured(config: QueueCluster, options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The options of the same cluster under mutual TLS."""

    def chosen(key: str) -> Any:
        given = options.get(key) or (config.model_extra or {}).get(key)
        return given or _setting(config, key.replace("_", "-"))

    scheduler = {"contact_address": dask.config.get("distributed.scheduler.contact-address", None)}
    scheduler |= options["scheduler_options"]
    for key in ("host", "contact_address"):
        if scheduler.get(key):
            scheduler[key] = f"tls://{str(scheduler[key]).rpartition('://')[2]}"
    # dask-jobqueue reads its older keys only where the newer ones are empty.
    prologue = chosen("job_script_prologue") or chosen("env_extra") or []
    shell, folder = chosen("shebang") or "", chosen("shared_temp_directory")
    with temporary_credentials(config.kind, shell, folder) as handover:
        yield options | {
            "protocol": "tls",
            "scheduler_options": scheduler,
            "job_script_prologue": [*prologue, *handover.prologue],
            "worker_extra_args": [*options["worker_extra_args"], *handover.worker_arguments],
        }
