"""What all figures share: each method's colour, the look of the axes, and saving."""

import colorsys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator
from PIL import Image

# The first six are Okabe and Ito's, which colour-blind readers can tell apart.
COLOURS = [
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"),
    *("#5d3a9b", "#8c564b", "#8a9a00", "#b2182b", "#00595e", "#6f6f6f"),
]
INK = "#222222"
GOLDEN_RATIO = 0.618034

_RC: Any = {
    "text.parse_math": False,  # a label with dollar signs is not a formula
    "figure.dpi": 130,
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


def method_colours(methods: list[str]) -> dict[str, str]:
    further = (
        to_hex(colorsys.hsv_to_rgb(index * GOLDEN_RATIO % 1, 0.7, 0.7))
        for index in range(len(methods))
    )
    return dict(zip(methods, [*COLOURS, *further], strict=False))


def tint(colour: str, whiteness: float) -> str:
    red, green, blue = (channel + (1 - channel) * whiteness for channel in to_rgb(colour))
    return to_hex((red, green, blue))


def label_log_axis(axis: Axis) -> None:
    """Plain-text ticks on a logarithmic axis whose limits are set, however narrow they are."""
    low, high = np.log10(axis.get_view_interval())
    if high - low < 2.2:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=12))
    else:
        axis.set_major_locator(LogLocator(numticks=6))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def render(draw: Callable[[], Figure], path: Path) -> None:
    """Draw a figure in the report's style, whatever the user's own settings, and save it."""
    with matplotlib.style.context(["default", _RC]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        canvas = FigureCanvasAgg(draw())
        canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    # A palette makes the file a third of the size, and the page carries every figure.
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(path)
