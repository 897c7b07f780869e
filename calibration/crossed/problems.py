"""Random, ordinary models with several grouping factors or none, each made from its seed alone."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibration.crossed import layouts
from calibration.crossed.chains import MOST_LEVELS
from calibration.crossed.design import CrossedDesign, Term
from calibration.crossed.layouts import FEWEST_LEVELS, Arrangement, Layout
from calibration.design import Array, Design, Regression
from calibration.families import FAMILIES
from calibration.ordinary import objection
from calibration.problems import (
    FEWEST_GROUPS_WITH_COVARIATE,
    RECORDINGS,
    RIVAL_SD,
    Problem,
    confounded,
    draw_scale,
    record,
    rival_slopes,
)
from calibration.responses import log_uniform
from calibration.variants import Variant, repeated

# The most levels, where it is not `MOST_LEVELS`.
MOST_NORMAL_LEVELS, MOST_LEVELS_IF_NOT_CONCAVE, MOST_SPARSE_LEVELS = 120, 35, 180
LARGEST_SD, LARGEST_SLOPE_SD, SPARSE_SDS = 3, 1, (2, 6)
SLOPE_SHARE = 0.3
# Two modes are mostly drawn with Gaussian rows, and need a factor with enough levels and rows.
RIVAL_FAMILIES = ("gaussian",) * 6 + ("poisson", "binomial")
FEWEST_RIVAL_LEVELS, FEWEST_RIVAL_ROWS = 10, 4


@dataclass(frozen=True)
class Recipe:
    """What is kept through redraws. `n_rivals` covariates each aim for a second mode."""

    variant: Variant
    arrange: Arrangement
    has_slope: bool = False
    n_rivals: int = 0

    @property
    def budget(self) -> int:
        family = FAMILIES[self.variant.family]
        if self.arrange is layouts.few_trials:
            return MOST_SPARSE_LEVELS
        if family.is_normal:
            return MOST_NORMAL_LEVELS
        return MOST_LEVELS if family.is_concave else MOST_LEVELS_IF_NOT_CONCAVE

    def draw(self, rng: np.random.Generator, seed: int) -> Problem[CrossedDesign]:
        while True:
            if candidate := _draw(rng, seed, self, self.arrange(rng, self.budget)):
                return candidate


def crossed_problem(seed: int) -> Problem[CrossedDesign]:
    """Return crossed or nested factors. Consecutive seeds take the families in turn."""
    rng, family = np.random.default_rng([seed, 1]), list(FAMILIES)[seed % len(FAMILIES)]
    arrange, has_slope = layouts.choose_layout(rng, family), rng.random() < SLOPE_SHARE
    return Recipe(Variant.draw(rng, family), arrange, has_slope).draw(rng, seed)


def ungrouped_problem(seed: int) -> Problem[CrossedDesign]:
    """Return a regression with no grouping factor."""
    rng, family = np.random.default_rng([seed, 2]), list(FAMILIES)[seed % len(FAMILIES)]
    return Recipe(Variant.draw(rng, family), layouts.ungrouped).draw(rng, seed)


def rival_problem(seed: int) -> Problem[CrossedDesign]:
    """Return several factors, and slopes so unlike within and between levels as to give modes."""
    rng = np.random.default_rng([seed, 3])
    variant = Variant(str(rng.choice(RIVAL_FAMILIES)))
    arrange = (layouts.full, layouts.sparse, layouts.sparse, layouts.nested)[rng.integers(4)]
    return Recipe(variant, arrange, n_rivals=1 + (rng.random() < 0.25)).draw(rng, seed)


def sparse_binary_problem(seed: int) -> Problem[CrossedDesign]:
    """Return crossed binary rows, two to four a subject, with large sds."""
    rng = np.random.default_rng([seed, 4])
    return Recipe(Variant("bernoulli"), layouts.few_trials).draw(rng, seed)


def _is_ordinary(regression: Regression, terms: list[Term]) -> bool:
    """Whether the factors differ, and the data would be ordinary with any one of them alone."""
    n = len(regression.y)
    for k, term in enumerate(terms):
        if term.n_groups < FEWEST_LEVELS:
            return False
        for other in terms[:k]:
            cells = len(np.unique(term.groups * n + other.groups))
            if cells == term.n_groups == other.n_groups:
                return False
    halves = Term("halves", np.arange(n) % 2, {"Intercept": np.ones(n)})
    shared = [term for term in terms if term.n_groups < n] or [halves]
    designs = (
        Design(**vars(regression), random=each.random, groups=each.groups) for each in shared
    )
    return not any(map(objection, designs))


def _rivals(
    rng: np.random.Generator, recipe: Recipe, layout: Layout, response_seed: int
) -> dict[str, tuple[Array, Array, str]]:
    """Return a confounded covariate for each of some factors, if the layout has enough for it."""
    n, variant = layout.n_rows, recipe.variant
    sizes = {factor: groups.max() + 1 for factor, groups in layout.factors.items()}
    able = [name for name, k in sizes.items() if FEWEST_RIVAL_LEVELS <= k <= n / FEWEST_RIVAL_ROWS]
    pilot = variant.simulate(np.random.default_rng(response_seed), np.zeros(n))
    rows = pilot.information.mean(), FAMILIES[variant.family].is_normal
    return {
        factor: confounded(
            rng, layout.factors[factor], *rival_slopes(rng, n / sizes[factor], *rows)
        )
        for factor in rng.permutation(able)[: recipe.n_rivals].tolist()
    }


def _draw(
    rng: np.random.Generator, seed: int, recipe: Recipe, layout: Layout
) -> Problem[CrossedDesign] | None:
    """Return None if the data are not ordinary."""
    n, variant, family = layout.n_rows, recipe.variant, recipe.variant.family
    response_seed = int(rng.integers(2**63))
    rivals = _rivals(rng, recipe, layout, response_seed) if recipe.n_rivals else {}
    is_sparse = recipe.arrange is layouts.few_trials
    if len(rivals) < recipe.n_rivals:
        return None
    shared = [factor for factor, groups in layout.factors.items() if groups.max() + 1 < n]
    may_slope = [bar for bar in layout.bars if bar in shared]
    sloped = str(rng.choice(may_slope)) if recipe.has_slope and may_slope else None
    correlated = rng.random() < 0.6

    covariates = dict(rivals) or {"": (rng.normal(size=n), np.zeros(n), "normal")}
    if shared and not rivals and rng.random() < 0.4:
        factor, slopes = str(rng.choice(shared)), (rng.uniform(0.1, 0.9), rng.uniform(-2, 2))
        covariates = {factor: confounded(rng, layout.factors[factor], *slopes)}
    kinds = [k for k in RECORDINGS if k != "year" or correlated or not sloped]
    eta, columns, words = np.zeros(n), {}, []
    for name, (factor, (x, within, shape)) in zip("xz", covariates.items(), strict=False):
        columns[name], kind = record(rng, x, kinds)
        eta += rng.normal(0, 0.6) * x + within
        words.append(f"{name} {kind} ({factor and f'by {factor}, '}{shape})")
    if shared and rng.random() < 0.4:
        factor = str(rng.choice(shared))
        groups = layout.factors[factor]
        if groups.max() + 1 >= FEWEST_GROUPS_WITH_COVARIATE:
            columns["w"] = (rng.permutation(groups.max() + 1) % 2.0)[groups]
            eta += rng.normal(0, 0.6) * columns["w"]
            words.append(f"w arm (of {factor})")

    terms, intercept = [], {"Intercept": np.ones(n)}
    for factor, groups in layout.factors.items():
        effects = rng.normal(size=(2, groups.max() + 1))[:, groups]
        largest = RIVAL_SD if factor in rivals else LARGEST_SD
        sd = log_uniform(rng, *SPARSE_SDS) if is_sparse else draw_scale(rng, largest)
        eta += sd * effects[0]
        words.append(f"{groups.max() + 1} of {factor}, sd {sd:.2g}")
        if factor == sloped:
            slope_sd, rho = draw_scale(rng, LARGEST_SLOPE_SD), rng.uniform(-0.9, 0.9) * correlated
            eta += slope_sd * (rho * effects[0] + np.sqrt(1 - rho**2) * effects[1]) * x
            words[-1] += f", slope sd {slope_sd:.2g}, correlation {rho + 0:.1f}"
            terms.append(Term(factor, groups, intercept | {"x": columns["x"]}, correlated))
        else:
            terms.append(Term(factor, groups, intercept))

    posed = variant.pose(np.random.default_rng(response_seed), eta, columns, intercept | columns)
    if not _is_ordinary(posed.regression, terms):
        return None
    slope = "x |" if correlated else "x ||"
    bars = [f"({slope if bar == sloped else '1 |'} {bar})" for bar in layout.bars]
    formula = f"{posed.response} ~ {' + '.join([*columns, *bars])}"
    data = pd.DataFrame(layout.columns | columns | posed.columns)
    size = f"{recipe.arrange.__name__.replace('_', ' ')}, {n} rows"
    about = "; ".join([f"{family} {formula}", size, *words, *posed.words])
    design = repeated(CrossedDesign(**vars(posed.regression), terms=terms), posed.counts)
    return Problem(seed, data, formula, family, posed.options, about, design)
