"""Figures that set the methods of one model side by side: against N, cost or a swept key."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pmhmc.grid.store.judging import PASSING
from pmhmc.report import marks
from pmhmc.report.cube import RANKINGS, Ranking
from pmhmc.report.over_seeds import RANKED_BY, ranked
from pmhmc.report.style import Look, label_log_axis
from pmhmc.report.sweeps import Sweep, are_numbers
from pmhmc.report.text import number, particles, shorten

MAX_PANELS, PANELS_ACROSS = 9, 3
LEAST_RATIO_FOR_LOG_AXIS = 4
ERROR_LABEL = "squared error / posterior variance"
DISTANCE_LABEL = "Kolmogorov distance of the marginals"


@dataclass(frozen=True)
class Comparison:
    name: str
    title: str
    y: str
    y_label: str
    x: str = "n_particles_used"
    x_label: str = "particles, N"


def _efficiency_label(ranking: Ranking) -> str:
    return f"least of bulk and tail ESS / {ranking.short}"


COMPARISONS = (
    *(
        Comparison(name, f"ESS per {each.per}", each.measure, _efficiency_label(each))
        for name, each in zip(
            ["ess_per_second", "ess_per_evaluation"], RANKINGS.values(), strict=True
        )
    ),
    # For a cube without counted cost.
    Comparison(
        "ess_per_evaluation",
        "ESS per particle evaluation",
        "ess_per_million_evals",
        "bulk ESS / million evaluations",
    ),
    Comparison("acceptance", "Acceptance", "acceptance", "acceptance rate"),
    Comparison("error_vs_n", "Error against N", "error", ERROR_LABEL),
    Comparison("distance_vs_n", "Distance against N", "marginal_distance", DISTANCE_LABEL),
    Comparison(
        "error_vs_cost",
        "Error against seconds",
        "error",
        ERROR_LABEL,
        "seconds",
        "seconds per chain; points are labelled with N",
    ),
)


def draw_comparison(
    comparison: Comparison, settings: pd.DataFrame, looks: dict[str, Look]
) -> Figure:
    """A panel for each problem, and a line for each method through its values of N."""
    used = settings["n_particles_used"].round().clip(lower=1)
    settings = settings.assign(n_particles_used=settings["N"].where(settings["N"] > 0, used))
    methods = list(settings["method"].unique())
    is_against_n = comparison.x == "n_particles_used"
    figure, panels = empty_panels(settings, "model", comparison)
    for axes, own in panels:
        axes.set_xscale("log")
        if is_against_n:
            given = settings["N"][settings["N"] > 0].to_numpy()
            marks.tick_at(axes, settings[comparison.x].dropna().to_numpy(), preferred=given)
        else:
            axes.set_xlim(marks.log_limits(settings, comparison.x))
            label_log_axis(axes.xaxis)
        labels: list[marks.Label] = []
        for method in own["method"].unique():
            rows = own[own["method"] == method].sort_values("n_particles_used")
            x = rows[comparison.x].to_numpy(float)
            if is_against_n:
                x = x * _sidestep(methods.index(method), len(methods), settings[comparison.x])
            y = marks.draw_series(axes, x, rows, comparison.y, looks[method])
            texts = ["" if is_against_n and count else particles(count) for count in rows["N"]]
            labels += zip(x, y, texts, strict=True)
        marks.label_points(axes, labels)
    marks.add_legend(figure, {name: looks[name] for name in methods}, list(settings["verdict"]))
    return figure


def draw_sweep(sweep: Sweep, looks: dict[str, Look], most_lines: int) -> Figure:
    """Each method at its best N. One without the key is a level line."""
    lines = ranked(sweep.rows)["line"].unique()[:most_lines]
    shown = sweep.rows[sweep.rows["line"].isin(lines)]
    best = ranked(shown).drop_duplicates(["panel", "line", "place"])
    best = shown.loc[shown.index.isin(best.index)]
    line_looks = {row.line: looks[row.method] for row in shown.drop_duplicates("line").itertuples()}
    counts = shown.groupby("line")["N"]
    varied = set(shown["line"][(shown["N"] == 0) | (counts.transform("nunique") > 1)])
    x_label = shorten(sweep.key, 24) + ("; points are labelled with N" if varied else "")
    y_label = _efficiency_label(sweep.ranking)
    layout = Comparison(sweep.name, sweep.title, RANKED_BY, y_label, x_label=x_label)
    figure, panels = empty_panels(best, "panel", layout)
    for axes, own in panels:
        positions = _swept_axis(axes, sweep.rows)
        labels: list[marks.Label] = []
        for line in own["line"].unique():
            rows, look = own[own["line"] == line], line_looks[line]
            if rows["swept"].isna().all():
                _draw_level(axes, rows, look)
                continue
            rows = rows[rows["swept"].notna()]
            x = positions[rows["place"]].to_numpy()
            y = marks.draw_series(axes, x, rows, RANKED_BY, look)
            texts = [f"{used:.0f}" if line in varied else "" for used in rows["n_particles_used"]]
            labels += zip(x, y, texts, strict=True)
        marks.label_points(axes, labels)
    marks.add_legend(figure, line_looks, list(best["verdict"]))
    return figure


def draw_ranking(settings: pd.DataFrame, looks: dict[str, Look], ranking: Ranking) -> Figure:
    """A row for each method at its best N, with the winner on top."""
    best = ranked(settings[settings["failed"] < settings["seeds"]]).drop_duplicates("method")
    figure = Figure(figsize=(5.2, 0.95 + 0.42 * len(best)), layout="constrained")
    axes = figure.subplots()
    axes.set(
        xscale="log", xlim=marks.log_limits(best, RANKED_BY), xlabel=_efficiency_label(ranking)
    )
    axes.set_title(f"{shorten(best['model'].iloc[0], 24)}: each at its best N")
    label_log_axis(axes.xaxis)
    axes.grid(axis="x")
    names = []
    for place, row in enumerate(best.itertuples()):
        own, look = best.iloc[[place]], looks[row.method]
        mean, low, high = marks.with_range(own, RANKED_BY, axes.get_xlim())
        axes.hlines(place, low, high, color=look.colour, linewidth=1.3)
        marks.draw_points(axes, mean, np.array([place]), own["verdict"], look)
        text = number(getattr(row, RANKED_BY))
        axes.annotate(
            text, (mean[0], place), (0, 6), textcoords="offset points", ha="center", size=8
        )
        fault = "" if row.verdict in PASSING else f", {row.verdict}"
        names.append(
            f"{shorten(row.method, 30)}\nN = {particles(row.N, row.n_particles_used)}{fault}"
        )
    axes.set_yticks(range(len(best)), names)
    axes.set_ylim(len(best) - 0.5, -0.7)
    return figure


def empty_panels(
    settings: pd.DataFrame, by: str, comparison: Comparison
) -> tuple[Figure, list[tuple[Axes, pd.DataFrame]]]:
    """Empty axes on one vertical scale, each with its rows."""
    names = list(settings[by].unique())
    shown = names[:MAX_PANELS]
    across = 2 if len(shown) == 4 else min(len(shown), PANELS_ACROSS)
    down = -(-len(shown) // across)
    figure = Figure(figsize=(1.5 + 3.1 * across, 0.3 + 3.0 * down), layout="constrained")
    if len(names) > 1:
        part = f", the first {len(shown)} of {len(names)}" if len(shown) < len(names) else ""
        figure.suptitle(shorten(comparison.title, 60) + part, x=0.01, ha="left", fontsize=10)
    panels = []
    for index, name in enumerate(shown):
        axes = figure.add_subplot(down, across, index + 1, xlabel=comparison.x_label)
        axes.set_ylabel("" if index % across else comparison.y_label)
        alone = f"{shorten(name, 24)}: {shorten(comparison.title, 34)}"
        axes.set_title(shorten(name, 44) if len(names) > 1 else alone)
        axes.grid(axis="y")
        if comparison.y == "acceptance":
            axes.set_ylim(-0.04, 1.04)
        else:
            axes.set(yscale="log", ylim=marks.log_limits(settings, comparison.y))
            label_log_axis(axes.yaxis)
        panels.append((axes, settings[settings[by] == name]))
    return figure, panels


def _sidestep(position: int, n_methods: int, n_particles: pd.Series) -> float:
    """A small factor, which keeps methods with equal values from hiding each other."""
    span = max(1.0, np.log(n_particles.max() / n_particles.min()))
    return np.exp(((position + 0.5) / n_methods - 0.5) * 0.045 * span)


def _swept_axis(axes: Axes, rows: pd.DataFrame) -> pd.Series:
    """Set up the x axis, and return the position on it of each `place`."""
    values = rows[rows["swept"].notna()].groupby("place")["swept"].first()
    if not are_numbers(values.tolist()):
        names = [shorten(str(value), max(6, 48 // len(values))) for value in values]
        axes.set_xticks(values.index, names)
        axes.set_xlim(-0.5, len(values) - 0.5)
        return values.index.to_series().astype(float)
    values = values.astype(float)
    if 0 < LEAST_RATIO_FOR_LOG_AXIS * values.min() <= values.max():
        axes.set_xscale("log")
    marks.tick_at(axes, values.to_numpy())
    return values


def _draw_level(axes: Axes, rows: pd.DataFrame, look: Look) -> None:
    ends = np.array(axes.get_xlim())
    heights = marks.with_range(rows, RANKED_BY, axes.get_ylim())[0].repeat(2)
    axes.plot(ends, heights, color=look.colour, linestyle=look.dashes, linewidth=1.1)
    marks.draw_points(axes, ends[1:], heights[1:], rows["verdict"], look)
