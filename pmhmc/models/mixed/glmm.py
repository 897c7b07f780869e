"""Generalised linear mixed models, with any number of grouping factors."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np

from pmhmc.data import FormulaDesign, Grouping, Table, build_design, formula_words, read_table
from pmhmc.data.variables import has_learnt_numbers, reference_levels
from pmhmc.docstrings import listing
from pmhmc.errors import InputError, suggest
from pmhmc.estimators.effects.terms import Term
from pmhmc.models.base import FormulaModel, LatentDraws, Priors
from pmhmc.models.declarations import Declarations
from pmhmc.models.families import FAMILIES, Family, family_named
from pmhmc.models.families.links import Forms
from pmhmc.models.inverses import Cells
from pmhmc.models.mixed.censored import concavity
from pmhmc.models.mixed.coefficients import (
    declare_coefficients,
    declare_own_coefficients,
    row_emphasis,
)
from pmhmc.models.mixed.identifiability import warn_if_unsettled
from pmhmc.models.mixed.prediction import mixed_rows, observed_in
from pmhmc.models.mixed.random_effects import RandomEffects
from pmhmc.models.mixed.rows import own_predictor, row_columns, row_log_density, stacked_predictors
from pmhmc.models.mixed.simulated import simulated_design
from pmhmc.models.mixed.thresholds import declare_thresholds
from pmhmc.models.prediction import LatentFactor, Observed, RowsToPredict
from pmhmc.models.simulation import NEEDS_A_SOURCE
from pmhmc.symbolic.expressions import Component, Formulas, predictor

_ROWS_IN_A_BATCH = 32


def _batches(codes: np.ndarray, labels: list) -> Grouping:
    """Stand in for a factor where there is none. Its latent variable enters no row's density."""
    return Grouping("", codes, labels, np.zeros((len(codes), 0)), [], [], "")


