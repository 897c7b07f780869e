"""A log posterior of theta that is deterministic and accurate, and owes nothing to frozen sites.

The latent variables are integrated out by a quadrature that finds each group's mode anew at every
evaluation. Where groups have several modes, a dense lattice over all of them takes its place.
"""

import numpy as np

from pmhmc.estimators.prober import Prober
from pmhmc.estimators.proposals import Features, Lattice, Refitted, Sites
from pmhmc.estimators.target import GRADIENT, VALUE, Likelihood, Target, build_target
from pmhmc.models.base import FormulaModel, Model
from pmhmc.parameters.scalars import to_values
from pmhmc.tuning.group_search import GroupModes, search_groups
from pmhmc.tuning.matrices import times
from pmhmc.tuning.nodes import balanced_points, gauss_hermite
from pmhmc.tuning.sites import features_to_follow, fit_sites

_HANDWRITTEN_PARTICLES, _SCALAR_NODES = 64, 7
_DENSE_POINTS, _DENSE_WIDENING = {1: 128, 2: 377}, 2.5
_DENSE_POINTS_OTHERWISE = 610


def value_at(target: Target, theta: np.ndarray) -> float:
    target.theta[:] = theta
    value = target.evaluate(VALUE)
    return value if np.isfinite(value) else -np.inf


def quadrature_rule(model: FormulaModel) -> tuple[np.ndarray, np.ndarray]:
    if model.dimension == 1:
        return gauss_hermite(_SCALAR_NODES, 1)
    nodes = balanced_points(4 * model.dimension, model.dimension)
    return nodes, np.full(len(nodes), 1 / len(nodes))


class Objective:
    """For a hand-written estimator: many particles, with u pinned."""

    def __init__(self, model: Model, tally: np.ndarray) -> None:
        self.model, self.tally = model, tally
        self._use(self._first_likelihood())

    def _first_likelihood(self) -> Likelihood:
        likelihood = self.model.likelihood(None, _HANDWRITTEN_PARTICLES)
        likelihood.u[:] = np.random.default_rng(0).normal(size=likelihood.u.shape)
        return likelihood

    def _use(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.target = build_target(self.model.parameters, likelihood, self.tally)

    def value(self, theta: np.ndarray) -> float:
        return value_at(self.target, theta)

    def gradient(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value too, which is minus infinity if either is not finite."""
        self.target.theta[:] = theta
        value, gradient = self.target.evaluate(GRADIENT), self.target.grad_theta
        self.likelihood.raise_errors()
        if not np.isfinite(value + gradient.sum()):
            return -np.inf, np.zeros(len(theta))
        return value, gradient.copy()

    def stay(self) -> None:
        """Take the last evaluation as the place from which later ones depart."""

    def restart(self, theta: np.ndarray) -> None:
        """Get ready for a climb from a new place."""

    def look_around(self, theta: np.ndarray) -> tuple[GroupModes | None, bool]:
        """Search the groups for modes, and say whether the objective has changed as a result."""
        return None, False

    def return_to(self, theta: np.ndarray, groups: GroupModes | None) -> None:
        """Be as after `look_around`."""


class QuadratureObjective(Objective):
    model: FormulaModel

    def _first_likelihood(self) -> Likelihood:
        estimators = self.model.estimators
        origins = Refitted(estimators.flat_sites().shifts)
        adaptive = estimators.quadrature(origins, *quadrature_rule(self.model))
        assert adaptive.peaks is not None
        self.prober, self._peaks = Prober(estimators, self.tally), adaptive.peaks
        self._adaptive = adaptive
        return adaptive

    def _values(self, theta: np.ndarray) -> np.ndarray:
        return to_values(self.model.parameters, theta)

    def stay(self) -> None:
        self._peaks.starts[:], self._peaks.start_sds[:] = self._peaks.modes, self._peaks.sds

    def restart(self, theta: np.ndarray) -> None:
        self._peaks.starts[:] = self.prober.law_at(self._values(theta))[0][..., None]
        self._peaks.start_sds[:] = np.inf
        if self.likelihood is not self._adaptive:
            self._use(self._adaptive)

    def look_around(self, theta: np.ndarray) -> tuple[GroupModes, bool]:
        layout, values = self.model.estimators.layout, self._values(theta)
        self._adaptive.values[:] = values
        self._adaptive.estimate(VALUE)
        nearest = GroupModes.reached_by(self._peaks, layout)
        if self.model.is_log_concave:
            return nearest, False
        groups = search_groups(self._peaks, self.prober, layout, values)
        gaps = (groups.modes - nearest.modes)[:, :, None]
        precisions = groups.curvatures + self.prober.law_at(values)[2]
        has_moved = (np.sum(times(gaps, precisions) * gaps, axis=-1) > 1).any()
        was_dense = self.likelihood is not self._adaptive
        self.return_to(theta, groups)
        return groups, bool(has_moved or was_dense or groups.rivals)

    def return_to(self, theta: np.ndarray, groups: GroupModes | None) -> None:
        assert groups is not None
        estimators = self.model.estimators
        self._peaks.starts[:] = estimators.layout.pack_groups(groups.modes)
        if groups.rivals:
            sds = np.array([p.scale for p in self.model.parameters])
            features = features_to_follow(estimators, self.model.parameters, sds + np.inf)
            sites = self.sites(theta, sds, groups, features)
            count = _DENSE_POINTS.get(estimators.dimension, _DENSE_POINTS_OTHERWISE)
            self._use(estimators.likelihood(Lattice(sites, _DENSE_WIDENING), count))
            self.likelihood.u[:] = 0.3  # any shift will do that keeps off the cube's faces
        elif self.likelihood is not self._adaptive:
            self._use(self._adaptive)

    def sites(
        self, theta: np.ndarray, sds: np.ndarray, groups: GroupModes, features: Features
    ) -> Sites:
        return fit_sites(self.prober, self._values(theta), sds, groups, features)


def new_objective(model: Model, tally: np.ndarray) -> Objective:
    if not isinstance(model, FormulaModel):
        return Objective(model, tally)
    if not model.estimators.outer:
        return QuadratureObjective(model, tally)
    from pmhmc.tuning.crossed_objective import CrossedObjective  # SciPy's sparse is slow to load

    return CrossedObjective(model, tally)
