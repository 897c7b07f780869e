"""A family whose one own parameter has effects too, so that its coefficients are integrated out.

The two predictors are stacked: the rows of the mean's, in units, and then the own parameter's.
"""

import numpy as np
from scipy.linalg import block_diag

from calibration.compared import derived
from calibration.design import Array, Regression, Rows, orthonormaliser
from calibration.families import DIFFERENCE_STEP, Family, Own
from calibration.population import Population
from calibration.priors import OWN_BOUNDS, OWN_PRIOR_SD, PRIOR_SD


class Stacked(Family):
    def __init__(self, plain: Family, unit: float) -> None:
        self.plain, self._unit, [self.prior] = plain, unit, plain.priors
        self.own_unit = unit if self.prior.in_units else 1.0

    def _own(self, second: Array) -> Own:
        return {self.prior.name: self.own_unit * self.prior.value(np.clip(second, *OWN_BOUNDS))}

    def _log_density(self, rows: Rows, first: Array, second: Array) -> Array:
        own = self._own(second)
        return self.plain.kernel(rows, self._unit * first, own) + self.plain.constant(rows, own)

    def kernel(self, rows: Rows, eta: Array, own: Own) -> Array:
        return self._log_density(rows, *np.split(eta, 2))

    def slopes(self, rows: Rows, eta: Array, own: Own) -> tuple[Array, Array]:
        """They leave out the curvature across the predictors, which only a proposal would use."""
        first, second = np.split(eta, 2)
        score, weights = self.plain.slopes(rows, self._unit * first, self._own(second))
        steps = (-DIFFERENCE_STEP, 0, DIFFERENCE_STEP)
        low, mid, high = (self._log_density(rows, first, second + step) for step in steps)
        curvature = np.maximum(2 * mid - low - high, 0) / DIFFERENCE_STEP**2
        own_score = (high - low) / (2 * DIFFERENCE_STEP)
        return np.vstack([self._unit * score, own_score]), np.vstack(
            [self._unit**2 * weights, curvature]
        )

    def guess(self, rows: Rows, own: Own) -> Array:
        typical = self.plain.centre(rows) / self._unit, self.prior.coordinate(self.prior.starts[0])
        return np.repeat(typical, len(rows.y))


class TwoPredictors(Population):
    """The own parameter's columns are scaled so that every coefficient has the sd `PRIOR_SD`."""

    family: Stacked

    def __init__(self, design: Regression) -> None:
        super().__init__(design)
        self.family, self._parts, self.bounds = Stacked(self.family, self.unit), [], []
        prior, [columns] = self.family.prior, design.own.values()
        raw, shrinkage = np.column_stack(list(columns.values())), OWN_PRIOR_SD / PRIOR_SD
        self._to_beta = block_diag(self._to_beta, shrinkage * orthonormaliser(raw))
        self.X = block_diag(design.X / self.unit, raw) @ self._to_beta
        own_centre = np.eye(len(columns))[0] * prior.coordinate(prior.centre) / shrinkage
        self.centre = np.r_[self.centre, own_centre]
        self._names = [f"beta[{name}]" for name in design.fixed]
        self._names += [f"beta_{prior.name}[{name}]" for name in columns]

    def stacked(self, columns: Array, owner: str | None) -> Array:
        return np.concatenate(
            [0 * columns, columns] if owner else [columns / self.unit, 0 * columns]
        )

    def quantities(self, own: Array, coefficients: Array) -> dict[str, Array]:
        values = dict(zip(self._names, self._to_beta @ coefficients, strict=True))
        values[f"beta_{self.family.prior.name}[Intercept]"] += np.log(self.family.own_unit)
        return derived(self.design, values)
