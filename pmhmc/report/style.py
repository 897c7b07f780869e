"""What all figures share: each method's look, the look of the axes, and saving."""

import colorsys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator
from PIL import Image

from pmhmc.report.text import tick

# The first six are Okabe and Ito's, which colour-blind readers can tell apart.
COLOURS = [
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"),
    *("#5d3a9b", "#8c564b", "#8a9a00", "#b2182b", "#00595e", "#6f6f6f"),
]
# Shape and dashes tell the methods apart where colour is lost. Each shape can be filled or hollow.
MARKERS = "os^DvP*<>phd"
DASHES = ["-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (8, 2))]
INK = "#222222"
PRINT_DPI = 300  # for clouds of points, the only part of a PDF that is not drawn as vectors
GOLDEN_RATIO = 0.618034

STYLE: Any = {
    "text.parse_math": False,  # a label with dollar signs is not a formula
    "text.usetex": False,
    "figure.dpi": 130,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#777777",
    "grid.color": "#e6e6e6",
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8,
    "legend.frameon": False,
}


@dataclass(frozen=True)
class Look:
    colour: str
    marker: str
    dashes: Any


def method_looks(bases: dict[str, str]) -> dict[str, Look]:
    """Take each method's base. The most distinct looks go to the first method of each base."""
    firsts = {base: method for method, base in reversed(bases.items())}.values()
    looks = {}
    for index, method in enumerate(sorted(bases, key=lambda method: method not in firsts)):
        further = to_hex(colorsys.hsv_to_rgb(index * GOLDEN_RATIO % 1, 0.7, 0.7))
        colour = COLOURS[index] if index < len(COLOURS) else further
        looks[method] = Look(colour, MARKERS[index % len(MARKERS)], DASHES[index % len(DASHES)])
    return looks


def tint(colour: str, whiteness: float) -> str:
    red, green, blue = (channel + (1 - channel) * whiteness for channel in to_rgb(colour))
    return to_hex((red, green, blue))


def label_log_axis(axis: Axis, sparse: bool = False) -> None:
    """Plain-text ticks on a logarithmic axis whose limits are set, however narrow they are.

    Long numbers side by side need to be `sparse`.
    """
    low, high = np.log10(axis.get_view_interval())
    if high - low < 0.7:
        axis.set_major_locator(MaxNLocator(4))
    elif sparse and high - low > 1.3:
        axis.set_major_locator(LogLocator(subs=(1, 3) if high - low < 2.2 else (1,), numticks=6))
    elif high - low < 3:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=12))
    else:
        axis.set_major_locator(LogLocator(numticks=8))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: tick(value)))


def render(draw: Callable[[], Figure], path: Path) -> None:
    """Draw a figure in the report's style, whatever the user's own settings, as PNG and as PDF."""
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = draw()
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        figure.set_layout_engine(None)
        figure.savefig(path.with_suffix(".pdf"), dpi=PRINT_DPI, metadata={"CreationDate": None})
    # A palette makes the file a third of the size, and the page carries every figure.
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(path)
