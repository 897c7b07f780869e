"""A cell that goes wrong is retried, then marked, and costs the others nothing."""

import pytest
import xarray as xr

from tests.bench.support import TROUBLE, draws_of, run_grid, written


@pytest.fixture
def switch(tmp_path):
    (tmp_path / "switch").touch()
    return tmp_path / "switch"


@pytest.fixture
def run_troubled(tmp_path, switch, running_cluster):
    def run(trouble, seeds=1, **limits):
        model = {"kind": f"{TROUBLE}:Trouble", "trouble": trouble, "switch": str(switch)}
        results = run_grid(
            tmp_path,
            seeds=seeds,
            n_particles=[1, 2, 3],
            models={"own": model | {"reference": "none"}},
            methods={"pm_hmc": {"step_size": 0.5, "n_steps": 2, "mass": "unit"}},
            limits=limits,
            cluster=running_cluster,
        )
        return results, xr.open_zarr(results.cube).sel({"model": "own", "method": "pm_hmc"}).load()

    return run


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


def test_a_retry_can_succeed(run_troubled, switch):
    results, cube = run_troubled("raises_once", retries=1)
    assert not switch.exists()
    assert (cube.status == "ok").all()
    assert draws_of(results, "own").notnull().all()


def test_cells_that_share_a_batch_with_a_killer_are_not_blamed(run_troubled):
    _, cube = run_troubled("kills", seeds=[1, 2], retries=0)
    assert (cube.status.sel(N=2) == "failed").all()
    assert (cube.status.sel(N=[1, 3]) == "ok").all()
