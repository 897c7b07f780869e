"""The paper's logistic mixed model, whose random intercept is a mixture of normal laws."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from pmhmc.data import build_design
from pmhmc.errors import InputError
from pmhmc.models.arguments import data_or_simulation, whole_number
from pmhmc.models.base import FormulaModel, Priors
from pmhmc.models.declarations import Declarations, root_mean_squares
from pmhmc.models.families import FAMILIES
from pmhmc.models.mixed.glmm import row_columns, row_log_density
from pmhmc.models.mixed.identifiability import warn_if_unsettled
from pmhmc.parameters.laws import POSITIVE
from pmhmc.symbolic.expressions import Component, Formulas, sqrt

_PAPER_BETA = np.array([-1.1671, 2.4665, -0.1918, -1.0080, 0.6212, 0.6524, 1.5410, 0.2653])
_ROWS_PER_SUBJECT = 6
_FAMILY = FAMILIES["bernoulli"]


def _simulate(rng: np.random.Generator, n_groups: int) -> pd.DataFrame:
    first = rng.random(n_groups) < 0.8
    x = rng.normal(np.where(first, 0.0, 3.0), np.where(first, 10.0, 3.0) ** -0.5)
    subject = np.repeat(np.arange(n_groups), _ROWS_PER_SUBJECT)
    z = rng.normal(size=(len(subject), len(_PAPER_BETA)))
    y = rng.random(len(subject)) < expit(x[subject] + z @ _PAPER_BETA)
    covariates = {f"z{j}": values for j, values in enumerate(z.T, 1)}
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
        `{"seed": 0, "n_groups": 500}` simulates the paper's data, in place of `data`.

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
        simulate: Mapping[str, int] | None = None,
    ) -> None:
        count = whole_number(components, "components")
        table = data_or_simulation(data, simulate, _simulate, 500)
        design = build_design(table, formula or "y ~ 0 + . + (1 | subject)", _FAMILY.response)
        if design.random_names != ["Intercept"]:
            raise InputError(f"mixture_glmm takes one random term, (1 | group); not {formula!r}.")
        kept = [j for j, name in enumerate(design.fixed_names) if name != "Intercept"]
        fixed, names = design.fixed[:, kept], [design.fixed_names[j] for j in kept]
        design = replace(design, fixed=fixed, fixed_names=names)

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
        self.ordered_by = "mu"
        self._define(
            declarations,
            Formulas(law, row_log_density(_FAMILY, design, {})),
            row_columns(design),
            design=fixed[:, None, :],
            groups=(design.group_codes, design.group_labels),
            latent_names=design.random_names,
        )
        warn_if_unsettled(design, _FAMILY, declarations, spread="precision")
