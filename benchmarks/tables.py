"""The benchmark's results as Markdown."""

import platform
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from benchmarks.invocation import CHAINS, OUR_VERSION, SLOW, Invocation
from benchmarks.matching import RULE

PACKAGES = ("numba", "numpy", "nutpie", "pymc", "pytensor", "numpyro", "jax")


@dataclass(frozen=True)
class Table:
    title: str
    headings: str
    note: str


Row = tuple[Table, list[str]]

RATIOS = Table(
    "Ratios",
    "Measure | pmhmc | Compared with | Ratio",
    "A ratio above 1 favours pmhmc. Values are medians over seeds.",
)
RUNS = Table(
    "Sampling runs",
    "Data | Sampler | Runs that count | ESS/s of those | ESS/s of all | Seconds | Compilation, s"
    " | Gradients a draw | Largest R-hat | Least CPU share",
    f"{RULE} † There is no reference, so the best converged run of another sampler stands in. "
    "ESS is the least of bulk and tail ESS over the parameters. "
    "Seconds include warm-up. Compilation includes building the model, with each library's disk "
    "cache as it was found. A CPU share well under 100% means that the core was shared.",
)
ARITHMETIC = Table(
    "Distance from the arithmetic limit",
    "Kernel | ns | Instructions | Flops | GFLOP/s | Peak GFLOP/s | Limit, ns | Time / limit",
    "Per particle, for one value and gradient. Operations are counted from the instructions that "
    "ran. The peak is that of a loop of fused multiply-adds. The limit is the time that the "
    "kernel's multiplications or its divisions, whichever is longer, take at their peak rate.",
)
TUNING = Table(
    "The peers' candidate formulations",
    "Data | Peer | Options | ESS per CPU second | Largest R-hat",
    "Medians over seeds, whether or not a run matched the reference.",
)


def line(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"


def markdown(invocation: Invocation, rows: Sequence[Row]) -> str:
    lines = [_conditions(invocation)]
    # Parts may share a run.
    distinct = dict.fromkeys((owner, line(cells)) for owner, cells in rows)
    for table in (RATIOS, RUNS, ARITHMETIC, TUNING):
        body = [text for owner, text in distinct if owner is table]
        if body:
            rule = "| --- " * (table.headings.count("|") + 1) + "|"
            lines += ["", f"## {table.title}", "", f"| {table.headings} |", rule, *body]
            lines += ["", table.note]
    return "\n".join(lines)


def _conditions(invocation: Invocation) -> str:
    versions = [f"Python {platform.python_version()}", f"pmhmc {OUR_VERSION[:8]}"]
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    lengths = f"{CHAINS} chains of {invocation.warmup} + {invocation.draws}"
    if invocation.slow_chains != CHAINS:
        lengths += f" (the peers run {invocation.slow_chains} on {' and '.join(SLOW)})"
    return (
        f"{_processor()}, {platform.system()}, one pinned core, float64"
        f"{', CPU time' * invocation.by_cpu}. {lengths}; "
        f"seeds {', '.join(map(str, invocation.seeds))}.\n{', '.join(versions)}."
    )


def _processor() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    fields = {key.strip(): value.strip() for key, _, value in (x.partition(":") for x in lines)}
    flags = fields.get("flags", "").split()
    widest = next(
        (flag for flag in ("avx512f", "avx2", "avx") if flag in flags), platform.machine()
    )
    return f"{fields.get('model name', platform.processor())} ({widest})"
