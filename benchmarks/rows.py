"""From stored runs to the rows of the tables."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from math import nan
from statistics import median

from benchmarks.datasets import data_path
from benchmarks.matching import Run, least_ess
from benchmarks.tables import RATIOS, RUNS, Row
from pmhmc.report.text import GAP, number


def median_of(runs: Iterable[Run], measure: Callable[[Run], float] | str) -> float:
    values = [run.get(measure, nan) if isinstance(measure, str) else measure(run) for run in runs]
    return median(values) if values else nan


def rate(run: Run) -> float:
    return least_ess(run["posterior"]) / run["seconds"]


def ratio_row(measure: str, ours: float, theirs: float, name: str, ratio: float) -> Row:
    """A ratio above 1 is in our favour."""
    return RATIOS, [measure, number(ours), f"{number(theirs)} ({name})", number(ratio)]


def runs_row(
    data: str, sampler: str, runs: Sequence[Run], counted: Sequence[Run] | None
) -> Iterator[Row]:
    """One row, if there are runs. `counted` is None where there is nothing to match."""
    if not runs:
        return
    figures = [median_of(counted or [], rate), median_of(runs, rate)]
    figures += [median_of(runs, key) for key in ("seconds", "compile", "gradients_per_draw")]
    r_hat = max(each["r_hat"] for run in runs for each in run["posterior"].values())
    share = min(run["seconds_cpu"] / run["seconds"] for run in runs)
    count = GAP if counted is None else f"{len(counted)} of {len(runs)}"
    yield RUNS, [data, sampler, count, *map(number, figures), f"{r_hat:.3f}", f"{share:.0%}"]


def missing_data(dataset: str) -> str | None:
    if not data_path(dataset).exists():
        return f"{data_path(dataset)} is absent; set PMHMC_DATA to the folder of the data sets"
    return None
