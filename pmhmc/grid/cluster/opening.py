"""Open the Dask cluster that a config asks for, and close it whatever happens."""

import logging
import os
from collections.abc import Iterator, Set
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
from distributed import Client, Future, KilledWorker, LocalCluster

from pmhmc.errors import InputError
from pmhmc.grid.cluster.credentials import local_credentials
from pmhmc.grid.cluster.queues import JobPool, open_job_pool
from pmhmc.grid.config import clusters

logger = logging.getLogger(__name__)

# One chain a core: threads inside a BLAS call would only fight the other chains.
_ONE_THREAD = {
    f"{library}_THREADS": "1"
    for library in ("OMP_NUM", "OPENBLAS_NUM", "GOTO_NUM", "MKL_NUM", "VECLIB_MAXIMUM")
}
_DASK_SETTINGS = {
    "distributed.admin.large-graph-warning-threshold": "10 GB",  # data travel with the tasks
    # Dask's watch over itself takes a twentieth of a core in each process.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500 ms",
    "distributed.admin.system-monitor.interval": "5 s",
    # Dask's pages show logs and call stacks, and ask for no credentials.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}
_CONNECT_SECONDS = 30.0


@dataclass(frozen=True)
class Cluster:
    client: Client
    wait: float  # seconds to wait when there is no worker
    advice: str  # where to look when none comes
    jobs: JobPool | None = None

    def workers(self) -> dict[str, tuple[str, int]]:
        """The name and number of threads of each worker, by address."""
        try:
            info = self.client.sync(self.client.scheduler.identity, n_workers=-1)
        except (OSError, RuntimeError, AttributeError):
            raise InputError(
                "the connection to the Dask scheduler was lost. Finished cells are kept: "
                "start it again and run the same command."
            ) from None
        return {
            address: (str(worker["name"]), worker["nthreads"])
            for address, worker in info["workers"].items()
        }

    def match_demand(self, threads: int, present: Set[str], busy: Set[str]) -> None:
        """Submit or release a queue's jobs, given the names of the workers present and busy."""
        if self.jobs is not None:
            self.jobs.match_demand(threads, present, busy)

    def fetch(self, future: Future) -> Any:
        """The result of a finished task. ConnectionError if it went down with its worker."""
        while True:
            try:
                return future.result(timeout=_CONNECT_SECONDS / 6)
            except TimeoutError:
                if future.status == "finished":  # a large result, still on its way
                    continue
            except (KilledWorker, CancelledError):
                pass
            future.cancel()
            raise ConnectionError(future.key)


@contextmanager
def open_cluster(config: clusters.ClusterConfig, cores: int, logs: Path) -> Iterator[Cluster]:
    """`cores` sizes a local cluster. A queue gets jobs when `Cluster.match_demand` is called."""
    os.environ |= _ONE_THREAD  # workers inherit it; Snakemake has set it to the rule's threads
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_DASK_SETTINGS))
        if isinstance(config, clusters.AddressCluster):
            client = stack.enter_context(_connect(config))
            # An `address` was warned of with the config. A file's is known only now.
            if config.scheduler_file and (warning := clusters.exposure(client.scheduler.address)):
                logger.warning("pmhmc: warning: %s", warning)
            yield Cluster(client, config.wait, "Start some with `dask worker ADDRESS`.")
        elif isinstance(config, clusters.QueueCluster):
            jobs = stack.enter_context(open_job_pool(config, logs / "jobs"))
            client = stack.enter_context(Client(jobs.cluster, set_as_default=False))
            advice = "See whether the jobs are still queued, and read their logs."
            yield Cluster(client, config.wait, advice, jobs)
        else:
            local = stack.enter_context(_local_cluster(cores))
            client = stack.enter_context(Client(local, set_as_default=False))
            yield Cluster(client, config.wait, "The machine may be out of memory.")


def _local_cluster(cores: int) -> LocalCluster:
    return LocalCluster(
        n_workers=cores,
        threads_per_worker=1,
        host="127.0.0.1",
        security=local_credentials(),  # on a shared machine every user can reach loopback
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        # Dask would pause a worker for good over memory that it cannot spill.
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )


def _connect(config: clusters.AddressCluster) -> Client:
    target = config.address or config.scheduler_file
    try:
        if config.scheduler_file is not None:
            Path(config.scheduler_file).stat()  # Dask would wait for it for ever
        return Client(
            config.address,
            scheduler_file=config.scheduler_file,
            timeout=min(config.wait, _CONNECT_SECONDS),
            set_as_default=False,
        )
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"cannot reach the Dask scheduler at {target} ({error}). Check that it is running, "
            "and for a tls:// address that Dask's TLS settings are in place."
        ) from None
