"""Measure whole processes on toenail and two cores, with an empty compile cache and a full one."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.datasets import REPOSITORY, model_spec
from benchmarks.jobs import unpin
from benchmarks.runs import run_peer

WARM_REPEATS, CORES = 3, 2


def _seconds_to_fit(seed: int, folder: str | Path, **environment: str) -> float:
    """`python -m` takes the package from the folder in which it runs."""
    spec = model_spec("toenail")
    data = str(Path(spec["data"]).resolve())
    command = [sys.executable, "-m", "pmhmc", "fit", data, "--seed", str(seed)]
    command += ["--formula", spec["formula"], "--family", spec["family"]]
    variables = os.environ | environment | {"PYTHONPATH": str(folder)}
    start = time.perf_counter()
    subprocess.run(command, cwd=folder, env=variables, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def run_fit(seed: int, release: str | None = None) -> dict[str, float]:
    unpin(CORES)
    with tempfile.TemporaryDirectory() as cache:
        cold, *warm = (
            _seconds_to_fit(seed, release or REPOSITORY, PMHMC_CACHE=cache)
            for _ in range(1 + WARM_REPEATS)
        )
    return {"cold": cold, "warm": median(warm)}


def run_cold_nutpie(**arguments: Any) -> dict[str, Any]:
    unpin(CORES)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={cache}"
        os.environ["NUMBA_CACHE_DIR"] = cache
        return run_peer(**arguments)
