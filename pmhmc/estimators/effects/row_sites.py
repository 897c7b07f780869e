"""Fitting each row's Gaussian site, and from those the transport's.

A row's slope and curvature are averaged over the approximation's own marginal for its predictors.
That is Gaussian variational inference (Opper and Archambeau, 2009), and is several times less
noisy than the curvature at the mode. Gaussian rows get their exact likelihood.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmhmc.estimators.effects.forms import Approximation, System
from pmhmc.estimators.effects.transport import JointSite
from pmhmc.estimators.features import FASTEST_POWER, NUDGE, Features
from pmhmc.estimators.matrices import apply, finite
from pmhmc.estimators.nodes import balanced_points, gauss_hermite
from pmhmc.parameters.scalars import Parameter

_ORDERS = {1: 5, 2: 3}  # of the rule, by the number of predictors that have effects
_MOST_STEPS, _MOST_SHRINKS = 30, 12
# Twice the gain, in nats, that a last step may leave, and the change in a log sd that it may make.
_SETTLED, _SETTLED_LOG_SD = 0.05, 0.1
_SAME_WEIGHT = 1e-6

# From values, and additions to the predictors as (node, row, predictor), to the log likelihood at
# each node and the rows' slopes in their predictors.
RowSlopes = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class _Averages(NamedTuple):
    log_likelihood: float
    slopes: np.ndarray
    weights: np.ndarray  # minus the curvatures


@dataclass(frozen=True)
class EffectsFit:
    """`sds` is (row, predictor). A later fit can start from this one."""

    site: JointSite
    mean: np.ndarray
    sds: np.ndarray
    rows: _Averages
    approximation: Approximation


def _semidefinite(weights: np.ndarray) -> np.ndarray:
    """Clip the diagonals, and shrink the rest as far as is needed.

    Clipping the eigenvalues would inflate the diagonals, and over many rows that adds up.
    """
    diagonals = np.maximum(np.einsum("raa->ra", weights), 0.0)[..., None]
    if (count := weights.shape[1]) == 1:
        return diagonals
    scales = np.sqrt(diagonals * diagonals.mT)
    correlations = finite(weights / scales) * (1 - np.eye(count))
    excess = np.maximum(-np.linalg.eigvalsh(correlations)[:, :1, None], 1.0)
    return scales * (np.eye(count) + correlations / excess)


class RowSites:
    """`design` is (row, predictor, coefficient). The site also follows the `scalars`' positions."""

    def __init__(
        self,
        system: System,
        row_slopes: RowSlopes,
        design: np.ndarray,
        parameters: Sequence[Parameter],
        scalars: Sequence[int],
    ) -> None:
        self._system, self._row_slopes, self._design = system, row_slopes, design
        self._parameters, count = parameters, len(system.predictors)
        if count in _ORDERS:
            self._nodes, self._node_weights = gauss_hermite(_ORDERS[count], count)
        else:
            self._nodes = balanced_points(4 * count, count)
            self._node_weights = np.full(4 * count, 0.25 / count)
        coefficients = Features(np.arange(size := design.shape[2]), np.full(size, -np.inf))
        others = Features.of(parameters, scalars)
        self._features = Features(
            *map(np.append, vars(coefficients).values(), vars(others).values())
        )

    def _averages(
        self, values: np.ndarray, mean: np.ndarray, sds: np.ndarray, nudged: int | None = None
    ) -> _Averages:
        """By Stein's lemma the mean curvature is a regression of the slopes on the nodes."""
        system, nodes = self._system, self._nodes
        additions = np.zeros((len(nodes), *self._design.shape[:2]))
        additions[..., system.predictors] = system.by_row(mean) + nodes[:, None] * sds
        if nudged is not None:
            additions[..., nudged] += NUDGE
        logs, slopes = self._row_slopes(values, additions)
        slopes = finite(slopes[..., system.predictors])
        bends = (
            np.einsum("ka,krb->rab", self._node_weights[:, None] * nodes, slopes) / sds[..., None]
        )
        weights = _semidefinite(finite(-(bends + bends.mT) / 2))
        return _Averages(
            self._node_weights @ logs, np.tensordot(self._node_weights, slopes, 1), weights
        )

    @np.errstate(all="ignore")
    def fit(self, values: np.ndarray, start: EffectsFit | None, is_final: bool) -> EffectsFit:
        """Alternate a Newton step of the mean with a fixed-point step of the sds."""
        system, [prior] = self._system, self._system.prior.entries_at([values])
        if start:
            mean, sds = start.mean, start.sds
        else:
            mean, count = np.zeros(system.size), len(system.predictors)
            nothing = np.zeros((system.n_rows, count, count))
            sds = 0.01 * np.sqrt(system.form.given(prior, nothing).row_variances())
            sds = np.fmax(sds, NUDGE * np.nanmax(sds))
        at = self._averages(values, mean, sds)
        approximation = system.form.given(prior, at.weights)
        for _ in range(_MOST_STEPS):
            pulls = system.prior.times(prior, mean)
            gradient = system.transposed @ at.slopes.ravel() - pulls
            [step] = finite(approximation.solve(gradient[None]))
            changes = finite(np.log(approximation.row_variances() / sds**2) / 2)
            if step @ gradient < _SETTLED and np.abs(changes).max() < _SETTLED_LOG_SD:
                break
            for _ in range(_MOST_SHRINKS if step @ gradient > _SETTLED else 0):
                fall = step @ (pulls + system.prior.times(prior, step) / 2)
                if (
                    self._averages(values, mean + step, sds).log_likelihood - fall
                    > at.log_likelihood
                ):
                    break
                step /= 3
            # Sds that grow at once can overshoot, since a curvature may rise steeply with them.
            mean, sds = mean + step, sds * np.exp(np.minimum(changes, 0.5 * changes + 0.05))
            before, at = at, self._averages(values, mean, sds)
            if np.allclose(at.weights, before.weights, _SAME_WEIGHT, 0.0):  # the rows are Gaussian
                sds = np.sqrt(np.fmax(approximation.row_variances(), sds**2))
            else:
                approximation = system.form.given(prior, at.weights)
        site = self._site(values, mean, sds, at, approximation)
        return EffectsFit(approximation.carried(site, is_final), mean, sds, at, approximation)

    def _site(
        self,
        values: np.ndarray,
        mean: np.ndarray,
        sds: np.ndarray,
        at: _Averages,
        approximation: Approximation,
    ) -> JointSite:
        """Find how the slopes, and the log of the total weight, move with each feature."""
        system, design, features = self._system, self._design, self._features
        n_coefficients, total = design.shape[2], np.einsum("raa->", at.weights) + 1e-300
        by_predictor = np.zeros((*at.slopes.shape, design.shape[1]))
        by_predictor[..., system.predictors] = -at.weights
        growths = np.zeros(len(features.positions))
        for other in np.setdiff1d(np.arange(design.shape[1]), system.predictors):
            moved = self._averages(values, mean, sds, other)
            by_predictor[..., other] = (moved.slopes - at.slopes) / NUDGE
            rises = np.einsum("raa->r", moved.weights - at.weights) / NUDGE
            growths[:n_coefficients] += rises @ design[:, other] / total
        responses = np.zeros((system.size, len(growths)))
        by_coefficient = (by_predictor @ design).reshape(at.slopes.size, n_coefficients)
        responses[:, :n_coefficients] = system.transposed @ by_coefficient
        for j in range(n_coefficients, len(growths)):
            nudged, nudge = features.nudged(
                values, j, self._parameters[features.positions[j]].scale
            )
            moved = self._averages(nudged, mean, sds)
            responses[:, j] = system.transposed @ (moved.slopes - at.slopes).ravel() / nudge
            # The effects follow, and may make up for much of the change in the weights.
            [step] = finite(approximation.solve(nudge * responses[None, :, j]))
            weights = self._averages(nudged, mean + step, sds).weights
            growth = finite(np.log(np.einsum("raa->", weights) / total)) / nudge
            growths[j] = np.clip(growth, -FASTEST_POWER, FASTEST_POWER)
        responses -= np.outer(system.transposed @ at.slopes.ravel(), growths)
        shares = np.where(np.isfinite(features.floors), np.clip(np.abs(growths), NUDGE, 1.0), 1.0)
        return replace(
            JointSite.flat(system.form.elimination),
            shifts=system.transposed @ (at.slopes + apply(at.weights, system.by_row(mean))).ravel(),
            responses=finite(responses.T),
            features=features,
            anchor=features.at(values),
            shares=shares,
            rates=growths / shares,
        )
