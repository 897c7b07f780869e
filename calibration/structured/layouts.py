"""Random times, maps, pedigrees and covariates, each with the term that a user would fit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.spatial import Delaunay

from calibration.design import Array
from calibration.problems import RECORDINGS, record
from calibration.responses import log_uniform
from calibration.structured import covariances
from calibration.structured.covariances import Varying, distances, standardised
from calibration.structured.laws import AnyCorrelation, Beta, LogNormal

# Ranges of a Gaussian process, as parts of the span: those drawn, and their prior's median and sd.
GP_RANGES, GP_PRIOR = (0.1, 0.35), (0.18, 0.4)


@dataclass(frozen=True)
class Layout:
    """A term's `text` in a formula, its `table` and `matrices`, and the truth behind them.

    `value` is that of the covariance's parameter, and the last `n_unused` effects are truly 0. The
    rest is as in `design.Term`.
    """

    text: str
    name: str
    table: dict[str, Any]
    columns: Array
    covariance: Array | Varying
    words: str
    value: float = np.nan
    n_unused: int = 0
    slope: Array | None = None
    matrices: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def true_covariance(self) -> Array:
        if isinstance(self.covariance, Varying):
            return self.covariance.at(np.array([self.value]))[0]
        return self.covariance

    @property
    def spread(self) -> float:
        """The root mean square of the term over the rows, at an sd of 1."""
        return float(np.sqrt((self.columns @ self.true_covariance * self.columns).sum(1).mean()))


# From about how many effects, and exactly how many rows.
Arrange = Callable[[Generator, int, int], Layout]


def _levels(rng: Generator, size: int, n: int) -> Array:
    """Return each row's level. Every level has one, if there are enough rows."""
    evenly = rng.permutation(size)[np.arange(n) % size]
    if n > size and rng.random() < 0.6:
        evenly[size:] = rng.choice(size, n - size, p=rng.dirichlet(np.full(size, 3)))
    return rng.permutation(evenly)


def _whole_times(rng: Generator, size: int) -> Array:
    steps = rng.geometric(rng.choice([1, 1, 0.85, 0.6]), size)
    return steps.cumsum() + rng.choice([-1, 0, 1950])


