"""Generalised linear mixed models, with any number of latent terms in any predictor."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pmhmc.data import FormulaDesign, Table, build_design, formula_words, read_table
from pmhmc.data.variables import has_learnt_numbers, reference_levels
from pmhmc.docstrings import listing
from pmhmc.errors import InputError, suggest
from pmhmc.estimators.effects.terms import Term
from pmhmc.models.base import FormulaModel, Priors
from pmhmc.models.declarations import Declarations
from pmhmc.models.families import FAMILIES, Family, family_named
from pmhmc.models.families.links import Forms
from pmhmc.models.mixed.censored import concavity
from pmhmc.models.mixed.coefficients import (
    declare_coefficients,
    declare_own_coefficients,
    row_emphasis,
)
from pmhmc.models.mixed.identifiability import warn_if_unsettled
from pmhmc.models.mixed.merging import FEWEST_ROWS, equal_moments, equal_rows
from pmhmc.models.mixed.particles import particle_factor
from pmhmc.models.mixed.prediction import mixed_rows, observed_in
from pmhmc.models.mixed.rows import (
    WEIGHT,
    is_least_squares,
    linear_predictors,
    residuals_in,
    row_columns,
    row_log_density,
    slopes_in,
    stacked_predictors,
)
from pmhmc.models.mixed.simulated import simulated_design
from pmhmc.models.mixed.thresholds import declare_thresholds
from pmhmc.models.prediction import ROW, Inputs, LatentDraws, LatentFactor, Observed, RowsToPredict
from pmhmc.models.simulation import NEEDS_A_SOURCE
from pmhmc.models.structures.left_out import LeftOut
from pmhmc.models.structures.levels import Levels
from pmhmc.models.structures.reading import Reader
from pmhmc.models.structures.structure import NUGGET, OWN_UNIT, Scales, Structure
from pmhmc.numerics.vector import WIDTH
from pmhmc.symbolic.expressions import Component, Expression, Formulas, column, predictor

_ROWS_IN_A_BATCH = 32


def _batches(rows: pd.Index, longest: int = _ROWS_IN_A_BATCH) -> tuple[np.ndarray, list]:
    size = min(longest, math.ceil(len(rows) / WIDTH))
    return np.arange(len(rows)) // size, rows[::size].tolist()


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
    """A generalised linear mixed model, with grouping factors, series, maps, pedigrees or curves.

    A fit reports the coefficients `beta`, the random effects' `sd` and `corr`, and the family's own
    parameters. The default priors are weak, and ignore the covariates' origins and units. With
    several terms, a cell names its own, as in `sd[Intercept|person]` and `rho[ar1(day)]`.

    Parameters
    ----------
    data : path, DataFrame or mapping of columns
        A row for each observation. A file is CSV, xlsx, parquet, feather, Stata, SPSS or SAS.
    formula : str
        In lme4's notation, such as "y ~ dose * time + (1 + time | patient)" or
        "y ~ x + (1 | school/pupil) + (1 | item)". Further terms are `ar1`, `ou`, `ar`, `rw1`,
        `rw2`, `s`, `gp`, `bym2`, `icar`, `cs`, `toep`, `diag` and `us`, and after a bar `gr` and
        `mm`. A continuous response may be censored or truncated as in brms: "y | cens(c, upper) +
        trunc(lb=0) ~ x".
    family : str
        The law of the response:

        {families}
    link : str, optional
        One of the family's links; by default the first.
    formulas : mapping of str to str, optional
        For the logs or logits of the family's own parameters, with any terms. `{"zero": "~ site"}`
        replaces `zero` by the coefficients `beta_zero`.
    weights : str or sequence of numbers, optional
        A column, or a number for each row. A row of weight 2 counts as two equal rows of the same
        groups; these are not lme4's precision weights. For a proportion in a binomial family, they
        are its numbers of trials, as in lme4.
    matrices : mapping, optional
        The graphs, covariances and pedigrees that terms name, as `{"W": "neighbours.csv"}` for
        `bym2(area, graph=W)`. Each is a file, a table, an array or a sparse matrix.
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
        matrices: Mapping[str, Any] | None = None,
        priors: Priors = None,
        simulate: Mapping[str, Any] | None = None,
    ) -> None:
        if formula is None or family is None:
            lacking = "formula" if formula is None else "family"
            raise InputError(f"The model glmm needs the argument {lacking!r}.")
        self.formula, self.family = formula, family_named(family, link)
        self.own_formulas = _own_formulas(formulas, self.family)
        reader = Reader(matrices)
        self.design, read = self._read(data, weights, simulate, reader)
        reader.matrices.check_all_used()
        written, declarations = self.design.structures, Declarations(priors)
        predictors = self._declare_parameters(declarations)
        if not declarations.parameters:
            raise InputError(f"The formula {formula!r} leaves nothing to estimate.")

        # A density that is concave in its mean need not be so in that and another parameter.
        is_in_own = any(any(each.predictors) for each in self.design.groupings)
        is_concave, is_tame = concavity(self.design.response, self.family)
        self.is_log_concave, self.is_tame = is_concave and not is_in_own, is_tame or is_concave
        self.is_least_squares = is_least_squares(self.design, self.family)
        self.has_latents = bool(written)
        groups = particle_factor(written, len(declarations.parameters), len(self.design.frame))
        is_coded_alike = not has_learnt_numbers(self.design.coding.learnt)
        self.suits_other_rows = is_coded_alike and all(each is groups for each in written)
        self.reference_levels = reference_levels(self.design.coding.learnt)
        identity = [formula_words(formula), family, *read, *reader.matrices.identity]
        if self.family.link is not FAMILIES[family].link or self.own_formulas:
            words = {name: formula_words(text) for name, text in self.own_formulas.items()}
            identity += [self.family.link.name, words]
        if weights is not None:
            identity += ["weights", weights if isinstance(weights, str) else None]
        self.declarations, self._identity, self._design = declarations, identity, predictors
        self._arrange(groups, _ROWS_IN_A_BATCH)
        warn_if_unsettled(self.design, self.family, declarations)

    def _read(
        self, data: Any, weights: Any, simulate: Any, reader: Reader
    ) -> tuple[FormulaDesign, list[Any]]:
        """Return the design, and the identity of the data in it."""
        formula, family, own = self.formula, self.family, self.own_formulas
        if simulate is not None:
            if weights is not None:
                raise InputError("simulate takes no weights. For trials, write prop(y, n) ~ ...")
            return simulated_design(data, formula, family, own, simulate, reader)
        if data is None:
            raise InputError(NEEDS_A_SOURCE)
        table = read_table(data)
        design = build_design(table, formula, family.response, own, weights, reader=reader)
        return design, table.identity()

    def _declare_parameters(self, declarations: Declarations) -> np.ndarray:
        """Declare the coefficients first, and return their design."""
        design, family = self.design, self.family
        residuals = residuals_in(design, family)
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
        scales = Scales([unit, *[OWN_UNIT] * len(design.own)], row_emphasis(design))
        for structure in design.structures:
            structure.declare(declarations, scales)
        for each in (each for each in family.own if each.name not in design.own):
            self._own[each.name] = (
                each.link.forms_of_value(NUGGET * residuals.sd)
                if residuals
                else each.declare(declarations, unit)
            )
        return predictors

    def _arrange(self, groups: Structure | None, longest_batch: int = 1) -> None:
        """Give the particles to one structure's levels. With none, batches of rows stand in."""
        design, predictors, self._groups = self.design, self._design, groups
        self.structures = [each for each in design.structures if each is not groups]
        n_rows, factor = len(design.frame), groups.factor() if groups else None
        law, covariates = Component.independent([0], [1]), np.zeros((n_rows, 0))
        latents: list[tuple[int, Expression]] = []
        if type(groups) is Levels:
            law, covariates = groups.law, groups.columns
            latents += zip(groups.grouping.predictors, slopes_in(design, covariates), strict=True)
        elif groups and factor:
            count = predictors.shape[1]
            self.structures.append(LeftOut(groups, len(factor.labels), count))  # type: ignore[arg-type]
            predictors = np.pad(predictors, ((0, 0), (0, 1), (0, 0)))
            latents.append((groups.predictor, predictor(count)))
        batches = _batches(design.frame.index, longest_batch)
        self.has_groups, self.particle_factor = bool(factor), factor.name if factor else None
        etas = linear_predictors(design, latents, bool(self.structures))
        self._define(
            self.declarations,
            Formulas(
                (law,), row_log_density(self.family, design, etas, self._own, covariates.shape[1])
            ),
            row_columns(design, self.family, covariates),
            identity=self._identity,
            design=predictors,
            groups=(factor.codes, factor.labels) if factor else batches,
            latent_names=groups.grouping.effect_names if type(groups) is Levels else None,
        )

    @cached_property
    def merged(self) -> Self:
        """Rows of the same groups become fewer, with weights."""
        design, n_columns = self.design, self._columns.shape[1]
        is_plain = all(type(each) is Levels for each in design.structures)
        if self.merged_from or self.n_rows < FEWEST_ROWS or not is_plain:
            return self
        numbers = [*self._columns.T, *self._design.reshape(self.n_rows, -1).T]
        keys = [each.codes for each in design.groupings]
        if self.structures:  # whose terms keep the covariates that they have
            keys += [covariate for each in design.groupings for covariate in each.covariates.T]
        found = None
        if self.is_least_squares:
            unweighted = [*numbers[:WEIGHT], np.ones(self.n_rows), *numbers[WEIGHT + 1 :]]
            found = equal_moments(keys, unweighted, numbers[WEIGHT])
        if not (found := found or equal_rows(keys, numbers)):
            return self
        kept, merged = found.kept, copy(self)
        merged.merged_from = self, kept
        groups = self._group_codes[kept], self.group_labels
        merged._define(
            self.declarations,
            replace(self.formulas, log_density=column(n_columns) * self.formulas.log_density),
            np.column_stack([found.numbers[:, :n_columns], found.weights]),
            identity=self._identity,
            design=found.numbers[:, n_columns:].reshape(len(kept), *self._design.shape[1:]),
            groups=groups if self.has_groups else _batches(design.frame.index[kept]),
            latent_names=self.latent_names,
        )
        return merged

    def _size(self) -> list[str]:
        if not self.structures:
            return super()._size()[: 1 + self.has_groups]
        groupings, written = self.design.groupings, self.design.structures
        levels = ", ".join(f"{len(each.labels)} of {each.name}" for each in groupings)
        terms = ", ".join(each.name for each in written if type(each) is not Levels)
        size = [f"{self.n_rows} rows", *[f"groups: {levels}"] * bool(levels)]
        size[-1] += f", with {terms}" * bool(terms)
        return size

    @property
    def response_law(self) -> str:
        return f"{self.family.name}, {self.family.link.name} link"

    @property
    def every_structure(self) -> Sequence[Structure]:
        return self.design.structures

    def _own_term(self) -> Term | None:
        return self._groups.term if type(self._groups) is Levels else None

    def latent_factors(self) -> list[LatentFactor]:
        written = self.design.structures
        own = [each for each in written if each.is_residual] or written
        return sorted(filter(None, (each.factor() for each in own)), key=lambda f: len(f.labels))

    def rows_factor(self) -> LatentFactor | None:
        if any(each.is_residual for each in self.structures):
            return None
        return LatentFactor(ROW, self.design.frame.index.tolist(), np.arange(self.n_rows))

    def grouped_by(self, factor: str) -> "GLMM":
        if factor == self.particle_factor:
            return self
        regrouped = copy(self)
        regrouped._arrange(next((e for e in self.design.structures if e.name == factor), None))
        return regrouped

    def effects_by_structure(
        self, x: np.ndarray, further: np.ndarray
    ) -> dict[Structure, np.ndarray]:
        own = {self._groups: x.reshape(len(x), x.shape[1] * x.shape[2])} if self._groups else {}
        return super().effects_by_structure(x, further) | own

    def report_latents(self, x: np.ndarray, further: np.ndarray) -> list[LatentDraws]:
        drawn = self.effects_by_structure(x, further)
        return [each.report(drawn[each]) for each in self.design.structures]

    def observed(self) -> Observed:
        return observed_in(self.design, self.family)

    def inputs(self) -> Inputs:
        return Inputs.of(self.design)

    def rows_to_predict(self, table: Table | None, reads_groups: bool) -> RowsToPredict:
        groups, has_intercept = None, self.family.response != "ordinal"
        if type(own := self._groups) is Levels:
            place = [each.name for each in self.design.groupings].index(own.name)
            groups = place, np.linalg.inv(own.mixing)
        return mixed_rows(
            self.design, self.family, groups, self.structures, has_intercept, table, reads_groups
        )
