"""Random, ordinary mixed models, each made from its seed alone."""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from calibration.design import Array, Design
from calibration.families import FAMILIES
from calibration.ordinary import objection
from calibration.responses import log_uniform
from calibration.variants import Variant, repeated

FEWEST_GROUPS = 3
# Without slopes and with them. Quadrature is slower in two dimensions, and without concavity.
MOST_GROUPS, MOST_GROUPS_IF_NOT_CONCAVE = (2000, 600), (600, 100)
FEWEST_GROUPS_WITH_COVARIATE = 6
USUAL_ROWS, LARGEST_MEAN_SIZE = 1200, 40
# Of the problems that aim for two modes: their share, their largest scale, and how far apart their
# slopes may be on a link's scale.
RIVAL_SHARE, RIVAL_SD, WIDEST_GAP = 0.3, 0.15, 6.0
WIDEST_SPREAD, MILD_GAP = 0.35, 2.0
# Keeps the tied problems apart from the others of the same seeds.
TIED_STREAM = 5
# The origin and the unit in which a standardised covariate is recorded.
RECORDINGS = {
    "standard": (0, 1),
    "age": (45, 12),
    "year": (2010, 4),
    "small units": (0.002, 0.001),
    "large units": (52_000, 18_000),
}


DesignType = TypeVar("DesignType")


@dataclass(frozen=True)
class Problem(Generic[DesignType]):
    """`GLMM(data, formula, family, **options)` is the model, and `design` the reference's."""

    seed: int
    data: pd.DataFrame
    formula: str
    family: str
    options: dict[str, Any]
    description: str
    design: DesignType


def problem(seed: int) -> Problem[Design]:
    """Return the problem with this seed.

    Parameters
    ----------
    seed
        Any integer from 0 up. Consecutive seeds take the families in turn.
    """
    rng = np.random.default_rng(seed)
    family = list(FAMILIES)[seed % len(FAMILIES)]
    is_concave = FAMILIES[family].is_concave
    most, most_with_slopes = MOST_GROUPS if is_concave else MOST_GROUPS_IF_NOT_CONCAVE
    n_groups = round(log_uniform(rng, FEWEST_GROUPS - 0.5, most))
    has_slope = rng.random() < 0.3 and n_groups <= most_with_slopes
    variant = Variant.draw(rng, family)
    # These are kept through redraws, which would otherwise thin out the small problems.
    while True:
        if candidate := _draw(rng, seed, variant, n_groups, has_slope):
            return candidate


