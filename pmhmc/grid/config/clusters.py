"""The keys of a config's `cluster` section, for each kind of cluster."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

from pmhmc.grid.config.schema import Closed, Count, Duration


class LocalCluster(Closed):
    kind: Literal["local"] = "local"
    wait: Duration = 300


class AddressCluster(Closed):
    kind: Literal["address"]
    address: str | None = None
    scheduler_file: str | None = None
    wait: Duration = 60


class QueueCluster(BaseModel):
    """Keys other than these go to dask-jobqueue."""

    model_config = ConfigDict(extra="allow")
    kind: Literal["slurm", "pbs", "sge", "lsf"]
    max_jobs: Count = 10
    wait: Duration = 3600


ClusterConfig = LocalCluster | AddressCluster | QueueCluster
CLUSTER_KINDS: dict[str, type[ClusterConfig]] = {
    "local": LocalCluster,
    "address": AddressCluster,
    **dict.fromkeys(["slurm", "pbs", "sge", "lsf"], QueueCluster),
}
