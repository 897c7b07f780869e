"""Error against counted cost, along the chains."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from pmhmc.grid.store.measures import ACCURACY
from pmhmc.report import marks
from pmhmc.report.comparisons import Comparison, empty_panels
from pmhmc.report.cube import Cube
from pmhmc.report.style import INK, Look, label_log_axis
from pmhmc.report.text import particles

ERROR_CURVES = Comparison(
    "error_vs_evaluations",
    "Error against evaluations",
    "square_error",
    "error of means and second moments",
    x_label="evaluations, set-up and warm-up included",
)
HIGHEST_SHOWN = 30  # unless a curve ends above it
LARGEST_ERROR = 1e50


def error_quartiles(cube: Cube, problem: str, method: str, n_particles: int) -> pd.DataFrame:
    """By checkpoint, over the seeds with draws on all of a problem's data sets."""
    chains = []
    for model in (model for model, own in cube.problems.items() if own == problem):
        cells = cube.group(model).sel({"method": method, "N": n_particles})
        errors = xr.ufuncs.fmax(cells["running_error"], cells["running_square_error"])
        chains.append(errors.transpose("checkpoint", "seed").to_pandas().dropna(how="all"))
    errors = pd.concat(chains, axis="columns").sort_index().dropna(how="all", axis="columns")
    # A chain keeps its last error once it has ended. Before its first draw it ranks above all.
    errors = errors.ffill().clip(1 / LARGEST_ERROR, LARGEST_ERROR).fillna(LARGEST_ERROR**2)
    quartiles = errors.quantile([0.25, 0.5, 0.75], axis="columns").T
    return quartiles.where(quartiles <= LARGEST_ERROR)


def draw_error_curves(cube: Cube, settings: pd.DataFrame, looks: dict[str, Look]) -> Figure:
    measured = settings.dropna(subset=["square_error", "evaluations"])
    best = measured.sort_values(["evaluations_to_accuracy", "square_error"])
    best = best.drop_duplicates(["model", "method"]).sort_index()
    figure, panels = empty_panels(best, "model", ERROR_CURVES)
    lowest, highest = ACCURACY, 10 * ACCURACY
    for axes, own in panels:
        for row in own.itertuples():
            look, errors = looks[row.method], error_quartiles(cube, row.model, row.method, row.N)
            cost, (low, median, high) = errors.index.to_numpy(), errors.to_numpy().T
            axes.fill_between(cost, low, high, color=look.colour, alpha=0.13, linewidth=0)
            axes.plot(cost, median, color=look.colour, linestyle=look.dashes, linewidth=1.3)
            marks.draw_points(axes, cost[-1:], median[-1:], pd.Series([row.verdict]), look)
            lowest = min(lowest, np.nanmin(median))
            highest = max(highest, median[-1], min(np.nanmax(median), HIGHEST_SHOWN))
        axes.axhline(ACCURACY, color=INK, linewidth=0.8, linestyle=":")
        axes.set_xscale("log")
        label_log_axis(axes.xaxis, sparse=True)
    for axes, _ in panels:
        axes.set_ylim(lowest / 2, highest * 2)
        label_log_axis(axes.yaxis)
    marks.add_legend(figure, _named_with_n(best, looks), list(best["verdict"]))
    return figure


def _named_with_n(best: pd.DataFrame, looks: dict[str, Look]) -> dict[str, Look]:
    counts = best.groupby("method", sort=False)["N"].unique()
    return {
        f"{method}, N = {particles(own[0])}" if len(own) == 1 else method: looks[method]
        for method, own in counts.items()
    }
