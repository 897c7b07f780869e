"""What the report says first about a model: the winner, and who fell short."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmhmc.report.accuracy import MEAN_TOLERANCE, STANDARD_ERRORS, Moments
from pmhmc.report.cube import Cube
from pmhmc.report.over_seeds import PASSING, ranked
from pmhmc.report.text import shorten


@dataclass(frozen=True)
class Finding:
    """The values of N at which a method earned one verdict, and the reason at the largest."""

    verdict: str
    method: str
    n_particles: list[int]
    why: str


@dataclass(frozen=True)
class Verdict:
    model: str
    best: Any  # a row of the settings, or None
    runner_up: Any  # the best row of any other method, or None
    findings: list[Finding]
    caveats: list[str]


def model_verdict(cube: Cube, model: str, settings: pd.DataFrame) -> Verdict:
    settings = ranked(settings)
    passing = settings[settings["verdict"].isin(PASSING)]
    leaders = passing.drop_duplicates("method").itertuples()
    best, runner_up = next(leaders, None), next(leaders, None)
    findings = [
        Finding(verdict, method, sorted(rows["N"]), rows.at[rows["N"].idxmax(), "why"])
        for (verdict, method), rows in settings.groupby(["verdict", "method"], sort=False)
    ]
    caveats = []
    if best and best.ok == 1:
        caveats.append("One seed gives no R-hat and no spread: run more before relying on this.")
    if best and runner_up and runner_up.ess_per_second_max >= best.ess_per_second_min:
        caveats.append("The seeds of the two leaders overlap, so their order may be chance.")
    if best:
        caveats += _unequal_time(best, settings)
    if best and best.verdict == "unchecked":
        caveats.append("Without a reference, a mode that every chain missed goes unnoticed.")
        caveats += _disagreement(Moments(cube.group(model)), passing)
    if failed := settings["failed"].sum():
        caveats.append(f"{failed} of {settings['seeds'].sum()} cells failed and are left out.")
    return Verdict(model, best, runner_up, findings, caveats)


def _unequal_time(best: Any, settings: pd.DataFrame) -> list[str]:
    """At equal numbers of draws a cheap method gets less time, and may have lost for that alone."""
    hurried = settings[
        (settings["verdict"] == "unconverged")
        & (settings["method"] != best.method)
        & (settings["seconds"] < best.seconds / 2)
    ]
    if hurried.empty:
        return []
    names = shorten(", ".join(hurried["method"].unique()), 200)
    return [
        "Some unconverged runs had under half the winner's time, and might do better with more "
        f"draws: {names}."
    ]


def _disagreement(moments: Moments, passing: pd.DataFrame) -> list[str]:
    """With no reference, the other converged settings are the only check on the winner."""
    best, *others = passing.itertuples()
    mean, error, sd = moments.pooled(best.method, best.N, best.good_seeds)
    for other in others:
        other_mean, other_error, _ = moments.pooled(other.method, other.N, other.good_seeds)
        allowed = np.maximum(MEAN_TOLERANCE * sd, STANDARD_ERRORS * np.hypot(error, other_error))
        apart = np.flatnonzero(np.abs(other_mean - mean) > allowed)
        if apart.size:
            return [
                f"{best.method} at N = {best.N} and {other.method} at N = {other.N} disagree on "
                f"the mean of {moments.names[apart[0]]}, so at least one of them is wrong."
            ]
    return []
