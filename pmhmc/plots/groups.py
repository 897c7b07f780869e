"""Panels of the random effects, with the levels in order."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pmhmc.analysis.effects import effects_table
from pmhmc.plots.fitted import Fitted, chosen
from pmhmc.plots.panels import (
    BLUE,
    Panel,
    Section,
    draw_intervals,
    height_of_rows,
    label,
    mark_zero,
)
from pmhmc.plots.parameters import bounds_of
from pmhmc.plots.terms import term_panel
from pmhmc.report.style import tint

_MOST_NAMED, _MOST_DRAWN, _MOST_PANELS = 40, 300, 12
_EXTREMES = 3


def _draw_named(table: pd.DataFrame, axes: Axes) -> None:
    draw_intervals(axes, table["level"].tolist()[::-1], bounds_of(table)[:, ::-1])
    mark_zero(axes.axvline)


def _draw_ranked(table: pd.DataFrame, factor: str, axes: Axes) -> None:
    ranks = np.linspace(0, len(table) - 1, min(len(table), _MOST_DRAWN)).round().astype(int)
    low, middle, high = bounds_of(table)[:, ranks]
    axes.vlines(ranks + 1, low, high, color=tint(BLUE, 0.55), linewidth=0.7)
    axes.plot(ranks + 1, middle, color=BLUE, linewidth=1.5)
    axes.set_xlabel(f"levels of {label(factor)}, in order")
    mark_zero(axes.axhline)


def _panel(factor: str, effect: str, table: pd.DataFrame) -> Panel:
    table, title = table.sort_values("q50", kind="stable"), f"{effect}, by {factor}"
    if len(table) <= _MOST_NAMED:
        return Panel(title, partial(_draw_named, table), height=height_of_rows(len(table)))
    levels = table["level"].tolist()
    lowest, highest = (", ".join(map(label, each[:_EXTREMES])) for each in (levels, levels[::-1]))
    caption = f"Of {len(levels):,} levels, the lowest are {lowest}, and the highest {highest}."
    if len(levels) > _MOST_DRAWN:
        caption += f" {_MOST_DRAWN} are drawn, evenly spaced in rank."
    return Panel(title, partial(_draw_ranked, table, factor), caption)


def group_panels(fitted: Fitted, factors: Any = None) -> Section:
    axes = {each.name: axis for each in fitted.model.structures if (axis := each.axis())}
    table = effects_table(fitted.posterior, [name for name in axes if axes[name].is_centred])
    if factors is not None:
        table = table[table["factor"].isin(chosen(factors, [*table["factor"].unique()], "factor"))]
    parts = table.groupby(["factor", "effect"], sort=False)
    panels = [
        term_panel(factor, axes[factor], part) if factor in axes else _panel(factor, effect, part)
        for (factor, effect), part in parts
    ]
    what = "latent variable" if fitted.design is None else "effect on the linear predictor"
    notes = [f"Each level's {what}, as a median and a 95% interval."]
    if factors is None and len(panels) > _MOST_PANELS:
        notes.append(f"Only the first {_MOST_PANELS} of {len(panels)} effects are drawn.")
        panels = panels[:_MOST_PANELS]
    return Section(panels, notes)
