"""A log posterior of theta that is deterministic and accurate, for the search for modes.

The groups are integrated out by a quadrature that finds each one's mode anew at every evaluation.
Where they have several modes, a dense lattice over all of them takes its place. Any other u is
pinned to one draw.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pmhmc.estimators.features import Features
from pmhmc.estimators.matrices import times
from pmhmc.estimators.nodes import balanced_points, gauss_hermite
from pmhmc.estimators.prober import Prober
from pmhmc.estimators.proposals import Lattice, Refitted, Sites
from pmhmc.estimators.target import GRADIENT, VALUE, Likelihood, Target, build_target
from pmhmc.models.base import FormulaModel, Model
from pmhmc.models.own.handwritten import lacks_gradients
from pmhmc.parameters.scalars import to_values
from pmhmc.tuning.group_search import GroupModes, search_groups
from pmhmc.tuning.sites import fit_sites

if TYPE_CHECKING:
    from pmhmc.estimators.effects.row_sites import EffectsFit

_HANDWRITTEN_PARTICLES, _SCALAR_NODES = 64, 7
_DENSE_POINTS, _DENSE_WIDENING = (128, 377, 610), 2.5  # in one, two and more dimensions
_DIFFERENCE = 1e-4  # as a share of a parameter's rough scale
_NOTABLE_CHANGE = 0.1  # in nats


def value_at(target: Target, theta: np.ndarray) -> float:
    target.theta[:] = theta
    value = target.evaluate(VALUE)
    return value if np.isfinite(value) else -np.inf


class Objective:
    """For a hand-written estimator: many particles, with u pinned."""

    def __init__(self, model: Model, tally: np.ndarray) -> None:
        self.model, self.tally, self._has_gradients = model, tally, not lacks_gradients(model)
        self._use(self._first_likelihood())

    def _first_likelihood(self) -> Likelihood:
        likelihood = self.model.likelihood(None, _HANDWRITTEN_PARTICLES)
        likelihood.u[:] = np.random.default_rng(0).normal(size=likelihood.u.shape)
        return likelihood

    def _use(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.target = build_target(self.model.parameters, likelihood, self.tally)

    def value(self, theta: np.ndarray) -> float:
        value = value_at(self.target, theta)
        self.likelihood.raise_errors()
        return value

    def gradient(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value too, which is minus infinity if either is not finite."""
        if self._has_gradients:
            self.target.theta[:] = theta
            value, gradient = self.target.evaluate(GRADIENT), self.target.grad_theta.copy()
            self.likelihood.raise_errors()
        else:
            steps = [_DIFFERENCE * min(p.scale, 1.0) for p in self.model.parameters]
            rises = [self.value(theta + step) - self.value(theta - step) for step in np.diag(steps)]
            value, gradient = self.value(theta), np.divide(rises, steps) / 2
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (-np.inf, 0 * theta)

    def stay(self) -> None:
        """Take the last evaluation as the place from which later ones depart."""

    def restart(self, theta: np.ndarray) -> None:
        """Get ready for a climb from a new place."""

    def rescale(self, theta: np.ndarray) -> None:
        """Get ready for a climb with the latent scales far from where they were."""

    def refit(self, theta: np.ndarray, is_final: bool = False) -> tuple[GroupModes | None, bool]:
        """Find the latent variables' modes, and say whether that has changed the objective."""
        return None, False

    def return_to(self, groups: GroupModes | None) -> None:
        """Be as after the `refit` that found these."""


