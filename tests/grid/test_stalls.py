"""A cell that makes no progress is named while it runs. A slow one is left in peace."""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import pytest

from pmhmc.cli import main
from pmhmc.grid import stalls
from pmhmc.grid.cluster import worker
from pmhmc.grid.cluster.dispatch import Dispatcher
from pmhmc.grid.cluster.opening import open_cluster
from pmhmc.grid.config.schema import Limits
from pmhmc.grid.running import sample_grid
from pmhmc.grid.store.folder import ResultsFolder
from pmhmc.locks import locked
from tests.grid.support import plan_of, troubled, wait_until, write_config

NEVER_YIELDS = """
import pathlib, time
import pmhmc

class Loops(pmhmc.Sampler):
    def chain(self, target, rng):
        while pathlib.Path({switch!r}).exists():
            target.log_density(*target.start)
            time.sleep(0.01)
        while True:
            yield rng.normal(size=1)
"""


def test_a_stall_is_told_ever_more_seldom_and_forgotten_when_it_ends(tmp_path, caplog):
    folder = ResultsFolder(tmp_path)
    watch = stalls.StallWatch(folder, {"a": "first", "b": "second"})
    for seconds in range(1000):
        watch.update({"a": seconds, "b": seconds % 50})
    assert [line.partition(" s.")[0] for line in caplog.messages] == [
        f"first has made no progress for {seconds}" for seconds in (61, 245, 981)
    ]
    assert list(stalls.read_stalls(folder)) == ["first"]
    watch.update({"a": 0})
    assert not stalls.read_stalls(folder)


@pytest.mark.slow
@pytest.mark.parametrize("culprit", ["model", "sampler"])
def test_the_run_and_its_status_name_a_stalled_cell(
    tmp_path, switch, running_cluster, monkeypatch, caplog, capsys, culprit
):
    monkeypatch.setattr(stalls, "STALL_SECONDS", 4.0)  # twice the time between a worker's reports
    monkeypatch.setattr(worker, "BATCH_SECONDS", 1e6)  # here only: so every batch is full
    grid, name = troubled("waits", switch), "own / pm_hmc / N=2 / seed 1"
    if culprit == "sampler":
        (tmp_path / "loops.py").write_text(NEVER_YIELDS.format(switch=str(switch)))
        grid |= {"n_particles": [1], "methods": {"loops": {"kind": "loops.py:Loops"}}}
        name = "own / loops / N=1 / seed 1"
    plan = plan_of(write_config(tmp_path, **grid, cluster=running_cluster))
    folder = ResultsFolder(tmp_path / "results")
    with locked(folder.state / "run.lock"), ThreadPoolExecutor() as pool:
        run = pool.submit(sample_grid, plan, folder, 1)
        try:
            wait_until(lambda: run.done() or f"{name} has made no progress" in caplog.text, 120)
            assert main(["status", str(folder.path)]) == 0
        finally:
            switch.unlink()
        run.result()
    assert f"stalled: {name}: no progress for " in capsys.readouterr().out
    assert not stalls.read_stalls(folder)


@pytest.mark.slow
def test_a_slow_cell_reports_its_progress(tmp_path, switch, running_cluster):
    grid = troubled("crawls", switch) | {"n_particles": [2], "cluster": running_cluster}
    plan, idle = plan_of(write_config(tmp_path, **grid)), []

    def on_idle(seconds):
        idle.extend(seconds.values())
        if sum(later < earlier for earlier, later in pairwise(idle)) == 3:
            switch.unlink(missing_ok=True)

    with open_cluster(plan.config.cluster, 1, tmp_path) as cluster:
        tasks = [plan.tasks[cell.key] for cell in plan.manifest.cells]
        list(Dispatcher(cluster, tasks, Limits(retries=0, timeout=120), on_idle).outcomes())
    assert not switch.exists()
