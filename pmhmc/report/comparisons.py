"""Figures that set the methods of one model side by side: a measure against N or against cost."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from pmhmc.grid.store.judging import PASSING
from pmhmc.report.style import INK, label_log_axis
from pmhmc.report.text import shorten

MAX_N_TICKS = 8
ERROR_LABEL = "squared error / posterior variance"


@dataclass(frozen=True)
class Comparison:
    name: str
    title: str
    y: str
    y_label: str
    x: str = "N"
    x_label: str = "particles, N"


COMPARISONS = (
    Comparison("ess_per_second", "ESS per second", "ess_per_second", "bulk ESS / s"),
    Comparison(
        "ess_per_evaluation",
        "ESS per particle evaluation",
        "ess_per_million_evals",
        "bulk ESS / million evaluations",
    ),
    Comparison("acceptance", "Acceptance", "acceptance", "acceptance rate"),
    Comparison("error_vs_n", "Error against N", "error", ERROR_LABEL),
    Comparison(
        "error_vs_cost", "Error against cost", "error", ERROR_LABEL, "seconds", "seconds per chain"
    ),
)


def draw_comparison(
    comparison: Comparison, model: str, settings: pd.DataFrame, colours: dict[str, str]
) -> Figure:
    methods = list(settings["method"].unique())
    legend_rows = -(-len(methods) // 2) + 1
    figure = Figure(figsize=(4.6, 3.2 + 0.17 * legend_rows), layout="constrained")
    axes = figure.subplots()
    axes.set(xscale="log", xlabel=comparison.x_label, ylabel=comparison.y_label)
    axes.set_title(f"{shorten(model, 28)}: {comparison.title}")
    axes.grid(axis="y")
    if comparison.y == "acceptance":
        axes.set_ylim(-0.04, 1.04)
    else:
        _set_log_range(axes, settings, comparison.y)

    for position, (method, rows) in enumerate(settings.groupby("method", sort=False)):
        # A small sideways step keeps methods with equal values from hiding each other.
        step = ((position + 0.5) / len(methods) - 0.5) * 0.045 * _n_span(settings)
        x = rows[comparison.x].to_numpy(float) * (np.exp(step) if comparison.x == "N" else 1)
        _draw_method(axes, x, rows, comparison.y, colours[method])

    if comparison.x == "N":
        _label_n_axis(axes, np.unique(settings["N"]))
    else:
        label_log_axis(axes.xaxis)
    _add_legend(figure, {method: colours[method] for method in methods})
    return figure


def _n_span(settings: pd.DataFrame) -> float:
    return max(1.0, np.log(settings["N"].max() / settings["N"].min()))


def _set_log_range(axes: Axes, settings: pd.DataFrame, measure: str) -> None:
    values = settings[[measure, f"{measure}_min", f"{measure}_max"]].to_numpy()
    values = values[np.isfinite(values) & (values > 0)].clip(1e-100, 1e100)
    low, high = (values.min(), values.max()) if values.size else (1.0, 10.0)
    axes.set(yscale="log", ylim=(low / 2, high * 2))
    label_log_axis(axes.yaxis)


def _draw_method(axes: Axes, x: np.ndarray, rows: pd.DataFrame, measure: str, colour: str) -> None:
    # The zero ESS of a stuck chain has no place on a log axis, so it sits on the lower edge.
    y, low, high = (
        rows[measure + suffix].to_numpy().clip(*axes.get_ylim()) for suffix in ("", "_min", "_max")
    )
    axes.plot(x, y, color=colour, linewidth=1.3)
    axes.vlines(x, low, high, color=colour, linewidth=0.8, alpha=0.7)
    passing = rows["verdict"].isin(PASSING).to_numpy()
    stuck = (rows["verdict"] == "stuck").to_numpy()
    for chosen, marker, face in (
        (passing, "o", colour),
        (~passing & ~stuck, "o", "white"),
        (stuck, "x", colour),
    ):
        if chosen.any():
            axes.plot(
                x[chosen], y[chosen], marker, color=colour, mfc=face, mew=1.3, ms=5.5, clip_on=False
            )


def _label_n_axis(axes: Axes, n_particles: np.ndarray) -> None:
    margin = np.exp(0.08 * max(1.0, np.log(n_particles[-1] / n_particles[0])))
    axes.set_xlim(n_particles[0] / margin, n_particles[-1] * margin)
    least_ratio = (n_particles[-1] / n_particles[0]) ** (1 / (MAX_N_TICKS + 3))
    ticks = [n_particles[0]]
    for value in n_particles[1:]:
        if value >= ticks[-1] * least_ratio:
            ticks.append(value)
    axes.set_xticks(ticks, [str(tick) for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())


def _add_legend(figure: Figure, colours: dict[str, str]) -> None:
    entries = [
        (Line2D([], [], color=colour, linewidth=2.5), method) for method, colour in colours.items()
    ] + [
        (Line2D([], [], color=INK, ls="", marker="o", mfc="white"), "wrong or unconverged"),
        (Line2D([], [], color=INK, ls="", marker="x"), "stuck"),
    ]
    handles = [handle for handle, _ in entries]
    legend = figure.legend(handles, ["x"] * len(entries), loc="outside lower center", ncols=2)
    # Set afterwards, because a legend drops labels that begin with an underscore.
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(shorten(label, 26))
