"""What a result was computed with."""

import platform
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, packages_distributions, requires, version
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
def library_versions(modules: tuple[str, ...]) -> dict[str, str]:
    """Of the installed libraries that hold these top-level modules, and of what they require.

    A sampler's speed may rest on a library that it never names, as BlackJAX's does on jaxlib.
    """
    holders = packages_distributions() if modules else {}
    named = {name for module in modules for name in holders.get(module, ())} - {"pmhmc"}
    found = {}
    for name in sorted(named.union(*map(_required_by, named))):
        with suppress(PackageNotFoundError):  # it is required on another platform
            found[re.sub(r"[-_.]+", "-", name).lower()] = version(name)
    return found


def _required_by(name: str) -> Iterable[str]:
    always = (line for line in requires(name) or () if "extra" not in line.partition(";")[2])
    return (re.split(r"[^\w.-]", line)[0] for line in always)


@cache
def cpu_name() -> str:
    details = Path("/proc/cpuinfo")
    for line in details.read_text().splitlines() if details.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
