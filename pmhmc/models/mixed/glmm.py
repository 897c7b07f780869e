"""Generalised linear mixed models, with any number of grouping factors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pmhmc.data import FormulaDesign, Grouping, build_design, formula_words, read_table
from pmhmc.docstrings import listing
from pmhmc.errors import InputError
from pmhmc.estimators.crossing import OuterFactor
from pmhmc.estimators.generated import generate
from pmhmc.models.base import FormulaModel, LatentDraws, Priors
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
_ROWS_IN_A_BATCH = 32


def row_columns(design: FormulaDesign, covariates: np.ndarray) -> np.ndarray:
    """`covariates` are those of the groups' latent variables."""
    return np.column_stack([*Row.observed_in(design), design.offset, covariates])


def _linear_predictor(design: FormulaDesign, covariates: np.ndarray) -> Expression:
    """Return a row's linear predictor, leaving out the work for what is 0 or 1 throughout."""
    total = predictor(0) if design.fixed_names or len(design.groupings) > 1 else 0
    if design.offset.any():
        total += _OFFSET
    for d, covariate in enumerate(covariates.T):
        total += latent(d) * (1 if (covariate == 1).all() else column(_FIRST_SLOPE + d))
    return total


def row_log_density(
    family: Family, design: FormulaDesign, covariates: np.ndarray, own: dict[str, Forms]
) -> Expression:
    """Return a formula that reads `row_columns`, given the family's own parameters."""
    return family.formula(_ROW, _linear_predictor(design, covariates), own, Row.observed_in(design))


def _batches(n_rows: int) -> Grouping:
    """Stand in for a factor where there is none. Its latent variable enters no row's density."""
    codes = np.arange(n_rows) // _ROWS_IN_A_BATCH
    return Grouping(
        "", codes, list(map(str, range(codes[-1] + 1))), np.zeros((n_rows, 0)), [], [], ""
    )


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
    """A generalised linear mixed model, with crossed or nested grouping factors, one, or none.

    A fit reports the coefficients `beta`, the random effects' `sd` and `corr`, and the family's own
    parameters. The default priors are weak, and ignore the covariates' origins and units. With
    several factors, a cell names its own, as in `sd[Intercept|person]`, and the factor with the
    most levels gets the particles.

    Parameters
    ----------
    data : path, DataFrame or mapping of columns
        A row for each observation. A file can be CSV, TSV, xlsx or parquet.
    formula : str
        In lme4's notation, such as "y ~ dose * time + (1 + time | patient)" or
        "y ~ x + (1 | school/pupil) + (1 | item)".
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
        sds and the family's own parameters are 1. The first factor has `n_groups` levels, and any
        other grouping column has `group_size`, drawn at random.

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
    >>> GLMM(data, "y ~ (1 | patient) + (1 | time)", "poisson").parameter_names
    ['beta[Intercept]', 'sd[Intercept|patient]', 'sd[Intercept|time]']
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
        self._effects = [
            RandomEffects(declarations, each, unit, PRIOR_WIDTH) for each in design.groupings
        ]
        own = {each.name: each.declare(declarations, unit) for each in response_family.own}
        if not declarations.parameters:
            raise InputError(f"The formula {formula!r} leaves nothing to estimate.")

        self._by_levels = sorted(self._effects, key=lambda each: len(each.grouping.labels))
        self.has_further_factors, self.has_latents = len(self._effects) > 1, bool(self._effects)
        if self._effects:
            inner = self._by_levels[-1]
            grouping, law, covariates = inner.grouping, inner.law, inner.columns
        else:
            grouping, law = _batches(len(design.response)), Component.independent([0], [1])
            covariates = grouping.covariates
        self.particle_factor = grouping.name or None
        self._define(
            declarations,
            Formulas((law,), row_log_density(response_family, design, covariates, own)),
            row_columns(design, covariates),
            identity=[formula_words(formula), family, *read],
            design=design.fixed[:, None, :],
            groups=(grouping.codes, grouping.labels),
            latent_names=grouping.effect_names,
        )
        warn_if_unsettled(design, response_family, declarations)

    def describe_size(self) -> str:
        if not self._effects:
            return f"{self.n_rows} rows"
        if not self.has_further_factors:
            return super().describe_size()
        groupings = (each.grouping for each in self._effects)
        levels = ", ".join(f"{len(each.labels)} of {each.name}" for each in groupings)
        return f"{self.n_rows} rows in groups: {levels}"

    def _outer_factors(self) -> list[OuterFactor]:
        factors, first = [], len(self.parameters)
        for effects in self._by_levels[:-1]:
            codes, n_levels = effects.grouping.codes, len(effects.grouping.labels)
            generated = generate(Formulas((effects.law,), latent(0)), 0, 0)
            factors.append(OuterFactor(codes, n_levels, effects.columns, generated, first))
            first += factors[-1].positions.size
        return factors

    @property
    def inner_design(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fixed effects' covariates, and the groups' codes and covariates as sampled."""
        return self._design[:, 0], self._group_codes, self._by_levels[-1].columns

    def report_latents(self, x: np.ndarray, further: np.ndarray) -> list[LatentDraws]:
        ends = np.cumsum([each.n_effects for each in self._by_levels[:-1]], dtype=int)
        drawn = dict(zip(self._by_levels, [*np.split(further, ends, axis=1)[:-1], x], strict=True))
        return [each.report(drawn[each]) for each in self._effects]

    def guess_values(self, reported: Mapping[str, float], values: np.ndarray) -> np.ndarray:
        for effects in self._effects:
            values = effects.values_reporting(reported, values)
        return values