def _own_formulas(formulas: Any, family: Family) -> dict[str, str]:
    """Check the argument `formulas`, and put it in the order of the family's parameters."""
    if not isinstance(formulas, Mapping | None):
        raise InputError('formulas must map names to formulas, as in {"zero": "~ x"}.')
    names = [each.name for each in family.own]
    for name in formulas or {}:
        if name not in names:
            raise InputError(
                f"The family {family.name} has no parameter {name!r} that takes a formula. "
                f"{suggest(name, names)}"
            )
    return {name: formulas[name] for name in names if formulas and name in formulas}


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
        A row for each observation. A file is CSV, xlsx, parquet, feather, Stata, SPSS or SAS.
    formula : str
        In lme4's notation, such as "y ~ dose * time + (1 + time | patient)" or
        "y ~ x + (1 | school/pupil) + (1 | item)". A continuous response may be censored or
        truncated as in brms: "y | cens(c, upper) + trunc(lb=0) ~ x".
    family : str
        The law of the response:

        {families}
    link : str, optional
        One of the family's links; by default the first.
    formulas : mapping of str to str, optional
        Fixed effects for the family's own parameters, on their logs or logits. `{"zero": "~ site"}`
        replaces `zero` by the coefficients `beta_zero`.
    weights : str or sequence of numbers, optional
        A column, or a number for each row. A row of weight 2 counts as two equal rows of the same
        groups; these are not lme4's precision weights. For a proportion in a binomial family, they
        are its numbers of trials, as in lme4.
    priors : mapping of str to str, optional
        Laws that replace the defaults, for a variable or one of its cells, as in
        `{"beta": "normal(0, 10)", "sd[Intercept]": "half_normal(2)"}`.
    simulate : mapping, optional
        `{"seed": 0, "n_groups": 100, "group_size": 8, "truth": {"beta[x]": 0.5, "sd": 2}}`
        simulates standard normal covariates and a response. With `data`, it keeps that table's
        covariates and groups. Where `truth` is silent, coefficients and correlations are 0, and
        sds and own parameters are 1, or 0.5 for `zero`. The first factor has `n_groups` levels, and
        any other grouping column has `group_size`, drawn at random.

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
        link: str | None = None,
        formulas: Mapping[str, str] | None = None,
        weights: Any = None,
        priors: Priors = None,
        simulate: Mapping[str, Any] | None = None,
    ) -> None:
        if formula is None or family is None:
            lacking = "formula" if formula is None else "family"
            raise InputError(f"The model glmm needs the argument {lacking!r}.")
        self.formula, self.family = formula, family_named(family, link)
        self.own_formulas = _own_formulas(formulas, self.family)
        self.design, read = self._read(data, weights, simulate)
        self.is_log_concave, self.is_tame = concavity(self.design.response, self.family)
        declarations = Declarations(priors)
        predictors = self._declare_parameters(declarations)
        if not declarations.parameters:
            raise InputError(f"The formula {formula!r} leaves nothing to estimate.")

        self.has_further_factors, self.has_latents = len(self._effects) > 1, bool(self._effects)
        is_coded_alike = not has_learnt_numbers(self.design.coding.learnt)
        self.suits_other_rows = is_coded_alike and not self.has_further_factors
        self.reference_levels = reference_levels(self.design.coding.learnt)
        identity = [formula_words(formula), family, *read]
        if self.family.link is not FAMILIES[family].link or self.own_formulas:
            words = {name: formula_words(text) for name, text in self.own_formulas.items()}
            identity += [self.family.link.name, words]
        if weights is not None:
            identity += ["weights", weights if isinstance(weights, str) else None]
        by_levels = sorted(self._effects, key=lambda each: len(each.grouping.labels))
        self._arrange(declarations, predictors, identity, by_levels, _ROWS_IN_A_BATCH)
        warn_if_unsettled(self.design, self.family, declarations)

    def _read(self, data: Any, weights: Any, simulate: Any) -> tuple[FormulaDesign, list[Any]]:
        """Return the design, and the identity of the data in it."""
        if simulate is not None:
            if weights is not None:
                raise InputError("simulate takes no weights. For trials, write prop(y, n) ~ ...")
            return simulated_design(data, self.formula, self.family, self.own_formulas, simulate)
        if data is None:
            raise InputError(NEEDS_A_SOURCE)
        table = read_table(data)
        design = build_design(table, self.formula, self.family.response, self.own_formulas, weights)
        return design, table.identity()

    def _declare_parameters(self, declarations: Declarations) -> np.ndarray:
        """Declare the coefficients first, and return their design."""
        design, family = self.design, self.family
        unit, self._own = declare_coefficients(declarations, design, family), {}
        if family.response == "ordinal":
            predictors = declare_thresholds(declarations, design, family)
            self._own["gap"] = Forms(predictor(1))
        else:
            predictors = stacked_predictors(design)
        for each in (each for each in family.own if each.name in design.own):
            if declarations.has_prior(each.name):
                raise InputError(
                    f"{each.name} has a formula, so put its prior on beta_{each.name}."
                )
            declare_own_coefficients(declarations, design, each, unit)
            self._own[each.name] = each.link.forms(own_predictor(design, each.name))
        self._effects = [
            RandomEffects(declarations, each, unit, row_emphasis(design))
            for each in design.groupings
        ]
        for each in (each for each in family.own if each.name not in design.own):
            self._own[each.name] = each.declare(declarations, unit)
        return predictors

    def _arrange(
        self,
        declarations: Declarations,
        predictors: np.ndarray,
        identity: list[Any],
        order: list[RandomEffects],
        batch_size: int,
    ) -> None:
        """The last factor in `order` has the groups. With none, batches of rows stand in."""
        self._in_order, design = order, self.design
        if order:
            grouping, law, covariates = order[-1].grouping, order[-1].law, order[-1].columns
        else:
            codes = np.arange(len(design.frame)) // batch_size
            grouping = _batches(codes, design.frame.index[::batch_size].tolist())
            law, covariates = Component.independent([0], [1]), grouping.covariates
        self.particle_factor = grouping.name or None
        self._define(
            declarations,
            Formulas((law,), row_log_density(self.family, design, covariates, self._own)),
            row_columns(design, self.family, covariates),
            identity=identity,
            design=predictors,
            groups=(grouping.codes, grouping.labels),
            latent_names=grouping.effect_names,
        )

    def _size(self) -> list[str]:
        if not self.has_further_factors:
            return super()._size()[: 1 + len(self._effects)]
        groupings = (each.grouping for each in self._effects)
        levels = ", ".join(f"{len(each.labels)} of {each.name}" for each in groupings)
        return [f"{self.n_rows} rows", f"groups: {levels}"]

    @property
    def response_law(self) -> str:
        return f"{self.family.name}, {self.family.link.name} link"

    def _terms(self) -> tuple[list[Term], Term | None]:
        if len(self._in_order) < 2:
            return [], None
        *others, own = (each.term() for each in self._in_order)
        return others, own

    def latent_factors(self) -> list[LatentFactor]:
        return [
            LatentFactor(each.grouping.name, each.grouping.labels, each.grouping.codes, (each.law,))
            for each in self._in_order
        ]

    def grouped_by(self, factor: str | None) -> "GLMM":
        """Without any factor, each row becomes a group."""
        if self._effects and factor in (None, self.particle_factor):
            return self
        order = sorted(self._in_order, key=lambda each: each.grouping.name == factor)
        regrouped = copy(self)
        regrouped._arrange(self.declarations, self._design, self._identity, order, batch_size=1)
        return regrouped

    def report_latents(self, x: np.ndarray, further: np.ndarray) -> list[LatentDraws]:
        drawn = dict(zip(self._in_order, self.latents_by_factor(x, further), strict=True))
        return [each.report(drawn[each]) for each in self._effects]

    def values_reporting(self, reported: Cells) -> np.ndarray:
        declared = dict(reported)
        for effects in self._effects:
            declared |= effects.as_declared(reported)
        return super().values_reporting(declared)

    def observed(self) -> Observed:
        return observed_in(self.design, self.family)

    def rows_to_predict(self, table: Table | None, reads_groups: bool) -> RowsToPredict:
        bases = [(self._effects.index(e), np.linalg.inv(e.mixing)) for e in self._in_order]
        has_intercept = self.family.response != "ordinal"
        return mixed_rows(self.design, self.family, bases, has_intercept, table, reads_groups)
