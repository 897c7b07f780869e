"""A cell that goes wrong is retried, then marked, and costs the others nothing."""

import pytest
import xarray as xr

from pmhmc.grid.cluster import worker
from pmhmc.grid.cluster.dispatch import Dispatcher
from pmhmc.grid.cluster.opening import open_cluster
from pmhmc.grid.config.schema import Limits
from tests.grid.support import draws_of, plan_of, run_grid, troubled, write_config, written


@pytest.fixture
def run_troubled(tmp_path, switch, running_cluster):
    def run(trouble, **limits):
        grid = troubled(trouble, switch)
        results = run_grid(tmp_path, **grid, limits=limits, cluster=running_cluster)
        return results, xr.open_zarr(results.cube).sel({"model": "own", "method": "pm_hmc"}).load()

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trouble", "limits", "reason"),
    [
        ("raises", {"retries": 2}, "RuntimeError: the estimator broke"),
        ("kills", {"retries": 1}, "died"),
        ("crawls", {"retries": 0, "timeout": "6s"}, "timed out after 6 s"),
        ("hangs", {"retries": 0, "timeout": "6s"}, "timed out after 6 s"),
    ],
)
def test_a_failure_is_bounded_and_the_next_run_retries_it(
    run_troubled, switch, trouble, limits, reason
):
    results, cube = run_troubled(trouble, **limits)
    assert cube.status.values[:, 0].tolist() == ["ok", "failed", "ok"]
    assert reason in cube.reason.sel(N=2).item()
    assert cube.ess_bulk.sel(N=2).isnull().all()
    assert len(switch.read_text()) == 1 + limits["retries"]

    before = written(results)
    switch.unlink()
    results, cube = run_troubled(trouble)
    assert (cube.status == "ok").all()
    assert (cube.reason == "").all()
    assert before.items() < written(results).items()
    assert not list(results.cells.glob("*.failed"))


@pytest.mark.slow
def test_a_retry_can_succeed(run_troubled, switch):
    results, cube = run_troubled("raises_once", retries=1)
    assert not switch.exists()
    assert (cube.status == "ok").all()
    assert draws_of(results, "own").notnull().all()


@pytest.mark.slow
def test_cells_that_share_a_batch_with_a_killer_are_not_blamed(
    tmp_path, switch, running_cluster, monkeypatch
):
    monkeypatch.setattr(worker, "BATCH_SECONDS", 1e6)  # here only: so every batch is full
    grid = troubled("kills", switch) | {"seeds": [1, 2, 3], "cluster": running_cluster}
    plan = plan_of(write_config(tmp_path, **grid))
    cells = [cell for cell in plan.manifest.cells if cell.n_particles != 2 or cell.seed == 1]
    with open_cluster(plan.config.cluster, 1, tmp_path) as cluster:
        tasks = [plan.tasks[cell.key] for cell in cells]
        outcomes = list(Dispatcher(cluster, tasks, Limits(retries=0)).outcomes())
    assert len(outcomes) == 7
    assert [task.settings.n_particles for task, each in outcomes if not each.sealed] == [2]
    assert switch.read_text() == "xx", "it ran once in a batch, and once alone"
