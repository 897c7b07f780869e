"""A mixed model's rows as the estimators take them: columns, predictors and a log density."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pmhmc.data import FormulaDesign
from pmhmc.errors import InputError
from pmhmc.models.families import Family, Row
from pmhmc.models.families.links import Forms
from pmhmc.models.mixed.censored import end_columns, limited_log_density
from pmhmc.symbolic.expressions import Expression, column, latent, predictor

# The columns hold the fields of a `Row`, the offset of each predictor, the covariates of the
# groups' latent variables, and any ends of censoring and truncation.
_ROW = Row(*map(column, range(len(Row._fields))))
WEIGHT = Row._fields.index("weight")


def _offsets(design: FormulaDesign) -> list[np.ndarray]:
    return [design.offset, *(linear.offset for linear in design.own.values())]


def row_columns(design: FormulaDesign, family: Family, covariates: np.ndarray) -> np.ndarray:
    ends = end_columns(design.response, family)
    return np.column_stack(
        [*Row.observed_in(design.response), *_offsets(design), covariates, *ends]
    )


def linear_predictors(
    design: FormulaDesign, latents: Sequence[tuple[int, Expression]], has_structures: bool = False
) -> list[Expression]:
    """Return the main one, and those of the own parameters that have formulas.

    `latents` has the predictor that each of the groups' latent variables enters, and its
    multiplier.
    """
    has_predictor = design.fixed_names or design.own or has_structures
    etas = [predictor(k) if has_predictor else 0 for k in range(1 + len(design.own))]
    for k, offset in enumerate(_offsets(design)):
        etas[k] += column(len(_ROW) + k) if offset.any() else 0
    for d, (k, multiplier) in enumerate(latents):
        etas[k] += latent(d) * multiplier
    return etas


def slopes_in(design: FormulaDesign, covariates: np.ndarray) -> list[Expression]:
    """Return the multipliers of the groups' latent variables, as `row_columns` holds them."""
    first = len(_ROW) + len(_offsets(design))
    return [1 if (each == 1).all() else column(first + d) for d, each in enumerate(covariates.T)]


def row_log_density(
    family: Family,
    design: FormulaDesign,
    etas: list[Expression],
    own: dict[str, Forms],
    n_slopes: int,
) -> Expression:
    """Return a formula that reads `row_columns`, without the work for what is 0 or 1 throughout."""
    links = {each.name: each.link for each in family.own}
    own = own | {
        name: links[name].forms(eta) for name, eta in zip(design.own, etas[1:], strict=True)
    }
    observed = Row.observed_in(design.response)
    first_end = len(_ROW) + len(_offsets(design)) + n_slopes
    log_density = limited_log_density(design.response, family, _ROW, etas[0], own, first_end)
    return log_density if (observed.weight == 1).all() else _ROW.weight * log_density


def is_least_squares(design: FormulaDesign, family: Family) -> bool:
    """Whether a row's log density is a quadratic in its columns, and the same for all rows."""
    return family.name == "gaussian" and not design.own and not end_columns(design.response, family)


def residuals_in(design: FormulaDesign, family: Family) -> Any:
    """Return any series that stands for the rows' noise."""
    found = [each for each in design.structures if each.is_residual]
    is_plain = is_least_squares(design, family) and design.response.weights is None
    if found and not (is_plain and len(found) == 1):
        raise InputError(
            f"{found[-1].name} makes the residuals a series. That can be done once, in the family "
            "gaussian, with no weights, censoring or formula for sigma. For a latent series "
            "write ar1()."
        )
    return next(iter(found), None)


def stacked_predictors(design: FormulaDesign) -> np.ndarray:
    """Return (row, predictor, coefficient), where each predictor has coefficients of its own."""
    if not design.own:
        return design.fixed[:, None, :]
    matrices = [design.fixed, *(linear.matrix for linear in design.own.values())]
    edges = np.cumsum([0, *(matrix.shape[1] for matrix in matrices)])
    stacked = np.zeros((len(design.fixed), len(matrices), edges[-1]))
    for index, matrix in enumerate(matrices):
        stacked[:, index, edges[index] : edges[index + 1]] = matrix
    return stacked
