"""The posterior density under pmhmc's default priors, written from their specification.

A point is a row of scales (log sds, atanh of the correlation, the family's own parameters)
and then coefficients. All refer to orthonormal covariates, in the response's unit.
"""

from collections.abc import Callable

import numpy as np

from calibration.compared import with_atanh
from calibration.design import Array, Design, orthonormaliser
from calibration.families import Own
from calibration.likelihood import Likelihood
from calibration.population import Population
from calibration.priors import ATANH_BOUNDS, LOG_SD_BOUNDS, PRIOR_SD

# Rows times points in one pass, so that its arrays stay in the processor's cache.
CELLS_AT_ONCE = 30_000


def in_passes(function: Callable[[Array], Array], points: Array, rows: int) -> Array:
    passes = int(np.clip(len(points) * rows // CELLS_AT_ONCE, 1, len(points)))
    return np.concatenate([function(part) for part in np.array_split(points, passes)])


class Posterior:
    def __init__(self, design: Design) -> None:
        self.design, self.population = design, Population(design)
        self.family, self.X, Z = self.population.family, self.population.X, design.Z
        self.n_effects = Z.shape[1]
        if design.correlated and self.n_effects != 2:
            raise ValueError("The reference handles correlation between two effects only.")
        uncorrelated = np.diag((Z**2).mean(axis=0) ** -0.5)
        basis = orthonormaliser(Z) if design.correlated else uncorrelated
        self._to_effects = self.population.unit * basis
        self.likelihood = Likelihood(self.family, design.rows, Z @ self._to_effects, design.groups)
        bounds = [LOG_SD_BOUNDS] * self.n_effects + [ATANH_BOUNDS] * design.correlated
        self._bounds = np.transpose(bounds + self.population.bounds)
        self.n_scales = self._bounds.shape[1]
        self._own = slice(len(bounds), self.n_scales)

    def _scales(self, points: Array) -> Array:
        return np.clip(points[:, : self.n_scales], *self._bounds).T

    def factor(self, points: Array) -> Array:
        scales = self._scales(points)
        sds = np.exp(scales[: self.n_effects])
        factor = np.eye(self.n_effects)[:, :, None] * sds
        if self.design.correlated:
            factor[1] = sds[1] * np.array([np.tanh(scales[2]), 1 / np.cosh(scales[2])])
        return factor[:, :, None]

    def own_values(self, points: Array) -> Own:
        return self.population.own_values(self._scales(points)[self._own])

    def _parts(self, points: Array) -> tuple[Array, Array, Own]:
        return self.X @ points[:, self.n_scales :].T, self.factor(points), self.own_values(points)

    def log_prior(self, points: Array) -> Array:
        log_sds, own = points[:, : self.n_effects], points[:, self._own].T
        gaps = points[:, self.n_scales :].T - self.population.centre_given(own)
        total = (log_sds - 0.5 * (np.exp(log_sds) / PRIOR_SD) ** 2).sum(axis=1)
        total -= 0.5 * ((gaps / PRIOR_SD) ** 2).sum(axis=0)
        if self.design.correlated:
            total -= 2 * np.log(np.cosh(points[:, 2]))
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
        own, beta = self._scales(points)[self._own], points[:, self.n_scales :].T
        values = self.population.quantities(own, beta)
        raw = np.einsum("ab,bcv->acv", self._to_effects, self.factor(points)[:, :, 0])
        sds, effects = np.linalg.norm(raw, axis=1), list(self.design.random)
        values |= {f"sd[{name}]": row for name, row in zip(effects, sds, strict=True)}
        if self.design.correlated:
            values[f"corr[{', '.join(effects)}]"] = (raw[0] * raw[1]).sum(axis=0) / sds.prod(axis=0)
        return values


class AtanhPosterior(Posterior):
    def quantities(self, points: Array) -> dict[str, Array]:
        return with_atanh(super().quantities(points))