def tied_problem(seed: int) -> Problem[Design]:
    """Return small groups of Student's t rows that nearly tie, some of them about two values."""
    rng = np.random.default_rng([seed, TIED_STREAM])
    n_groups, size = round(log_uniform(rng, 8, 30)), int(rng.choice([2, 3, 4, 4, 4, 6]))
    groups, n = np.repeat(np.arange(n_groups), size), n_groups * size
    sd, sigma, gap = log_uniform(rng, 0.5, 4), log_uniform(rng, 0.05, 0.3), rng.uniform(1.5, 4)
    is_split = rng.random(n_groups) < rng.uniform(0.2, 0.6)
    is_moved = is_split[groups] & (np.arange(n) % size < size // 2)
    effects = sd * rng.normal(size=n_groups)
    shifts = gap * rng.choice([-1, 1], n_groups) * rng.uniform(0.7, 1.3, n_groups)
    columns = {"x": rng.normal(size=n)} if rng.random() < 0.5 else {}
    y = effects[groups] + is_moved * shifts[groups] + sigma * rng.normal(size=n)
    y += rng.normal(0, 0.6) * columns.get("x", 0)
    intercept = {"Intercept": np.ones(n)}
    design = Design("student_t", y, np.ones(n), intercept | columns, intercept, groups)
    formula = f"y ~ {'x' if columns else 1} + (1 | g)"
    about = (
        f"student_t {formula}; {n_groups} groups, {n} rows; sd {sd:.2g}; sigma {sigma:.2g}; "
        f"{is_split.sum()} groups split by about {gap:.1f}"
    )
    data = pd.DataFrame({"g": groups, **columns, "y": y})
    return Problem(seed, data, formula, "student_t", {}, about, design)


def _groups(rng: np.random.Generator, n_groups: int, has_slope: bool, has_rivals: bool) -> Array:
    least = max(4 if has_slope else 2, 15 / n_groups, has_rivals * min(10, USUAL_ROWS / n_groups))
    mean = log_uniform(rng, least, np.clip(USUAL_ROWS / n_groups, least, LARGEST_MEAN_SIZE))
    if rng.random() < 0.2:
        return np.repeat(np.arange(n_groups), round(mean))
    evenness = log_uniform(rng, 0.7, 10)
    sizes = 1 + rng.poisson((mean - 1) * rng.gamma(evenness, 1 / evenness, n_groups))
    return np.repeat(np.arange(n_groups), sizes)


def draw_scale(rng: np.random.Generator, largest: float) -> float:
    return 0.0 if rng.random() < 0.15 else log_uniform(rng, 0.05, largest)


def record(rng: np.random.Generator, values: Array, kinds: list[str]) -> tuple[Array, str]:
    kind = "standard" if rng.random() < 0.3 else str(rng.choice(kinds))
    origin, unit = RECORDINGS[kind]
    return origin + unit * values, kind


def confounded(
    rng: np.random.Generator, groups: Array, spread: float, gap: float
) -> tuple[Array, Array, str]:
    centres = rng.normal(size=groups.max() + 1)[groups]
    deviations = spread * rng.normal(size=len(groups))
    words = f"spread {spread:.2g} within groups, where its slope is {gap:+.1f} more"
    return centres + deviations, gap * deviations, words


def rival_slopes(
    rng: np.random.Generator, size: float, information: float, is_normal: bool
) -> tuple[float, float]:
    """Return a spread and a gap that aim for two modes, at the slopes within and between groups.

    For each group, the first mode costs the log of the variance that it adds to the effects, and
    the second costs the misfit among the rows. With like costs, either mode may dominate.
    """
    mean_variance, contrasts = 1 / (size * information) + RIVAL_SD**2 / 4, max(size - 1, 1)
    gap = np.sqrt(log_uniform(rng, 200, 1500) * mean_variance)
    gap = gap if is_normal else min(gap, WIDEST_GAP)
    misfit = rng.uniform(0.7, 1.1) * np.log1p(gap**2 / mean_variance) / contrasts
    if is_normal:
        misfit = np.expm1(misfit)  # a larger sigma absorbs some of it
    spread = np.sqrt(misfit / information) / gap
    if spread > WIDEST_SPREAD and not is_normal:
        # Such weak rows give one mode whatever the gap, and a wide one would all but separate them.
        gap = min(gap, MILD_GAP)
    return min(spread, 0.9), rng.choice([-1, 1]) * gap


def _covariate(rng: np.random.Generator, groups: Array) -> tuple[Array, Array, str]:
    """Return x, its effect within groups beyond that between them, and a description."""
    noise, kind = rng.normal(size=len(groups)), rng.random()
    if kind < 0.25:
        return confounded(rng, groups, rng.uniform(0.1, 0.9), rng.uniform(-2, 2))
    if kind < 0.5:
        visit = np.arange(len(groups)) - np.searchsorted(groups, groups)
        return (visit - visit.mean()) / max(visit.std(), 0.5), 0 * noise, "visits"
    if kind < 0.65:
        return np.exp(0.6 * noise) - 1, 0 * noise, "skewed"
    return noise, 0 * noise, "normal"


def _draw(
    rng: np.random.Generator, seed: int, variant: Variant, n_groups: int, has_slope: bool
) -> Problem[Design] | None:
    """Return None if the data are not ordinary."""
    has_rivals = rng.random() < RIVAL_SHARE
    groups = _groups(rng, n_groups, has_slope, has_rivals)
    n, correlated = len(groups), bool(has_slope and rng.random() < 0.6)
    family, response_seed = variant.family, rng.integers(2**63)
    if has_rivals:
        pilot = variant.simulate(np.random.default_rng(response_seed), np.zeros(n))
        is_normal = FAMILIES[family].is_normal
        rivals = rival_slopes(rng, n / n_groups, pilot.information.mean(), is_normal)
        x, eta, shape = confounded(rng, groups, *rivals)
    else:
        x, eta, shape = _covariate(rng, groups)
    # Two modes need the groups' effects to be mostly those that go with x.
    sd = draw_scale(rng, RIVAL_SD if has_rivals else 4)
    effects = rng.normal(size=(2, n_groups))[:, groups]
    eta = eta + rng.normal(0, 0.6) * x + sd * effects[0]

    # A slope that is independent of the intercept at year 0 is no ordinary model.
    kinds = [k for k in RECORDINGS if k != "year" or correlated or not has_slope]
    recorded, kind = record(rng, x, kinds)
    columns, words = {"x": recorded}, [f"x {kind} ({shape})", f"sd {sd:.2g}"]
    fixed = {"Intercept": np.ones(n), "x": recorded}
    random, term = {"Intercept": np.ones(n)}, "(1 | g)"
    if has_slope:
        slope_sd, rho = (
            draw_scale(rng, RIVAL_SD if has_rivals else 1.5),
            rng.uniform(-0.9, 0.9) * correlated,
        )
        eta += slope_sd * (rho * effects[0] + np.sqrt(1 - rho**2) * effects[1]) * x
        random["x"], term = recorded, "(x | g)" if correlated else "(x || g)"
        words.append(f"slope sd {slope_sd:.2g}, correlation {rho + 0:.1f}")
    if rng.random() < 0.35 and n_groups >= FEWEST_GROUPS_WITH_COVARIATE:
        is_arm = rng.random() < 0.5
        w = (rng.permutation(n_groups) % 2.0 if is_arm else rng.normal(size=n_groups))[groups]
        eta += rng.normal(0, 0.6) * w
        recorded, kind = (w, "arm") if is_arm else record(rng, w, list(RECORDINGS))
        columns["w"] = fixed["w"] = recorded
        words.append(f"w {kind} (of the group)")
    if rng.random() < 0.3:
        levels = list("abcd"[: rng.integers(2, 5)])
        codes = rng.choice(len(levels), n, p=rng.dirichlet(np.full(len(levels), 6)))
        eta += rng.normal(0, 0.5, len(levels))[codes]
        columns["f"] = np.array(levels)[codes]
        fixed |= {f"f[{level}]": 1.0 * (columns["f"] == level) for level in levels[1:]}

    posed = variant.pose(np.random.default_rng(response_seed), eta, columns, fixed)
    design = Design(**vars(posed.regression), random=random, groups=groups, correlated=correlated)
    if objection(design):
        return None
    formula = f"{posed.response} ~ {' + '.join(columns)} + {term}"
    data = pd.DataFrame({"g": groups, **columns, **posed.columns})
    about = "; ".join([f"{family} {formula}", f"{n_groups} groups, {n} rows", *words, *posed.words])
    return Problem(
        seed, data, formula, family, posed.options, about, repeated(design, posed.counts)
    )
