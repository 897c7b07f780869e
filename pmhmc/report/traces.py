"""Trace and autocorrelation panels."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from pmhmc.report.cube import parameter_names
from pmhmc.report.panels import Panel, Sheet
from pmhmc.report.style import INK, tint

BINS_PER_PANEL = 400
MAX_LAG = 100


def trace_sheet(
    group: xr.Dataset,
    name: str,
    parameters: Sequence[str],
    label: str,
    log_reciprocal: bool = False,
) -> Sheet:
    """Traces of some parameters, in ever paler shades, with the seeds set end to end."""
    columns = [parameter_names(group).index(parameter) for parameter in parameters]
    reference = group["reference_mean"].values[columns]
    reference = reference[np.isfinite(reference) & (not log_reciprocal)]

    def draw(axes: Axes, panel: Panel) -> None:
        for position, seed in enumerate(panel.seeds):
            draws = panel.chain(seed)[:, columns]
            if log_reciprocal:
                draws = -np.log10(draws.clip(1e-300))
            for index in reversed(range(len(columns))):
                time, values = envelope(draws[:, index], BINS_PER_PANEL // len(panel.seeds))
                colour = tint(panel.colour, 0.45 * index / max(1, len(columns) - 1))
                axes.plot(position + 0.96 * time, values, color=colour, linewidth=0.7)
        for mean in reference:
            axes.axhline(mean, color=INK, linewidth=0.7, linestyle="--")
        axes.set_xticks(np.arange(len(panel.seeds)) + 0.48, [str(seed) for seed in panel.seeds])
        axes.tick_params(axis="x", length=0)
        axes.yaxis.set_major_locator(MaxNLocator(4))

    caption = "The chains of up to four seeds, end to end."
    if len(columns) > 1:
        caption += f" {parameters[0]} is darkest, {parameters[-1]} palest."
    if reference.size:
        caption += " Dashes mark the reference mean."
    y_label = f"log10 {label}" if log_reciprocal else label
    return Sheet(name, f"traces of {label}", caption, "draws of each seed", y_label, draw)


def envelope(values: np.ndarray, n_bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Shorten a trace to each bin's extremes, over times in [0, 1]. Thinning would lose spikes."""
    if len(values) > 2 * n_bins:
        starts = np.linspace(0, len(values), n_bins, endpoint=False).astype(int)
        extremes = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        values = np.column_stack(extremes).ravel()
    return np.linspace(0, 1, len(values)), values


def autocorrelation_sheet() -> Sheet:
    def draw(axes: Axes, panel: Panel) -> None:
        curves = autocorrelation(panel.chain(panel.seeds[0]), MAX_LAG)
        lags = np.arange(len(curves))
        lines = [np.column_stack([lags, curve]) for curve in curves.T]
        alpha = 1 if len(lines) < 5 else 0.6
        axes.add_collection(LineCollection(lines, color=panel.colour, linewidth=0.9, alpha=alpha))
        axes.axhline(0, color=INK, linewidth=0.5)
        axes.set(xlim=(0, MAX_LAG), ylim=(-0.5, 1.05), yticks=[0, 0.5, 1])
        axes.set_xticks([0, MAX_LAG // 2, MAX_LAG])

    caption = "A line for each parameter, from the first seed whose chain moved."
    return Sheet("autocorrelations", "autocorrelations", caption, "lag", "autocorrelation", draw)


def autocorrelation(draws: np.ndarray, max_lag: int) -> np.ndarray:
    """Return (lag, parameter). A parameter that never moves has autocorrelation 1."""
    n_lags = min(max_lag, len(draws) - 1) + 1
    size = 1 << (len(draws) + n_lags).bit_length()
    curves = np.ones((n_lags, draws.shape[1]))
    with np.errstate(all="ignore"):
        for index in np.flatnonzero(np.ptp(draws, axis=0) > 0):
            values = draws[:, index] / np.abs(draws[:, index]).max()
            power = np.abs(np.fft.rfft(values - values.mean(), size)) ** 2
            covariance = np.fft.irfft(power, size)[:n_lags]
            curves[:, index] = covariance / covariance[0]
    return curves


def slowest_parameter(group: xr.Dataset, candidates: Sequence[str]) -> str:
    """The one with the lowest ESS, as a geometric mean over the cells."""
    ess = group["ess_bulk"].sel(parameter=list(candidates)).load()
    totals = xr.ufuncs.log(ess.where(ess > 0)).sum(["method", "N", "seed"])
    return candidates[int(totals.values.argmin())]
