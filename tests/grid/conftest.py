import pytest
from distributed import Client

from tests.grid.support import dask_scheduler, dask_worker, run_grid


@pytest.fixture(scope="session")
def local_results(tmp_path_factory):
    """The small grid, run by one local worker. Tests must not change it."""
    return run_grid(tmp_path_factory.mktemp("local"), cores=1)


@pytest.fixture(scope="package")
def running_cluster(tmp_path_factory, local_results):
    """The `cluster` entry for a scheduler and two workers, each in a folder of its own.

    It comes after `local_results`, so that no cell with a timeout has to compile.
    """
    folder = tmp_path_factory.mktemp("cluster")
    with (
        dask_scheduler(folder / "scheduler") as file,
        dask_worker(folder / "first", file),
        dask_worker(folder / "second", file),
    ):
        with Client(scheduler_file=str(file), set_as_default=False) as client:
            client.wait_for_workers(2, timeout=300)
        yield {"kind": "address", "scheduler_file": str(file)}


@pytest.fixture
def switch(tmp_path):
    """While this file exists the troubled model misbehaves, and counts its attempts in it."""
    (tmp_path / "switch").touch()
    return tmp_path / "switch"
