"""A sheet of small panels, a row per method and a column per N, drawn from the chains."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pmhmc.report.cube import read_chain
from pmhmc.report.text import particles, shorten

MAX_COLUMNS = 5
MAX_SEEDS = 4
RUNAWAY_SPANS = 3

# In inches. A fixed layout draws twice as fast as a fitted one.
PANEL_WIDTH, PANEL_HEIGHT = 2.3, 1.25
COLUMN_GAP, ROW_GAP = 0.2, 0.68
LEFT, RIGHT, TOP, BOTTOM = 0.85, 0.2, 0.8, 0.5
LEAST_WIDTH = 5.0


@dataclass(frozen=True)
class Panel:
    """One method and N, with the few seeds that stand for it."""

    group: xr.Dataset
    method: str
    n_particles: int
    verdict: str
    seeds: list[int]
    colour: str

    def chain(self, seed: int) -> np.ndarray:
        return read_chain(self.group, self.method, self.n_particles, seed)


@dataclass(frozen=True)
class Sheet:
    name: str
    title: str
    caption: str
    x_label: str
    y_label: str
    draw_panel: Callable[[Axes, Panel], None]
    panel_height: float = PANEL_HEIGHT


def arrange_panels(
    group: xr.Dataset, cells: pd.DataFrame, settings: pd.DataFrame, colours: dict[str, str]
) -> list[list[Panel]]:
    rows = []
    for method, own in settings.groupby("method", sort=False):
        spaced = np.linspace(0, len(own) - 1, min(len(own), MAX_COLUMNS)).round().astype(int)
        own_cells = cells[cells["method"] == method]
        rows.append(
            [
                Panel(group, method, row.N, row.verdict, _seeds(own_cells, row.N), colours[method])
                for row in own.iloc[spaced].itertuples()
            ]
        )
    return rows


def _seeds(cells: pd.DataFrame, n_particles: int) -> list[int]:
    """The first seeds that finished, moving chains first, and a stuck one if there is any."""
    cells = cells[cells["N"] == n_particles]
    moving, stuck = (list(cells["seed"][cells["status"] == status]) for status in ("ok", "stuck"))
    return (moving[: MAX_SEEDS - bool(stuck)] + stuck)[:MAX_SEEDS]


def draw_sheet(sheet: Sheet, model: str, rows: list[list[Panel]]) -> Figure:
    n_columns = max(map(len, rows))
    width = max(LEAST_WIDTH, LEFT + n_columns * (PANEL_WIDTH + COLUMN_GAP) - COLUMN_GAP + RIGHT)
    height = TOP + len(rows) * (sheet.panel_height + ROW_GAP) - ROW_GAP + BOTTOM
    figure = Figure(figsize=(width, height))
    title = f"{shorten(model, 36)}: {shorten(sheet.title, 40)}"
    figure.suptitle(title, x=0.1 / width, y=1 - 0.1 / height, ha="left", fontsize=10)
    figure.supxlabel(sheet.x_label, y=0.08 / height, fontsize=9)
    grid = figure.add_gridspec(
        len(rows),
        n_columns,
        left=LEFT / width,
        right=1 - RIGHT / width,
        top=1 - TOP / height,
        bottom=BOTTOM / height,
        wspace=COLUMN_GAP / PANEL_WIDTH,
        hspace=ROW_GAP / sheet.panel_height,
    )
    for row, panels in enumerate(rows):
        first = figure.add_subplot(grid[row, 0], ylabel=shorten(sheet.y_label, 20))
        for column, panel in enumerate(panels):
            axes = figure.add_subplot(grid[row, column], sharey=first) if column else first
            axes.tick_params(labelleft=column == 0)
            _fill(axes, sheet, panel)
    drawn = [axes for axes in figure.axes if axes.has_data()]
    for axes, limits in zip(drawn, common_limits([a.get_xlim() for a in drawn]), strict=True):
        axes.set_xlim(limits)
    for axes, limits in zip(drawn, common_limits([a.get_ylim() for a in drawn]), strict=True):
        axes.set_ylim(limits)
    return figure


def common_limits(limits: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """Give the panels one range, since a chain trapped in a corner looks healthy on its own.

    A chain that ran far away keeps its own range, or it would flatten all the others.
    """
    if not limits:
        return []
    lows, highs = np.array(limits).T
    reach = RUNAWAY_SPANS * np.quantile(highs - lows, 0.7, method="nearest")
    near = (lows >= np.median(lows) - reach) & (highs <= np.median(highs) + reach)
    if not near.any():
        return limits
    shared = lows[near].min(), highs[near].max()
    return [shared if is_near else own for own, is_near in zip(limits, near, strict=True)]


def _fill(axes: Axes, sheet: Sheet, panel: Panel) -> None:
    # An explicit height spares Matplotlib from measuring the axes to place the title.
    setting = f"N = {particles(panel.n_particles)}, {panel.verdict}"
    axes.set_title(f"{shorten(panel.method, 30)}\n{setting}", y=1)
    if panel.seeds:
        sheet.draw_panel(axes, panel)
    else:
        axes.set_xticks([])
        axes.text(0.5, 0.5, "no draws", ha="center", va="center", transform=axes.transAxes)
