"""Gather the models that one entry of a config made, and lay them out against each swept key."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from pmhmc.report.cube import DATA_SEED, Cube, Ranking, with_keys
from pmhmc.report.over_seeds import summarise
from pmhmc.report.text import file_stems


@dataclass(frozen=True)
class Sweep:
    """One model's settings against one key.

    The rows gain `swept`, the key's value or None, and `panel` and `line`, which are the labels of
    the model and of the method without that key.
    """

    stem: str
    name: str
    key: str
    rows: pd.DataFrame
    ranking: Ranking

    @property
    def title(self) -> str:
        return f"Efficiency against {self.key}"


@dataclass(frozen=True)
class Family:
    """A model of the config, with all that its sweep made of it. Data sets are pooled."""

    name: str
    stem: str  # of its files
    models: list[str]
    settings: pd.DataFrame
    sweeps: list[Sweep]

    @property
    def problems(self) -> list[str]:
        return list(self.settings["model"].unique())


def families(cube: Cube) -> list[Family]:
    pooled = summarise(cube, pool_data_sets=True)
    members: dict[str, list[str]] = {}
    for model in cube.models:
        members.setdefault(cube.base("model", model), []).append(model)
    found = []
    for name, stem in file_stems(list(members)).items():
        keys = {cube.problems[model]: cube.swept("model", model) for model in members[name]}
        settings = pooled[pooled["model"].isin(keys)]
        sweeps = _sweeps(cube, name, stem, settings, keys)
        found.append(Family(name, stem, members[name], settings, sweeps))
    return found


def _sweeps(
    cube: Cube, name: str, stem: str, settings: pd.DataFrame, of_problem: dict[str, dict[str, Any]]
) -> list[Sweep]:
    of_method = {method: cube.swept("method", method) for method in settings["method"].unique()}
    keys = dict.fromkeys(key for own in [*of_problem.values(), *of_method.values()] for key in own)
    keys.pop(DATA_SEED, None)
    sweeps = []
    for key, key_stem in file_stems(list(keys)).items():
        values = [
            (of_problem[problem] | of_method[method]).get(key)
            for problem, method in settings[["model", "method"]].to_numpy()
        ]
        order = [value for value in dict.fromkeys(values) if value is not None]
        if len(order) < 2:
            continue
        if are_numbers(order):
            order.sort()
        panels = {problem: _without(key, name, own) for problem, own in of_problem.items()}
        lines = {
            method: _without(key, cube.base("method", method), own)
            for method, own in of_method.items()
        }
        rows = settings.assign(
            swept=pd.Series(values, settings.index, object),
            place=[[*order, None].index(value) for value in values],
            panel=settings["model"].map(panels),
            line=settings["method"].map(lines),
        )
        rows = pd.concat(
            own.sort_values("place", kind="stable") for _, own in rows.groupby("panel", sort=False)
        )
        sweeps.append(Sweep(stem, f"by_{key_stem}", key, rows, cube.ranking))
    return sweeps


def are_numbers(values: list[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _without(key: str, base: str, swept: dict[str, Any]) -> str:
    return with_keys(base, {name: swept[name] for name in swept if name not in (key, DATA_SEED)})
