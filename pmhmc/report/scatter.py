"""Scatter panels of two parameters, over the contours of their exact marginal posterior."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pmhmc.report.cube import parameter_names
from pmhmc.report.panels import Panel, Sheet
from pmhmc.report.style import INK, tint

MASSES = (0.99, 0.9, 0.5)
POINTS_PER_PANEL = 3000


def scatter_sheet(group: xr.Dataset, x: str, y: str) -> Sheet:
    columns = [parameter_names(group).index(name) for name in (x, y)]
    caption = f"Up to {POINTS_PER_PANEL:,} evenly spaced draws, from up to four seeds."
    density = None
    if "reference_density" in group:
        dims = ["density_y", "density_x"]
        density = group["reference_density"].load().transpose(*dims).sortby(dims)
        levels = mass_levels(
            density["density_x"].values, density["density_y"].values, density.values
        )
        density = _crop(density, levels[0])
        caption += " The contours hold 50, 90 and 99% of the exact posterior."

    def draw(axes: Axes, panel: Panel) -> None:
        for seed in panel.seeds:
            draws = panel.chain(seed)
            stride = max(1, -(-len(draws) * len(panel.seeds) // POINTS_PER_PANEL))
            points = np.unique(draws[::stride, columns], axis=0)
            # A chain that hardly moved would be invisible in small dots.
            size, alpha = (3, 0.55) if len(points) > 30 else (7, 1)
            axes.plot(
                *points.T,
                ".",
                color=tint(panel.colour, 0.25),
                ms=size,
                mew=0,
                alpha=alpha,
                rasterized=True,
            )
        if density is not None:
            grid = density["density_x"], density["density_y"]
            axes.use_sticky_edges = False
            axes.contour(*grid, density, levels, colors=INK, linewidths=0.7, zorder=3)
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.yaxis.set_major_locator(MaxNLocator(4))

    return Sheet("scatter", f"{y} against {x}", caption, x, y, draw, panel_height=1.8)


def mass_levels(x: np.ndarray, y: np.ndarray, density: np.ndarray) -> np.ndarray:
    """The densities, increasing, whose contours enclose MASSES. The grid may be uneven."""
    order = np.argsort(density, axis=None)[::-1]
    mass = (density * np.outer(_widths(y), _widths(x))).ravel()[order].cumsum()
    return np.unique(density.ravel()[order][np.searchsorted(mass / mass[-1], MASSES)])


def _crop(density: xr.DataArray, level: float) -> xr.DataArray:
    """Keep what the outer contour needs, or the axes would frame the far wider grid."""
    for dim, inside in zip(density.dims, np.nonzero(density.values >= level), strict=True):
        density = density.isel({dim: slice(max(0, inside.min() - 1), inside.max() + 2)})
    return density


def _widths(points: np.ndarray) -> np.ndarray:
    return np.diff(np.concatenate([points[:1], (points[1:] + points[:-1]) / 2, points[-1:]]))
