"""The objective of a model with further factors: Laplace's approximation of their effects.

It is the estimator with their u at 0, and so holds near where their sites were fitted. Looking
around finds the effects' mode again, and fits the sites there.
"""

from dataclasses import replace

import numpy as np

from pmhmc.estimators.law import EVALUATE, build_law
from pmhmc.estimators.proposals import Features, Refitted, Sites
from pmhmc.estimators.target import GRADIENT, VALUE, Likelihood
from pmhmc.models.mixed.glmm import GLMM
from pmhmc.numerics.lanes import lane_zeros
from pmhmc.numerics.vector import WIDTH
from pmhmc.tuning.group_search import GroupModes
from pmhmc.tuning.joint_curvature import Curvature, Structure
from pmhmc.tuning.matrices import finite
from pmhmc.tuning.objective import QuadratureObjective, quadrature_rule
from pmhmc.tuning.outer_sites import fit_outer_sites
from pmhmc.tuning.sites import fit_sites

_MOST_NEWTON_STEPS, _MOST_SHRINKS = 30, 12
# Twice the gain, in nats, that a last step may leave.
_SETTLED = 0.05
_NUDGE, _LEAST_WEIGHT = 1e-4, 1e-3


class CrossedObjective(QuadratureObjective):
    model: GLMM

    def _first_likelihood(self) -> Likelihood:
        likelihood, model = super()._first_likelihood(), self.model
        estimators, size = model.estimators, len(model.parameters)
        origins, self._rule = Refitted(estimators.flat_sites().shifts), quadrature_rule(model)
        self._given_effects = estimators.quadrature(origins, *self._rule, draws_outer=False)
        self._predictors, *self._groups = model.inner_design
        self._structure = Structure(estimators.outer, self._predictors[:, 0], *self._groups)
        self._row_places, self._law_values = estimators.layout.row_places(), np.zeros(size)
        self._laws = [
            build_law(
                each.generated.law.law_formulas,
                self._law_values,
                lane_zeros(size),
                1,
                each.dimension,
            )
            for each in estimators.outer
        ]
        # The coarsest factor's own law changes no curvature.
        moving = [estimators.scalar_positions, estimators.law_positions]
        moving += [each.generated.law_positions for each in estimators.outer[1:]]
        self._scales = np.array(
            [j for j in np.concatenate(moving) if model.parameters[j].prior.lower == 0], int
        )
        return likelihood

    def _precisions(self, values: np.ndarray) -> list[np.ndarray]:
        self._law_values[:] = values[: len(self._law_values)]
        for _, update in self._laws:
            update(EVALUATE)
        outer = [law.precisions[0, ..., 0].copy() for law, _ in self._laws]
        return [*outer, self.prober.law_at(values)[2][0]]

    def _curvature(self, values: np.ndarray, modes: np.ndarray) -> Curvature:
        points, slopes = modes[:, :, None], []
        nudge = _NUDGE * min(
            self.model.parameters[j].scale for j in self.model.estimators.law_positions
        )
        for step in (-nudge, nudge):
            sums = self.prober.sum_row_slopes(values, points, np.ones(points.shape), step)[0]
            by_predictor = sums[:, 0, 0].reshape(-1, self._predictors.shape[1], WIDTH).mT
            slopes.append(by_predictor.reshape(-1, by_predictor.shape[2])[self._row_places])
        bends = finite((slopes[0] - slopes[1]) / (2 * nudge))
        weights, structure = np.maximum(bends[:, 0], 0.0), self._structure
        if bends.shape[1] > 1:
            # A change in another predictor pulls on the effects as this much of the first would.
            shares = finite(bends / (weights + _LEAST_WEIGHT * weights.mean())[:, None])
            fixed = np.einsum("re,rec->rc", shares, self._predictors)
            structure = Structure(structure.outer, fixed, *self._groups)
        return Curvature(structure, weights, self._precisions(values))

    def _settle(self, values: np.ndarray) -> tuple[GroupModes, Curvature]:
        """Move the effects at the end of `values` to their mode, by Newton's method."""
        given, layout, size = (
            self._given_effects,
            self.model.estimators.layout,
            len(self._law_values),
        )
        rows, peaks, first = given.workspace.rows, given.peaks, self._structure.edges[0]
        assert peaks is not None
        peaks.starts[:], rows.values[:] = self._peaks.modes, values
        height = given.estimate(GRADIENT)
        for _ in range(_MOST_NEWTON_STEPS):
            peaks.starts[:], groups = peaks.modes, GroupModes.reached_by(peaks, layout)
            curvature = self._curvature(values, groups.modes)
            prior, effects = curvature.prior[first:, first:], values[size:].copy()
            gradient = np.concatenate(
                [np.zeros(first), rows.entry_gradient[size:] - prior @ effects]
            )
            step = curvature.solve(first, finite(gradient)[:, None])[first:, 0]
            if not step @ gradient[first:] > _SETTLED:
                break
            for _ in range(_MOST_SHRINKS):
                rows.values[size:] = effects + step
                self.tally += given.particles, 2 * given.n_particles
                if (new := given.estimate(GRADIENT)) - (effects + step / 2) @ (
                    prior @ step
                ) > height:
                    break
                step /= 3
            else:
                break
            values[size:], height = effects + step, new
        return groups, curvature

    def _fit(self, theta: np.ndarray) -> tuple[np.ndarray, GroupModes]:
        """Return the values with the effects' mode, and all that the objective needs there."""
        self._adaptive.values[:] = self._values(theta)
        self._adaptive.estimate(VALUE)
        values = finite(self._adaptive.workspace.rows.values)
        groups, curvature = self._settle(values)
        outer = fit_outer_sites(
            curvature, lambda nudged: self._curvature(nudged, groups.modes), values, self._scales
        )
        return values, replace(groups, outer=outer)

    def look_around(self, theta: np.ndarray) -> tuple[GroupModes, bool]:
        groups = self._fit(theta)[1]
        self.return_to(theta, groups)
        return groups, True

    def return_to(self, theta: np.ndarray, groups: GroupModes | None) -> None:
        assert groups is not None
        self._adaptive = self.model.estimators.quadrature(
            Refitted(groups.modes, groups.outer), *self._rule
        )
        assert self._adaptive.peaks is not None
        self._peaks = self._adaptive.peaks
        self._use(self._adaptive)

    def sites(
        self, theta: np.ndarray, sds: np.ndarray, groups: GroupModes, features: Features
    ) -> Sites:
        self.return_to(theta, groups)
        values, groups = self._fit(theta)
        return replace(fit_sites(self.prober, values, sds, groups, features), outer=groups.outer)
