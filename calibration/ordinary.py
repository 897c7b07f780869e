"""Whether data are ordinary, judged on the data alone."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from calibration.design import Design, Rows, orthonormaliser
from calibration.families import FAMILIES, Counts, Hurdle

ROWS_PER_COEFFICIENT = 5
ROWS_PER_EFFECT = 1.5
FEWEST_EVENTS = 5
LARGEST_COUNT = 1e6


def objection(design: Design) -> str | None:
    """Return what makes the data unusual, or None if a user would expect a clean fit."""
    family = FAMILIES[design.family]()
    if "zero" in design.own:
        X = np.column_stack(list(design.own["zero"].values()))
        if _is_aliased(X) or _coefficients_separate(
            X @ orthonormaliser(X), 1 - 2.0 * (design.y > 0)
        ):
            return "separation of the zeros"
    # A hurdle's zeros say nothing of its predictor.
    telling = (design.y > 0) | (not isinstance(family, Hurdle))
    rows = Rows(*(column[telling] for column in design.rows))
    X, y, groups = design.X[telling], rows.y, design.groups[telling]
    if len(y) < ROWS_PER_EFFECT * design.n_groups * len(design.random):
        return "too few rows in each group"
    if len(y) < ROWS_PER_COEFFICIENT * X.shape[1]:
        return "too few rows for each coefficient"
    if _is_aliased(X):
        return "aliased columns"
    shares = y / rows.trials
    group_means = np.bincount(groups, shares) / np.maximum(np.bincount(groups), 1)
    if len(np.unique(groups[~np.isclose(shares, group_means[groups], 1e-12, 0)])) < 2:
        return "a response that is constant within groups"
    if isinstance(family, Counts) and y.max() > LARGEST_COUNT:
        return "huge counts"
    at_floor, at_ceiling = family.ends(rows)
    if min((~at_floor).sum(), (~at_ceiling).sum()) < FEWEST_EVENTS:
        return "too few events"
    X, side = X @ orthonormaliser(X), 1.0 * at_ceiling - at_floor
    if _coefficients_separate(X, side) or _groups_separate(X, side, groups):
        return "separation"
    return None


def _is_aliased(X: np.ndarray) -> bool:
    return np.linalg.matrix_rank(X / np.maximum(np.abs(X).max(axis=0), 1e-300)) < X.shape[1]


def _coefficients_separate(X: np.ndarray, side: np.ndarray) -> bool:
    """Whether some direction improves rows at an end of their range, and harms no row."""
    gains, inner = (side[:, None] * X)[side != 0], X[side == 0]
    if not len(gains):
        return False
    best = linprog(
        -gains.sum(axis=0), -gains, np.zeros(len(gains)), inner, np.zeros(len(inner)), (-1, 1)
    )
    return bool(-best.fun > 1e-6)


def _groups_separate(X: np.ndarray, side: np.ndarray, groups: np.ndarray) -> bool:
    """Whether the coefficients and an intercept for each group predict every row."""
    if not side.all():
        return False
    members = sparse.csr_array((side, (np.arange(len(side)), groups)))
    gains = sparse.hstack([sparse.csr_array(side[:, None] * X), members])
    return linprog(
        np.zeros(gains.shape[1]), -gains, -np.ones(len(side)), bounds=(None, None)
    ).success
