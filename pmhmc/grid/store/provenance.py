"""What a result was computed with."""

import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path

import pmhmc

_LIBRARIES = ("numpy", "numba", "scipy", "dask", "distributed", "xarray", "zarr", "snakemake")


@cache
def versions() -> dict[str, str]:
    own = {"pmhmc": pmhmc.__version__, "python": platform.python_version()}
    return own | {name: version(name) for name in _LIBRARIES}


@cache
def cpu_name() -> str:
    details = Path("/proc/cpuinfo")
    for line in details.read_text().splitlines() if details.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
