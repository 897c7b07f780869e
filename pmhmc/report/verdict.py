"""What the report says first about a model: the winner, and who fell short."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmhmc.grid.store.accuracy import MEAN_TOLERANCE, STANDARD_ERRORS, Moments
from pmhmc.grid.store.judging import MIN_ESS, PASSING
from pmhmc.grid.store.measures import ACCURACY
from pmhmc.report.cube import Cube, Ranking
from pmhmc.report.lead import Lead, lead_over
from pmhmc.report.over_seeds import ranked
from pmhmc.report.text import number, particles, shorten

# Below this, a pause of the machine or a cold cache decides the time.
SHORTEST_TIMED_SECONDS = 0.1
# Beyond this, the error of a reference takes a good part of the accuracy that chains are held to.
MOST_REFERENCE_ERROR = ACCURACY / 4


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
    has_draws: bool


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
    if hasty := too_short(settings, cube.ranking):
        caveats.append(
            f"Cells of under {SHORTEST_TIMED_SECONDS} s are too short to time. Give these more "
            f"draws, or a budget: {shorten(', '.join(hasty), 200)}."
        )
    if starved := too_few_draws(settings):
        caveats.append(
            f"Some chains kept under {MIN_ESS} draws. Give these more draws, or a larger budget: "
            f"{shorten(', '.join(starved), 200)}."
        )
    if best:
        caveats += _unequal_cost(best, settings, cube.ranking.cost)
    if best and best.verdict == "unchecked":
        caveats.append("Without a reference, a mode that every chain missed goes unnoticed.")
        caveats += _disagreement(cube, passing)
    if failed := settings["failed"].sum():
        caveats.append(
            f"{failed} of {settings['seeds'].sum()} cells failed. A setting with one cannot win, "
            "and its measures are those of its other seeds."
        )
    errors = [cube.reference_error(each) for each, own in cube.problems.items() if own == model]
    if (error := np.fmax.reduce(errors)) > MOST_REFERENCE_ERROR:
        caveats.append(
            f"The reference's own error is {number(error, 2)}, so a right chain may seem never to "
            f"reach an error of {ACCURACY}."
        )
    lead = lead_over(best.replicates, runner_up.replicates) if best and runner_up else None
    return Verdict(
        model, best, runner_up, lead, findings, caveats, failed < settings["seeds"].sum()
    )


def _leaders(cube: Cube, passing: pd.DataFrame) -> tuple[Any, Any]:
    """The winner's neighbour in its own sweep is the runner-up only if it has no other rival."""
    if passing.empty:
        return None, None
    best, *others = passing.drop_duplicates("method").itertuples()
    base = cube.base("method", best.method)
    rivals = [row for row in others if cube.base("method", row.method) != base]
    return best, next(iter(rivals or others), None)


def too_short(settings: pd.DataFrame, ranking: Ranking) -> list[str]:
    """The methods whose place in the ranking rests on cells too short to time."""
    if ranking.cost != "seconds":
        return []
    passing = settings[settings["verdict"].isin(PASSING)]
    return list(passing["method"][passing["seconds"] < SHORTEST_TIMED_SECONDS].unique())


def too_few_draws(settings: pd.DataFrame) -> list[str]:
    """The methods that had no chance to converge."""
    unconverged = settings[settings["verdict"] == "unconverged"]
    return list(unconverged["method"][unconverged["fewest_draws"] < MIN_ESS].unique())


def _unequal_cost(best: Any, settings: pd.DataFrame, cost: str) -> list[str]:
    """At equal numbers of draws a cheap method spends less, and may have lost for that alone."""
    hurried = settings[
        (settings["verdict"] == "unconverged")
        & (settings["method"] != best.method)
        & (settings[cost] < getattr(best, cost) / 2)
    ]
    if hurried.empty:
        return []
    names = shorten(", ".join(hurried["method"].unique()), 200)
    return [
        f"Some unconverged runs had under half the winner's {cost}, and might do better with more "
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
