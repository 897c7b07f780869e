"""What the comparisons are drawn with: a method's points and line, their labels, and the legend."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator
from matplotlib.transforms import Bbox
from numpy.typing import ArrayLike

from pmhmc.grid.store.judging import PASSING
from pmhmc.report.style import INK, Look
from pmhmc.report.text import shorten, tick

MAX_TICKS = 9
MARKER_SIZE = 6
# A star of the same size as a disc has far less ink.
MARKER_SCALES = {"*": 1.5, "P": 1.15, "D": 0.9}
LEGEND_LABEL_WIDTH = 44
CHARACTERS_PER_INCH, HANDLE_CHARACTERS = 15, 9
LABEL_SIZE = 7  # points
AXES_SIZE = np.array([200, 160])  # points: the least that a panel gets

Label = tuple[float, float, str]


def log_limits(settings: pd.DataFrame, measure: str) -> tuple[float, float]:
    values = settings[[measure, f"{measure}_min", f"{measure}_max"]].to_numpy()
    values = values[np.isfinite(values) & (values > 0)].clip(1e-100, 1e100)
    return (values.min() / 2, values.max() * 2) if values.size else (0.5, 20.0)


def with_range(rows: pd.DataFrame, measure: str, limits: tuple[float, float]) -> np.ndarray:
    """Mean, least and greatest. A stuck chain's zero has no place on a log axis but its edge."""
    return rows[[measure, f"{measure}_min", f"{measure}_max"]].to_numpy().T.clip(*limits)


def draw_series(
    axes: Axes, x: np.ndarray, rows: pd.DataFrame, measure: str, look: Look
) -> np.ndarray:
    """Draw a line with the range over seeds at each point, and return the points' heights."""
    y, low, high = with_range(rows, measure, axes.get_ylim())
    axes.plot(x, y, color=look.colour, linestyle=look.dashes, linewidth=1.3)
    axes.vlines(x, low, high, color=look.colour, linewidth=0.8, alpha=0.7)
    draw_points(axes, x, y, rows["verdict"], look)
    return y


def draw_points(axes: Axes, x: np.ndarray, y: np.ndarray, verdicts: pd.Series, look: Look) -> None:
    passing, stuck = verdicts.isin(PASSING).to_numpy(), (verdicts == "stuck").to_numpy()
    for chosen, marker, face in (
        (passing, look.marker, look.colour),
        (~passing & ~stuck, look.marker, "white"),
        (stuck, "x", look.colour),
    ):
        if chosen.any():
            size = MARKER_SIZE * MARKER_SCALES.get(marker, 1)
            axes.plot(
                x[chosen], y[chosen], marker, color=look.colour, mfc=face, ms=size, clip_on=False
            )


def label_points(axes: Axes, labels: list[Label]) -> None:
    """Put each text in a free corner beside its point. One that finds none is left out."""
    axes.autoscale_view()
    to_axes = axes.transScale + axes.transLimits
    labels = [label for label in labels if np.isfinite(label[:2]).all()]
    places = [to_axes.transform(label[:2]) * AXES_SIZE for label in labels]
    gap = MARKER_SIZE / 2 + 0.5
    taken = [Bbox([place, place]).padded(gap - 0.5) for place in places]
    for (x, y, text), place in zip(labels, places, strict=True):
        size = np.array([0.62 * len(text), 1]) * LABEL_SIZE
        for up, right in product((1, -1), repeat=2) if text else ():
            offset = np.array([right, up]) * gap
            box = Bbox(np.sort([place + offset, place + offset + size * (right, up)], axis=0))
            if box.x0 >= 0 and box.x1 <= AXES_SIZE[0] and not box.count_overlaps(taken):
                taken.append(box)
                axes.annotate(
                    text,
                    (x, y),
                    tuple(offset),
                    textcoords="offset points",
                    ha="left" if right > 0 else "right",
                    va="bottom" if up > 0 else "top",
                    fontsize=LABEL_SIZE,
                    color=INK,
                )
                break


def tick_at(axes: Axes, values: np.ndarray, preferred: ArrayLike = ()) -> None:
    """Frame the x axis on the values that were run, and tick those that are far enough apart."""
    values, scale = np.unique(values), axes.xaxis.get_transform()
    places = scale.transform(values)
    span = np.ptp(places) or 1.0
    axes.set_xlim(*scale.inverted().transform(places[[0, -1]] + np.array([-0.1, 0.1]) * span))
    kept: list[int] = []
    for index in np.argsort(~np.isin(values, preferred), kind="stable"):
        if (np.abs(places[index] - places[kept]) >= span / MAX_TICKS).all():
            kept.append(index)
    axes.set_xticks(values[kept], [tick(value) for value in values[kept]])
    axes.xaxis.set_minor_locator(NullLocator())


def add_legend(figure: Figure, looks: dict[str, Look], verdicts: Sequence[str]) -> None:
    """Make the figure taller by a legend of the methods, and of the faults that it shows."""
    entries = [
        (Line2D([], [], color=look.colour, marker=look.marker, linestyle=look.dashes), label)
        for label, look in looks.items()
    ]
    if hollow := sorted({"unconverged", "wrong", "failed"} & set(verdicts)):
        handle = Line2D([], [], color=INK, ls="", marker="o", mfc="white")
        entries.append((handle, f"hollow: {' or '.join(hollow)}"))
    if "stuck" in set(verdicts):
        entries.append((Line2D([], [], color=INK, ls="", marker="x"), "stuck"))
    labels = [shorten(label, LEGEND_LABEL_WIDTH) for _, label in entries]
    width, height = figure.get_size_inches()
    columns = max(1, int(width * CHARACTERS_PER_INCH / (max(map(len, labels)) + HANDLE_CHARACTERS)))
    figure.set_size_inches(width, height + 0.18 * -(-len(labels) // columns))
    handles = [handle for handle, _ in entries]
    legend = figure.legend(
        handles, ["x"] * len(labels), loc="outside lower center", ncols=columns, handlelength=3.5
    )
    # Set afterwards, because a legend drops labels that begin with an underscore.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)