def _series(
    rng: Generator, size: int, times: Callable[[Generator, int], Array]
) -> tuple[Array, Array, str]:
    """Return the times and series of `size` effects, and what a term has in its brackets."""
    count = 1 if rng.random() < 0.5 else int(rng.integers(2, size // 5 + 1))
    lengths = 2 + rng.multinomial(size - 2 * count, np.full(count, 1 / count))
    joined = np.concatenate([times(rng, length) for length in lengths])
    return joined, np.repeat(np.arange(count), lengths), "t" if count == 1 else "t | g"


def _in_time(
    kind: str, inside: str, times: Array, series: Array, levels: Array, law: Varying, value: float
) -> Layout:
    text, table = f"{kind}({inside})", {"t": times[levels], "g": series[levels]}
    words = f"{len(times)} times in {series.max() + 1} series, {law.parameter} {value:.2g}"
    return Layout(text, text.replace(" ", ""), table, np.eye(len(times))[levels], law, words, value)


def autoregressive(rng: Generator, size: int, n: int, kind: str = "ar1") -> Layout:
    times, series, inside = _series(rng, size, _whole_times)
    rho = rng.uniform(-0.8, 0.5) if rng.random() < 0.3 else 1 - log_uniform(rng, 0.02, 0.5)
    law = covariances.Autoregressive(distances(times, series), AnyCorrelation())
    return _in_time(kind, inside, times, series, _levels(rng, size, n), law, rho)


def continuous(rng: Generator, size: int, n: int) -> Layout:
    unit, origin = rng.choice([0.01, 1, 1, 30]), rng.choice([0, 0, 2000])
    times, series, inside = _series(
        rng, size, lambda rng, length: origin + unit * rng.gamma(2, 0.5, length).cumsum()
    )
    law = covariances.Exponential(distances(times, series), LogNormal(3 * unit, 1))
    reach = unit * log_uniform(rng, 0.5, 15)
    return _in_time("ou", inside, times, series, _levels(rng, size, n), law, reach)


def walk(rng: Generator, size: int, n: int, order: int) -> Layout:
    is_cyclic, share = rng.random() < 0.35, rng.choice([1, 1, 0.8])
    seen = np.sort(rng.permutation(size)[: round(share * size)])
    times = (rng.choice([0, 1, 1950]) + rng.choice([1, 1, 5]) * seen)[_levels(rng, len(seen), n)]
    places = (times - times.min()) // np.gcd.reduce(times - times.min())
    lattice = np.arange(places.max() + 1)
    return Layout(
        f"rw{order}(t{', cyclic=TRUE' if is_cyclic else ''})",
        f"rw{order}(t)",
        {"t": times},
        np.eye(len(lattice))[places],
        covariances.random_walk(len(lattice), order, is_cyclic),
        f"{len(np.unique(times))} of {len(lattice)} times",
        slope=standardised(lattice)[places] if order == 2 and not is_cyclic else None,
    )


def _adjacency(rng: Generator, sizes: list[int]) -> Array:
    """Return a planar map in parts of these sizes, with some of its borders taken out."""
    adjacency, first = np.zeros((sum(sizes),) * 2), 0
    for size in sizes:
        if size > 3:
            corners = first + Delaunay(rng.random((size, 2)) * [1, rng.uniform(1, 5)]).simplices
            is_kept = rng.random(len(corners)) < rng.uniform(0.3, 1)
            for a, b in ((0, 1), (1, 2)):
                adjacency[corners[:, a], corners[:, b]] = 1
            adjacency[corners[is_kept, 0], corners[is_kept, 2]] = 1
        else:
            adjacency[range(first, first + size - 1), range(first + 1, first + size)] = 1
        first += size
    return np.maximum(adjacency, adjacency.T)


def _labels(rng: Generator, size: int) -> Array:
    numbers = 1 + rng.permutation(size)
    return numbers if rng.random() < 0.5 else np.array([f"n{number}" for number in numbers])


def _partly_seen(rng: Generator, size: int, n: int) -> Array:
    seen = rng.permutation(size)[: round(rng.choice([1, 1, 0.85]) * size)]
    return seen[_levels(rng, len(seen), n)]


def areas(rng: Generator, size: int, n: int, kind: str) -> Layout:
    others = [1] * rng.choice([0, 0, 1, 3]) + [int(rng.integers(2, size // 2))] * (
        rng.random() < 0.3
    )
    adjacency = _adjacency(rng, [size - sum(others), *others])
    labels, levels = _labels(rng, size), _partly_seen(rng, size, n)
    if 1 in others or rng.random() < 0.3:
        graph = pd.DataFrame(adjacency, labels, labels)
    else:
        pairs = np.argwhere(np.triu(adjacency) if rng.random() < 0.5 else adjacency)
        graph = pd.DataFrame(labels[pairs], columns=["area", "neighbour"])
    spatial = covariances.intrinsic(adjacency)
    share = rng.choice([0, rng.random(), rng.random(), 1]) if kind == "bym2" else 1
    law = Beta(*[(1, 1), (1, 1), (2, 2), (0.5, 0.5)][rng.integers(4)])
    return Layout(
        f"{kind}(area, graph=W)",
        f"{kind}(area)",
        {"area": labels[levels]},
        np.eye(size)[levels],
        covariances.PartlySpatial(spatial, law) if kind == "bym2" else spatial,
        f"{size} areas, of which {others} apart, spatial {share:.2g}",
        share,
        matrices={"W": graph},
    )


def _related(
    option: str, labels: Array, levels: Array, covariance: Array, given: pd.DataFrame
) -> Layout:
    text, columns = f"(1 | gr(id, {option}=A))", np.eye(len(labels))[levels]
    words = f"{len(labels)} ids, variances up to {covariance.max():.3g}"
    table = {"id": labels[levels]}
    return Layout(text, "Intercept|id", table, columns, covariance, words, matrices={"A": given})


def known_covariance(rng: Generator, size: int, n: int) -> Layout:
    """That of a trait which drifts along a random tree."""
    covariance, clades = np.diag(rng.uniform(0.02, 0.3, size)), list(np.eye(size))
    while len(clades) > 2:
        clades.append(clades.pop(rng.integers(len(clades))) + clades.pop(rng.integers(len(clades))))
        covariance += rng.exponential(0.15) * np.outer(clades[-1], clades[-1])
    labels, scaled = _labels(rng, size), covariance * rng.choice([0.01, 1, 1, 50])
    given = pd.DataFrame(scaled, labels, labels)
    return _related("cov", labels, _partly_seen(rng, size, n), scaled, given)


def pedigree(rng: Generator, size: int, n: int) -> Layout:
    """A small herd, so that some are inbred. The even animals are male."""
    parents = np.full((size, 2), -1)
    for animal in range(int(rng.integers(4, size // 2)), size):
        parents[animal] = 2 * rng.integers(animal // 2, size=2) + [0, 1]
    parents[rng.random((size, 2)) < rng.choice([0, 0.15])] = -1
    labels = _labels(rng, size)
    named = np.array([*labels.tolist(), None], object)[np.c_[np.arange(size), parents]]
    given = pd.DataFrame(rng.permutation(named), columns=["id", "father", "mother"]).infer_objects()
    levels = _partly_seen(rng, size, n)
    return _related("pedigree", labels, levels, covariances.relationship(parents), given)


def memberships(rng: Generator, size: int, n: int) -> Layout:
    size = min(size, n // 2)
    labels, first = _labels(rng, size), _levels(rng, size, n)
    second = np.where(rng.random(n) < rng.choice([0, 0.5]), first, rng.integers(size, size=n))
    table, columns = (
        {"a": labels[first], "b": labels[second]},
        np.eye(size)[[first, second]].mean(0),
    )
    words = f"{size} levels"
    return Layout("(1 | mm(a, b))", "Intercept|mm(a,b)", table, columns, np.eye(size), words)


def _covariate(rng: Generator, size: int) -> tuple[Array, str]:
    shape = str(rng.choice(["even", "uniform", "skewed"]))
    if shape == "even":
        x = np.linspace(0, 1, size)
    else:
        x = rng.beta(1, 1, size) if shape == "uniform" else rng.beta(1.5, 4, size)
    recorded, kind = record(rng, standardised(x), list(RECORDINGS))
    return recorded, f"{size} values, {shape}, {kind}"


def spline(rng: Generator, size: int, n: int) -> Layout:
    values, words = _covariate(rng, n if rng.random() < 0.7 else size)
    x, k = values[_levels(rng, len(values), n)], int(rng.choice([10, 10, 15]))
    text = 's(v, bs="cr")' if k == 10 else f's(v, bs="cr", k={k})'
    columns = covariances.cubic_spline(x, k)
    # A curve that needs the roughest columns gets a warning that its basis may be too small.
    basis, slope = (columns, np.eye(k - 2)), standardised(x)
    return Layout(text, "s(v)", {"v": x}, *basis, words, n_unused=k // 2, slope=slope)


def process(rng: Generator, size: int, n: int) -> Layout:
    (values, words), levels = _covariate(rng, size), _levels(rng, size, n)
    span, share, (median, sd) = np.ptp(values[levels]), log_uniform(rng, *GP_RANGES), GP_PRIOR
    law = covariances.SquaredExponential(
        distances(values, np.zeros(size)), LogNormal(median * span, sd)
    )
    words = f"{words}, range {share:.2g} of the span"
    table = {"v": values[levels]}
    return Layout("gp(v)", "gp(v)", table, np.eye(size)[levels], law, words, share * span)


def factor(rng: Generator, size: int, n: int) -> Layout:
    return plain(_levels(rng, size, n), "site")


def plain(levels: Array, name: str) -> Layout:
    identity = np.eye(levels.max() + 1)
    text, words = f"(1 | {name})", f"{len(identity)} levels"
    return Layout(text, f"Intercept|{name}", {name: levels}, identity[levels], identity, words)


LAYOUTS: dict[str, Arrange] = {
    "ar1": autoregressive,
    "ou": continuous,
    "rw1": partial(walk, order=1),
    "rw2": partial(walk, order=2),
    "bym2": partial(areas, kind="bym2"),
    "icar": partial(areas, kind="icar"),
    "cov": known_covariance,
    "pedigree": pedigree,
    "mm": memberships,
    "ar": partial(autoregressive, kind="ar"),
    "s": spline,
    "gp": process,
}
