"""Fitting a Gaussian site to each group's likelihood, for each component of the latent law.

Newton's method finds each group's mode. Moment matching then corrects for skewness: regressing the
likelihood's slope on x, under the group's posterior, gives the site that matches its mean and
variance. Where a posterior has several modes no Gaussian suits it, and the site is tempered towards
the latent law. Any site leaves the estimator unbiased; a poor one only costs efficiency.

Arrays here are (group, component, point, dimension), less the axes that they do not need.
"""

from typing import Any

import numpy as np
from scipy.special import softmax

from pmhmc.estimators.latent import LatentEstimators
from pmhmc.estimators.prober import Prober
from pmhmc.estimators.proposals import Sites
from pmhmc.inference.nodes import balanced_points

_STEP_FRACTIONS = np.array([0, 1, 3, 0.4, 0.1, 0.02, 0.002])[:, None]
_TEMPERINGS = (0.0, 1 / 32, 1 / 12, 1 / 4, 1 / 2, 1.0)
# A second mode counts if it is within this many nats of the first, behind a dip at least this deep.
_RIVAL_HEIGHT, _VALLEY_DEPTH = 8.0, 1.5


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ab,...b->...a", matrices, vectors)


def _times(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return rows * matrices if matrices.shape[-1] == 1 else rows @ matrices


def _inverse(matrices: np.ndarray) -> np.ndarray:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def _root(matrices: np.ndarray) -> np.ndarray:
    return np.sqrt(matrices) if matrices.shape[-1] == 1 else np.linalg.cholesky(matrices)


def _finite(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0.0)


def _average(log_weights: np.ndarray, array: np.ndarray) -> np.ndarray:
    return np.einsum("gki,gkid->gkd", softmax(log_weights, axis=2), array)


class SiteFitter:
    """Fits sites at given parameter values, starting from where it last ended."""

    def __init__(self, estimators: LatentEstimators, scales: np.ndarray, tally: np.ndarray) -> None:
        self._estimators, self._scales, self._tally = estimators, scales, tally
        self._prober = Prober(estimators)
        self._modes = self._curvatures = np.zeros(0)

    def _probe(self, points: np.ndarray, values: np.ndarray | None = None) -> tuple:
        """Return the log posterior of x, up to a constant, and the likelihood's slope."""
        self._tally += points[..., 0].size
        means, precisions = self._means, self._precisions
        if values is None:
            values = self._values
        elif points.shape[2] > 1:  # a single point has all the weight under any law
            means, _, precisions = self._prober.law_at(values)
        log_likelihood, slopes = self._prober.probe(values, points)
        offsets = points - means[:, None]
        squares = np.einsum("gkia,gkia->gki", _times(offsets, precisions), offsets)
        log_posterior = log_likelihood - 0.5 * squares
        return np.where(np.isfinite(log_posterior), log_posterior, -1e300), _finite(slopes)

    def _concave_part(self, curvatures: np.ndarray) -> np.ndarray:
        """Drop the directions in which the likelihood curves upwards."""
        if curvatures.shape[-1] == 1:
            return np.maximum(_finite(curvatures), 0.0)
        whitened = (
            _finite(self._law_scales.mT @ (curvatures + curvatures.mT) @ self._law_scales) / 2
        )
        sizes, directions = np.linalg.eigh(whitened)
        directions = np.linalg.inv(self._law_scales).mT @ directions
        return directions * np.clip(sizes, 0.0, 1e12)[..., None, :] @ directions.mT

    def _covariances(self) -> np.ndarray:
        return _inverse(self._precisions + self._curvatures)

    def _best_of(self, points: np.ndarray) -> np.ndarray:
        best = self._probe(points)[0].argmax(axis=2)
        return np.take_along_axis(points, best[..., None, None], axis=2)[:, :, 0]

    def move_to(self, values: np.ndarray) -> None:
        """Find each group's mode, and the likelihood's slope and curvature there."""
        self._values = values.copy()
        self._means, self._law_scales, self._precisions = self._prober.law_at(values)
        n_groups, dimension = self._estimators.layout.n_groups, self._estimators.dimension
        if not self._modes.size:
            spread = balanced_points(8 * dimension, dimension) @ self._law_scales.mT
            self._modes = self._best_of(np.tile(self._means[:, None] + spread, (n_groups, 1, 1, 1)))
            self._curvatures = np.zeros((*self._modes.shape, dimension))
        nudges = np.eye(dimension + 1, dimension, -1)
        for _ in range(40):
            sizes = 1e-4 * np.sqrt(np.diagonal(self._covariances(), axis1=2, axis2=3))
            slopes = self._probe(self._modes[:, :, None] + nudges * sizes[:, :, None])[1]
            changes = (slopes[:, :, :1] - slopes[:, :, 1:]) / sizes[..., None]
            self._curvatures = self._concave_part(changes)
            gradients = slopes[:, :, 0] - _apply(self._precisions, self._modes - self._means)
            steps = _finite(_apply(self._covariances(), gradients))
            unsettled = np.sum(steps * gradients, axis=-1) > 0.1
            if not unsettled.any():
                break
            moved = self._best_of(self._modes[:, :, None] + _STEP_FRACTIONS * steps[:, :, None])
            if (moved == self._modes)[unsettled].all():
                break
            self._modes = moved

    def _sites(
        self, points: np.ndarray, log_source: np.ndarray, curvatures: np.ndarray, positions: Any
    ) -> Sites:
        """Match the posterior means, and how they move with the values at `positions`.

        The shift that does so is the posterior mean of slope + Ax. For a Gaussian likelihood that
        is the same at every point, so a few points are enough.
        """
        bent = _times(points, curvatures)

        def shifts_at(values: np.ndarray | None) -> np.ndarray:
            log_posterior, slopes = self._probe(points, values)
            return _average(log_posterior - log_source, slopes + bent)

        shifts = shifts_at(None)
        responses = np.zeros((*shifts.shape, len(positions)))
        for column, j in enumerate(positions):
            nudged = self._values.copy()
            nudged[j] += 1e-6 * self._scales[j]
            changes = (shifts_at(nudged) - shifts) / (nudged[j] - self._values[j])
            responses[..., column] = _finite(changes)
        return Sites(curvatures, shifts, responses, positions, self._values[positions])

    def laplace_sites(self) -> Sites:
        points, positions = self._modes[:, :, None], self._estimators.row_positions
        return self._sites(points, np.zeros(1), self._curvatures, positions)

    def matched_sites(self, steady: np.ndarray) -> Sites:
        """`steady` marks the values whose posterior is narrow enough to follow linearly."""
        dimension = self._estimators.dimension
        noise = balanced_points(4 + 12 * dimension, dimension)
        widening, log_source = 1 + 0.5 / dimension, -0.5 * np.sum(noise**2, axis=1)
        points = self._modes[:, :, None] + widening * _times(noise, _root(self._covariances()).mT)
        log_posterior, slopes = self._probe(points)
        weights = softmax(log_posterior - log_source, axis=2)
        centred = points - _average(log_posterior - log_source, points)[:, :, None]
        weighted = (centred * weights[..., None]).mT
        # Too few effective points for a regression mean a shape that is far from Gaussian.
        too_few = (1 / np.sum(weights**2, axis=2) < 2 * dimension + 1)[..., None, None]
        spread = np.where(too_few, np.eye(dimension), weighted @ centred)
        matched = self._concave_part(-_inverse(spread) @ (weighted @ slopes))
        return self._sites(
            np.where(too_few, self._modes[:, :, None], points),
            log_source,
            np.where(too_few, self._curvatures, matched),
            np.union1d(self._estimators.row_positions, np.flatnonzero(steady)),
        )

    def ragged_groups(self) -> np.ndarray:
        """Mark the groups whose posterior has a rival mode along an axis of the latent law."""
        peaks = self._probe(self._modes[:, :, None])[0]
        whitened = _apply(_inverse(self._law_scales), self._modes - self._means)
        ragged = np.zeros(self._modes.shape[:2], bool)
        for axis in range(self._estimators.dimension):
            distances = np.linspace(-4, 4, 48) - whitened[..., axis, None]
            line = distances[..., None] * self._law_scales[:, None, :, axis]
            heights = self._probe(self._modes[:, :, None] + line)[0] - peaks
            from_left = np.maximum.accumulate(heights, axis=2)
            from_right = np.maximum.accumulate(heights[..., ::-1], axis=2)[..., ::-1]
            rivals = np.where(distances < 0, from_left, from_right)
            ragged |= ((rivals > -_RIVAL_HEIGHT) & (rivals - heights > _VALLEY_DEPTH)).any(axis=2)
        return ragged

    def tempered_sites(self) -> Sites:
        """Give each site half the power that would minimise the variance of its weights."""
        sites, noise = self.laplace_sites(), balanced_points(64, self._estimators.dimension)

        def conditioned(power: float) -> tuple[np.ndarray, np.ndarray]:
            precisions = self._precisions + power * sites.curvatures
            natural = _apply(self._precisions, self._means) + power * sites.shifts
            return _apply(_inverse(precisions), natural), precisions

        def log_density(
            points: np.ndarray, means: np.ndarray, precisions: np.ndarray
        ) -> np.ndarray:
            offsets = points - means[:, :, None]
            squares = np.sum(offsets @ precisions * offsets, axis=-1)
            return 0.5 * (np.linalg.slogdet(precisions)[1][..., None] - squares)

        laws = [conditioned(power) for power in _TEMPERINGS]
        sources = [laws[0], laws[2], laws[-1]]
        points = np.concatenate(
            [mean[:, :, None] + noise @ _root(_inverse(matrix)).mT for mean, matrix in sources], 2
        )
        log_source = np.logaddexp.reduce([log_density(points, *law) for law in sources])
        squares = 2 * np.maximum(self._probe(points)[0], -1e100) - log_source
        moments = [np.logaddexp.reduce(squares - log_density(points, *law), axis=2) for law in laws]
        return sites.tempered(np.array(_TEMPERINGS)[np.argmin(moments, axis=0)] / 2)
