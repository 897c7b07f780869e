"""A panel is one small plot. A figure sets several in a grid, and the page flows them to fit."""

import io
import math
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from pmhmc.report.style import COLOURS, STYLE
from pmhmc.report.text import shorten

WIDTH, HEIGHT = 3.8, 2.6  # inches; at that width, the text is still readable on a phone
TITLE_LENGTH, LABEL_LENGTH = 44, 26
BLUE = COLOURS[0]
_MOST_COLUMNS = 3
_ROW_HEIGHT, _MARGINS, _BELOW_AN_AXIS = 0.165, 0.8, 0.48
# Text stays text, so that the browser's fonts supply the letters that Matplotlib's lack.
_SVG_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "pmhmc",
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
}


@dataclass(frozen=True)
class Panel:
    title: str
    draw: Callable[[Axes], None]
    caption: str = ""
    height: float = HEIGHT


@dataclass(frozen=True)
class Section:
    """`notes` say what holds for all the panels."""

    panels: list[Panel]
    notes: list[str] = field(default_factory=list)


def label(text: object, length: int = LABEL_LENGTH) -> str:
    """Shorten a user's text to fit. A Chinese character takes the room of two letters."""
    text = str(text)
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    return shorten(text, max(3, round(length * len(text) / max(1, len(text) + wide))))


def add_legend(axes: Axes, handles: Sequence[Any], names: Sequence[str], title: str = "") -> None:
    """Put it below the axes, where it hides nothing and can reach under long labels."""
    names = [label(name, 18) for name in names]
    columns = max(1, min(len(names), 46 // (max(map(len, names)) + 6)))
    # Matplotlib leaves out a name that starts with an underscore, so the names go in afterwards.
    legend = axes.legend(
        handles,
        ["name"] * len(names),
        title=label(title, TITLE_LENGTH) or None,
        title_fontsize=8,
        ncols=columns,
        loc="upper right",
        borderaxespad=0,
        handlelength=1.4,
        columnspacing=1.2,
    )
    below = axes.transAxes + ScaledTranslation(0, -_BELOW_AN_AXIS, axes.figure.dpi_scale_trans)
    legend.set_bbox_to_anchor((1, 0), below)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(name)


def interval(draws: np.ndarray) -> np.ndarray:
    """Return the 2.5%, 50% and 97.5% points over the first axis."""
    with np.errstate(invalid="ignore"):
        return np.quantile(draws, [0.025, 0.5, 0.975], axis=0)


def height_of_rows(count: int) -> float:
    return _MARGINS + _ROW_HEIGHT * count


def name_rows(axes: Axes, names: Sequence[object]) -> None:
    """Label the rows 0, 1, ... from the top down."""
    axes.set_yticks(range(len(names)), [label(name) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.locator_params(axis="x", nbins=5)


def draw_intervals(axes: Axes, names: Sequence[object], bounds: np.ndarray) -> None:
    """Give each name a row, with the three points of `interval`."""
    low, middle, high = bounds
    axes.hlines(range(len(names)), low, high, color=BLUE, linewidth=1.3)
    axes.plot(middle, range(len(names)), "o", color=BLUE, markersize=4)
    name_rows(axes, names)


def mark_zero(line: Callable[..., Any]) -> None:
    line(0, color="#999999", linewidth=0.7, zorder=0)


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain figure only once pyplot has been used."""
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def figure_of(section: Section) -> Figure:
    """The user's own settings, such as fonts, hold where the style is silent."""
    panels = section.panels
    columns = 2 if len(panels) == 4 else min(len(panels), _MOST_COLUMNS)
    rows = math.ceil(len(panels) / columns)
    heights = [max(p.height for p in panels[k * columns :][:columns]) for k in range(rows)]
    with matplotlib.style.context(STYLE):
        figure = _Figure((WIDTH * columns, sum(heights)), layout="constrained")
        grid = figure.add_gridspec(rows, columns, height_ratios=heights)
        for place, panel in enumerate(panels):
            axes = figure.add_subplot(grid[place])
            axes.set_title(label(panel.title, TITLE_LENGTH), loc="left")
            panel.draw(axes)
    figure.set_label("\n".join(filter(None, [*section.notes, *(p.caption for p in panels)])))
    return figure


def as_svg(panel: Panel) -> bytes:
    """Without the title, which a page sets in full."""
    with matplotlib.style.context(["default", STYLE, _SVG_STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = Figure((WIDTH, panel.height - _ROW_HEIGHT), layout="constrained")
        panel.draw(figure.add_subplot())
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(picture := io.BytesIO(), format="svg", metadata=metadata)
    return picture.getvalue()
