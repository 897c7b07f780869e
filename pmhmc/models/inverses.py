"""From draws of what a model reports, back to the parameters that it samples."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

Cells = Mapping[str, Any]  # numbers, or arrays of one shape, by the scalars' names


def square(name: str, cells: Cells) -> np.ndarray:
    return np.square(cells[name])


def gap(lower: str, upper: str, cells: Cells) -> np.ndarray:
    return cells[upper] - cells[lower]


def share(names: Sequence[str], cells: Cells) -> np.ndarray:
    """Return the first one's share of their sum."""
    return cells[names[0]] / np.sum([cells[name] for name in names], axis=0)


def partial_correlation(names: Sequence[str], size: int, cells: Cells) -> np.ndarray:
    """Return that of the last two variables given the others. `names` are all pairs, in order."""
    matrix = np.zeros((*np.shape(cells[names[0]]), size, size)) + np.eye(size)
    for name, a, b in zip(names, *np.triu_indices(size, 1), strict=True):
        matrix[..., a, b] = matrix[..., b, a] = cells[name]
    for _ in range(size - 2):
        explained = matrix[..., 1:, :1] * matrix[..., :1, 1:] / matrix[..., :1, :1]
        matrix = matrix[..., 1:, 1:] - explained
    return matrix[..., 0, 1] / np.sqrt(matrix[..., 0, 0] * matrix[..., 1, 1])
