"""Coordinates without the funnel between the scales and the coefficients.

About a fitted predictor the model is nearly a linear one, whose coefficients are normal given the
scales. A frame standardises them by that law. It is a change of variables, so a poor
approximation costs draws and no accuracy.
"""

import numpy as np

from calibration.design import Array
from calibration.likelihood import conditional_root
from calibration.posterior import Posterior, in_passes
from calibration.priors import PRIOR_SD


class Frame:
    def __init__(self, posterior: Posterior, point: Array, predictor: Array) -> None:
        self.posterior, self.predictor = posterior, predictor
        likelihood, X = posterior.likelihood, posterior.X
        own = posterior.own_values(point[None])
        score, weights = likelihood.slopes(predictor[:, None], own)
        weighted = np.hstack([weights * X, weights * predictor[:, None] + score])
        prior = np.column_stack([np.eye(X.shape[1]), posterior.population.centre]) / PRIOR_SD**2
        self._equations = X.T @ weighted + prior
        self._information = likelihood.information(weights)
        sums = likelihood.group_sums(weighted)
        self._absorbed = np.einsum("agi,bgj->abgij", sums[..., :-1], sums)

    def _normal_equations(self, points: Array) -> Array:
        factor = self.posterior.factor(points)
        root = np.einsum("ab...,bc...->ac...", factor, conditional_root(factor, self._information))
        covariance = np.einsum("ac...,bc...->ab...", root, root)
        return self._equations - np.tensordot(covariance, self._absorbed, ([0, 1, 2], [0, 1, 2]))

    def law(self, points: Array) -> tuple[Array, Array]:
        """Return the coefficients' mean and the upper root of their precision, given the scales."""
        equations = in_passes(self._normal_equations, points, self.posterior.design.n_groups)
        precision, target = equations[..., :-1], equations[..., -1:]
        return np.linalg.solve(precision, target)[..., 0], np.linalg.cholesky(precision).mT

    def enter(self, points: Array) -> tuple[Array, Array]:
        """Return the points' coordinates, and the log Jacobian of this map."""
        (mean, root), k = self.law(points), self.posterior.n_scales
        standard = np.einsum("vij,vj->vi", root, points[:, k:] - mean)
        log_jacobian = np.log(np.einsum("vii->vi", root)).sum(axis=1)
        return np.hstack([points[:, :k], standard]), log_jacobian

    def leave(self, coordinates: Array) -> Array:
        (mean, root), k = self.law(coordinates), self.posterior.n_scales
        beta = mean + np.linalg.solve(root, coordinates[:, k:, None])[..., 0]
        return np.hstack([coordinates[:, :k], beta])
