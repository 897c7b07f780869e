"""The fixed effects of a mixed model, with a default prior that ignores origins and units."""

import math

import numpy as np

from pmhmc.data import FormulaDesign
from pmhmc.models.declarations import Declarations, root_mean_squares
from pmhmc.models.families import Family, Row
from pmhmc.parameters.scalars import JointNormal

# An entry of a triangular factor that is this small beside its column is a zero, but for rounding.
_ROUNDING = 1e-14


def _information_root(fixed: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return R such that (R'R)^-1 is the `wanted` rows and columns of n (X'X)^-1.

    X'X is never formed: a year and its square would leave it no digits. Taking the sparsest
    columns first keeps R sparse for a factor with many levels.
    """
    order = np.lexsort((np.count_nonzero(fixed, axis=0), wanted))
    triangle = np.asarray(np.linalg.qr(fixed[:, order], mode="r")) / math.sqrt(len(fixed))
    noise = np.abs(triangle) < _ROUNDING * np.abs(triangle).max(axis=0)
    triangle[np.triu(noise, 1)] = 0.0
    first = np.count_nonzero(~wanted)
    return triangle[first:, first:][:, np.argsort(order[first:])]


def declare_coefficients(
    declarations: Declarations, design: FormulaDesign, family: Family, width: float
) -> float:
    """Declare beta, and return the size of a notable change in the linear predictor."""
    y, offset, fixed, names = design.response, design.offset, design.fixed, design.fixed_names
    sizes = root_mean_squares(fixed)

    def least_squares(target: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(fixed / sizes, target)[0] / sizes

    constant = (fixed == 1).all(axis=0)
    fit_of_one = constant if constant.any() else least_squares(np.ones(len(y)))
    typical = family.predicted.start(family.predicted.link, Row.observed_in(design), offset)
    centres = starts = typical * fit_of_one
    unit = 1.0
    if family.response == "real":
        unit = float(root_mean_squares(y - offset - fixed @ centres))
        starts = least_squares(y - offset)

    by_default = np.array([not declarations.has_prior("beta", name) for name in names], bool)
    sds, joint = np.ones(len(names)), None
    if by_default.any():
        joint = JointNormal(_information_root(fixed, by_default) / (width * unit))
        sds[by_default] = np.linalg.norm(np.linalg.inv(joint.root), axis=1)
    laws = [f"normal({centre}, {sd})" for centre, sd in zip(centres, sds, strict=True)]
    declarations.array("beta", {"coefficient": names}, laws, starts, unit / sizes, joint=joint)
    return unit
