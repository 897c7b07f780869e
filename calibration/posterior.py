"""The posterior density under pmhmc's default priors, written from their specification.

A point is a row of scales (log sds, atanh of the correlation, log of the family's extra parameter)
and then coefficients. Both refer to orthonormal covariates, in the response's unit.
"""

from collections.abc import Callable

import numpy as np

from calibration.design import MEAN_PREDICTOR, Design, orthonormaliser
from calibration.families import FAMILIES, Array
from calibration.likelihood import Likelihood

PRIOR_SD = 5.0
# Beyond these bounds the priors leave next to no mass, and rounding errors grow.
LOG_SD_BOUNDS, ATANH_BOUNDS, LOG_EXTRA_BOUNDS = (-20, np.log(8 * PRIOR_SD)), (-9, 9), (-20, 20)
# Rows times points in one pass, so that its arrays stay in the processor's cache.
CELLS_AT_ONCE = 30_000


def in_passes(function: Callable[[Array], Array], points: Array, rows: int) -> Array:
    passes = int(np.clip(len(points) * rows // CELLS_AT_ONCE, 1, len(points)))
    return np.concatenate([function(part) for part in np.array_split(points, passes)])


class Posterior:
    def __init__(self, design: Design) -> None:
        self.design, self.family = design, FAMILIES[design.family]
        X, Z, y = design.X, design.Z, design.y
        self.n_effects = Z.shape[1]
        if design.correlated and self.n_effects != 2:
            raise ValueError("The reference handles correlation between two effects only.")
        self.unit = float(y.std()) if self.family.is_normal else 1.0
        self._to_beta = self.unit * orthonormaliser(X)
        uncorrelated = np.diag((Z**2).mean(axis=0) ** -0.5)
        self._to_effects = self.unit * (orthonormaliser(Z) if design.correlated else uncorrelated)
        self.X = X @ self._to_beta
        self.likelihood = Likelihood(
            self.family, y, design.trials, Z @ self._to_effects, design.groups
        )
        constant = self.family.link(y.sum(), design.trials.sum())
        self.prior_centre = constant * self.X.mean(axis=0) / self.unit**2
        bounds = [LOG_SD_BOUNDS] * self.n_effects + [ATANH_BOUNDS] * design.correlated
        self._bounds = np.transpose(bounds + [LOG_EXTRA_BOUNDS] * bool(self.family.extra))
        self.n_scales = self._bounds.shape[1]

    def factor_and_extra(self, points: Array) -> tuple[Array, Array]:
        scales = np.clip(points[:, : self.n_scales], *self._bounds).T
        sds = np.exp(scales[: self.n_effects])
        factor = np.eye(self.n_effects)[:, :, None] * sds
        if self.design.correlated:
            factor[1] = sds[1] * np.array([np.tanh(scales[2]), 1 / np.cosh(scales[2])])
        return factor[:, :, None], np.exp(scales[-1]) if self.family.extra else np.ones(len(points))

    def _parts(self, points: Array) -> tuple[Array, Array, Array]:
        return self.X @ points[:, self.n_scales :].T, *self.factor_and_extra(points)

    def log_prior(self, points: Array) -> Array:
        log_sds, beta = points[:, : self.n_effects], points[:, self.n_scales :]
        total = (log_sds - 0.5 * (np.exp(log_sds) / PRIOR_SD) ** 2).sum(axis=1)
        total -= 0.5 * (((beta - self.prior_centre) / PRIOR_SD) ** 2).sum(axis=1)
        if self.design.correlated:
            total -= 2 * np.log(np.cosh(points[:, 2]))
        if self.family.extra:
            total += self.family.extra.log_prior(points[:, self.n_scales - 1], self.unit)
        return total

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
        fixed, factor, extra = self._parts(point[None])
        peak = self.likelihood.peaks(fixed, factor, extra, guess)[0]
        return self.likelihood.predictor(fixed, factor, peak)[:, 0]

    def quantities(self, points: Array) -> dict[str, Array]:
        """Return what pmhmc reports, for the raw covariates and under its names."""
        beta = self._to_beta @ points[:, self.n_scales :].T
        values = {f"beta[{name}]": row for name, row in zip(self.design.fixed, beta, strict=True)}
        values[MEAN_PREDICTOR] = self.design.X.mean(axis=0) @ beta
        factor, extra = self.factor_and_extra(points)
        raw = np.einsum("ab,bcv->acv", self._to_effects, factor[:, :, 0])
        sds, effects = np.linalg.norm(raw, axis=1), list(self.design.random)
        values |= {f"sd[{name}]": row for name, row in zip(effects, sds, strict=True)}
        if self.design.correlated:
            values[f"corr[{', '.join(effects)}]"] = (raw[0] * raw[1]).sum(axis=0) / sds.prod(axis=0)
        if own := self.family.extra:
            values[own.label] = np.log(extra) if own.compared_as_log else extra
        return values
