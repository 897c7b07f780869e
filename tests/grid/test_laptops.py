"""The workflow without what only Linux has. See tests/fixtures/laptop."""

import os
import shutil
import signal
from pathlib import Path

import pytest
import xarray as xr

from pmhmc.grid.store.files import replace_folder, write_atomically
from pmhmc.grid.store.folder import ResultsFolder
from tests.grid.support import (
    ENVIRONMENT,
    PMHMC,
    REPOSITORY,
    background,
    draws_of,
    is_alive,
    troubled,
    wait_until,
    write_config,
    written,
)

LAPTOP = ENVIRONMENT | {
    "PYTHONPATH": f"{REPOSITORY / 'tests' / 'fixtures' / 'laptop'}{os.pathsep}{REPOSITORY}",
    # Text files are not UTF-8 unless the code says so.
    "LC_ALL": "C",
    "PYTHONUTF8": "0",
    "PYTHONCOERCECLOCALE": "0",
}
RUN = [*PMHMC, "run", "grid.yaml", "--cores", "1"]


@pytest.mark.slow
def test_a_grid_runs_and_replaces_its_cube(tmp_path, local_results):
    write_config(tmp_path, name="my study")
    results = ResultsFolder(tmp_path / "results" / "my study")
    shutil.copytree(local_results.cube, results.cube)
    with background(tmp_path, *RUN, env=LAPTOP) as run:
        assert run.wait(timeout=600) == 0, (tmp_path / "output.log").read_text()
    assert (tmp_path / "plain shell").exists()
    assert xr.open_zarr(results.cube).attrs["run"] != "test"
    xr.testing.assert_identical(draws_of(results), draws_of(local_results))
    assert "pm_hmc" in results.report.read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_step_behind_a_shell_stops_with_its_run(tmp_path, switch, running_cluster, stop):
    write_config(tmp_path, **troubled("crawls", switch), cluster=running_cluster)
    results = ResultsFolder(tmp_path / "results" / "grid")
    with background(tmp_path, *RUN, env=LAPTOP) as run:
        wait_until(lambda: switch.read_text() and written(results))
        children = run.children(recursive=True)
        assert any(child.ppid() != run.pid for child in children)
        run.send_signal(stop)
        assert run.wait(timeout=60) == (130 if stop == signal.SIGINT else -stop)
        wait_until(lambda: not any(map(is_alive, children)), 60)
    assert "Traceback" not in (tmp_path / "output.log").read_text()


def test_a_file_that_is_open_for_a_moment_is_still_replaced(tmp_path, monkeypatch):
    replace, refused = Path.replace, set()

    def refuse_once(source, target):
        if source not in refused:
            refused.add(source)
            raise PermissionError(13, "used by another process")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refuse_once)
    (tmp_path / "new").mkdir()
    write_atomically(tmp_path / "new" / "file", b"content")
    replace_folder(tmp_path / "new", tmp_path / "cube")
    assert (tmp_path / "cube" / "file").read_bytes() == b"content"
    assert len(refused) == 2
