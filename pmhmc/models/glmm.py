"""Generalised linear mixed models with one grouping factor."""

from typing import Any

import numpy as np
import sympy

from pmhmc.data import FormulaDesign, build_design, read_table
from pmhmc.errors import InputError, suggest
from pmhmc.estimators.formulas import Component, Expression, Formulas, column, latent, predictor
from pmhmc.models.base import FormulaModel, Priors
from pmhmc.models.declarations import Declarations, root_mean_squares, unit_information_sds
from pmhmc.models.families import FAMILIES, Family

# Default priors have this many times the sd that the information in a single row would leave.
PRIOR_WIDTH = 5.0
RESPONSE, _TRIALS, _OFFSET, _FIRST_SLOPE = column(0), column(1), column(2), 3


def row_columns(design: FormulaDesign) -> np.ndarray:
    trials = np.ones(len(design.response)) if design.trials is None else design.trials
    return np.column_stack([design.response, trials, design.offset, design.random])


def linear_predictor(design: FormulaDesign) -> Expression:
    """Return a row's linear predictor, leaving out the work for what is 0 or 1 throughout."""
    total = predictor(0) if design.fixed_names else sympy.S.Zero
    if design.offset.any():
        total += _OFFSET
    for d, covariate in enumerate(design.random.T):
        total += latent(d) * (1 if (covariate == 1).all() else column(_FIRST_SLOPE + d))
    return total


def _declare_coefficients(
    declarations: Declarations, design: FormulaDesign, family: Family
) -> float:
    """Declare beta, and return the size of a notable change in the linear predictor."""
    y, trials, offset = row_columns(design).T[:3]
    fixed, sizes = design.fixed, root_mean_squares(design.fixed)

    def least_squares(target: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(fixed / sizes, target)[0] / sizes

    centres = starts = least_squares(np.full(len(y), family.typical_link(y, trials, offset)))
    unit = 1.0
    if family.response == "real":
        unit = float(root_mean_squares(y - offset - fixed @ centres))
        starts = least_squares(y - offset)
    sds = np.array([float(f"{sd:.3g}") for sd in PRIOR_WIDTH * unit * unit_information_sds(fixed)])
    # Rounding keeps the priors, and with them the model's identity, free of floating-point noise.
    centres = np.round(centres / sds, 3) * sds + 0.0
    laws = [f"normal({centre}, {sd})" for centre, sd in zip(centres, sds, strict=True)]
    declarations.array("beta", {"coefficient": design.fixed_names}, laws, starts, unit / sizes)
    return unit


def _starting_scale(design: FormulaDesign) -> np.ndarray:
    """Return a Cholesky factor under which each random effect moves the predictor by about 1/2.

    With a slope on an uncentred covariate, such as a year, that takes a correlation near -1.
    """
    sizes, scale = root_mean_squares(design.random), np.zeros((len(design.random_names),) * 2)
    for block in map(sorted, design.correlated_blocks):
        covariates = design.random[:, block] / sizes[block]
        moments = covariates.T @ covariates / len(covariates) + 1e-12 * np.eye(len(block))
        scale[np.ix_(block, block)] = np.linalg.cholesky(np.linalg.inv(moments))
    return scale / sizes[:, None] / 2


class GLMM(FormulaModel):
    """A mixed model in lme4's notation, such as `y ~ dose * time + (1 + time | patient)`."""

    kind = "glmm"

    def __init__(self, data: Any, formula: str, family: str, *, priors: Priors = None) -> None:
        if not isinstance(family, str) or family not in FAMILIES:
            raise InputError(f"There is no family {family!r}. {suggest(family, FAMILIES)}")
        law = FAMILIES[family]
        design = build_design(read_table(data), formula, law.response)
        declarations = Declarations(priors)
        unit = _declare_coefficients(declarations, design, law)

        names, units = design.random_names, unit * unit_information_sds(design.random)
        laws = [f"half_normal({PRIOR_WIDTH * size:.3g})" for size in units]
        start = unit * _starting_scale(design)
        sds = declarations.scales("sd", {"effect": names}, laws, np.linalg.norm(start, axis=1))
        factor = declarations.correlation_factor(names, design.correlated_blocks, start)
        scale = tuple(tuple(sd * factor[a, : a + 1]) for a, sd in enumerate(sds))
        dispersion = law.declare_dispersion(declarations, unit)

        formulas = Formulas(
            (Component(1, (0,) * len(names), scale),),
            law.log_density(RESPONSE, _TRIALS, linear_predictor(design), dispersion),
        )
        self._define(
            declarations,
            formulas,
            row_columns(design),
            design=design.fixed[:, None, :],
            groups=(design.group_codes, design.group_labels),
            latent_names=names,
        )
