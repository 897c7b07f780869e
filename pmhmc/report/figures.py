"""Choose a cube's figures and write them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from pmhmc.report.comparisons import COMPARISONS, draw_comparison, draw_ranking, draw_sweep
from pmhmc.report.cube import Cube, parameter_names
from pmhmc.report.curves import ERROR_CURVES, draw_error_curves
from pmhmc.report.over_models import draw_profile, performance_ratios
from pmhmc.report.over_seeds import ranked, summarise
from pmhmc.report.panels import Sheet, arrange_panels, draw_sheet
from pmhmc.report.scatter import scatter_sheet
from pmhmc.report.style import Look, method_looks, render
from pmhmc.report.sweeps import Family, families
from pmhmc.report.traces import autocorrelation_sheet, slowest_parameter, trace_sheet

MAX_MODELS = 20
MAX_METHODS = 12


@dataclass(frozen=True)
class PlannedFigure:
    model: str  # as the config names it; empty for a figure of all models
    file_name: str
    title: str
    caption: str
    role: Literal["main", "comparison", "chains"]
    draw: Callable[[], Figure]


def write_figures(cube: Path, folder: Path) -> None:
    """Write <model>.<figure> and profile, as .png and .pdf, into the folder."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    for figure in plan_figures(Cube(cube)):
        render(figure.draw, folder / figure.file_name)


def looks_of(cube: Cube) -> dict[str, Look]:
    return method_looks({method: cube.base("method", method) for method in cube.methods})


def plan_figures(cube: Cube) -> Iterator[PlannedFigure]:
    """List the figures without drawing them, so that the page can find and describe them."""
    looks, settings = looks_of(cube), summarise(cube)
    for family in families(cube)[:MAX_MODELS]:
        if family.settings[["ok", "stuck"]].any(axis=None):
            yield from _comparisons(cube, family, looks)
            yield from _chains(cube, family, settings, looks)
    if len(ratios := performance_ratios(cube)) > 1:
        draw = partial(draw_profile, ratios.iloc[:, :MAX_METHODS], looks)
        caption = "Higher is better. Equal lines are set a little apart."
        yield PlannedFigure("", "profile.png", "Performance profile", caption, "main", draw)


def _best_methods(settings: pd.DataFrame) -> pd.DataFrame:
    return settings[settings["method"].isin(ranked(settings)["method"].unique()[:MAX_METHODS])]


def _comparisons(cube: Cube, family: Family, looks: dict[str, Look]) -> Iterator[PlannedFigure]:
    settings = _best_methods(family.settings)
    drawings: dict[str, tuple[str, Callable[[], Figure]]] = {
        sweep.name: (sweep.title, partial(draw_sweep, sweep, looks, MAX_METHODS))
        for sweep in family.sweeps
    }
    if settings["model"].nunique() == 1:
        drawings["ranking"] = "Ranking", partial(draw_ranking, settings, looks, cube.ranking)
    if settings[["square_error", "evaluations"]].notna().all(axis="columns").any():
        draw = partial(draw_error_curves, cube, settings, looks)
        drawings[ERROR_CURVES.name] = ERROR_CURVES.title, draw
    for each in COMPARISONS:
        if settings[each.y].notna().any():
            draw = partial(draw_comparison, each, settings, looks)
            drawings.setdefault(each.name, (each.title, draw))
    for index, (name, (title, drawing)) in enumerate(drawings.items()):
        is_main = index == 0 or name == ERROR_CURVES.name
        role: Literal["main", "comparison"] = "main" if is_main else "comparison"
        yield PlannedFigure(family.name, f"{family.stem}.{name}.png", title, "", role, drawing)


def _chains(
    cube: Cube, family: Family, settings: pd.DataFrame, looks: dict[str, Look]
) -> Iterator[PlannedFigure]:
    """Of a sweep's models, the first with any draws stands for all."""
    finished = settings["model"][settings["failed"] < settings["seeds"]]
    model = finished[finished.isin(family.models)].iloc[0]
    own, cells = (each[each["model"] == model] for each in (settings, cube.cells))
    colours = {method: look.colour for method, look in looks.items()}
    panels = arrange_panels(cube.group(model), cells, _best_methods(own), colours)
    for sheet in _sheets(cube.group(model)):
        caption = sheet.caption + (f" The model is {model}." if len(family.models) > 1 else "")
        draw = partial(draw_sheet, sheet, model, panels)
        file_name = f"{family.stem}.{sheet.name}.png"
        yield PlannedFigure(family.name, file_name, sheet.title, caption, "chains", draw)


def _sheets(group: xr.Dataset) -> list[Sheet]:
    names = parameter_names(group)
    sheets, traced = [], []
    if group.attrs.get("kind") == "diffraction":
        traced = ["lambda"]
        sheets = [
            scatter_sheet(group, "sigma", "lambda"),
            trace_sheet(group, "traces_lambda", traced, "lambda"),
        ]
    elif group.attrs.get("kind") == "mixture_glmm":
        means = [name for name in names if name.startswith("mu[")]
        precisions = [name for name in names if name.startswith("precision[")]
        traced = means + precisions
        sheets = [
            trace_sheet(group, "traces_mu", means, "mu"),
            trace_sheet(group, "traces_variance", precisions, "1/precision", log_reciprocal=True),
        ]
    others = [name for name in names if name not in traced]
    # A parameter without a reference may have no moments, and its trace is one spike.
    with_reference = np.array(names)[np.isfinite(group["reference_mean"].values)]
    slowest = slowest_parameter(group, [n for n in others if n in with_reference] or others)
    return [*sheets, trace_sheet(group, "traces", [slowest], slowest), autocorrelation_sheet()]
