"""Algebra on stacks of small matrices, with a short cut where they are 1 by 1."""

import numpy as np


def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ab,...b->...a", matrices, vectors)


def times(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return rows * matrices if matrices.shape[-1] == 1 else rows @ matrices


def inverse(matrices: np.ndarray) -> np.ndarray:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def root(matrices: np.ndarray) -> np.ndarray:
    return np.sqrt(matrices) if matrices.shape[-1] == 1 else np.linalg.cholesky(matrices)


def finite(array: np.ndarray) -> np.ndarray:
    """Return the array with zeros in place of what is not finite."""
    return np.where(np.isfinite(array), array, 0.0)


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Return weights that add up to 1 along the last axis."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)
