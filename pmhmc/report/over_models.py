"""The methods over all models at once: their performance profile, and each at its best N."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pmhmc.grid.store.measures import ACCURACY
from pmhmc.report import marks
from pmhmc.report.cube import Cube
from pmhmc.report.over_seeds import ranked
from pmhmc.report.style import Look, label_log_axis

FACTORS = (1, 2, 4, 10, 100)
LINE_GAP = 0.004  # of the vertical axis


def performance_ratios(cube: Cube) -> pd.DataFrame:
    """A row for each model that has a reference, and a column for each method, the best first."""
    ratios = pd.DataFrame(cube.root["performance_ratio"].transpose("model", "method").to_pandas())
    ratios = ratios.dropna(how="all").dropna(how="all", axis="columns")
    merit = pd.DataFrame({"reached": np.isfinite(ratios).sum(), "near": (1 / ratios).sum()})
    return ratios[merit.sort_values(["reached", "near"], ascending=False).index]


def profile(cube: Cube) -> pd.DataFrame:
    """For each method, on how many models its cost to accuracy was within each factor."""
    ratios = performance_ratios(cube)
    counts = {f"within_{factor}": (ratios <= factor).sum() for factor in FACTORS}
    counts |= {"reached": np.isfinite(ratios).sum(), "never": np.isinf(ratios).sum()}
    table = pd.DataFrame(counts | {"not_run": ratios.isna().sum()})
    return table.rename_axis("method").reset_index()


def draw_profile(ratios: pd.DataFrame, looks: dict[str, Look]) -> Figure:
    """Dolan and Moré's: the share of models on which a method is within a factor of the best."""
    figure = Figure(figsize=(5.2, 3.3), layout="constrained")
    axes = figure.subplots()
    end = 2 * np.max(ratios.to_numpy(), where=np.isfinite(ratios.to_numpy()), initial=2)
    for place, (method, own) in enumerate(ratios.items()):
        look, reached = looks[str(method)], np.sort(own[np.isfinite(own)])
        x = np.unique([1, *reached, end])
        y = np.searchsorted(reached, x, "right") / len(ratios)
        y = y - LINE_GAP * place  # or equal lines would hide
        style: dict[str, Any] = {"color": look.colour, "linestyle": look.dashes, "linewidth": 1.3}
        axes.step(x, y, where="post", marker=look.marker, markersize=4, clip_on=False, **style)
    axes.set(xscale="log", xlim=(1, end), ylim=(-0.06, 1.06))
    axes.set(xlabel="factor over the fewest evaluations of any method", ylabel="share of models")
    axes.set_title(f"Cost to an error of {ACCURACY}, over {len(ratios)} models")
    label_log_axis(axes.xaxis)
    axes.grid(axis="y")
    marks.add_legend(figure, {method: looks[method] for method in ratios.columns}, [])
    return figure


def at_best_n(settings: pd.DataFrame) -> dict[tuple[str, str], Any]:
    """The best row of the settings, by model and method."""
    best = ranked(settings).drop_duplicates(["model", "method"])
    return {(row.model, row.method): row for row in best.itertuples()}
