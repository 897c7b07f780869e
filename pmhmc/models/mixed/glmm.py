"""Generalised linear mixed models with one grouping factor."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pmhmc.data import FormulaDesign, build_design, formula_words, read_table
from pmhmc.docstrings import listing
from pmhmc.errors import InputError
from pmhmc.models.base import FormulaModel, Priors
from pmhmc.models.declarations import Declarations
from pmhmc.models.families import FAMILIES, Family, Row, family_named
from pmhmc.models.families.links import Forms
from pmhmc.models.mixed.coefficients import declare_coefficients
from pmhmc.models.mixed.identifiability import warn_if_unsettled
from pmhmc.models.mixed.random_effects import RandomEffects
from pmhmc.models.mixed.simulated import simulated_design
from pmhmc.models.simulation import NEEDS_A_SOURCE
from pmhmc.symbolic.expressions import Component, Expression, Formulas, column, latent, predictor

# Default priors have this many times the sd that the information in a single row would leave.
PRIOR_WIDTH = 5.0
# The columns hold the fields of a `Row`, the offset, and the covariates of the random effects.
_ROW = Row(*map(column, range(len(Row._fields))))
_OFFSET, _FIRST_SLOPE = column(len(_ROW)), len(_ROW) + 1


def row_columns(design: FormulaDesign) -> np.ndarray:
    return np.column_stack([*Row.observed_in(design), design.offset, design.random])


def _linear_predictor(design: FormulaDesign) -> Expression:
    """Return a row's linear predictor, leaving out the work for what is 0 or 1 throughout."""
    total = predictor(0) if design.fixed_names else 0
    if design.offset.any():
        total += _OFFSET
    for d, covariate in enumerate(design.random.T):
        total += latent(d) * (1 if (covariate == 1).all() else column(_FIRST_SLOPE + d))
    return total


def row_log_density(family: Family, design: FormulaDesign, own: dict[str, Forms]) -> Expression:
    """Return a formula that reads `row_columns`, given the family's own parameters."""
    return family.formula(_ROW, _linear_predictor(design), own, Row.observed_in(design))


def _design(
    data: Any, formula: str, family: Family, simulate: Any
) -> tuple[FormulaDesign, list[Any]]:
    """Return the design, and the identity of the data in it."""
    if simulate is not None:
        return simulated_design(data, formula, family, simulate)
    if data is None:
        raise InputError(NEEDS_A_SOURCE)
    table = read_table(data)
    return build_design(table, formula, family.response), table.identity()


@listing("families", {name: family.summary for name, family in FAMILIES.items()})
class GLMM(FormulaModel):
    """A generalised linear mixed model with one grouping factor.

    A fit reports the coefficients `beta`, the random effects' `sd` and `corr`, and the family's own
    parameters. The default priors are weak, and ignore the covariates' origins and units.

    Parameters
    ----------
    data : path, DataFrame or mapping of columns
        A row for each observation. A file can be CSV, TSV, xlsx or parquet.
    formula : str
        In lme4's notation, such as "y ~ dose * time + (1 + time | patient)".
    family : str
        The law of the response:

        {families}
    priors : mapping of str to str, optional
        Laws that replace the defaults, for a variable or one of its cells, as in
        `{"beta": "normal(0, 10)", "sd[Intercept]": "half_normal(2)"}`.
    simulate : mapping, optional
        `{"seed": 0, "n_groups": 100, "group_size": 8, "truth": {"beta[x]": 0.5, "sd": 2}}`
        simulates standard normal covariates and a response. With `data`, it keeps that table's
        covariates and groups. Where `truth` is silent, coefficients and correlations are 0, and
        sds and the family's own parameters are 1.

    Raises
    ------
    InputError
        If the data, a prior or another argument cannot be used.

    Warns
    -----
    DataWarning
        If rows are dropped, or if the data leave a parameter to its prior.

    Examples
    --------
    >>> from pmhmc.models import GLMM
    >>> data = {"y": [2, 3, 0, 1, 5, 9], "time": [0, 1] * 3, "patient": list("aabbcc")}
    >>> GLMM(data, "y ~ time + (1 | patient)", "poisson").parameter_names
    ['beta[Intercept]', 'beta[time]', 'sd[Intercept]']
    """

    kind = "glmm"

    def __init__(
        self,
        data: Any = None,
        formula: str | None = None,
        family: str | None = None,
        *,
        priors: Priors = None,
        simulate: Mapping[str, Any] | None = None,
    ) -> None:
        if formula is None or family is None:
            lacking = "formula" if formula is None else "family"
            raise InputError(f"The model glmm needs the argument {lacking!r}.")
        response_family = family_named(family)
        self.is_log_concave = response_family.is_log_concave
        design, read = _design(data, formula, response_family, simulate)
        declarations = Declarations(priors)
        unit = declare_coefficients(declarations, design, response_family, PRIOR_WIDTH)
        self._effects = RandomEffects(declarations, design, unit, PRIOR_WIDTH)
        own = {each.name: each.declare(declarations, unit) for each in response_family.own}

        sampled = replace(design, random=self._effects.columns)
        formulas = Formulas(
            (Component(1, (0,) * len(design.random_names), self._effects.scale),),
            row_log_density(response_family, sampled, own),
        )
        self._define(
            declarations,
            formulas,
            row_columns(sampled),
            identity=[formula_words(formula), family, *read],
            design=design.fixed[:, None, :],
            groups=(design.group_codes, design.group_labels),
            latent_names=design.random_names,
        )
        warn_if_unsettled(design, response_family, declarations)

    def latents_as_reported(self, x: np.ndarray) -> np.ndarray:
        return self._effects.as_reported(x)

    def guess_values(self, reported: Mapping[str, float], values: np.ndarray) -> np.ndarray:
        return self._effects.values_reporting(reported, values)
