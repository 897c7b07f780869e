"""Panels of the parameters: their intervals, and their chains."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pmhmc.plots.fitted import Fitted, chosen
from pmhmc.plots.panels import Panel, Section, draw_intervals, height_of_rows, mark_zero
from pmhmc.report.style import COLOURS, INK
from pmhmc.report.traces import envelope

_ROWS_IN_A_PANEL, _MOST_ROWS = 35, 350
_MOST_TRACES, _MOST_CHAINS, _BINS_IN_A_TRACE = 9, 12, 240
_TRACE_HEIGHT = 1.5


def bounds_of(table: pd.DataFrame) -> np.ndarray:
    return table[["q2.5", "q50", "q97.5"]].to_numpy().T


def _on_one_axis(table: pd.DataFrame) -> list[pd.DataFrame]:
    is_intercept = table.index.str.endswith("[Intercept]") & table.index.str.startswith("beta")
    parts = [table[is_intercept], table[~is_intercept]]
    return [
        part.iloc[first : first + _ROWS_IN_A_PANEL]
        for part in parts
        for first in range(0, len(part), _ROWS_IN_A_PANEL)
    ]


def _draw_estimates(table: pd.DataFrame, variable: str, axes: Axes) -> None:
    cells = [name.removeprefix(f"{variable}[").removesuffix("]") for name in table.index]
    draw_intervals(axes, cells, bounds_of(table))
    if variable.startswith(("beta", "sd", "corr")):
        mark_zero(axes.axvline)


def estimate_panels(fitted: Fitted, parameters: Any = None) -> Section:
    names, notes = fitted.model.parameter_names, ["Points are medians, and lines 95% intervals."]
    if parameters is not None:
        names = chosen(parameters, names, "parameter")
    elif len(names) > _MOST_ROWS:
        notes.append(f"Only the first {_MOST_ROWS} of {len(names)} parameters are drawn.")
        names = names[:_MOST_ROWS]
    table = fitted.summary.loc[names]
    panels = [
        Panel(variable, partial(_draw_estimates, part, variable), "", height_of_rows(len(part)))
        for variable, cells in table.groupby(lambda name: name.partition("[")[0], sort=False)
        for part in _on_one_axis(cells)
    ]
    return Section(panels, notes)


def _draw_trace(draws: np.ndarray, diverging: np.ndarray, numbers: np.ndarray, axes: Axes) -> None:
    for place, (chain, diverged) in enumerate(zip(draws, diverging, strict=True)):
        time, values = envelope(chain, _BINS_IN_A_TRACE // len(draws))
        axes.plot(place + 0.96 * time, values, color=COLOURS[place], linewidth=0.6)
        marks = place + 0.96 * np.unique(np.round(np.flatnonzero(diverged) / len(chain), 2))
        axes.vlines(marks, 0, 0.08, INK, linewidth=0.8, transform=axes.get_xaxis_transform())
    axes.set_xticks(np.arange(len(draws)) + 0.48, [str(number) for number in numbers])
    axes.set(xlim=(-0.04, len(draws)), xlabel="chain")
    axes.tick_params(axis="x", length=0)
    axes.locator_params(axis="y", nbins=4)


def chain_panels(fitted: Fitted, parameters: Any = None) -> Section:
    table, names = fitted.summary, fitted.model.parameter_names
    notes = ["The chains are set end to end. They should cover the same range, with no drift."]
    if parameters is not None:
        shown = chosen(parameters, names, "parameter")
    else:
        slowest = table["ess_bulk"].fillna(0).nsmallest(_MOST_TRACES).index
        shown = [name for name in names if name in slowest]
        if len(shown) < len(names):
            notes.append(
                f"Of {len(names)} parameters, these {len(shown)} have the fewest effective draws."
            )
    draws, diverging = fitted.draws[:_MOST_CHAINS], fitted.diverging[:_MOST_CHAINS]
    numbers = fitted.posterior.coordinates["chain"][:_MOST_CHAINS]
    if len(draws) < len(fitted.draws):
        notes.append(f"Only the first {_MOST_CHAINS} chains are drawn.")
    if diverging.any():
        notes.append("Black ticks mark divergent trajectories.")
    panels = [
        Panel(
            name,
            partial(_draw_trace, draws[..., names.index(name)], diverging, numbers),
            height=_TRACE_HEIGHT,
        )
        for name in shown
    ]
    return Section(panels, notes)
