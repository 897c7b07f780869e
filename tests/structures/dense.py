"""Small tables, and each term's covariance between their rows as a textbook gives it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg
from scipy.special import expit

from pmhmc.models import GLMM

N_ROWS, SIGMA, INTERCEPT = 60, 0.6, 0.4
# Areas 0 to 5 and 6 to 8 are connected, 9 is an island, and 5 has no fitted rows.
PAIRS = np.array([(0, 1), (1, 2), (2, 3), (0, 3), (3, 4), (4, 5), (1, 5), (6, 7), (7, 8)])
# 5 has one parent, 6 is the child of full siblings, and 9 is selfed.
PARENTS = [(None, None)] * 3 + [(0, 1), (0, 1), (2, None), (3, 4), (6, 5), (6, 7), (8, 8)]
PEDIGREE = pd.DataFrame(
    [(f"a{k}", *(p if p is None else f"a{p}" for p in pair)) for k, pair in enumerate(PARENTS)],
    columns=["id", "sire", "dam"],
)
_ROOT = np.random.default_rng(1).normal(size=(10, 12))
COVARIANCE = _ROOT @ _ROOT.T / 4
MATRICES = {"W": PAIRS, "P": PEDIGREE, "A": COVARIANCE}


def _table(count, seed, times, areas, groups):
    rng = np.random.default_rng(seed)
    t, area, g = (rng.permutation(np.resize(each, count)) for each in (times, areas, groups))
    x, z = rng.uniform(-1, 2, (2, count))
    eta = np.sin(t / 3) + rng.normal(size=10)[area] / 2 + np.sin(2 * x)
    return pd.DataFrame(
        {"t": t, "area": area, "animal": [f"a{k}" for k in area], "g": g, "x": x, "z": z}
        | {"other": rng.choice(groups, count), "f": rng.permutation(np.resize([*"pqrs"], count))}
        | {"w": rng.uniform(size=count), "visit": np.arange(count) + np.arange(count) // 7}
        | {
            "y": rng.normal(eta, SIGMA),
            "n": rng.poisson(np.exp(eta)),
            "b": rng.binomial(1, expit(eta)),
        }
    )


TABLE = _table(N_ROWS, 0, [3, 4, 5, 7, 8, 11, 12, 13, 14], [0, 1, 2, 3, 4, 6, 7, 8, 9], range(5))
NEW = _table(12, 1, [1, 4, 6, 10, 15, 18], [5, 0, 9], [1, 2, 5, 6])
NEW["visit"] = [69, 70, 75, 7, 90, 71, 72, 68, 15, 23, 80, 73]
BOTH = pd.concat([TABLE, NEW], ignore_index=True)
t, area, g, x, z, visit = (BOTH[name].to_numpy() for name in ("t", "area", "g", "x", "z", "visit"))
SAME_GROUP = g[:, None] == g


def apart(values):
    return np.abs(values[:, None] - values)


def between(matrix, codes):
    return matrix[np.ix_(codes, codes)]


def walk(order, unit):
    """Sums of independent steps, less their fit by a polynomial over the fitted times."""
    times = np.arange(20)
    sums, is_fitted = np.linalg.matrix_power(np.tri(20), order), (times >= 3) & (times <= 14)
    line = (times - times[is_fitted].mean()) / times[is_fitted].std()
    powers = line[:, None] ** np.arange(order)
    sums -= powers @ np.linalg.lstsq(powers[is_fitted], sums[is_fitted])[0]
    return between(0.09 * sums @ sums.T + (order == 2) * (5 * unit) ** 2 * np.outer(line, line), t)


def cycle(order):
    differences = np.linalg.matrix_power(np.eye(12) - np.roll(np.eye(12), 1, axis=1), order)
    return between(np.linalg.pinv(differences.T @ differences), (t - 3) % 12)


def field():
    links = np.zeros((10, 10))
    links[*PAIRS.T] = 1
    links += links.T
    parts = [
        np.linalg.pinv((np.diag(links.sum(axis=1)) - links)[each, each])
        for each in (slice(6), slice(6, 9))
    ]
    return between(
        linalg.block_diag(*(p / np.exp(np.log(np.diag(p)).mean()) for p in parts), 1), area
    )


def relationship():
    """By the tabular method."""
    matrix = np.eye(10)
    for k, pair in enumerate(PARENTS):
        known = [parent for parent in pair if parent is not None]
        matrix[k, :k] = matrix[:k, k] = matrix[known, :k].sum(axis=0) / 2
        matrix[k, k] += matrix[*known] / 2 if len(known) == 2 else 0
    return between(matrix, area)


def members(weights):
    design = np.eye(7)[g] * weights[0] + np.eye(7)[BOTH.other] * weights[1]
    return design @ design.T


def patterned(correlations):
    return SAME_GROUP * between(
        np.outer(SDS, SDS) * linalg.toeplitz(correlations), pd.factorize(BOTH.f, sort=True)[0]
    )


def matern(distances):
    return (1 + 3**0.5 * distances) * np.exp(-(3**0.5) * distances)


SDS, SLOPES = np.array([0.5, 0.9, 0.7, 1.1]), np.column_stack([np.ones(len(x)), x])
UNIT, SHARE = TABLE.y.std(ddof=0), (BOTH.w / (BOTH.w + 1)).to_numpy()[:, None]


class Case(NamedTuple):
    values: list  # of the term's parameters, as they are sampled
    covariance: np.ndarray
    tolerance: float = 1e-5  # of a log likelihood


CASES = {
    "ar1(t)": Case([0.8, -0.6], 0.64 * (-0.6) ** apart(t)),
    "ar1(t | g)": Case([0.8, 0.7], 0.64 * 0.7 ** apart(t) * SAME_GROUP),
    "(1 | g) + ar1(visit)": Case([0.5, 0.8, 0.7], 0.25 * SAME_GROUP + 0.64 * 0.7 ** apart(visit)),
    "ou(x | g)": Case([0.8, 1.3], 0.64 * np.exp(-apart(x) / 1.3) * SAME_GROUP),
    "rw1(t)": Case([0.3], walk(1, UNIT)),
    "rw2(t)": Case([0.3], walk(2, UNIT)),
    "rw1(t, cyclic=TRUE)": Case([0.3], 0.09 * cycle(1)),
    "rw2(t, cyclic=TRUE)": Case([0.3], 0.09 * cycle(2)),
    "icar(area, graph=W)": Case([0.7], 0.49 * field()),
    "bym2(area, graph=W)": Case([0.7, 0.6], 0.49 * (0.4 * (apart(area) == 0) + 0.6 * field())),
    "(1 | g) + rw1(t) + icar(area, graph=W)": Case(
        [0.5, 0.3, 0.7], 0.25 * SAME_GROUP + walk(1, UNIT) + 0.49 * field()
    ),
    "(1 | gr(animal, pedigree=P))": Case([0.7], 0.49 * relationship()),
    "(x | gr(area, cov=A))": Case(
        [0.7, 0.4, -0.5],
        between(COVARIANCE, area) * (SLOPES @ [[0.49, -0.14], [-0.14, 0.16]] @ SLOPES.T),
    ),
    "(1 | mm(g, other))": Case([0.7], 0.49 * members([0.5, 0.5])),
    "(1 | mm(g, other, weights=cbind(w, 1)))": Case([0.7], 0.49 * members([SHARE, 1 - SHARE])),
    "cs(0 + f | g)": Case([*SDS, -0.2], patterned([1, -0.2, -0.2, -0.2])),
    # The correlations of an autoregression whose partial ones are 0.5, 0.2 and 0.
    "toep(0 + f | g)": Case([*SDS, 0.5, 0.2, 0.0], patterned([1, 0.5, 0.4, 0.26])),
    "diag(0 + f | g)": Case([*SDS], patterned([1, 0, 0, 0])),
    "gp(x)": Case([0.8, 0.5], 0.64 * np.exp(-2 * apart(x) ** 2)),
    "gp(x, cov='matern32', k=200)": Case([0.8, 0.9], 0.64 * matern(apart(x) / 0.9), 0.02),
    "gp(x, z)": Case([0.8, 0.9], 0.64 * np.exp(-(apart(x) ** 2 + apart(z) ** 2) / 1.62), 0.05),
}


def model_of(terms, family="gaussian", table=TABLE, **options):
    """Priors on sd and corr keep the sampler's parameters the user's own."""
    left = {"gaussian": "y", "bernoulli": "b"}.get(family, "n")
    text = f"{terms} {options.get('formulas', '')}"
    matrices = {name: each for name, each in MATRICES.items() if f"={name})" in text}
    priors = {"sd": "half_normal(1)"} | ({"corr": "lkj(2)"} if "(x | gr" in text else {})
    return GLMM(
        table, f"{left} ~ {terms}", family, **{"matrices": matrices, "priors": priors} | options
    )


def fit_at(model, values, draws=2000):
    """Return a fit whose draws are all at these values."""
    arrays = model.split(np.tile(model.report(np.array([values], float)), (1, draws, 1)))
    posterior = xr.Dataset(
        {v.name: (("chain", "draw", *v.coordinates), arrays[v.name]) for v in model.variables},
        {name: labels for v in model.variables for name, labels in v.coordinates.items()}
        | {"chain": [0], "draw": range(draws)},
    )
    return xr.DataTree.from_dict({"posterior": posterior})
