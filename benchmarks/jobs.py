"""A job is one measurement. It runs in a pinned process of its own and is stored as JSON."""

import hashlib
import importlib
import json
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from benchmarks.datasets import REPOSITORY

ENVIRONMENT = {
    "PYTHONDONTWRITEBYTECODE": "",  # or import times would include parsing every library
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
    "RAYON_NUM_THREADS": "1",
    "JAX_PLATFORMS": "cpu",
    "JAX_ENABLE_X64": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
}


@dataclass(frozen=True)
class Job:
    label: str
    function: str  # "module:name", within this package
    arguments: dict[str, Any] = field(default_factory=dict)
    code_version: str = ""  # of what is measured, so that a stale result is not reused

    def path(self, folder: Path) -> Path:
        identity = json.dumps([self.function, self.arguments, self.code_version], sort_keys=True)
        digest = hashlib.sha256(identity.encode()).hexdigest()[:10]
        return folder / f"{self.label.replace(' ', '-')}-{digest}.json"

    def result(self, folder: Path) -> dict[str, Any] | None:
        path = self.path(folder)
        return json.loads(path.read_text())["result"] if path.exists() else None


def run_jobs(
    jobs: Sequence[Job],
    folder: Path,
    cores: Sequence[int],
    on_result: Callable[[Job], None] = lambda _: None,
) -> list[Job]:
    """Run the jobs that have no result yet, one at a time on each core. Return the failures."""
    folder.mkdir(parents=True, exist_ok=True)
    missing = list({job.path(folder): job for job in jobs if job.result(folder) is None}.values())
    idle: SimpleQueue[int] = SimpleQueue()
    for core in cores:
        idle.put(core)

    def run(numbered: tuple[int, Job]) -> bool:
        position, job = numbered
        core = idle.get()
        print(f"[{position}/{len(missing)}] core {core}: {job.label}", file=sys.stderr)
        try:
            if succeeded := _run_pinned(job, folder, core):
                on_result(job)
            return succeeded
        finally:
            idle.put(core)

    pool = ThreadPoolExecutor(len(cores))
    try:
        succeeded = list(pool.map(run, enumerate(missing, 1)))
    finally:
        pool.shutdown(cancel_futures=True)
    return [job for job, success in zip(missing, succeeded, strict=True) if not success]


def _run_pinned(job: Job, folder: Path, core: int) -> bool:
    path = job.path(folder).resolve()
    command = [sys.executable, "-m", __name__, str(core), job.function, json.dumps(job.arguments)]
    process = subprocess.run(
        [*command, str(path)],
        cwd=REPOSITORY,
        env=os.environ | ENVIRONMENT,
        capture_output=True,
        text=True,
    )
    if process.returncode:
        print(f"{job.label} failed:\n{process.stderr[-2000:]}", file=sys.stderr)
    return process.returncode == 0


def unpin(cores: int) -> None:
    """Let a measurement that is about several cores have them."""
    if cores > 1 and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(os.getppid()))[-cores:])


def _measure(core: str, function: str, arguments: str, path: str) -> None:
    # Pin before any import starts a thread. macOS has no way to pin.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {int(core)})
    module, name = function.split(":")
    options = json.loads(arguments)
    result = getattr(importlib.import_module(f"benchmarks.{module}"), name)(**options)
    partial = Path(f"{path}.{os.getpid()}.partial")
    partial.write_text(json.dumps({"function": function, **options, "result": result}, indent=1))
    partial.replace(path)


if __name__ == "__main__":
    _measure(*sys.argv[1:])
