"""The keys of a config's `cluster` section, for each kind of cluster."""

import ipaddress
import warnings
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, model_validator

from pmhmc.grid.config.schema import Closed, Count, Duration


def exposure(address: str) -> str | None:
    """A warning, if other machines can reach this scheduler with no credentials.

    No name is looked up, so of all names only `localhost` counts as loopback.
    """
    scheme, _, location = address.rpartition("://")
    if scheme not in ("", "tcp", "ws") or _is_loopback(location):
        return None
    return (
        f"the scheduler at {address} has no authentication or encryption: anyone who can reach it "
        "can read your data and run code on its workers. Use a tls:// address or an SSH tunnel."
    )


def _is_loopback(location: str) -> bool:
    try:
        host = urlsplit(f"//{location}").hostname or "localhost"
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


class LocalCluster(Closed):
    kind: Literal["local"] = "local"
    wait: Duration = 300


class AddressCluster(Closed):
    kind: Literal["address"]
    address: str | None = None
    scheduler_file: str | None = None
    wait: Duration = 60

    @model_validator(mode="after")
    def _warn_if_exposed(self) -> Self:
        if self.address and (warning := exposure(self.address)):
            warnings.warn(warning, stacklevel=2)
        return self


class QueueCluster(BaseModel):
    """Keys other than these go to dask-jobqueue."""

    model_config = ConfigDict(extra="allow")
    kind: Literal["slurm", "pbs", "sge", "lsf"]
    max_jobs: Count = 10
    wait: Duration = 3600
    security: bool | None = None  # on, unless a `protocol` says otherwise


ClusterConfig = LocalCluster | AddressCluster | QueueCluster
CLUSTER_KINDS: dict[str, type[ClusterConfig]] = {
    "local": LocalCluster,
    "address": AddressCluster,
    **dict.fromkeys(["slurm", "pbs", "sge", "lsf"], QueueCluster),
}
