"""A mixed model's rows as the estimators take them: columns, predictors and a log density."""

import numpy as np

from pmhmc.data import FormulaDesign
from pmhmc.models.families import Family, Row
from pmhmc.models.families.links import Forms
from pmhmc.models.mixed.censored import end_columns, limited_log_density
from pmhmc.symbolic.expressions import Expression, column, latent, predictor

# The columns hold the fields of a `Row`, the offset of each predictor, the covariates of the
# groups' latent variables, and any ends of censoring and truncation.
_ROW = Row(*map(column, range(len(Row._fields))))


def _offsets(design: FormulaDesign) -> list[np.ndarray]:
    return [design.offset, *(linear.offset for linear in design.own.values())]


def row_columns(design: FormulaDesign, family: Family, covariates: np.ndarray) -> np.ndarray:
    ends = end_columns(design.response, family)
    return np.column_stack(
        [*Row.observed_in(design.response), *_offsets(design), covariates, *ends]
    )


def own_predictor(design: FormulaDesign, name: str) -> Expression:
    """Return the linear predictor of an own parameter that has a formula."""
    index = 1 + list(design.own).index(name)
    return predictor(index) + (column(len(_ROW) + index) if design.own[name].offset.any() else 0)


def row_log_density(
    family: Family, design: FormulaDesign, covariates: np.ndarray, own: dict[str, Forms]
) -> Expression:
    """Return a formula that reads `row_columns`, without the work for what is 0 or 1 throughout."""
    has_predictor = design.fixed_names or design.own or len(design.groupings) > 1
    eta, first_slope = predictor(0) if has_predictor else 0, len(_ROW) + len(_offsets(design))
    if design.offset.any():
        eta += column(len(_ROW))
    for d, covariate in enumerate(covariates.T):
        eta += latent(d) * (1 if (covariate == 1).all() else column(first_slope + d))
    observed = Row.observed_in(design.response)
    first_end = first_slope + covariates.shape[1]
    log_density = limited_log_density(design.response, family, _ROW, eta, own, first_end)
    return log_density if (observed.weight == 1).all() else _ROW.weight * log_density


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
