"""Generalised linear mixed models with one grouping factor."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from pmhmc.data import FormulaDesign, build_design, read_table
from pmhmc.models.base import FormulaModel, Priors
from pmhmc.models.declarations import Declarations
from pmhmc.models.families import family_named
from pmhmc.models.mixed.coefficients import declare_coefficients
from pmhmc.models.mixed.identifiability import warn_if_unsettled
from pmhmc.models.mixed.random_effects import RandomEffects
from pmhmc.symbolic.formulas import Component, Expression, Formulas, column, latent, predictor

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


class GLMM(FormulaModel):
    """A mixed model in lme4's notation, such as `y ~ dose * time + (1 + time | patient)`."""

    kind = "glmm"
    is_log_concave = True

    def __init__(self, data: Any, formula: str, family: str, *, priors: Priors = None) -> None:
        law = family_named(family)
        design = build_design(read_table(data), formula, law.response)
        declarations = Declarations(priors)
        unit = declare_coefficients(declarations, design, law, PRIOR_WIDTH)
        self._effects = RandomEffects(declarations, design, unit, PRIOR_WIDTH)
        dispersion = law.declare_dispersion(declarations, unit)
        self._by_default, self._covariates = declarations.by_default, design.random

        sampled = replace(design, random=self._effects.columns)
        formulas = Formulas(
            (Component(1, (0,) * len(design.random_names), self._effects.scale),),
            law.log_density_for(design.response, design.trials)(
                RESPONSE, _TRIALS, linear_predictor(sampled), dispersion
            ),
        )
        self._define(
            declarations,
            formulas,
            row_columns(sampled),
            design=design.fixed[:, None, :],
            groups=(design.group_codes, design.group_labels),
            latent_names=design.random_names,
        )
        warn_if_unsettled(design, family, declarations)

    def latents_as_reported(self, x: np.ndarray) -> np.ndarray:
        return self._effects.as_reported(x)

    def guess_values(self, reported: Mapping[str, float], values: np.ndarray) -> np.ndarray:
        return self._effects.values_reporting(reported, values)

    # The default priors and the orthogonal columns follow from the data, with last bits that
    # differ between machines. So the fingerprint takes the data in their place.

    def _prior_content(self) -> list[Any]:
        return [(p.name, None if p.name in self._by_default else p.prior) for p in self.parameters]

    def _content(self) -> list[Any]:
        as_given = np.column_stack([self._columns[:, :_FIRST_SLOPE], self._covariates])
        return [as_given if part is self._columns else part for part in super()._content()]
