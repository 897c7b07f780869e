"""Fixed points that stand in for draws from a standard normal law."""

import itertools
from functools import cache

import numpy as np
from scipy.special import ndtri, roots_hermitenorm


@cache
def balanced_points(count: int, dimension: int) -> np.ndarray:
    """Return equally weighted points with mean 0 and covariance I. `count` is even."""
    if dimension == 1:
        points = ndtri((np.arange(count)[:, None] + 0.5) / count)
    else:
        half = np.random.default_rng(0).normal(size=(count // 2, dimension))
        points = np.vstack([half, -half])
    return np.linalg.solve(np.linalg.cholesky(points.T @ points / count), points.T).T


@cache
def gauss_hermite(order: int, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the product rule's nodes and weights, less those too light to matter."""
    nodes, weights = roots_hermitenorm(order)
    cells = np.array(list(itertools.product(range(order), repeat=dimension)))
    products = np.prod(weights[cells] / weights.sum(), axis=1)
    return nodes[cells][products > 1e-60], products[products > 1e-60]
