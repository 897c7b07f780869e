"""Whether a user's `log_density` has its constants, which only comparisons of models need.

It has them if, in some row, it sums or integrates to 1 over one of the columns.
"""

import warnings
from collections.abc import Iterator

import numpy as np

from pmhmc.analysis.posterior import Posterior
from pmhmc.errors import DataWarning
from pmhmc.models.faults import one_group_a_row, rows_alone

_ROWS_TRIED, _FEWEST_AGREEING, _TOLERANCE = 8, 2, 0.01
_NODES, _REACH, _FURTHER_COUNTS = 2000, 18.0, 2000


def _rules(observed: np.ndarray, row: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield nodes and weights for each range that a column like this might have."""
    if (observed == observed.round()).all():
        lowest, highest = observed.min(), observed.max()
        beyond = min(10 * abs(highest), 100_000) + _FURTHER_COUNTS
        for first, last in {(lowest, highest), (0, highest), (0, beyond), (1, beyond)}:
            if 0 < last - first <= beyond:
                yield (counts := np.arange(first, last + 1)), np.ones(len(counts))
    grid, step = np.linspace(-_REACH, _REACH, _NODES, retstep=True)
    fine = 1e-3 * (observed.std() or 1.0)
    nodes, weights = observed[row] + fine * np.sinh(grid), fine * np.cosh(grid) * step
    for lower, upper in ((-np.inf, np.inf), (0, np.inf), (0, 1)):
        if lower <= observed.min() and observed.max() <= upper:
            yield nodes, weights * ((lower < nodes) & (nodes < upper))


def _is_normalised(posterior: Posterior, row: int) -> bool:
    model = posterior.model
    x = posterior.latents[0, model.groups_factor().codes[row]]
    columns, design = model.rows_as_arrays()
    for j, observed in enumerate(columns.T):
        for nodes, weights in _rules(observed, row):
            trial = np.tile(columns[row], (len(nodes), 1))
            trial[:, j] = nodes
            same = np.repeat(design[[row]], len(nodes), axis=0)
            logs = rows_alone(
                one_group_a_row(model, trial, same), same, posterior.values[0], x[None]
            )[0]
            if abs(np.nansum(weights * np.exp(logs[:, 0])) - 1) < _TOLERANCE:
                return True
    return False


def warn_if_constants_are_missing(posterior: Posterior) -> None:
    model, agreeing = posterior.model, 0
    if model.has_all_constants:
        return
    rows = np.unique(np.linspace(0, model.n_rows - 1, _ROWS_TRIED).astype(int))
    for row in rows:
        agreeing += _is_normalised(posterior, row)
        if agreeing >= min(_FEWEST_AGREEING, len(rows)):
            return
    warnings.warn(
        f"{type(model).__name__}.log_density does not seem to sum or integrate to 1 over any "
        "column. If it leaves out constants, such as loggamma(y + 1), its evidence and predictive "
        "density compare only with those of models that leave out the same.",
        DataWarning,
        stacklevel=2,
    )
