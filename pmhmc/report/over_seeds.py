"""Reduce the cube over seeds, and judge each setting: one model, method and N."""

from typing import Any

import numpy as np
import pandas as pd

from pmhmc.report.accuracy import MEAN_TOLERANCE, SD_TOLERANCE, STANDARD_ERRORS, Moments
from pmhmc.report.cube import Cube

MAX_R_HAT = 1.05
MIN_ESS = 100

KEYS = ["model", "method", "N"]
EFFICIENCIES = ["ess_bulk", "ess_tail", "ess_per_second", "ess_per_million_evals"]
MEASURES = [
    *EFFICIENCIES,
    "acceptance",
    "error",
    "seconds",
    "particle_evals",
    "divergences",
    "nonfinite",
]

# From best to worst.
VERDICTS = {
    "right": (
        f"Every posterior mean is within {MEAN_TOLERANCE} reference sd of the reference, every "
        f"posterior sd is within a factor of {SD_TOLERANCE}, R-hat across seeds is at most "
        f"{MAX_R_HAT}, and the seeds hold at least {MIN_ESS} effective draws together."
    ),
    "unchecked": "R-hat and ESS pass, but the model has no reference to compare with.",
    "unconverged": (
        "R-hat or ESS fails, or a mean or sd is outside its tolerance by no more than chance "
        "explains. A longer run would tell."
    ),
    "wrong": (
        f"A mean or sd is outside its tolerance, and more than {STANDARD_ERRORS} Monte Carlo "
        "standard errors from the reference."
    ),
    "stuck": "At least one chain froze.",
    "failed": "No seed finished.",
}
PASSING = ["right", "unchecked"]


def summarise(cube: Cube) -> pd.DataFrame:
    """Return a row per setting: counts of seeds, each measure's mean and spread, the verdict."""
    cells = cube.cells.copy()
    evals = cells["particle_evals"]
    cells["ess_per_million_evals"] = 1e6 * cells["ess_bulk"] / evals.where(evals > 0)
    for status in ("ok", "stuck", "failed"):
        cells[status] = cells["status"] == status
    cells[MEASURES] = cells[MEASURES].astype(float)
    # Leaving a frozen chain out would flatter its method.
    cells.loc[cells["stuck"], EFFICIENCIES] = 0.0
    cells.loc[cells["failed"], MEASURES] = np.nan

    columns = {"seeds": ("seed", "size")}
    columns |= {status: (status, "sum") for status in ("ok", "stuck", "failed")}
    for name in MEASURES:
        for suffix, statistic in (("", "mean"), ("_sd", "std"), ("_min", "min"), ("_max", "max")):
            columns[name + suffix] = (name, statistic)
    columns["r_hat"] = ("r_hat", "first")
    settings = cells.groupby(KEYS, sort=False).agg(**columns).reset_index()

    good_seeds = cells[cells["ok"]].groupby(KEYS, sort=False)["seed"].agg(list).to_dict()
    settings["good_seeds"] = [good_seeds.get(tuple(key), []) for key in settings[KEYS].values]
    judgements = []
    for model, rows in settings.groupby("model", sort=False):
        moments = Moments(cube.group(model)) if rows["ok"].any() else None
        judgements += [_judge(row, moments) for row in rows.itertuples()]
    settings[["verdict", "why"]] = pd.DataFrame(judgements, columns=["verdict", "why"])
    return settings


def ranked(settings: pd.DataFrame) -> pd.DataFrame:
    """Order by verdict, and within a verdict by ESS per second."""
    order = settings["verdict"].map(list(VERDICTS).index)
    return settings.assign(order=order).sort_values(
        ["order", "ess_per_second"], ascending=[True, False]
    )


def _judge(row: Any, moments: Moments | None) -> tuple[str, str]:
    if row.stuck:
        return "stuck", f"{row.stuck} of {row.ok + row.stuck} chains froze"
    if moments is None or not row.ok:
        return "failed", "no seed finished"
    miss = moments.worst_miss(row.method, row.N, row.good_seeds)
    if miss and miss.beyond_chance:
        return "wrong", miss.description
    if row.r_hat > MAX_R_HAT:
        return "unconverged", f"R-hat is {row.r_hat:.3g}"
    total_ess = np.nan_to_num(row.ess_bulk * row.ok)
    if total_ess < MIN_ESS:
        return "unconverged", f"only {int(total_ess)} effective draws"
    if miss:
        return "unconverged", miss.description
    return ("right" if moments.checked.any() else "unchecked"), ""
