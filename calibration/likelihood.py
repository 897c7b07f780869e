"""A mixed model's likelihood by adaptive Gauss-Hermite quadrature, at many parameters at once.

The last axis of each array runs over the parameter values. A group's effects are `factor @ u`,
with u standard normal. For a normal family the rule with one node is the closed form.
"""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.special import roots_hermitenorm

from calibration.design import Array, Rows
from calibration.families import Family, Own

# Without concavity a mode may be slow to come, and a rule may as well stand near it.
MOST_NEWTON_STEPS, MOST_STEPS_IF_NOT_CONCAVE = 300, 15
# Newton's method leaves an error of about the square of its last step.
LAST_STEP = 1e-3


def _inverse_root(matrices: Array) -> Array:
    """Return upper triangular R with R R' the inverse; LAPACK is slow on so many tiny matrices."""
    root = np.zeros_like(matrices)
    for k in range(len(matrices)):
        overlaps = np.einsum("aj...,a...->j...", root[:k, :k], matrices[:k, k])
        root[:k, k] = -np.einsum("aj...,j...->a...", root[:k, :k], overlaps)
        root[k, k] = 1
        root[:, k] /= np.sqrt(matrices[k, k] - (overlaps**2).sum(axis=0))
    return root


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("ab...,b...->a...", matrices, vectors)


def _transposed_times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("ba...,b...->a...", matrices, vectors)


def conditional_root(factor: Array, information: Array) -> Array:
    """Return the root of the covariance of u, given the rows' information on the effects."""
    half = np.einsum("ab...,bc...->ac...", information, factor)
    precision = np.einsum("ba...,bc...->ac...", factor, half)
    for k in range(len(precision)):
        precision[k, k] += 1
    return _inverse_root(precision)


class Likelihood:
    """`fixed` is the fixed predictor as (row, value); `factor` is (effect, effect, 1, value)."""

    def __init__(self, family: Family, rows: Rows, Z: Array, groups: Array) -> None:
        self.family, self.rows = family, Rows(*(column[:, None] for column in rows))
        self.shape = (Z.shape[1], groups.max() + 1)

        def by_group(columns: list[Array]) -> sparse.csr_array:
            cells = (groups, np.arange(len(Z)))
            return sparse.vstack([sparse.csr_array((c, cells)) for c in columns], format="csr")

        self._members, self._loadings = by_group([np.ones(len(Z))]), by_group(list(Z.T))
        self._squares = by_group([a * b for a, b in product(Z.T, repeat=2)])
        self._spread = self._loadings.T.tocsr()
        self._reach = abs(self._loadings).max(axis=1).toarray().reshape(*self.shape, 1)

    def group_sums(self, rows: Array) -> Array:
        return (self._loadings @ rows).reshape(*self.shape, -1)

    def information(self, weights: Array) -> Array:
        return (self._squares @ weights).reshape(self.shape[0], *self.shape, -1)

    def predictor(self, fixed: Array, factor: Array, u: Array) -> Array:
        return fixed + self._spread @ _times(factor, u).reshape(-1, u.shape[-1])

    def slopes(self, eta: Array, own: Own) -> tuple[Array, Array]:
        return self.family.slopes(self.rows, eta, own)

    def _newton(
        self, factor: Array, score: Array, weights: Array, u: Array | float
    ) -> tuple[Array, Array]:
        root = conditional_root(factor, self.information(weights))
        gradient = _transposed_times(factor, self.group_sums(score)) - u
        return _times(root, _transposed_times(root, gradient)), root

    def peaks(self, fixed: Array, factor: Array, own: Own, guess: Array) -> tuple[Array, Array]:
        """Return each group's mode of u and its covariance's root, from a guessed predictor."""
        score, weights = self.slopes(guess[:, None] + np.zeros_like(fixed), own)
        u, root = self._newton(factor, score + weights * (guess[:, None] - fixed), weights, 0)
        if self.family.is_normal:
            return u, root
        todo = np.arange(fixed.shape[1])
        for _ in range(MOST_NEWTON_STEPS if self.family.is_concave else MOST_STEPS_IF_NOT_CONCAVE):
            now, part = u.take(todo, -1), factor.take(todo, -1)
            own_part = {name: values.take(todo, -1) for name, values in own.items()}
            slopes = self.slopes(self.predictor(fixed.take(todo, -1), part, now), own_part)
            step, root[..., todo] = self._newton(part, *slopes, now)
            change = (self._reach * np.abs(_times(part, step))).sum(axis=0) + 1e-300
            change *= self.family.steepness(own_part)
            # This damping always climbs if no third derivative exceeds the second.
            u[..., todo] = now + step * (np.log1p(change) / change)
            todo = todo[change.max(axis=0) > LAST_STEP]
            if not len(todo):
                break
        if self.family.is_concave:
            u[..., todo] = np.nan
        weights = self.slopes(self.predictor(fixed, factor, u), own)[1]
        return u, conditional_root(factor, self.information(weights))

    def log_joint(self, fixed: Array, factor: Array, own: Own, u: Array) -> Array:
        rows = self.family.kernel(self.rows, self.predictor(fixed, factor, u), own)
        return self._members @ rows - 0.5 * (u * u).sum(axis=0)

    def __call__(self, fixed: Array, factor: Array, own: Own, guess: Array, nodes: int) -> Array:
        """Return the log likelihood up to a constant, or NaN where a mode was not found."""
        peak, root = self.peaks(fixed, factor, own, guess)

        if nodes == 1:
            log_areas = self.log_joint(fixed, factor, own, peak)
        else:
            points, weights = roots_hermitenorm(nodes)
            log_weights = np.log(weights / weights.sum()) + points**2 / 2
            # Summed as logs, since a node can stand far above a peak that was not reached.
            log_areas = np.full(peak.shape[1:], -np.inf)
            for cell in map(list, product(range(nodes), repeat=self.shape[0])):
                u = peak + _times(root, points[cell])
                height = self.log_joint(fixed, factor, own, u)
                log_areas = np.logaddexp(log_areas, height + log_weights[cell].sum())
        total = log_areas.sum(axis=0) + np.log(np.einsum("aa...->a...", root)).sum(axis=(0, 1))
        return total + self.family.constant(self.rows, own).sum(axis=0)
