"""Measure whole processes on toenail, from an empty compilation cache and from a full one."""

import os
import subprocess
import sys
import tempfile
import time
from typing import Any

from benchmarks.datasets import model_spec
from benchmarks.runs import run_peer


def run_fit(seed: int) -> dict[str, float]:
    spec = model_spec("toenail")
    command = [sys.executable, "-m", "pmhmc", "fit", spec["data"], "--seed", str(seed)]
    command += ["--formula", spec["formula"], "--family", spec["family"]]
    result = {}
    with tempfile.TemporaryDirectory() as cache:
        for name in ("cold", "warm"):
            start = time.perf_counter()
            environment = os.environ | {"PMHMC_CACHE": cache}
            subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
            result[name] = time.perf_counter() - start
    return result


def run_cold_nutpie(**arguments: Any) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as cache:
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={cache}"
        os.environ["NUMBA_CACHE_DIR"] = cache
        return run_peer(**arguments)
