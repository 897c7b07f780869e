"""`predict`: draws of the responses or their means, for the fitted rows or for new data."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from pmhmc.analysis.pieces import draws_in_a_piece, in_pieces, room_for
from pmhmc.analysis.posterior import Posterior
from pmhmc.analysis.predicted_effects import (
    GroupEffects,
    StructuredEffects,
    describe_new_levels,
    levels_seen,
    require_levels,
)
from pmhmc.data import Table, read_table
from pmhmc.errors import InputError, suggest
from pmhmc.models.arguments import entropy_of
from pmhmc.models.base import FormulaModel, Model
from pmhmc.models.prediction import RowsToPredict, Theta, fitted_levels

GROUPS = ("fitted", "new", "zero")
# Counting a cell of the result as this much work keeps a piece's temporaries to some megabytes.
_WORK_FOR_A_CELL = 500


def rows_to_predict(model: FormulaModel, table: Table | None, groups: str) -> RowsToPredict:
    """No `table` means the fitted rows."""
    if groups not in GROUPS:
        raise InputError(f"groups cannot be {groups!r}. {suggest(groups, GROUPS)}")
    if table is not None:
        table = table.with_levels(fitted_levels(model))
    return model.rows_to_predict(table, reads_groups=groups != "zero")


class Prediction:
    """Predicts the complete rows for a few draws at a time, so that no caller must hold all."""

    def __init__(self, posterior: Posterior, rows: RowsToPredict, kind: str, groups: str) -> None:
        if kind not in rows.kinds:
            raise InputError(rows.refusal(kind))
        model, self._rows, self._kind = posterior.model, rows, kind
        self.seen = levels_seen(model, rows) if groups == "fitted" else []
        require_levels(self.seen)
        n_rows = int(rows.is_complete.sum())
        own = [GroupEffects(posterior, members, n_rows, groups) for members in rows.memberships]
        self._factors: list[GroupEffects | StructuredEffects] = [*own]
        if model.structures:
            self._factors.append(StructuredEffects(posterior, rows, groups, kind))
        others = (len(each.seen.unseen) for each in rows.extensions if each and each.seen)
        self.n_new_levels = sum(each.n_new_levels for each in own) + sum(others)
        self._theta = model.split(model.unordered_report(posterior.values))
        cells = len(rows.positions) * max(len(rows.levels), model.dimension)
        self.piece_size = draws_in_a_piece(_WORK_FOR_A_CELL * cells)

    def given(self, piece: slice, rng: np.random.Generator) -> tuple[Theta, list[np.ndarray]]:
        """Return some draws' parameters and effects, as the rows take them."""
        theta = {name: draws[piece] for name, draws in self._theta.items()}
        return theta, [each.by_row(piece, rng) for each in self._factors]

    def at(self, piece: slice, rng: np.random.Generator) -> np.ndarray:
        """Return (draw, row), and for probabilities (draw, row, level)."""
        return self._rows.predict(self._kind, *self.given(piece, rng), rng)


def predictions(
    posterior: Posterior,
    table: Table | None,
    kind: str,
    groups: str,
    seed: int | None,
    tell: Callable[[str], object] | None = None,
) -> xr.DataArray:
    """`tell` is given a sentence for each factor that has new levels."""
    entropy, model = entropy_of(seed), posterior.model
    rows = rows_to_predict(model, table, groups)
    labels: dict[str, Any] = {"row": rows.positions}
    if kind == "probabilities":
        labels["level"] = np.array(rows.levels, object)
    result = room_for((len(posterior), *map(len, labels.values())))
    prediction = Prediction(posterior, rows, kind, groups)
    if tell:
        for sentence in describe_new_levels(prediction.seen):
            tell(sentence)

    def fill(piece: slice, rng: np.random.Generator) -> None:
        result[piece, rows.is_complete] = prediction.at(piece, rng)

    in_pieces(fill, len(posterior), prediction.piece_size, entropy, posterior.title("Predicting"))
    array = posterior.as_array(result, model.observed().response or "prediction", **labels)
    if groups == "fitted":
        array.attrs["new_levels"] = prediction.n_new_levels
    return array.assign_attrs(
        kind=kind, groups=groups, **{"levels": rows.levels} if rows.levels else {}
    )


def predict(
    model: Model,
    fit: xr.DataTree,
    data: Any = None,
    *,
    kind: str = "mean",
    groups: str = "fitted",
    seed: int | None = None,
    progress: bool = True,
) -> xr.DataArray:
    """Predict each row once for each of the fit's draws.

    Parameters
    ----------
    model : Model
        The model that was fitted.
    fit : xarray.DataTree
        The result of `sample`, fresh or reopened from disk.
    data : path, DataFrame or mapping of columns, optional
        New rows, which need no response; by default the fitted rows. They get the fit's own
        levels, centres and knots. Without a column of trials, a binomial row has one.
    kind : str, default "mean"
        "mean" is the response's expected value, and "response" a simulated response. Both respect
        truncation, where the data have the bounds' columns, and neither is censored. Mixed models
        also have "linear", the linear predictor, and for ordered levels "probabilities". Ordered
        levels count as their own numbers, or else as 1, 2, ... An own parameter that has a formula,
        such as "sigma", is a kind too.
    groups : str, default "fitted"
        "fitted" uses each level's own random effects, and draws new ones for a level that the fit
        did not see. "new" draws new ones for every level. "zero" puts them at their mean. A series
        is forecast, or bridged, from its fitted effects. Curves keep theirs in every case.
    seed : int, optional
        The same seed gives the same new effects and responses.
    progress : bool, default True
        Whether to show a bar on standard error, if the work takes over a second.

    Returns
    -------
    xarray.DataArray
        `(chain, draw, row)`, and for "probabilities" also `level`. `row` is the position in the
        table, counting from 0. A new row with a missing value gets NaN, with a `DataWarning`.
        With `groups="fitted"`, the attribute `new_levels` counts the levels that the fit did not
        see, and the logger `pmhmc` names them.

    Raises
    ------
    InputError
        If the fit is not one of this model, or the data lack a column or have a level of a fixed
        effect that the fit did not see.

    Examples
    --------
    >>> import pmhmc
    >>> model = pmhmc.models.GLMM(formula="y ~ x + (1 | g)", family="poisson", simulate={})
    >>> fit = pmhmc.sample(model, seed=1, progress=False)
    >>> counts = pmhmc.predict(model, fit, {"x": [0, 1]}, kind="response", groups="new")
    >>> counts.quantile([0.05, 0.95], ["chain", "draw"]).dims
    ('quantile', 'row')
    """
    posterior = Posterior(model, fit, progress)
    table = None if data is None else read_table(data)
    return predictions(posterior, table, kind, groups, seed, logging.getLogger("pmhmc").warning)
