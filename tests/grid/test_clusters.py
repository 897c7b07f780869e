"""The same draws on any cluster. All processes are real, and listen on loopback only."""

import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import dask
import psutil
import pytest
import xarray as xr

from pmhmc import InputError
from pmhmc.grid.cluster.dispatch import Dispatcher
from pmhmc.grid.cluster.opening import open_cluster
from pmhmc.grid.cluster.queues import job_script
from pmhmc.grid.config import clusters, schema
from pmhmc.grid.config.loading import Request, load_config
from pmhmc.grid.running import sample_grid
from pmhmc.grid.store.cube import assemble_cube
from pmhmc.grid.store.folder import ResultsFolder
from tests.grid.support import (
    ENVIRONMENT,
    GAUSSIAN,
    REPOSITORY,
    dask_scheduler,
    dask_worker,
    draws_of,
    plan_of,
    run_grid,
    write_config,
    written,
)


@pytest.mark.slow
def test_two_workers_give_the_draws_of_one(tmp_path, local_results):
    results = run_grid(tmp_path, cores=2, seeds=[2, 1], n_particles=[4, 1])
    assert draws_of(results).count() == 6 * 200
    xr.testing.assert_identical(draws_of(results), draws_of(local_results))


@pytest.mark.slow
def test_a_running_scheduler_gives_the_local_draws(tmp_path, running_cluster, local_results):
    address = json.loads(Path(running_cluster["scheduler_file"]).read_text())["address"]
    results = run_grid(tmp_path, cluster={"kind": "address", "address": address})
    xr.testing.assert_identical(draws_of(results), draws_of(local_results))


@pytest.mark.slow
def test_workers_need_neither_the_data_file_nor_the_model_file(tmp_path, running_cluster):
    source = tmp_path / "source"
    model = {"kind": "mine.py:Mine", "data": "y.csv"}
    config = write_config(source, models={"mine": model}, cluster=running_cluster)
    shutil.copy(GAUSSIAN, source / "y.csv")
    (source / "mine.py").write_text(
        "from pmhmc.models import LatentModel, Normal\n"
        "class Mine(LatentModel):\n"
        "    priors = {'theta': 'normal(0, 10)'}\n"
        "    def latent(self, theta): return Normal(theta.theta, 0.3)\n"
        "    def log_density(self, theta, x, row): return -(row.y - x) ** 2 / 2\n"
    )
    plan, results = plan_of(config), ResultsFolder(tmp_path / "results")
    shutil.rmtree(source)
    sample_grid(plan, results, cores=1)
    assemble_cube(results, "test")
    assert (xr.open_zarr(results.cube).status == "ok").sum() == 6


@pytest.mark.slow
def test_a_grown_grid_runs_only_new_and_damaged_cells(
    tmp_path, running_cluster, local_results, caplog
):
    shutil.copytree(local_results.path, tmp_path / "results" / "grid")
    before = written(local_results)
    damaged = f"{xr.open_zarr(local_results.cube).cell_key.values[0, 0, 0, 0]}.npz"
    os.truncate(tmp_path / "results" / "grid" / "cells" / damaged, 1000)
    results = run_grid(tmp_path, seeds=[1, 2, 3], cluster=running_cluster)
    after = written(results)
    assert len(after) == len(before) + 3
    assert [name for name in before if before[name] != after[name]] == [damaged]
    assert "gaussian / pm_hmc / N=1 / seed 1 is damaged" in caplog.text
    xr.testing.assert_identical(draws_of(results).sel(seed=[1, 2]), draws_of(local_results))


