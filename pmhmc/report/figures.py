"""Choose a cube's figures and write them."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from pmhmc.report.comparisons import COMPARISONS, draw_comparison
from pmhmc.report.cube import Cube, parameter_names
from pmhmc.report.over_seeds import ranked, summarise
from pmhmc.report.panels import Sheet, arrange_panels, draw_sheet
from pmhmc.report.scatter import scatter_sheet
from pmhmc.report.style import method_colours, render
from pmhmc.report.traces import autocorrelation_sheet, slowest_parameter, trace_sheet

MAX_MODELS = 20
MAX_METHODS = 12


@dataclass(frozen=True)
class PlannedFigure:
    model: str
    file_name: str
    title: str
    caption: str
    shows_chains: bool
    draw: Callable[[], Figure]


def write_figures(cube: Path, folder: Path) -> None:
    """Write <model>.<figure>.png into the folder."""
    opened = Cube(cube)
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    for figure in plan_figures(opened, summarise(opened)):
        render(figure.draw, folder / figure.file_name)


def plan_figures(cube: Cube, settings: pd.DataFrame) -> Iterator[PlannedFigure]:
    """List the figures without drawing them, so that the page can find and describe them."""
    colours = method_colours(cube.methods)
    for model, stem in file_stems(cube.models[:MAX_MODELS]).items():
        own = settings[settings["model"] == model]
        own = own[own["method"].isin(ranked(own)["method"].unique()[:MAX_METHODS])]
        if (own["verdict"] == "failed").all():
            continue
        for comparison in COMPARISONS:
            if own[comparison.y].notna().any():
                draw = partial(draw_comparison, comparison, model, own, colours)
                file_name = f"{stem}.{comparison.name}.png"
                yield PlannedFigure(model, file_name, comparison.title, "", False, draw)
        group = cube.group(model)
        panels = arrange_panels(group, cube.cells[cube.cells["model"] == model], own, colours)
        for sheet in _sheets(group):
            draw = partial(draw_sheet, sheet, model, panels)
            file_name = f"{stem}.{sheet.name}.png"
            yield PlannedFigure(model, file_name, sheet.title, sheet.caption, True, draw)


def file_stems(labels: list[str]) -> dict[str, str]:
    """Names that every file system accepts, distinct even where case is ignored."""
    stems: dict[str, str] = {}
    for label in labels:
        stem = re.sub(r"[^A-Za-z0-9_-]+", "_", label)[:60].strip("_-") or "model"
        while stem.lower() in map(str.lower, stems.values()):
            stem += f"-{len(stems) + 1}"
        stems[label] = stem
    return stems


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
