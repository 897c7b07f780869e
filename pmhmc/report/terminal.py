"""The verdicts in one screen, for the end of a run."""

from pathlib import Path
from typing import Any

import pandas as pd

from pmhmc.grid.store.judging import PASSING, VERDICTS
from pmhmc.report.cube import Cube, Ranking
from pmhmc.report.over_seeds import RANKED_BY, ranked, summarise
from pmhmc.report.text import number, particles, shorten
from pmhmc.report.verdict import Verdict, model_verdict, too_few_draws, too_short

MAX_LINES, WIDTH = 20, 100
LABEL_WIDTH = 40
HEADING = "Verdicts, by the least of bulk and tail ESS per {}. A lead has its 95% interval."


def closing_lines(cube_path: Path | str) -> list[str]:
    """Return each model's winner, its lead and who fell short, as at most 20 lines of 100 columns.

    The more models there are, the less is said of each. Simulated data sets are pooled.
    """
    cube = Cube(Path(cube_path))
    settings = summarise(cube, pool_data_sets=True)
    problems = list(settings.groupby("model", sort=False))
    notes = _notes(settings, cube.ranking)
    room = MAX_LINES - 1 - len(notes)
    if len(problems) > room:
        notes.insert(0, f"The other {len(problems) - room + 1} models are in the report.")
        problems, room = problems[: room - 1], room - 1
    lines = [HEADING.format(cube.ranking.per)]
    for label, own in problems:
        verdict = model_verdict(cube, str(label), own)
        share = room // len(problems)
        unit = cube.ranking.short
        lines += [_brief(verdict, unit)] if share == 1 else _block(verdict, own, share, unit)
    return [shorten(line, WIDTH) for line in lines + notes]


def _setting(row: Any, width: int = LABEL_WIDTH) -> str:
    return f"{shorten(row.method, width)} at N = {particles(row.N, row.n_particles_used)}"


def _brief(verdict: Verdict, unit: str) -> str:
    name, best, lead = shorten(verdict.model, LABEL_WIDTH - 8), verdict.best, verdict.lead
    if best is None:
        return f"{name}: no method passed"
    close = ", no clear winner" if lead and not lead.is_clear else ""
    speed = number(getattr(best, RANKED_BY))
    return f"{name}: {_setting(best, 20)}, {best.verdict}, {speed}/{unit}{close}"


def _block(verdict: Verdict, settings: pd.DataFrame, n_lines: int, unit: str) -> list[str]:
    name, best, lead = shorten(verdict.model, LABEL_WIDTH - 8), verdict.best, verdict.lead
    if best is None:
        lines = [f"{name}: no method passed"]
    else:
        speed = number(getattr(best, RANKED_BY))
        lines = [f"{name}: {_setting(best, 28)}, {best.verdict}, {speed} ESS/{unit}"]
    if lead:
        standing = "wins" if lead.is_clear else "no clear winner"
        lines.append(f"  {standing}: {lead} the next, {_setting(verdict.runner_up)}")
    # A method is listed once, under the best verdict that it earned at any N.
    methods = ranked(settings).drop_duplicates("method")
    methods = methods[methods["method"] != best.method] if best else methods
    groups = [
        f"{name}: {', '.join(methods['method'][methods['verdict'] == name])}"
        for name in sorted(VERDICTS, key=lambda name: (name != "wrong", name in PASSING))
        if (methods["verdict"] == name).any()
    ]
    if len(lines) + len(groups) > n_lines:
        groups = ["; ".join(groups)] if groups else []
    return [*lines, *(f"  {group}" for group in groups)][:n_lines]


def _notes(settings: pd.DataFrame, ranking: Ranking) -> list[str]:
    notes = []
    if (data_sets := settings["data_sets"].max()) > 1:
        notes.append(f"Up to {data_sets} simulated data sets are pooled, with their worst verdict.")
    if wrong := list(settings["method"][["wrong" in own for own in settings["tally"]]].unique()):
        notes.append(f"Wrong on some model or at some N: {', '.join(wrong)}")
    if starved := too_few_draws(settings):
        notes.append(f"Too few draws to judge; raise `budget` or `draws`: {', '.join(starved)}")
    if hasty := too_short(settings, ranking):
        notes.append(f"Some cells are too short to time: {', '.join(hasty)}")
    return notes