@pytest.mark.slow
def test_a_local_cluster_stays_on_loopback_and_runs_the_longest_cell_first(tmp_path, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    plan = plan_of(write_config(tmp_path, seeds=1, n_particles=[1, 2, 64], methods="pm_hmc"))
    tasks = [plan.tasks[cell.key] for cell in plan.manifest.cells]
    with open_cluster(clusters.LocalCluster(), 1, tmp_path) as cluster:
        outcomes = Dispatcher(cluster, tasks, schema.Limits()).outcomes()
        assert [task.settings.n_particles for task, _ in outcomes] == [64, 2, 1]
        assert cluster.client.submit(os.getenv, "OPENBLAS_NUM_THREADS").result() == "1"
        worker = psutil.Process(cluster.client.submit(os.getpid).result())
        sockets = worker.net_connections() + psutil.Process().net_connections()
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
    assert not worker.is_running()


@pytest.mark.slow
def test_tls_comes_from_dasks_settings_and_other_code_is_refused_by_name(tmp_path):
    if shutil.which("openssl") is None:
        pytest.skip("needs openssl to make a certificate")
    pem = str(tmp_path / "cluster.pem")
    make = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test"]
    subprocess.run([*make, "-keyout", pem, "-out", pem], check=True, capture_output=True)
    tls = ["--protocol", "tls", "--tls-ca-file", pem, "--tls-cert", pem]
    settings = {"distributed.comm.tls.ca-file": pem, "distributed.comm.tls.client.cert": pem}
    shutil.copytree(REPOSITORY / "pmhmc", tmp_path / "old" / "pmhmc")
    (tmp_path / "old" / "pmhmc" / "samplers" / "extra.py").write_text("EDITED = True")
    other_code = ENVIRONMENT | {"PYTHONPATH": str(tmp_path / "old")}
    with (
        dask_scheduler(tmp_path / "scheduler", *tls) as file,
        dask_worker(tmp_path / "stale", file, *tls, "--no-nanny", env=other_code),
    ):
        cluster = {"kind": "address", "scheduler_file": str(file), "wait": 300}
        with pytest.raises(InputError, match="TLS settings"):
            run_grid(tmp_path, cluster=cluster)
        with dask.config.set(settings), pytest.raises(InputError, match="worker stale at tls://"):
            run_grid(tmp_path, cluster=cluster)
    assert not list(tmp_path.glob("results/grid/cells/*"))


def test_a_scheduler_without_workers_is_given_up_on(tmp_path):
    with dask_scheduler(tmp_path / "scheduler") as file:
        cluster = {"kind": "address", "scheduler_file": str(file), "wait": "3s"}
        with pytest.raises(InputError, match="no worker arrived in 3 s"):
            run_grid(tmp_path, cluster=cluster)


def test_a_scheduler_that_is_not_there_is_named(tmp_path):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(InputError, match=f"cannot reach the Dask scheduler at {address}"):
            run_grid(tmp_path, cluster={"kind": "address", "address": address, "wait": 0.5})
    with pytest.raises(InputError, match=r"cannot reach .*lost\.json"):
        run_grid(tmp_path, cluster={"kind": "address", "scheduler_file": "lost.json"})


@pytest.mark.parametrize(
    ("kind", "directives"),
    [
        ("slurm", ["#SBATCH -p short", "#SBATCH -t 01:30:00", "#SBATCH --cpus-per-task=4"]),
        ("pbs", ["#PBS -q short", "#PBS -l walltime=01:30:00", "ncpus=4"]),
        ("sge", ["#$ -q short", "#$ -l h_rt=01:30:00"]),
        ("lsf", ["#BSUB -q short", "#BSUB -W 01:30:00", "#BSUB -n 4"]),
    ],
)
def test_the_job_script_of_each_queue(tmp_path, monkeypatch, kind, directives):
    monkeypatch.setattr(sys, "executable", "/my env/python")
    config = write_config(tmp_path)
    cluster = f"kind: {kind}, cores: 4, memory: 8 GB, queue: short, walltime: 01:30:00"
    config.write_text(f"{config.read_text()}cluster: {{{cluster}, job_script_prologue: ml python}}")
    script = job_script(load_config(Request(str(config))).cluster)
    for line in [*directives, "\nml python\n", "'/my env/python' -m distributed.cli.dask_worker"]:
        assert line in script
    assert "--nthreads 1 " in script
    assert "--nworkers 4 " in script
    assert subprocess.run(["bash", "-n"], input=script, text=True).returncode == 0


def test_a_queue_that_is_not_installed_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    cluster = load_config(Request(str(REPOSITORY / "configs" / "slurm.yaml"))).cluster
    with pytest.raises(InputError, match="no `sbatch` command"), open_cluster(cluster, 1, tmp_path):
        pass


def test_loading_the_queues_leaves_ctrl_c_alone():
    code = (
        "import signal, pmhmc.grid.cluster.queues;"
        "assert signal.getsignal(signal.SIGINT) is signal.default_int_handler"
    )
    assert subprocess.run([sys.executable, "-c", code], env=ENVIRONMENT).returncode == 0