class QuadratureObjective(Objective):
    """Given `held_effects`, those without particles stay at these values."""

    model: FormulaModel

    def __init__(
        self, model: FormulaModel, tally: np.ndarray, held_effects: np.ndarray | None = None
    ) -> None:
        self.prober, self._held = Prober(model.estimators, tally), held_effects
        self._effects: EffectsFit | None = None
        super().__init__(model, tally)

    def _first_likelihood(self) -> Likelihood:
        model, estimators = self.model, self.model.estimators
        nodes, weights = gauss_hermite(_SCALAR_NODES, 1)
        if model.dimension > 1:
            nodes = balanced_points(4 * model.dimension, model.dimension)
            weights = np.full(len(nodes), 1 / len(nodes))
        joint = self._effects.site if self._effects else None
        origins = Refitted(estimators.flat_sites().shifts, (joint,))
        self._adaptive = estimators.quadrature(origins, nodes, weights, self._held is None)
        assert self._adaptive.peaks is not None
        self._peaks = self._adaptive.peaks
        return self._adaptive

    def _use(self, likelihood: Likelihood) -> None:
        super()._use(likelihood)
        if self._held is not None:
            likelihood.values[len(self.model.parameters) :] = self._held

    def hold(self, effects: np.ndarray) -> None:
        """Replace the held effects."""
        self.likelihood.values[len(self.model.parameters) :] = self._held = effects

    def stay(self) -> None:
        self._peaks.starts[:], self._peaks.start_sds[:] = self._peaks.modes, self._peaks.sds

    def restart(self, theta: np.ndarray) -> None:
        means = self.prober.law_at(to_values(self.model.parameters, theta))[0]
        self._peaks.starts[:], self._peaks.start_sds[:] = means[..., None], np.inf
        if self.likelihood is not self._adaptive:
            self._use(self._adaptive)

    def rescale(self, theta: np.ndarray) -> None:
        """A local site would understate the density there, and pull the climb back to its mode."""
        if self._effects and self.model.estimators.system.form.is_local:
            parameters = self.model.parameters
            values = to_values(parameters, theta)
            self._carry(self.prober.fit_effects(parameters, values, self._effects))

    def _carry(self, effects: "EffectsFit | None") -> None:
        """Use the quadrature, with this site for the effects without particles."""
        if effects is not self._effects:
            self._effects, starts = effects, self._peaks.starts
            self._first_likelihood()
            self._peaks.starts[:] = starts
        if self.likelihood is not self._adaptive:
            self._use(self._adaptive)

    def refit(self, theta: np.ndarray, is_final: bool = False) -> tuple[GroupModes, bool]:
        model, layout, before = self.model, self.model.estimators.layout, self.value(theta)
        has_changed, effects = self.likelihood is not self._adaptive, None
        if self._held is None:
            values = to_values(model.parameters, theta)
            effects = self.prober.fit_effects(model.parameters, values, self._effects, is_final)
        if has_changed or effects is not self._effects:
            self._carry(effects)
            has_changed |= not abs(self.value(theta) - before) < _NOTABLE_CHANGE
        values = self._peaks.rows.values.copy()
        nearest = groups = GroupModes.reached_by(self._peaks, layout, values)
        if not model.is_log_concave:
            groups = search_groups(self._peaks, self.prober, values)
            gaps = (groups.modes - nearest.modes)[:, :, None]
            precisions = groups.curvatures + self.prober.law_at(values)[2]
            has_changed |= (np.sum(times(gaps, precisions) * gaps, axis=-1) > 1).any()
        self.return_to(groups := replace(groups, effects=effects))
        return groups, bool(has_changed or groups.covering)

    def return_to(self, groups: GroupModes | None) -> None:
        assert groups is not None
        model, estimators = self.model, self.model.estimators
        self._carry(groups.effects)
        self._peaks.starts[:] = estimators.layout.pack_groups(groups.modes)
        if groups.covering:
            lattice = Lattice(self.sites(groups), _DENSE_WIDENING)
            count = _DENSE_POINTS[min(model.dimension, len(_DENSE_POINTS)) - 1]
            dense = estimators.likelihood(lattice, count, draws_effects=self._held is None)
            dense.other_u[:] = np.random.default_rng(0).normal(size=dense.other_u.shape)
            dense.group_u[:] = 0.3  # any shift will do that keeps off the cube's faces
            self._use(dense)

    def sites(
        self, groups: GroupModes, sds: np.ndarray | None = None, followed: tuple[int, ...] = ()
    ) -> Sites:
        """They follow the rows' own parameters, the law's means, and the `followed` scales."""
        parameters, estimators = self.model.parameters, self.model.estimators
        own = estimators.scalar_positions.tolist()
        others = [j for j in estimators.law_positions if j not in own]
        others = [j for j in others if j in followed or parameters[j].prior.lower == -np.inf]
        sds = np.array([p.scale for p in parameters]) if sds is None else sds
        return fit_sites(self.prober, sds, groups, Features.of(parameters, own + others))


def new_objective(model: Model, tally: np.ndarray) -> Objective:
    if isinstance(model, FormulaModel):
        return QuadratureObjective(model, tally)
    return Objective(model, tally)
