"""Reduce the cube over seeds, to a row for each setting: one model, method and N."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from pmhmc.grid.store.folder import PHASE_COSTS
from pmhmc.grid.store.judging import VERDICTS
from pmhmc.report.cube import RANKINGS, Cube, is_at_cap

KEYS = ["model", "method", "N"]
RANKED_BY = "efficiency"  # a copy of the measure of the cube's ranking
LEAST_ESS_RATES = [RANKED_BY, *(ranking.measure for ranking in RANKINGS.values())]
EFFICIENCIES = ["ess_bulk", "ess_tail", "ess_per_second", "ess_per_million_evals", *LEAST_ESS_RATES]
MEASURES = [
    *EFFICIENCIES,
    *("acceptance", "error", "seconds", "particle_evals", "divergences", "nonfinite"),
    *("n_particles_used", "square_error", "marginal_distance", "evaluations", *PHASE_COSTS),
]
STATUSES = ["ok", "stuck", "failed"]


def summarise(cube: Cube, pool_data_sets: bool = False) -> pd.DataFrame:
    """Return a row per setting: counts of cells, each measure's mean and spread, the verdict.

    With `pool_data_sets`, models that differ only in their data's seed share their rows, under
    the label of their problem, and with the worst of their verdicts.
    """
    cells = _measured(cube).join(cube.judgements, on=KEYS)
    cells["data_set"] = cells["model"]
    if pool_data_sets:
        cells["model"] = cells["model"].map(cube.problems)

    columns = {"seeds": ("seed", "size"), "data_sets": ("data_set", "nunique")}
    columns |= {status: (status, "sum") for status in STATUSES}
    for name in MEASURES:
        for suffix, statistic in (("", "mean"), ("_sd", "std"), ("_min", "min"), ("_max", "max")):
            columns[name + suffix] = (name, statistic)
    columns |= {"r_hat": ("r_hat", "max"), "fewest_draws": ("n_draws", "min")}
    columns |= {name: (name, "any") for name in ("capped", "bulk_capped")}
    grouped = cells.groupby(KEYS, sort=False)
    details = pd.DataFrame([_details(own) for _, own in grouped])
    return grouped.agg(**columns).reset_index().join(details)


def ranked(settings: pd.DataFrame) -> pd.DataFrame:
    """Order by verdict, and within a verdict by efficiency."""
    order = settings["verdict"].map(list(VERDICTS).index)
    return settings.assign(order=order).sort_values(["order", RANKED_BY], ascending=[True, False])


def _measured(cube: Cube) -> pd.DataFrame:
    cells = cube.cells.copy()
    cells["least_ess_per_1000_evaluations"] = 1000 * cells["least_ess_per_evaluation"]
    cells[RANKED_BY] = cells[cube.ranking.measure]
    millions = cells["particle_evals"].where(cells["particle_evals"] > 0) / 1e6
    cells["ess_per_million_evals"] = cells["ess_bulk"] / millions
    for status in STATUSES:
        cells[status] = cells["status"] == status
    cells["capped"] = cells["ok"] & (cells["ess_is_capped"] == 1)
    cells["bulk_capped"] = cells["ok"] & is_at_cap(cells["ess_bulk"], cells["n_draws"])
    cells[MEASURES] = cells[MEASURES].astype(float)
    # Leaving a frozen chain out would flatter its method.
    cells.loc[cells["stuck"], EFFICIENCIES] = 0.0
    cells.loc[cells["failed"], MEASURES] = np.nan
    return cells


def _details(cells: pd.DataFrame) -> dict[str, Any]:
    """What one setting's cells give besides sums and means."""
    judged = dict(
        zip(cells["data_set"], zip(cells["verdict"], cells["why"], strict=True), strict=True)
    )
    tally = Counter(verdict for verdict, _ in judged.values())
    verdict, why = max(judged.values(), key=lambda each: list(VERDICTS).index(each[0]))
    if why and len(judged) > 1:
        why = f"on {tally[verdict]} of {len(judged)} data sets; on one, {why}"
    good_seeds: dict[str, list[int]] = {}
    for data_set, seed, is_ok in zip(cells["data_set"], cells["seed"], cells["ok"], strict=True):
        if is_ok:
            good_seeds.setdefault(data_set, []).append(seed)
    # Seeds on one data set are not independent evidence about the next data set.
    unit = "data_set" if len(judged) > 1 else "seed"
    replicates = cells[RANKED_BY].groupby(cells[unit]).mean().dropna()
    return {
        "verdict": verdict,
        "why": why,
        "evaluations_to_accuracy": np.max(cells["evaluations_to_accuracy"].to_numpy()),
        "tally": {name: tally[name] for name in VERDICTS if name in tally},
        "good_seeds": good_seeds,
        "replicates": replicates,
    }
