"""What the check scripts share: a small grid, running it, and reading its results."""

import hashlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import xarray as xr
import yaml

REPOSITORY = Path(__file__).resolve().parent.parent
RUN = [sys.executable, "-m", "pmhmc", "run", "grid.yaml", "--cores", "2"]
RESULTS = Path("results", "grid")


@contextmanager
def scratch_folder(prefix: str) -> Iterator[Path]:
    """A temporary folder that stays if the check fails, since its logs tell why."""
    scratch = Path(tempfile.mkdtemp(prefix=prefix))
    try:
        yield scratch
    except BaseException:
        print(f"The logs are kept in {scratch}", file=sys.stderr)
        raise
    shutil.rmtree(scratch)


def write_grid(folder: Path, **changes: Any) -> Path:
    """Write grid.yaml into a new folder."""
    data = REPOSITORY / "configs" / "data" / "gaussian.csv"
    config = {
        "seeds": [1, 2, 3, 4, 5, 6],
        "n_particles": [16, 32],
        "draws": 4000,
        "warmup": 200,
        "models": {"gaussian": {"data": str(data)}},
        "methods": {"pm_hmc": {"n_steps": 20}},
    }
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "grid.yaml").write_text(yaml.safe_dump(config | changes))
    return folder


def run(folder: Path, command: list[str] = RUN) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=900)


def run_to_the_end(folder: Path, command: list[str] = RUN) -> str:
    """Return what the run wrote to standard error."""
    finished = run(folder, command)
    require(finished.returncode == 0, f"the run failed:\n{finished.stderr}")
    return finished.stderr


@contextmanager
def started(folder: Path, command: list[str] = RUN) -> Iterator[subprocess.Popen[bytes]]:
    """The run in a process group of its own, with its output in run.log."""
    with (folder / "run.log").open("w") as log:
        process = subprocess.Popen(
            command, cwd=folder, stdout=log, stderr=log, start_new_session=True
        )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def stored(folder: Path) -> dict[str, int]:
    """When each file in the cell store was written."""
    return {path.name: path.stat().st_mtime_ns for path in (folder / RESULTS).glob("cells/*.npz")}


def draws_hash(folder: Path) -> str:
    cube = folder / RESULTS / "cube.zarr"
    require(bool((xr.open_zarr(cube).status == "ok").all()), f"not every cell of {cube} is ok")
    draws = xr.open_zarr(cube, group="gaussian").draws.load()
    require(bool(draws.notnull().all()), f"{cube} lacks draws")
    return hashlib.sha256(draws.values.tobytes()).hexdigest()


def wait_until(condition: Callable[[], Any], what: str, seconds: float = 300) -> Any:
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        require(time.monotonic() < deadline, f"gave up waiting for {what}")
        time.sleep(0.1)
    return value


def require(condition: bool, complaint: str) -> None:
    if not condition:
        sys.exit(f"FAILED: {complaint}")
