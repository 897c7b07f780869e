"""Large simulated data sets, to see how the cost grows with their size and shape."""

from math import isqrt
from typing import Any

import numpy as np
import pandas as pd
from scipy.fft import idctn
from scipy.signal import lfilter

GROUP_SIZE, FEW_GROUPS = 8, 50
FACTOR_LEVELS = 200
EFFECTS_SD, RHO, SPATIAL_SHARE = 0.5, 0.9, 0.7
RATINGS_A_PERSON, RATINGS_AN_ITEM = 1_000_000 / 6000, 1_000_000 / 4000


def simulated_model(shape: str, rows: int) -> Any:
    """`shape` is one of those named here, or else "even", "skewed" or "five_groups"."""
    from pmhmc.models import GLMM  # late, as the caller chooses which release is imported

    rng = np.random.default_rng(0)
    if shape == "ratings":
        return GLMM(_ratings(rows, rng), "y ~ x + (1 | person) + (1 | item)", "gaussian")
    if shape == "categorical":
        return GLMM(_few_groups(rows, rng), "is_high ~ a + b + (1 | group)", "bernoulli")
    if shape == "least_squares":
        return GLMM(_few_groups(rows, rng), "y ~ a + x + (1 | group)", "gaussian")
    if shape == "series":
        return GLMM(_counts(_series(rows, rng), rng), "y ~ x + ar1(place)", "poisson")
    if shape == "map":
        effects, borders = _lattice(isqrt(rows), rng)
        formula = "y ~ x + bym2(place, graph=W)"
        return GLMM(_counts(effects, rng), formula, "poisson", matrices={"W": borders})
    fixed = "x + level" if shape == "wide_factor" else "x"
    return GLMM(_binary_rows(shape, rows, rng), f"y ~ {fixed} + (1 | group)", "bernoulli")


def _binary_rows(shape: str, rows: int, rng: np.random.Generator) -> pd.DataFrame:
    group = np.arange(rows) % 5 if shape == "five_groups" else np.arange(rows) // GROUP_SIZE
    if shape == "skewed":
        group = np.maximum(group - group[rows // 2] + 1, 0)
    x, level = rng.normal(size=rows), rng.integers(FACTOR_LEVELS, size=rows)
    logit = -0.5 + 0.7 * x + rng.normal(0, 2, group.max() + 1)[group]
    if shape == "wide_factor":
        logit += rng.normal(0, 0.3, FACTOR_LEVELS)[level]
    y = (rng.logistic(size=rows) < logit).astype(int)
    return pd.DataFrame({"y": y, "x": x, "group": group, "level": pd.Categorical(level)})


def _few_groups(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    group, a, b = rng.integers([[FEW_GROUPS], [4], [3]], size=(3, rows))
    x = rng.normal(size=rows)
    y = rng.normal(size=FEW_GROUPS)[group] + 0.3 * (a - b + x) + rng.normal(0, 1.7, rows)
    labels = {"a": pd.Categorical(a), "b": pd.Categorical(b)}
    return pd.DataFrame({"y": y, "is_high": 1 * (y > 0), "x": x, "group": group} | labels)


def _ratings(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    n_people, n_items = round(rows / RATINGS_A_PERSON), round(rows / RATINGS_AN_ITEM)
    person, item = rng.integers(n_people, size=rows), rng.integers(n_items, size=rows)
    x = rng.normal(size=rows)
    mean = 3.5 + 0.2 * x + rng.normal(0, 0.4, n_people)[person] + rng.normal(0, 0.5, n_items)[item]
    return pd.DataFrame({"y": rng.normal(mean, 0.9), "x": x, "person": person, "item": item})


def _counts(effects: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    x = rng.normal(size=len(effects))
    y = rng.poisson(np.exp(1 + 0.3 * x + EFFECTS_SD * effects))
    return pd.DataFrame({"y": y, "x": x, "place": np.arange(len(y))})


def _series(size: int, rng: np.random.Generator) -> np.ndarray:
    return lfilter([np.sqrt(1 - RHO**2)], [1, -RHO], rng.normal(size=size))


def _lattice(side: int, rng: np.random.Generator) -> tuple[np.ndarray, pd.DataFrame]:
    """Return BYM2 effects and the neighbours. Cosines diagonalise a lattice's Laplacian."""
    along = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    precisions = along + along[:, None]
    precisions[0, 0] = np.inf
    field = idctn(rng.normal(size=(side, side)) / np.sqrt(precisions), norm="ortho").ravel()
    effects = np.sqrt([SPATIAL_SHARE, 1 - SPATIAL_SHARE]) @ [
        field / field.std(),
        rng.normal(size=side**2),
    ]
    areas = np.arange(side**2).reshape(side, side)
    pairs = {
        "area": np.r_[areas[1:].ravel(), areas[:, 1:].ravel()],
        "neighbour": np.r_[areas[:-1].ravel(), areas[:, :-1].ravel()],
    }
    return effects, pd.DataFrame(pairs)
