"""What the report says first about a model: the winner, and who fell short."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmhmc.grid.store.accuracy import MEAN_TOLERANCE, STANDARD_ERRORS, Moments
from pmhmc.grid.store.judging import MIN_ESS, PASSING
from pmhmc.report.cube import Cube
from pmhmc.report.lead import Lead, lead_over
from pmhmc.report.over_seeds import ranked
from pmhmc.report.text import particles, shorten

# Below this, a pause of the machine or a cold cache decides the time.
SHORTEST_TIMED_SECONDS = 0.1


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
    lead: Lead | None
    findings: list[Finding]
    caveats: list[str]


def model_verdict(cube: Cube, model: str, settings: pd.DataFrame) -> Verdict:
    settings = ranked(settings)
    passing = settings[settings["verdict"].isin(PASSING)]
    best, runner_up = _leaders(cube, passing)
    findings = [
        Finding(verdict, method, sorted(rows["N"]), rows.at[rows["N"].idxmax(), "why"])
        for (verdict, method), rows in settings.groupby(["verdict", "method"], sort=False)
    ]
    caveats = []
    if best and best.ok == 1:
        caveats.append("One seed gives no R-hat and no spread: run more before relying on this.")
    if any(row and row.capped for row in (best, runner_up)):
        caveats.append("A leader's ESS is at the cap of its estimator, so it is a lower bound.")
    if hasty := too_short(settings):
        caveats.append(
            f"Cells of under {SHORTEST_TIMED_SECONDS} s are too short to time. Give these more "
            f"draws, or a budget: {shorten(', '.join(hasty), 200)}."
        )
    if starved := too_few_draws(settings):
        caveats.append(
            f"Some chains kept under {MIN_ESS} draws, as when warm-up takes all of a budget. Give "
            f"these more: {shorten(', '.join(starved), 200)}."
        )
    if best:
        caveats += _unequal_time(best, settings)
    if best and best.verdict == "unchecked":
        caveats.append("Without a reference, a mode that every chain missed goes unnoticed.")
        caveats += _disagreement(cube, passing)
    if failed := settings["failed"].sum():
        caveats.append(f"{failed} of {settings['seeds'].sum()} cells failed and are left out.")
    lead = lead_over(best.replicates, runner_up.replicates) if best and runner_up else None
    return Verdict(model, best, runner_up, lead, findings, caveats)


def _leaders(cube: Cube, passing: pd.DataFrame) -> tuple[Any, Any]:
    """The winner's neighbour in its own sweep is the runner-up only if it has no other rival."""
    if passing.empty:
        return None, None
    best, *others = passing.drop_duplicates("method").itertuples()
    base = cube.base("method", best.method)
    rivals = [row for row in others if cube.base("method", row.method) != base]
    return best, next(iter(rivals or others), None)


def too_short(settings: pd.DataFrame) -> list[str]:
    """The methods whose place in the ranking rests on cells too short to time."""
    passing = settings[settings["verdict"].isin(PASSING)]
    return list(passing["method"][passing["seconds"] < SHORTEST_TIMED_SECONDS].unique())


def too_few_draws(settings: pd.DataFrame) -> list[str]:
    """The methods that had no chance to converge."""
    unconverged = settings[settings["verdict"] == "unconverged"]
    return list(unconverged["method"][unconverged["fewest_draws"] < MIN_ESS].unique())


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


def _disagreement(cube: Cube, passing: pd.DataFrame) -> list[str]:
    """With no reference, the other converged settings are the only check on the winner."""
    best, *others = passing.itertuples()
    for model, seeds in best.good_seeds.items():
        moments = Moments(cube.group(model))
        mean, error, sd = moments.pooled(best.method, best.N, seeds)
        for other in (other for other in others if model in other.good_seeds):
            its_mean, its_error, _ = moments.pooled(other.method, other.N, other.good_seeds[model])
            allowed = np.maximum(MEAN_TOLERANCE * sd, STANDARD_ERRORS * np.hypot(error, its_error))
            if (apart := np.flatnonzero(np.abs(its_mean - mean) > allowed)).size:
                return [
                    f"{best.method} at N = {particles(best.N)} and {other.method} at "
                    f"N = {particles(other.N)} disagree on the mean of {moments.names[apart[0]]}, "
                    "so at least one of them is wrong."
                ]
    return []
