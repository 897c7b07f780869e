"""Random, ordinary models with a series, a map, relatives or a curve, each from its seed alone."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.random import Generator

from calibration.design import Array, Design, Regression
from calibration.families import FAMILIES
from calibration.ordinary import ROWS_PER_EFFECT, objection
from calibration.problems import RECORDINGS, Problem, draw_scale, record
from calibration.responses import Response, log_uniform
from calibration.structured import layouts
from calibration.structured.covariances import Autoregressive, root
from calibration.structured.design import Residuals, StructuredDesign, Term
from calibration.structured.laws import HalfNormal
from calibration.structured.layouts import LAYOUTS, Layout
from calibration.structured.posterior import stated_priors
from calibration.variants import Variant

STREAM = 6
# The shift of log sigma that leaves none of a family's own noise.
SILENCE = -50
# Consecutive seeds take these in turn.
TERMS = (*LAYOUTS, "ar1", "bym2")
FAMILY_COUNTS = {
    "gaussian": 5,
    "poisson": 5,
    "binomial": 3,
    "bernoulli": 3,
    "negative_binomial": 1,
    "gamma": 1,
    "ordinal": 1,
    "beta": 1,
}
# Families whose own parameter may have the term in its formula.
OWNERS = {"gaussian": "sigma", "gamma": "shape", "hurdle_poisson": "zero"}
OWN_SHARE, FACTOR_SHARE, SINGLE_ROW_SHARE = 0.15, 0.3, 0.5
# Where a row says little, a level has several, and importance sampling manages fewer levels.
WEAK_FAMILIES = ("bernoulli", "ordinal")
SIZES, WEAK_SIZES, FACTOR_SIZES = (20, 80), (20, 40), (4, 12)
ROWS_A_LEVEL, WEAK_ROWS_A_LEVEL = (1.5, 4), (4, 8)
# Of a term over the rows, in units: the largest sd, and the scales of its prior.
LARGEST_SD, LARGEST_OWN_SD, PRIOR_WIDTHS, OWN_PRIOR_WIDTH = 3, 0.8, (1, 2.5, 5), 1


@dataclass(frozen=True)
class Shifted(Variant):
    """Its `shifts` of an own parameter's log or logit are given."""

    shifts: dict[str, Array] = field(default_factory=dict)

    def simulate(self, rng: Generator, eta: Array, **shifts: Array) -> Response:
        return super().simulate(rng, eta, **shifts | self.shifts)


@dataclass(frozen=True)
class Effects:
    """A term's true values at the rows. `width` is its prior's scale."""

    layout: Layout
    owner: str | None
    width: float
    sd: float
    values: Array

    @classmethod
    def draw(cls, rng: Generator, layout: Layout, owner: str | None = None) -> "Effects":
        width = OWN_PRIOR_WIDTH if owner else rng.choice(PRIOR_WIDTHS)
        sd = draw_scale(rng, LARGEST_OWN_SD if owner else min(LARGEST_SD, 1.5 * width))
        values = sd * _standard_draw(rng, layout)
        if layout.slope is not None:
            values += rng.normal(0, 0.3) * layout.slope
        return cls(layout, owner, width, sd, values)

    def term(self, unit: float) -> Term:
        layout = self.layout
        law = HalfNormal(self.width, (1 if self.owner else unit) / layout.spread)
        return Term(layout.name, layout.columns, layout.covariance, law, layout.slope, self.owner)


def _standard_draw(rng: Generator, layout: Layout) -> Array:
    effects = root(layout.true_covariance) @ rng.normal(size=layout.columns.shape[1])
    effects[len(effects) - layout.n_unused :] = 0
    return layout.columns @ effects / layout.spread


def structured_problem(seed: int) -> Problem[StructuredDesign]:
    """Return a model with one structured term, and perhaps a plain factor."""
    rng, kind = np.random.default_rng([seed, STREAM]), TERMS[seed % len(TERMS)]
    families = [name for name, count in FAMILY_COUNTS.items() for _ in range(count)]
    variant, owner = replace(Variant.draw(rng, str(rng.choice(families))), is_weighted=False), None
    if kind == "ar":
        variant = Variant("gaussian")
    elif rng.random() < OWN_SHARE:
        variant = Variant(str(rng.choice(["gaussian", *OWNERS])))
        owner = OWNERS[variant.family]
    has_factor = rng.random() < FACTOR_SHARE
    while True:
        if candidate := _draw(rng, seed, kind, variant, owner, has_factor):
            return candidate


