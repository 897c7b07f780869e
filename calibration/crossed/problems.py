"""Random, ordinary models with several grouping factors or none, each made from its seed alone."""

import numpy as np
import pandas as pd

from calibration.crossed.design import CrossedDesign, Term
from calibration.crossed.layouts import FEWEST_LEVELS, Layout, choose_layout
from calibration.design import Design
from calibration.families import FAMILIES
from calibration.ordinary import objection
from calibration.problems import (
    FEWEST_GROUPS_WITH_COVARIATE,
    RECORDINGS,
    Problem,
    draw_scale,
    record,
)

# Importance sampling over all effects at once fails with many more than this.
MOST_LEVELS, MOST_GAUSSIAN_LEVELS = 60, 120
LARGEST_SD, LARGEST_SLOPE_SD = 3, 1
SLOPE_SHARE = 0.3
# Keeps these problems apart from the one-factor problems of the same seeds.
STREAM = 1


def crossed_problem(seed: int) -> Problem[CrossedDesign]:
    """Return the problem with this seed. Consecutive seeds take the families in turn."""
    rng = np.random.default_rng([seed, STREAM])
    family = list(FAMILIES)[seed % len(FAMILIES)]
    arrange, has_slope = choose_layout(rng, family), rng.random() < SLOPE_SHARE
    budget = MOST_GAUSSIAN_LEVELS if FAMILIES[family].is_normal else MOST_LEVELS
    while True:
        layout = arrange(rng, budget)
        candidate = _draw(rng, seed, family, layout, arrange.__name__, has_slope)
        if _is_ordinary(candidate.design):
            return candidate


def _is_ordinary(design: CrossedDesign) -> bool:
    """Whether the factors differ, and the data would be ordinary with any one of them alone."""
    n = len(design.y)
    for k, term in enumerate(design.terms):
        if term.n_groups < FEWEST_LEVELS:
            return False
        for other in design.terms[:k]:
            cells = len(np.unique(term.groups * n + other.groups))
            if cells == term.n_groups == other.n_groups:
                return False
    halves = Term("halves", np.arange(n) % 2, {"Intercept": np.ones(n)})
    shared = (design.family, design.y, design.trials, design.fixed)
    terms = [term for term in design.terms if term.n_groups < n] or [halves]
    return not any(objection(Design(*shared, term.random, term.groups)) for term in terms)


def _draw(
    rng: np.random.Generator, seed: int, family: str, layout: Layout, name: str, has_slope: bool
) -> Problem[CrossedDesign]:
    n, law = layout.n_rows, FAMILIES[family]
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

    rows, slope = law.simulate(rng, eta), "x |" if correlated else "x ||"
    bars = [f"({slope if bar == sloped else '1 |'} {bar})" for bar in layout.bars]
    formula = f"{law.response} ~ {' + '.join([*columns, *bars])}"
    trials = {"n": rows.trials} if rows.trials.max() > 1 else {}
    data = pd.DataFrame(layout.columns | columns | {"y": rows.y} | trials)
    about = "; ".join([f"{name.replace('_', ' ')}, {n} rows", *words, rows.description])
    design = CrossedDesign(family, 1.0 * rows.y, 1.0 * rows.trials, intercept | columns, terms)
    return Problem(seed, data, formula, family, f"{family} {formula}; {about}", design)
