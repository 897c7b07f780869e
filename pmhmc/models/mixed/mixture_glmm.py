"""The paper's logistic mixed model, whose random intercept is a mixture of normal laws."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from pmhmc.data import Table, build_design, formula_words
from pmhmc.errors import InputError
from pmhmc.models.arguments import whole_number
from pmhmc.models.base import FormulaModel, Priors
from pmhmc.models.declarations import Declarations, root_mean_squares
from pmhmc.models.families import FAMILIES
from pmhmc.models.mixed.identifiability import warn_if_unsettled
from pmhmc.models.mixed.prediction import mixed_rows, observed_in
from pmhmc.models.mixed.rows import linear_predictors, row_columns, row_log_density
from pmhmc.models.prediction import Inputs, Observed, RowsToPredict
from pmhmc.models.simulation import Simulation, Truth, data_or_simulation
from pmhmc.parameters.laws import POSITIVE, UNIT
from pmhmc.symbolic.expressions import Component, Formulas, sqrt

_PAPER_BETA = np.array([-1.1671, 2.4665, -0.1918, -1.0080, 0.6212, 0.6524, 1.5410, 0.2653])
_PAPER_MIXTURE = {"mu": [0.0, 3.0], "precision": [10.0, 3.0], "weight": [0.8, 0.2]}
_WEIGHT_TOLERANCE = 1e-6
_FAMILY = FAMILIES["bernoulli"]


def _true_mixture(truth: Truth) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the means, precisions and weights. The paper's fill the gaps, given two components."""
    count = max(2, *map(truth.length, _PAPER_MIXTURE))
    if count > 2 and not (truth.length("mu") and truth.length("precision")):
        raise InputError(f"simulate.truth has {count} components, so it needs mu and precision.")
    defaults = _PAPER_MIXTURE if count == 2 else dict.fromkeys(_PAPER_MIXTURE, 1 / count)
    means = truth.array("mu", range(count), defaults["mu"])
    precisions = truth.array("precision", range(count), defaults["precision"], POSITIVE)
    weights = truth.array("weight", range(count), np.nan, UNIT)
    if (free := np.isnan(weights)).all():
        weights[:] = defaults["weight"]
    elif free.any():
        weights[free] = (1 - np.nansum(weights)) / free.sum()
    if weights.min() <= 0 or abs(weights.sum() - 1) > _WEIGHT_TOLERANCE:
        raise InputError("The weights in simulate.truth must add up to 1.")
    return means, precisions, weights


def _simulate(simulation: Simulation) -> pd.DataFrame:
    rng, subject = simulation.rng, simulation.groups()
    names = [f"z{j + 1}" for j in range(len(_PAPER_BETA))]
    beta = simulation.truth.array("beta", names, _PAPER_BETA)
    means, precisions, weights = _true_mixture(simulation.truth)
    component = np.digitize(rng.random(simulation.sizes["n_groups"]), weights.cumsum()[:-1])
    x = rng.normal(means[component], precisions[component] ** -0.5)
    z = rng.normal(size=(len(subject), len(beta)))
    y = rng.random(len(subject)) < expit(x[subject] + z @ beta)
    covariates = dict(zip(names, z.T, strict=True))
    return pd.DataFrame({"subject": subject + 1, "y": y.astype(int), **covariates})


class MixtureGLMM(FormulaModel):
    """A logistic mixed model whose random intercept is a mixture of normal laws.

    A fit reports `beta` and each component's `mu`, `precision` and `weight`, in order of `mu`. The
    components' means take the place of an intercept. The default priors are the paper's.

    Parameters
    ----------
    data : path, DataFrame or mapping of columns
        A row for each yes-or-no observation.
    formula : str, default "y ~ 0 + . + (1 | subject)"
        In lme4's notation, with a random intercept as its only random term.
    components : int, default 2
        The number of normal laws in the mixture.
    priors : mapping of str to str, optional
        Laws that replace the defaults, for a variable or one of its cells, as in
        `{"precision": "gamma(2, 1)"}`.
    simulate : mapping, optional
        `{"seed": 0, "n_groups": 500, "group_size": 6}` simulates the paper's data, in place of
        `data`. Its `truth`, such as `{"mu": [0, 5]}`, replaces the paper's values.

    Raises
    ------
    InputError
        If the data, a prior or another argument cannot be used, or unless exactly one of
        `data` and `simulate` is given.

    Warns
    -----
    DataWarning
        If rows are dropped, or if the data leave a parameter to its prior.

    Examples
    --------
    >>> from pmhmc.models import MixtureGLMM
    >>> MixtureGLMM(simulate={"seed": 1, "n_groups": 50})
    <MixtureGLMM: 300 rows, 50 groups, 13 parameters>
    """

    kind = "mixture_glmm"
    is_log_concave = _FAMILY.is_log_concave

    def __init__(
        self,
        data: Any = None,
        formula: str | None = None,
        *,
        components: int = 2,
        priors: Priors = None,
        simulate: Mapping[str, Any] | None = None,
    ) -> None:
        count = whole_number(components, "components")
        table, read = data_or_simulation(data, simulate, _simulate, n_groups=500, group_size=6)
        formula = formula or "y ~ 0 + . + (1 | subject)"
        design = build_design(table, formula, _FAMILY.response)
        if [each.effect_names for each in design.groupings] != [["Intercept"]]:
            raise InputError(f"mixture_glmm takes one random term, (1 | group); not {formula!r}.")
        [grouping] = design.groupings
        kept = [j for j, name in enumerate(design.fixed_names) if name != "Intercept"]
        fixed, names = design.fixed[:, kept], [design.fixed_names[j] for j in kept]
        self.design = design = replace(design, fixed=fixed, fixed_names=names)

        declarations, labels = Declarations(priors), {"component": list(range(count))}
        scales = 1 / root_mean_squares(fixed)
        declarations.array("beta", {"coefficient": names}, "normal(0, 10)", 0.0, scales)
        apart = 2 * np.arange(count) - (count - 1.0)
        means = declarations.array("mu", labels, "normal(0, 10)", apart)
        precisions = declarations.array(
            "precision", labels, "log_normal(0, 10)", 2.0, domain=POSITIVE
        )
        weights = declarations.weights(count)
        law = tuple(
            Component.independent([mean], [1 / sqrt(precision)], weight)
            for mean, precision, weight in zip(means, precisions, weights, strict=True)
        )
        self.ordered_by, self.particle_factor = "mu", grouping.name
        self._define(
            declarations,
            Formulas(
                law, row_log_density(_FAMILY, design, linear_predictors(design, [(0, 1)]), {}, 1)
            ),
            row_columns(design, _FAMILY, grouping.covariates),
            identity=[formula_words(formula), *read()],
            design=fixed[:, None, :],
            groups=(grouping.codes, grouping.labels),
            latent_names=grouping.effect_names,
        )
        warn_if_unsettled(design, _FAMILY, declarations, spread="precision")

    def observed(self) -> Observed:
        return observed_in(self.design, _FAMILY)

    def inputs(self) -> Inputs:
        return Inputs.of(self.design)

    def rows_to_predict(self, table: Table | None, reads_groups: bool) -> RowsToPredict:
        return mixed_rows(self.design, _FAMILY, (0, np.eye(1)), [], False, table, reads_groups)
