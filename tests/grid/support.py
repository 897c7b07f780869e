"""Running grids in tests: in this process, or through the commands that users type."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import xarray as xr
import yaml

from pmhmc.grid.config.loading import Request, load_config
from pmhmc.grid.running import sample_grid
from pmhmc.grid.store.cube import assemble_cube
from pmhmc.grid.store.folder import ResultsFolder
from pmhmc.grid.workload import expand_grid

REPOSITORY = Path(__file__).parents[2]
GAUSSIAN = REPOSITORY / "configs" / "data" / "gaussian.csv"
TROUBLE = REPOSITORY / "tests" / "fixtures" / "trouble.py"
PMHMC = [sys.executable, "-m", "pmhmc"]
SNAKEMAKE = [sys.executable, "-m", "snakemake", "--snakefile", str(REPOSITORY / "Snakefile")]
ENVIRONMENT = os.environ | {
    "PYTHONPATH": str(REPOSITORY),
    # Or a cluster that waits for its next test takes a sixth of a core.
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "500 ms",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "5 s",
}

GRID = {
    "seeds": [1, 2],
    "n_particles": [1, 4],
    "draws": 200,
    "warmup": 100,
    "models": {"gaussian": {"data": str(GAUSSIAN)}},
    "methods": {"pm_hmc": {}, "joint_hmc": {}},
}


def troubled(trouble, switch):
    """The changes to GRID for a user's model that has this trouble at N = 2."""
    model = {"kind": f"{TROUBLE}:Trouble", "trouble": trouble, "switch": str(switch)}
    return {
        "seeds": [1],
        "n_particles": [1, 2, 3],
        "models": {"own": model | {"reference": "none"}},
        "methods": {"pm_hmc": {"step_size": 0.5, "n_steps": 2, "mass": "unit"}},
    }


def write_config(folder, **changes):
    folder.mkdir(exist_ok=True)
    path = folder / "grid.yaml"
    path.write_text(yaml.safe_dump(GRID | changes, sort_keys=False))
    return path


def plan_of(path, **request):
    return expand_grid(load_config(Request(str(path), **request)))


def run_grid(folder, cores=1, **changes):
    results = ResultsFolder(folder / "results" / "grid")
    sample_grid(plan_of(write_config(folder, **changes)), results, cores)
    assemble_cube(results, "test")
    return results


def draws_of(results, model="gaussian"):
    return xr.open_zarr(results.cube, group=model).draws.load()


def written(results):
    """When each file in the store was written."""
    return {path.name: path.stat().st_mtime_ns for path in results.cells.glob("*.npz")}


def call(folder, *command):
    options = {"env": ENVIRONMENT, "capture_output": True, "text": True, "timeout": 900}
    return subprocess.run(command, cwd=folder, **options)


@contextmanager
def background(folder, *command, env=ENVIRONMENT):
    """A process whose output goes to output.log. It is killed at the end, with its children."""
    folder.mkdir(exist_ok=True)
    with (folder / "output.log").open("w") as log:
        process = psutil.Popen(command, cwd=folder, env=env, stdout=log, stderr=log)
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            for member in [process, *process.children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
        process.wait()


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return value


@contextmanager
def dask_scheduler(folder, *options):
    """Yields the scheduler file of a `dask scheduler` on loopback."""
    file = folder / "scheduler.json"
    command = [sys.executable, "-m", "dask", "scheduler", "--scheduler-file", str(file)]
    command += ["--host", "127.0.0.1", "--port", "0", *options]
    with background(folder, *command, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"):
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        yield file


def dask_worker(folder, scheduler_file, *options, env=ENVIRONMENT):
    command = [sys.executable, "-m", "dask", "worker", "--scheduler-file", str(scheduler_file)]
    command += ["--host", "127.0.0.1", "--nthreads", "1", "--name", folder.name, *options]
    command += ["--local-directory", str(folder), "--no-dashboard"]
    return background(folder, *command, "--dashboard-address", "127.0.0.1:0", env=env)


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
