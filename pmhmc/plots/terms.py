"""Panels of the series and curves, each along its own axis with its band."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from pmhmc.models.structures.structure import Axis
from pmhmc.plots.panels import BLUE, HEIGHT, TITLE_LENGTH, Panel, add_legend, label, mark_zero
from pmhmc.plots.parameters import bounds_of
from pmhmc.report.style import COLOURS

_MOST_LINES, _MOST_POINTS = 4, 1000
_LEGEND_HEIGHT = 0.45


def label_axis(axes: Axes, name: str, positions: np.ndarray) -> None:
    """Name the horizontal one, and give it ticks that suit dates or numbers."""
    axes.set_xlabel(label(name, TITLE_LENGTH))
    if positions.dtype.kind == "M":
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        axes.locator_params(axis="x", nbins=6)


def _draw_bands(axis: Axis, bounds: np.ndarray, names: list[str], axes: Axes) -> None:
    handles = []
    for colour, name in zip(COLOURS if names else [BLUE], names or [""], strict=False):
        places = np.flatnonzero(axis.lines == name) if names else np.arange(bounds.shape[1])
        places = places[:: -(-len(places) // _MOST_POINTS)]
        at, (low, middle, high) = axis.positions[places], bounds[:, places]
        axes.fill_between(at, low, high, color=colour, alpha=0.2, linewidth=0)
        handles += axes.plot(at, middle, color=colour, linewidth=1.1)
    mark_zero(axes.axhline)
    label_axis(axes, axis.names[0], axis.positions)
    if names:
        add_legend(axes, handles, names)


def _draw_surface(axis: Axis, medians: np.ndarray, axes: Axes) -> None:
    reach, (x, z, *_) = np.abs(medians).max(), axis.positions.T
    points = axes.scatter(x, z, s=14, c=medians, cmap="RdBu_r", vmin=-reach, vmax=reach)
    axes.figure.colorbar(points, ax=axes)
    axes.set(xlabel=label(axis.names[0], TITLE_LENGTH), ylabel=label(axis.names[1]))


def term_panel(name: str, axis: Axis, table: pd.DataFrame) -> Panel:
    bounds = bounds_of(table)
    caption = "Each draw is taken about its own mean. " * axis.is_centred
    if len(axis.names) > 1:
        draw = partial(_draw_surface, axis, bounds[1])
        return Panel(name, draw, f"{caption}Points show the median at some of the rows.")
    names = [] if axis.lines is None else list(dict.fromkeys(axis.lines.tolist()))
    if len(names) > _MOST_LINES:
        caption = f"These are the first {_MOST_LINES} of {len(names):,} series."
    draw = partial(_draw_bands, axis, bounds, names[:_MOST_LINES])
    return Panel(name, draw, caption.strip(), HEIGHT + _LEGEND_HEIGHT * bool(names))
