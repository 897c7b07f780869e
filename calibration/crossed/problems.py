"""Random, ordinary models with several grouping factors or none, each made from its seed alone."""

import numpy as np
import pandas as pd

from calibration.crossed.design import CrossedDesign, Term
from calibration.crossed.layouts import FEWEST_LEVELS, Layout, choose_layout
from calibration.design import Design, Regression
from calibration.families import FAMILIES
from calibration.ordinary import objection
from calibration.problems import (
    FEWEST_GROUPS_WITH_COVARIATE,
    RECORDINGS,
    Problem,
    draw_scale,
    record,
)
from calibration.variants import Variant, repeated

# Importance sampling over all effects at once fails with many more than this.
MOST_LEVELS, MOST_NORMAL_LEVELS, MOST_LEVELS_IF_NOT_CONCAVE = 60, 120, 35
LARGEST_SD, LARGEST_SLOPE_SD = 3, 1
SLOPE_SHARE = 0.3
# Keeps these problems apart from the one-factor problems of the same seeds.
STREAM = 1


def crossed_problem(seed: int) -> Problem[CrossedDesign]:
    """Return the problem with this seed. Consecutive seeds take the families in turn."""
    rng = np.random.default_rng([seed, STREAM])
    family = list(FAMILIES)[seed % len(FAMILIES)]
    arrange, has_slope = choose_layout(rng, family), rng.random() < SLOPE_SHARE
    law, variant = FAMILIES[family], Variant.draw(rng, family)
    budget = MOST_LEVELS if law.is_concave else MOST_LEVELS_IF_NOT_CONCAVE
    while True:
        layout = arrange(rng, MOST_NORMAL_LEVELS if law.is_normal else budget)
        if candidate := _draw(rng, seed, variant, layout, arrange.__name__, has_slope):
            return candidate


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


def _draw(
    rng: np.random.Generator,
    seed: int,
    variant: Variant,
    layout: Layout,
    name: str,
    has_slope: bool,
) -> Problem[CrossedDesign] | None:
    n, family = layout.n_rows, variant.family
    shared = [factor for factor, groups in layout.factors.items() if groups.max() + 1 < n]
    may_slope = [bar for bar in layout.bars if bar in shared]
    sloped = str(rng.choice(may_slope)) if has_slope and may_slope else None
    correlated = rng.random() < 0.6

    x = rng.normal(size=n)
    if shared and rng.random() < 0.3:
        x = 0.6 * x + 0.8 * rng.normal(size=n)[layout.factors[rng.choice(shared)]]
    kinds = [k for k in RECORDINGS if k != "year" or correlated or not sloped]
    recorded, kind = record(rng, x, kinds)
    eta, columns, words = rng.normal(0, 0.6) * x, {"x": recorded}, [f"x {kind}"]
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
        sd = draw_scale(rng, LARGEST_SD)
        eta += sd * effects[0]
        words.append(f"{groups.max() + 1} of {factor}, sd {sd:.2g}")
        if factor == sloped:
            slope_sd, rho = draw_scale(rng, LARGEST_SLOPE_SD), rng.uniform(-0.9, 0.9) * correlated
            eta += slope_sd * (rho * effects[0] + np.sqrt(1 - rho**2) * effects[1]) * x
            words[-1] += f", slope sd {slope_sd:.2g}, correlation {rho + 0:.1f}"
            terms.append(Term(factor, groups, intercept | {"x": recorded}, correlated))
        else:
            terms.append(Term(factor, groups, intercept))

    posed = variant.pose(rng, eta, columns, intercept | columns)
    if not _is_ordinary(posed.regression, terms):
        return None
    slope = "x |" if correlated else "x ||"
    bars = [f"({slope if bar == sloped else '1 |'} {bar})" for bar in layout.bars]
    formula = f"{posed.response} ~ {' + '.join([*columns, *bars])}"
    data = pd.DataFrame(layout.columns | columns | posed.columns)
    size = f"{name.replace('_', ' ')}, {n} rows"
    about = "; ".join([f"{family} {formula}", size, *words, *posed.words])
    design = repeated(CrossedDesign(**vars(posed.regression), terms=terms), posed.counts)
    return Problem(seed, data, formula, family, posed.options, about, design)
