"""The convergence studies as a figure and a table, from their store alone."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from pmhmc.report.style import COLOURS, INK, label_log_axis, render, tint
from pmhmc.report.text import for_markdown, for_spreadsheet, one_line, shorten
from pmhmc.stores import require_own_codecs

_TITLES = {
    "trajectory_error": "largest distance from the ideal path",
    "acceptance": "acceptance probability",
    "gradient_error": "variance of √N × gradient error",
}


def summarise_study(study: xr.Dataset) -> pd.DataFrame:
    """Return, for each N, the study's statistic with a 95% interval and its theoretical value."""
    values, kind = study["value"].values, study.attrs["kind"]
    if kind == "trajectory_error":
        values = np.log(values)
    elif kind == "gradient_error":
        values = (values - values.mean(axis=1, keepdims=True)) ** 2
    mean, margin = values.mean(axis=1), 1.96 * stats.sem(values, axis=1)
    table = pd.DataFrame({"estimate": mean, "low": mean - margin, "high": mean + margin})
    if kind == "trajectory_error":
        table = table.map(np.exp)
    table["theory"] = study["theory"].values
    return table.set_index(pd.Index(study["N"].values, name="N"))


def _fitted_line(study: xr.Dataset) -> tuple[float, float, float] | None:
    """Return the slope of log error on log N, its standard error, and the intercept."""
    errors = study["value"].dropna("N")
    if errors.sizes["N"] < 2:
        return None
    counts = np.repeat(errors["N"].values, errors.sizes["repeat"])
    line = stats.linregress(np.log(counts), np.log(errors.values).ravel())
    return line.slope, line.stderr, line.intercept


def finding(study: xr.Dataset) -> str:
    kind, last = study.attrs["kind"], summarise_study(study).dropna(subset="estimate").tail(1)
    if last.empty:
        return "no results"
    if kind == "trajectory_error":
        line = _fitted_line(study)
        return f"slope {line[0]:.3f} ± {line[1]:.3f}" if line else "too few N for a slope"
    (estimate, low, high, theory), count = last.iloc[0], last.index[0]
    found = f"{estimate:.3f} ({low:.3f} to {high:.3f}) at N = {count}"
    if kind == "acceptance":
        return f"{found}; ideal {theory:.3f}"
    normal = stats.norm(scale=np.sqrt(theory))
    p_value = stats.kstest(study["value"].sel(N=count), normal.cdf).pvalue
    return f"{found}; predicted {theory:.3f}; Kolmogorov-Smirnov p = {p_value:.2f}"


def _draw_panel(axes: Axes, label: str, study: xr.Dataset) -> None:
    kind, table = study.attrs["kind"], summarise_study(study)
    counts, light = table.index.values, tint(COLOURS[0], 0.7)
    if kind == "trajectory_error":
        axes.plot(counts, study["value"].values[:, :200], ".", color=light, ms=2, rasterized=True)
        axes.plot(counts, table["estimate"], "o", color=COLOURS[0], ms=3, label="geometric mean")
        if line := _fitted_line(study):
            fitted = np.exp(line[2]) * counts ** line[0]
            axes.plot(counts, fitted, "--", color=INK, lw=1, label=f"slope {line[0]:.3f}")
        axes.set_yscale("log")
        label_log_axis(axes.yaxis)
    else:
        axes.fill_between(counts, table["low"], table["high"], color=light, label="95% interval")
        axes.plot(counts, table["estimate"], "o-", color=COLOURS[0], ms=3, label="PM-HMC")
        theory = "ideal HMC" if kind == "acceptance" else "central limit theorem"
        axes.plot(counts, table["theory"], "--", color=INK, lw=1, label=theory)
        if kind == "gradient_error":
            axes.set_ylim(0, 1.1 * table["high"].max())
    axes.set_xscale("log")
    label_log_axis(axes.xaxis)
    steps = f", h = {study.attrs['step_size']:g}, L = {study.attrs['n_steps']}"
    title = shorten(one_line(label), 28) + ("" if kind == "gradient_error" else steps)
    axes.set(title=title, xlabel="particles N", ylabel=_TITLES[kind])
    axes.legend()


def _draw(studies: dict[str, xr.Dataset]) -> Figure:
    columns = min(len(studies), 2)
    rows = -(-len(studies) // columns)
    figure = Figure((4.2 * columns, 3.0 * rows), layout="constrained")
    for index, (label, study) in enumerate(studies.items(), 1):
        if study["value"].notnull().any():
            _draw_panel(figure.add_subplot(rows, columns, index), label, study)
    return figure


def read_studies(store: Path) -> dict[str, xr.Dataset]:
    require_own_codecs(store)
    tree = xr.open_datatree(store, engine="zarr")
    return {label: tree[label].to_dataset().load() for label in sorted(tree.children)}


def write_studies(store: Path, folder: Path) -> None:
    """Write the figure `convergence`, its numbers, and a line of findings for each study."""
    studies = read_studies(store)
    folder.mkdir(parents=True, exist_ok=True)
    render(partial(_draw, studies), folder / "convergence.png")
    tables = {for_spreadsheet(label): summarise_study(study) for label, study in studies.items()}
    pd.concat(tables, names=["study"]).to_csv(folder / "convergence.csv")
    lines = [f"| {for_markdown(label)} | {finding(study)} |\n" for label, study in studies.items()]
    text = "| Study | Finding |\n| --- | --- |\n" + "".join(lines)
    (folder / "convergence.md").write_text(text, encoding="utf-8")
