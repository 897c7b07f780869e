"""The posterior density under pmhmc's default priors, written from their specification.

A point is a row of scales (log sds, atanh of the correlation, the family's own parameters)
and then coefficients. All refer to orthonormal covariates, in the response's unit.
"""

from collections.abc import Callable

import numpy as np

from calibration.compared import with_atanh
from calibration.design import Array, Design
from calibration.effects import Effects
from calibration.families import Own
from calibration.likelihood import Likelihood
from calibration.population import Population
from calibration.priors import PRIOR_SD
from calibration.tied import TiedLikelihood, may_be_tied

# Rows times points in one pass, so that its arrays stay in the processor's cache.
CELLS_AT_ONCE = 30_000


def in_passes(function: Callable[[Array], Array], points: Array, rows: int) -> Array:
    passes = int(np.clip(len(points) * rows // CELLS_AT_ONCE, 1, len(points)))
    return np.concatenate([function(part) for part in np.array_split(points, passes)])


class Posterior:
    def __init__(self, design: Design) -> None:
        self.design, self.population = design, Population(design)
        self.family, self.X = self.population.family, self.population.X
        self.n_effects, self._effects = len(design.random), Effects(design, self.population.unit)
        rule = TiedLikelihood if may_be_tied(design) else Likelihood
        self.likelihood = rule(self.family, design.rows, self._effects.Z, design.groups)
        bounds = self._effects.bounds
        self._bounds = np.transpose(bounds + self.population.bounds)
        self.n_scales = self._bounds.shape[1]
        self._own = slice(len(bounds), self.n_scales)

    def _scales(self, points: Array) -> Array:
        return np.clip(points[:, : self.n_scales], *self._bounds).T

    def factor(self, points: Array) -> Array:
        factor = self._effects.factor(self._scales(points).T)
        return np.ascontiguousarray(factor.transpose(1, 2, 0))[:, :, None]

    def own_values(self, points: Array) -> Own:
        return self.population.own_values(self._scales(points)[self._own])

    def _parts(self, points: Array) -> tuple[Array, Array, Own]:
        return self.X @ points[:, self.n_scales :].T, self.factor(points), self.own_values(points)

    def log_prior(self, points: Array) -> Array:
        own = points[:, self._own].T
        gaps = points[:, self.n_scales :].T - self.population.centre_given(own)
        total = self._effects.log_prior(points) - 0.5 * ((gaps / PRIOR_SD) ** 2).sum(axis=0)
        return total + self.population.log_prior(own)

    def log_density(self, points: Array, guess: Array, nodes: int) -> Array:
        """`guess` is a linear predictor, from which the search for each group's mode starts."""
        scales = points[:, : self.n_scales]
        inside = (scales == np.clip(scales, *self._bounds)).all(axis=1)
        total = np.full(len(points), -np.inf)
        if inside.any():
            total[inside] = self.log_prior(points[inside]) + in_passes(
                lambda part: self.likelihood(*self._parts(part), guess, nodes),
                points[inside],
                len(self.X),
            )
        return total

    def fitted_predictor(self, point: Array, guess: Array) -> Array:
        fixed, factor, own = self._parts(point[None])
        peak = self.likelihood.peaks(fixed, factor, own, guess)[0]
        return self.likelihood.predictor(fixed, factor, peak)[:, 0]

    def quantities(self, points: Array) -> dict[str, Array]:
        """Return what pmhmc reports, for the raw covariates and under its names."""
        scales, beta = self._scales(points), points[:, self.n_scales :].T
        values = self.population.quantities(scales[self._own], beta)
        return values | self._effects.quantities(scales.T)


class AtanhPosterior(Posterior):
    def quantities(self, points: Array) -> dict[str, Array]:
        return with_atanh(super().quantities(points))
