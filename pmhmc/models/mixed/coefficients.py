"""The coefficients of a mixed model, with default priors that ignore origins and units.

A row counts as often as its weight says, so weights give the priors that repeated rows would.
"""

import numpy as np

from pmhmc.data import FormulaDesign, Linear
from pmhmc.models.declarations import Declarations, root_mean_squares
from pmhmc.models.families import Family, Row
from pmhmc.models.families.family import Own
from pmhmc.models.mixed.censored import rows_for_units
from pmhmc.models.structures.structure import OWN_UNIT, PRIOR_WIDTH
from pmhmc.parameters.scalars import JointNormal

# An entry of a triangular factor that is this small beside its column is a zero, but for rounding.
_ROUNDING = 1e-14


def row_emphasis(design: FormulaDesign) -> np.ndarray:
    """Return a column of the roots of the weights, scaled to a mean square of 1."""
    weights = Row.observed_in(design.response).weight
    return np.sqrt(weights / weights.mean())[:, None]


def _information_root(fixed: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return R such that (R'R)^-1 is the `wanted` rows and columns of n (X'X)^-1.

    X'X is never formed: a year and its square would leave it no digits. Taking the sparsest
    columns first keeps R sparse for a factor with many levels.
    """
    order = np.lexsort((np.count_nonzero(fixed, axis=0), wanted))
    triangle = np.asarray(np.linalg.qr(fixed[:, order], mode="r")) / np.sqrt(len(fixed))
    noise = np.abs(triangle) < _ROUNDING * np.abs(triangle).max(axis=0)
    triangle[np.triu(noise, 1)] = 0.0
    first = np.count_nonzero(~wanted)
    return triangle[first:, first:][:, np.argsort(order[first:])]


class _Coefficients:
    """One linear predictor's."""

    def __init__(self, matrix: np.ndarray, emphasis: np.ndarray) -> None:
        self._matrix, self._emphasis = matrix, emphasis[:, 0]
        self._weighted = matrix if (emphasis == 1).all() else matrix * emphasis
        self._sizes = root_mean_squares(self._weighted)

    def fitting(self, target: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        matrix, target = self._weighted[rows] / self._sizes, (target * self._emphasis)[rows]
        solution = np.linalg.lstsq(matrix, target)[0]
        return solution / self._sizes

    def giving(self, constant: float) -> np.ndarray:
        is_one = (self._matrix == 1).all(axis=0)
        return constant * (is_one if is_one.any() else self.fitting(np.ones(len(self._matrix))))

    def declare(
        self,
        declarations: Declarations,
        suffix: str,
        names: list[str],
        centres: np.ndarray,
        starts: np.ndarray,
        unit: float,
        width: float,
    ) -> None:
        """`names` are those of the last columns. Any before them are taken as free."""
        variable, skipped = f"beta{suffix}", len(centres) - len(names)
        by_default = np.array([not declarations.has_prior(variable, name) for name in names], bool)
        sds, joint = np.ones(len(names)), None
        if by_default.any():
            wanted = np.pad(by_default, (skipped, 0))
            joint = JointNormal(_information_root(self._weighted, wanted) / (width * unit))
            sds[by_default] = np.linalg.norm(np.linalg.inv(joint.root), axis=1)
        laws = [f"normal({mean}, {sd})" for mean, sd in zip(centres[skipped:], sds, strict=True)]
        cells, scales = {f"coefficient{suffix}": names}, unit / self._sizes[skipped:]
        declarations.array(variable, cells, laws, starts[skipped:], scales, joint=joint)


def declare_coefficients(
    declarations: Declarations, design: FormulaDesign, family: Family
) -> float:
    """Declare beta, and return the size of a notable change in the linear predictor."""
    (rows, shrinkage), emphasis = rows_for_units(design.response, family), row_emphasis(design)
    coefficients, unit = _Coefficients(design.fixed, emphasis), family.link.unit
    centres = starts = coefficients.giving(family.predicted.start(family.link, rows, design.offset))
    if family.is_additive:
        target = family.link.predictor_at(rows.y) - design.offset
        misses = (target - design.fixed @ centres) * np.sqrt(rows.weight / rows.weight.mean())
        unit = max(float(root_mean_squares(misses)) / shrinkage, family.least_unit)
        starts = coefficients.fitting(target, rows.weight > 0)
    names = design.fixed_names[family.response == "ordinal" :]  # thresholds replace the intercept
    coefficients.declare(declarations, "", names, centres, starts, unit, PRIOR_WIDTH)
    return unit


def declare_own_coefficients(
    declarations: Declarations, design: FormulaDesign, own: Own, unit: float
) -> None:
    """Declare those of an own parameter that has a formula, as in `beta_zero`."""
    linear: Linear = design.own[own.name]
    coefficients = _Coefficients(linear.matrix, row_emphasis(design))
    offset = Row.observed_in(design.response).average(linear.offset)
    centres = coefficients.giving(own.link.predictor_at(own.start(unit)) - offset)
    suffix = f"_{own.name}"
    coefficients.declare(
        declarations, suffix, linear.names, centres, centres, 1, OWN_UNIT * PRIOR_WIDTH
    )
