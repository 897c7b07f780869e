"""Whether a run counts: the report's rule for a right posterior, applied to a stored summary."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from benchmarks.datasets import reference_posterior
from pmhmc.grid.store.accuracy import MEAN_TOLERANCE, SD_TOLERANCE
from pmhmc.grid.store.judging import MAX_R_HAT, MIN_ESS

Summary = Mapping[str, Mapping[str, float]]
Run = dict[str, Any]

RULE = (
    f"A run counts if its means are within {MEAN_TOLERANCE} sd of the reference, its sds within a "
    f"factor of {SD_TOLERANCE}, R-hat is at most {MAX_R_HAT} and ESS at least {MIN_ESS}."
)


def least_ess(summary: Summary) -> float:
    """Each parameter's "ess" is the lesser of its bulk and tail ESS. NaN if any is unknown."""
    return float(np.min([parameter["ess"] for parameter in summary.values()]))


def has_converged(summary: Summary) -> bool:
    return all(p["r_hat"] <= MAX_R_HAT and p["ess"] >= MIN_ESS for p in summary.values())


def matches(summary: Summary, reference: Summary) -> bool:
    return has_converged(summary) and all(
        abs(summary[name]["mean"] - truth["mean"]) <= MEAN_TOLERANCE * truth["sd"]
        and 1 / SD_TOLERANCE <= summary[name]["sd"] / truth["sd"] <= SD_TOLERANCE
        for name, truth in reference.items()
    )


def counting_runs(dataset: str, sampler: str, runs: Mapping[str, Sequence[Run]]) -> list[Run]:
    """Without a reference, a run must match the best converged run of some other sampler."""
    if reference := reference_posterior(dataset):
        references = [reference]
    else:
        summaries = ([run["posterior"] for run in runs[name]] for name in runs if name != sampler)
        converged = (list(filter(has_converged, own)) for own in summaries)
        references = [max(own, key=least_ess) for own in converged if own]
    return [
        run for run in runs[sampler] if any(matches(run["posterior"], each) for each in references)
    ]