def _size_and_rows(rng: Generator, kind: str, is_weak: bool) -> tuple[int, int]:
    size = round(log_uniform(rng, *(WEAK_SIZES if is_weak else SIZES)))
    if kind == "ar":
        return size + SIZES[0], size + SIZES[0]
    if not is_weak and rng.random() < SINGLE_ROW_SHARE:
        return size, size
    return size, round(size * log_uniform(rng, *(WEAK_ROWS_A_LEVEL if is_weak else ROWS_A_LEVEL)))


def _is_ordinary(regression: Regression, effects: list[Effects]) -> bool:
    """Whether the data would be ordinary with each term's levels as a plain factor."""
    n = len(regression.y)
    found = (np.unique(each.layout.columns, axis=0, return_inverse=True)[1] for each in effects)
    shared = [groups.ravel() for groups in found if 2 * ROWS_PER_EFFECT * groups.max() < n]
    return not any(
        objection(Design(**vars(regression), random={"Intercept": np.ones(n)}, groups=groups))
        for groups in [np.arange(n) % 2, *shared]
    )


def _draw(
    rng: Generator, seed: int, kind: str, variant: Variant, owner: str | None, has_factor: bool
) -> Problem[StructuredDesign] | None:
    """Return None if the data are not ordinary."""
    family = variant.family
    size, n = _size_and_rows(rng, kind, family in WEAK_FAMILIES or bool(owner))
    if kind == "bym2" and size == n and FAMILIES[family].priors:
        kind = "icar"  # bym2's independent effects would repeat the rows' noise, and pmhmc says so
    layout, x = LAYOUTS[kind](rng, size, n), rng.normal(size=n)
    covariates = {"x": record(rng, x, list(RECORDINGS))[0]}
    effects = [] if kind == "ar" else [Effects.draw(rng, layout, owner)]
    if has_factor:
        series = layout.table.get("g", np.zeros(n))
        if series.max() + 1 >= FACTOR_SIZES[0]:
            effects.append(Effects.draw(rng, layouts.plain(series, "g")))
        else:
            levels = int(rng.integers(FACTOR_SIZES[0], min(FACTOR_SIZES[1], n // 3) + 1))
            effects.append(Effects.draw(rng, layouts.factor(rng, levels, n)))
    eta = rng.normal(0, 0.6) * x + sum(each.values for each in effects if not each.owner)

    shifts, residuals, intercept = {}, None, {"Intercept": np.ones(n)}
    words = [f"{each.layout.words}, sd {each.sd:.2g}" for each in effects]
    texts = [each.layout.text for each in effects if not each.owner]
    if owner:
        shifts[owner] = effects[0].values
    elif kind == "ar":
        eta += log_uniform(rng, 0.1, 3) * _standard_draw(rng, layout)
        shifts["sigma"] = np.full(n, SILENCE)
        assert isinstance(layout.covariance, Autoregressive)
        order = layout.columns.argmax(axis=1)
        by_row = replace(layout.covariance, matrix=layout.covariance.matrix[np.ix_(order, order)])
        residuals = Residuals(layout.name, by_row)
        words.append(layout.words)
        texts.append(layout.text)
    posed = Shifted(**vars(variant), shifts=shifts).pose(
        rng, eta, covariates, intercept | covariates
    )
    regression, options = posed.regression, dict(posed.options)
    if owner:
        regression = replace(regression, own={owner: intercept})
        options["formulas"] = {owner: f"~ 1 + {layout.text}"}
        words.append(f"{owner} ~ {layout.text}")
    if not _is_ordinary(regression, effects):
        return None

    unit = FAMILIES[family](variant.link).unit(regression.rows)
    terms = [each.term(unit) for each in effects]
    design = StructuredDesign(**vars(regression), terms=terms, residuals=residuals)
    options["priors"] = {name: str(law) for name, law in stated_priors(design).items()}
    if layout.matrices:
        options["matrices"] = layout.matrices
    table = layout.table | {name: a for each in effects for name, a in each.layout.table.items()}
    formula = f"{posed.response} ~ {' + '.join(['x', *texts])}"
    about = "; ".join([f"{family} {formula}", f"{n} rows", *words, *posed.words])
    data = pd.DataFrame(table | covariates | posed.columns)
    return Problem(seed, data, formula, family, options, about, design)
