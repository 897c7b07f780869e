"""Which coefficients can run to infinity while no row's likelihood falls.

A row that could be fitted worse by a lower predictor asks that x'd >= 0 of a direction d, and one
that could by a higher predictor that x'd <= 0. The data are separated if some d meets every demand.
A few thousand rows are nearly always enough to prove that none does.
"""

import numpy as np

from pmhmc.models.declarations import root_mean_squares

_SPREAD_ROWS, _ROWS_PER_COLUMN, _ROWS_PER_ROUND = 1000, 10, 500
_NEWTON_STEPS = 30
_LEAST_WEIGHT = 1e-8
_ZERO = 1e-8  # for columns and directions of size 1


def _evenly(rows: np.ndarray, count: int) -> np.ndarray:
    return rows if len(rows) <= count else rows[np.linspace(0, len(rows) - 1, count).astype(int)]


def _telling_rows(design: np.ndarray, sides: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Mark a few rows that make each kind of demand, and some for each level of a factor."""
    chosen = np.zeros(len(design), bool)
    for side in sides:
        chosen[_evenly(np.flatnonzero(side), _SPREAD_ROWS)] = True
    for used in (design != 0).T:
        for side in sides:
            chosen[_evenly(np.flatnonzero(used & side), _ROWS_PER_COLUMN)] = True
    return chosen


def _demands(
    design: np.ndarray, sides: tuple[np.ndarray, np.ndarray], chosen: np.ndarray
) -> np.ndarray:
    """Return A, such that the chosen rows ask that A d >= 0."""
    return np.vstack([design[chosen & sides[0]], -design[chosen & sides[1]]])


def _rule_out_every_direction(demands: np.ndarray) -> bool:
    """Look for positive weights under which the demands sum to zero (Stiemke's lemma).

    For any weights w, and the Newton step s on sum(exp(-A d)) that they give, A' w (1 - A s) = 0.
    """
    if len(demands) <= demands.shape[1]:
        return False
    basis, triangle = np.linalg.qr(demands / root_mean_squares(demands))
    if np.abs(np.diag(triangle)).min() < 1e-11 * len(demands) ** 0.5:
        return False
    margins = np.zeros(len(demands))
    for _ in range(_NEWTON_STEPS):
        weights = np.maximum(np.exp(margins.min() - margins), _LEAST_WEIGHT)
        change = basis @ np.linalg.solve((basis.T * weights) @ basis, weights @ basis)
        if change.max() < 0.5:
            return True
        loss = np.logaddexp.reduce(-margins)
        while np.logaddexp.reduce(-margins - change) > loss and np.abs(change).max() > _ZERO:
            change /= 2
        margins += change
    return False


def _conditioner(design: np.ndarray) -> np.ndarray:
    """Return T such that X T has columns of size 1, the dense ones orthogonal."""
    conditioner = np.diag(1 / root_mean_squares(design))
    dense = np.flatnonzero(np.count_nonzero(design, axis=0) > 0.9 * len(design))
    triangle = np.linalg.qr(design[:, dense] / len(design) ** 0.5, mode="r")
    conditioner[np.ix_(dense, dense)] = np.linalg.inv(triangle)
    return conditioner


def _open_directions(demands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a d that meets most demands strictly, and a basis for all that meet them."""
    from scipy import optimize, sparse

    count, width = demands.shape
    direction = np.zeros(width)
    if count:
        # The dual programme: weights under which the demands cancel, on as many as can have any.
        transposed = sparse.csc_array(demands.T)
        solved = optimize.linprog(
            np.repeat([-1.0, 0.0], count),
            A_eq=sparse.hstack([transposed, transposed]),
            b_eq=np.zeros(width),
            bounds=[(0, 1)] * count + [(0, None)] * count,
        )
        if not solved.success:  # the rows overlap by no more than rounding
            return direction, np.zeros((width, 0))
        direction = -solved.eqlin.marginals
    tight = np.vstack([demands[demands @ direction < 0.5], np.zeros((width, width))])
    _, sizes, axes = np.linalg.svd(tight, full_matrices=False)
    return direction, axes[sizes <= _ZERO * sizes[0]].T


def unbounded_coefficients(design: np.ndarray, sides: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Mark the columns of a full-rank design whose coefficients the likelihood does not bound.

    `sides` marks the rows that bound their predictor from below, and from above.
    """
    chosen = _telling_rows(design, sides)
    if not design.size or _rule_out_every_direction(_demands(design, sides, chosen)):
        return np.zeros(design.shape[1], bool)

    conditioner = _conditioner(design)
    sign = sides[0].astype(float) - sides[1]
    while True:
        direction, basis = _open_directions(_demands(design, sides, chosen) @ conditioner)
        # A fixed vector with no pattern, so that it moves every row that any in the basis does.
        generic = basis @ np.sin(np.arange(1, basis.shape[1] + 1))
        moved = np.abs(design @ (conditioner @ generic)) > _ZERO
        margins = sign * (design @ (conditioner @ direction))
        objecting = np.flatnonzero(moved & (margins <= _ZERO) & (sides[0] | sides[1]) & ~chosen)
        if not len(objecting):
            break
        chosen[objecting[np.argsort(margins[objecting])[:_ROWS_PER_ROUND]]] = True
        chosen[_evenly(objecting, _ROWS_PER_ROUND)] = True
    return np.linalg.norm(conditioner @ basis, axis=1) > _ZERO * np.linalg.norm(conditioner, axis=1)
