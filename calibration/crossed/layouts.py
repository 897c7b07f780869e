"""Which rows belong to which levels: the ways in which studies arrange their factors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calibration.design import Array
from calibration.responses import log_uniform

FEWEST_LEVELS, FEW_LEVELS = 3, 6
ROWS_PER_LEVEL = 10  # at most, over all factors


@dataclass(frozen=True)
class Layout:
    """`columns` go in the table. `bars` stand after the formula's bars, and give `factors`."""

    n_rows: int
    columns: dict[str, Array]
    bars: list[str]
    factors: dict[str, Array]


def _levels(rng: np.random.Generator, most: int) -> int:
    most = FEW_LEVELS if rng.random() < 0.3 else most
    return round(log_uniform(rng, FEWEST_LEVELS - 0.5, most))


def _codes(labels: Array) -> Array:
    return np.unique(labels, return_inverse=True)[1]


def _uneven(rng: np.random.Generator, levels: int, n_rows: int) -> Array:
    shares = rng.dirichlet(np.full(levels, log_uniform(rng, 0.7, 10)))
    return _codes(rng.choice(levels, n_rows, p=shares))


def _rows(rng: np.random.Generator, levels: int, budget: int) -> int:
    return round(log_uniform(rng, max(3 * levels, 30), ROWS_PER_LEVEL * budget))


def full(rng: np.random.Generator, budget: int) -> Layout:
    """Every level of a meets every level of b, though some rows may be lost."""
    shape = _levels(rng, budget * 2 // 3), _levels(rng, budget // 4)
    repeats = max(_rows(rng, sum(shape), budget) // (shape[0] * shape[1]), 1)
    cells = np.repeat(np.indices(shape).reshape(2, -1), repeats, axis=1)
    a, b = map(_codes, cells[:, rng.random(cells.shape[1]) >= rng.choice([0, 0.2])])
    return Layout(len(a), {"a": a, "b": b}, ["a", "b"], {"a": a, "b": b})


def sparse(rng: np.random.Generator, budget: int) -> Layout:
    """Two or three factors, whose levels meet by chance."""
    names = list("abc"[: rng.integers(2, 4)])
    levels = [_levels(rng, budget // len(names)) for _ in names]
    n_rows = _rows(rng, sum(levels), budget)
    factors = {name: _uneven(rng, k, n_rows) for name, k in zip(names, levels, strict=True)}
    return Layout(n_rows, factors, names, factors)


def nested(rng: np.random.Generator, budget: int) -> Layout:
    """b's labels start again in each level of a, and a third factor may cross them both."""
    outer = _levels(rng, budget // 5)
    inner = int(rng.integers(2 * outer, budget * 2 // 3 + 1))
    parents = np.sort(np.r_[np.arange(outer), rng.integers(outer, size=inner - outer)])
    n_rows = _rows(rng, outer + inner, budget)
    cell = _uneven(rng, inner, n_rows)
    a, b = _codes(parents[cell]), (np.arange(inner) - np.searchsorted(parents, parents))[cell]
    third = {"c": _uneven(rng, _levels(rng, budget // 7), n_rows)} if rng.random() < 0.3 else {}
    return Layout(n_rows, {"a": a, "b": b} | third, ["a/b", *third], {"a": a, "a:b": cell} | third)


def observation_level(rng: np.random.Generator, budget: int) -> Layout:
    """Each row has an effect of its own, for overdispersion."""
    n_rows = int(rng.integers(budget // 2, budget))
    factors = {"a": _uneven(rng, _levels(rng, n_rows // 4), n_rows), "row": np.arange(n_rows)}
    return Layout(n_rows, factors, list(factors), factors)


def ungrouped(rng: np.random.Generator, budget: int) -> Layout:
    return Layout(_rows(rng, 0, budget), {}, [], {})


def few_trials(rng: np.random.Generator, budget: int) -> Layout:
    """Each of many subjects, a, meets two to four of many items, b."""
    subjects = round(log_uniform(rng, budget / 3, 2 * budget / 3))
    items = round(subjects * rng.uniform(0.3, 0.7))
    met = [rng.choice(items, rng.integers(2, 5), replace=False) for _ in range(subjects)]
    a, b = np.repeat(np.arange(subjects), list(map(len, met))), _codes(np.concatenate(met))
    return Layout(len(a), {"a": a, "b": b}, ["a", "b"], {"a": a, "b": b})


Arrangement = Callable[[np.random.Generator, int], Layout]


def choose_layout(rng: np.random.Generator, family: str) -> Arrangement:
    """Return a function that draws a layout with about a given number of levels at most."""
    layouts = [full] * 2 + [sparse] * 3 + [nested] * 3
    layouts += [observation_level] * 2 * (family in ("binomial", "poisson"))
    return layouts[rng.integers(len(layouts))]
