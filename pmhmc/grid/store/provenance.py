"""What a result was computed with."""

import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path

import pmhmc

_SHAPE_A_MODEL = (
    *("pandas", "pyarrow", "openpyxl"),  # from a file to its arrays
    *("sympy", "mpmath", "numba", "llvmlite", "numpy", "scipy"),  # from formulas to numbers
)
_RUN_THE_GRID = ("pyyaml", "pydantic", "snakemake", "dask", "distributed", "xarray", "zarr")


@cache
def versions() -> dict[str, str]:
    own = {"pmhmc": pmhmc.__version__, "python": platform.python_version()}
    return own | {name: version(name) for name in (*_SHAPE_A_MODEL, *_RUN_THE_GRID)}


@cache
def cpu_name() -> str:
    details = Path("/proc/cpuinfo")
    for line in details.read_text().splitlines() if details.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
