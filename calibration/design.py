"""A mixed model's data as plain arrays, which is all that a reference sees."""

from dataclasses import dataclass

import numpy as np

# Compared beside the parameters, since an intercept at year 0 is too vague to show a shift.
MEAN_PREDICTOR = "mean predictor"


@dataclass(frozen=True)
class Design:
    """`fixed` and `random` map names to columns; `groups` numbers the groups from 0."""

    family: str
    y: np.ndarray
    trials: np.ndarray
    fixed: dict[str, np.ndarray]
    random: dict[str, np.ndarray]
    groups: np.ndarray
    correlated: bool = False

    @property
    def X(self) -> np.ndarray:
        return np.column_stack(list(self.fixed.values()))

    @property
    def Z(self) -> np.ndarray:
        return np.column_stack(list(self.random.values()))

    @property
    def n_groups(self) -> int:
        return int(self.groups.max()) + 1


def orthonormaliser(columns: np.ndarray) -> np.ndarray:
    """Return T for which `columns @ T` is their Gram-Schmidt basis, of root mean square 1."""
    triangle = np.linalg.qr(columns / np.sqrt(len(columns)), mode="r")
    return np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
