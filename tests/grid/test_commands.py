"""The workflow as users meet it: `snakemake`, `pmhmc run` and `pmhmc status`."""

import errno
import shutil
import signal

import pytest
import xarray as xr

from pmhmc.cli import Complaint, main
from pmhmc.grid.store.folder import ResultsFolder
from pmhmc.report.terminal import closing_lines
from tests.grid.support import (
    ENVIRONMENT,
    GAUSSIAN,
    GRID,
    PMHMC,
    SNAKEMAKE,
    background,
    call,
    draws_of,
    is_alive,
    troubled,
    wait_until,
    write_config,
    written,
)

WITH_CONFIG = [*SNAKEMAKE, "--configfile", "grid.yaml", "--cores", "2"]


def troubled_grid(trouble, switch, **changes):
    write_config(switch.parent, **troubled(trouble, switch) | {"n_particles": [1, 2]} | changes)
    return ResultsFolder(switch.parent / "results" / "grid")


def test_snakemake_makes_everything_once(tmp_path, local_results):
    folder = tmp_path / "my folder"
    write_config(folder, name="my study", models={"gaussian": {"data": None}})
    command = [*WITH_CONFIG, "--config", f"data=gaussian={GAUSSIAN}"]
    results = ResultsFolder(folder / "results" / "my study")

    dry = call(folder, *command, "-n")
    assert dry.returncode == 0, dry.stderr
    assert "rule sample" in dry.stdout
    assert not results.path.exists()

    first = call(folder, *command)
    assert first.returncode == 0, first.stderr
    assert first.stdout.splitlines()[1:-1] == closing_lines(results.cube)
    assert "results/my study/report.html" in first.stdout.splitlines()[-1]
    assert "localrule" not in first.stderr
    xr.testing.assert_identical(draws_of(results), draws_of(local_results))
    assert xr.open_zarr(results.cube).model.values.tolist() == ["gaussian"]
    assert "pm_hmc" in (results.tables / "error_vs_n.csv").read_text()
    assert "pm_hmc" in results.report.read_text()
    assert list(results.figures.glob("*.png"))

    elsewhere = {"kind": "slurm", "cores": 1, "memory": "1 GB"}
    write_config(folder, name="my study", cluster=elsewhere)
    second = call(folder, *WITH_CONFIG)
    assert second.returncode == 0, second.stderr
    assert "Nothing to be done" in second.stderr

    next(results.cells.iterdir()).write_bytes(b"")
    assert "rule sample" in call(folder, *WITH_CONFIG, "-n").stdout


@pytest.mark.slow
def test_a_run_fits_one_screen_whatever_the_users_profile(tmp_path, local_results, monkeypatch):
    write_config(tmp_path)
    results = ResultsFolder(tmp_path / "results" / "grid")
    shutil.copytree(local_results.cells, results.cells)
    monkeypatch.setitem(ENVIRONMENT, "SNAKEMAKE_PROFILE", "no-such-profile")
    run = call(tmp_path, *PMHMC, "run", "grid.yaml")
    assert run.returncode == 0, run.stderr
    assert run.stdout.splitlines()[1:-1] == closing_lines(results.cube)
    assert len((run.stdout + run.stderr).splitlines()) <= 24

    with_tables = call(tmp_path, *PMHMC, "run", "grid.yaml", "--tables")
    assert "Effective sample size" in with_tables.stdout
    assert with_tables.stdout.endswith(run.stdout)


@pytest.mark.slow
def test_the_workflow_passes_the_lint(tmp_path):
    lint = call(tmp_path, *SNAKEMAKE, "--lint")
    assert lint.returncode == 0, lint.stderr


@pytest.mark.slow
@pytest.mark.parametrize("command", [WITH_CONFIG, [*PMHMC, "run", "grid.yaml"]])
def test_a_mistake_is_one_message_before_any_work(tmp_path, command):
    config = write_config(tmp_path)
    config.write_text(config.read_text() + "draws: 5\n")
    refused = call(tmp_path, *command)
    assert refused.returncode == 2
    (message,) = [line for line in refused.stderr.splitlines() if "Using" not in line]
    assert "grid.yaml, line" in message
    assert "duplicate key 'draws'" in message
    assert not (tmp_path / "results").exists()


def test_a_full_disk_is_named_under_the_error_of_a_clean_up():
    error = AttributeError("raised while closing the file")
    with pytest.raises(AttributeError):
        Complaint.about(error)
    error.__context__ = OSError(errno.ENOSPC, "No space left on device", "figure.pdf")
    assert "the disk is full at figure.pdf" in Complaint.about(error).message


def test_an_unknown_config_gets_a_suggestion(capsys):
    assert main(["run", "demmo"]) == 2
    assert "Did you mean 'demo'?" in capsys.readouterr().err


@pytest.mark.slow
def test_failed_cells_leave_a_gap_and_a_status(
    tmp_path, switch, running_cluster, monkeypatch, capsys
):
    results = troubled_grid("raises", switch, seeds=[1, 2], cluster=running_cluster)
    monkeypatch.chdir(tmp_path)
    assert main(["status", "grid.yaml"]) == 0
    assert "0 done, 4 pending, 0 failed" in capsys.readouterr().out

    failing = call(tmp_path, *PMHMC, "run", "grid.yaml", "--tables")
    assert failing.returncode == 1, failing.stderr
    assert "2 failed" in failing.stdout
    assert "own / pm_hmc / N=2 / seed 2: RuntimeError: the estimator broke" in failing.stderr
    assert "Traceback" not in failing.stderr
    assert "failed" in (results.tables / "ess.md").read_text()
    assert "in estimate" in (results.logs / "sample.log").read_text()

    assert main(["status"]) == 0
    shown = capsys.readouterr().out
    assert "2 done, 0 pending, 2 failed" in shown
    assert "the estimator broke" in shown
    assert "rule sample" in call(tmp_path, *WITH_CONFIG, "-n").stdout


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_keeps_the_earlier_cube_and_resumes(
    tmp_path, switch, running_cluster, local_results, stop, capsys
):
    results = troubled_grid("crawls", switch, cluster=running_cluster)
    shutil.copytree(local_results.cube, results.cube)
    with background(tmp_path, *PMHMC, "run", "grid.yaml") as run:
        before = wait_until(lambda: switch.read_text() and written(results))
        assert main(["status", str(results.path)]) == 0
        assert "\nRunning: " in capsys.readouterr().out
        if stop == signal.SIGINT:
            second = call(tmp_path, *WITH_CONFIG)
            assert second.returncode == 2
            assert "another run is writing to results/grid" in second.stderr
        children = run.children(recursive=True)
        run.send_signal(stop)
        assert run.wait(timeout=120) == (130 if stop == signal.SIGINT else -stop)
        wait_until(lambda: not any(map(is_alive, children)), 120)
    assert "Traceback" not in (tmp_path / "output.log").read_text()
    xr.testing.assert_identical(draws_of(results), draws_of(local_results))
    assert main(["status", str(results.path)]) == 0
    assert "\nStopped: no run is at work on the pending cells" in capsys.readouterr().out

    switch.unlink()
    resumed = call(tmp_path, *WITH_CONFIG, "--", "cube")
    assert resumed.returncode == 0, resumed.stderr
    assert "1 of 2 cells to run" in resumed.stderr
    assert before.items() < written(results).items()
    assert draws_of(results, "own").count() == 2 * GRID["draws"]
