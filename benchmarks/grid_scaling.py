"""What the grid costs beside the chains themselves. Prints JSON. Run it on a quiet machine.

- Overhead: the time to plan, start a worker, run, diagnose, store and assemble tiny cells, less
  the time inside the chains, for each cell.
- Memory: the driver's peak, when the same cells have few draws and many.
- Speed-up: two workers against one on cells of a few seconds, the cluster's start included.

Each measurement runs in a process of its own, with compiled code already in the cache.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import yaml

DATA = Path(__file__).resolve().parent.parent / "configs" / "data"
UNTUNED = {"step_size": 0.2, "n_steps": 2, "mass": "unit", "proposal": "prior"}


def drive(config: Path, workers: int) -> dict[str, float]:
    """Do what the rules `sample` and `cube` do."""
    start = time.perf_counter()
    import xarray as xr

    from pmhmc.grid.config.loading import Request, load_config
    from pmhmc.grid.running import sample_grid
    from pmhmc.grid.store.cube import assemble_cube
    from pmhmc.grid.store.folder import ResultsFolder
    from pmhmc.grid.workload import expand_grid

    folder = ResultsFolder(config.parent / "results")
    sample_grid(expand_grid(load_config(Request(str(config)))), folder, workers)
    sampled = time.perf_counter()
    assemble_cube(folder, "benchmark")
    end = time.perf_counter()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    cube = xr.open_zarr(folder.cube)
    if (cube.status == "failed").any():
        sys.exit(f"cells failed: {set(cube.reason.values.flat)}")
    return {
        "cells": int(cube.seconds.count()),
        "seconds": end - start,
        "assembly_seconds": end - sampled,
        "chain_seconds": float(cube.seconds.sum()),
        "peak_mib": peak / (2**20 if sys.platform == "darwin" else 2**10),
        "store_mib": sum(path.stat().st_size for path in folder.cells.iterdir()) / 2**20,
    }


def measure(config: dict[str, Any], workers: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory(prefix="pmhmc-scaling-") as scratch:
        path = Path(scratch, "grid.yaml")
        path.write_text(yaml.safe_dump(config))
        command = [sys.executable, __file__, "--drive", str(path), str(workers)]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def tiny_cells(cells: int, draws: int) -> dict[str, Any]:
    return {
        "seeds": list(range(cells // 10)),
        "n_particles": list(range(1, 11)),
        "draws": draws,
        "warmup": 0,
        "models": {"gaussian": {"data": str(DATA / "gaussian.csv"), "init": {"theta": 1.3}}},
        "methods": {"pm_hmc": UNTUNED},
    }


def long_cells(cells: int, draws: int) -> dict[str, Any]:
    return {
        "seeds": list(range(cells)),
        "n_particles": 128,
        "draws": draws,
        "warmup": 0,
        "models": {"gaussian": {"data": str(DATA / "gaussian.csv"), "init": {"theta": 1.3}}},
        "methods": {"pm_hmc": UNTUNED | {"n_steps": 20}},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the size, as a smoke test")
    parser.add_argument("--drive", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.drive:
        print(json.dumps(drive(Path(arguments.drive[0]), int(arguments.drive[1]))))
        return

    shrink = 10 if arguments.quick else 1
    measure(tiny_cells(10, 100), workers=1)
    tiny = measure(tiny_cells(5000 // shrink, 100), workers=1)
    few, many = (measure(tiny_cells(500 // shrink, draws), workers=2) for draws in (2500, 25_000))
    one, two = (measure(long_cells(40 // shrink, 12_000), workers) for workers in (1, 2))
    overhead = (tiny["seconds"] - tiny["chain_seconds"]) / tiny["cells"]
    report = {
        "overhead": {"ms_per_cell": 1000 * overhead, **tiny},
        "memory": {"growth_mib": many["peak_mib"] - few["peak_mib"], "few": few, "many": many},
        "two_workers": {"speed_up": one["seconds"] / two["seconds"], "one": one, "two": two},
    }
    print(json.dumps(report, indent=2))


if __name__ == "__main__":
    main()
