"""`predict`: draws of the responses or their means, for the fitted rows or for new data."""

import logging
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from pmhmc.analysis.pieces import draws_in_a_piece, in_pieces, room_for
from pmhmc.analysis.posterior import Posterior
from pmhmc.data import Table, read_table
from pmhmc.errors import DataWarning, InputError, suggest
from pmhmc.models.arguments import whole_number
from pmhmc.models.base import FormulaModel, Model
from pmhmc.models.prediction import LatentFactor, Membership, RowsToPredict, fitted_levels
from pmhmc.symbolic.on_arrays import at_values

GROUPS = ("fitted", "new", "zero")
# Counting a cell of the result as this much work keeps a piece's temporaries to some megabytes.
_WORK_FOR_A_CELL = 500
_MOST_NAMED = 5


def _loosely(label: object) -> str:
    return str(label).casefold().lstrip("0")


def _places(factor: LatentFactor, labels: list) -> np.ndarray:
    """Return where each label stands among the fitted levels, or -1."""
    known = {label: place for place, label in enumerate(factor.labels)}
    if unseen := [label for label in labels if label not in known]:
        alike = {_loosely(label): label for label in factor.labels}
        if doubtful := next((label for label in unseen if _loosely(label) in alike), None):
            warnings.warn(
                f"{doubtful!r} counts as a new level of {factor.name}, although the fit has "
                f"{alike[_loosely(doubtful)]!r}. If they are the same, spell them alike.",
                DataWarning,
                stacklevel=2,
            )
    return np.array([known.get(label, -1) for label in labels], int)


def describe_new_levels(model: FormulaModel, rows: RowsToPredict) -> list[str]:
    """Say for each factor how many of the rows' levels the fit did not see, if any."""
    sentences = []
    for factor, members in zip(model.latent_factors(), rows.memberships, strict=True):
        labels, known = (members and members.labels) or [], set(factor.labels)
        if unseen := [label for label in labels if label not in known]:
            named = ", ".join(map(repr, unseen[:_MOST_NAMED])) + ", ..." * (
                len(unseen) > _MOST_NAMED
            )
            sentences.append(
                f"{len(unseen)} new level(s) of {factor.name}, among {len(labels)}, got new "
                f"effects, since the fit did not see them: {named}."
            )
    return sentences


class _Effects:
    """One factor's latent variables for the rows to predict."""

    def __init__(
        self, posterior: Posterior, index: int, members: Membership | None, n_rows: int, groups: str
    ) -> None:
        factor = posterior.model.latent_factors()[index]
        if members is None and groups == "fitted":
            raise InputError(
                f"The data do not say which {factor.name} each row belongs to. Add that column; or "
                'give groups="new" for new levels, or groups="zero" for an average one.'
            )
        self._codes, labels = members or Membership(np.arange(n_rows), None)
        self._places, self._is_random = np.full(self._codes.max() + 1, -1), groups != "zero"
        if groups == "fitted" and labels is not None:
            self._places = _places(factor, labels)
        self.n_new_levels = int((self._places < 0).sum())
        self._fitted = posterior.latents[index] if (self._places >= 0).any() else None

        size, shape = factor.dimension, (len(posterior), len(factor.law), -1)
        entries = [entry for part in factor.law for entry in (part.weight, *part.mean_and_scale)]
        law = at_values(entries, posterior.values).reshape(shape)
        self._weights, self._means = law[..., 0], law[..., 1 : 1 + size]
        self._scales = np.zeros((*self._means.shape, size))
        self._scales[..., *np.tril_indices(size)] = law[..., 1 + size :]

    def _new(self, piece: slice, count: int, rng: np.random.Generator) -> np.ndarray:
        weights, means, scales = self._weights[piece], self._means[piece], self._scales[piece]
        if not self._is_random:
            return np.einsum("sk,skd->sd", weights, means)[:, None]
        noise = rng.standard_normal((len(means), 1, count, means.shape[2]))
        by_component = means[:, :, None] + noise @ scales.mT
        ends = weights.cumsum(axis=1)[:, :-1, None]
        chosen = (rng.random((len(means), 1, count)) > ends).sum(axis=1, keepdims=True)
        return np.take_along_axis(by_component, chosen[..., None], axis=1)[:, 0]

    def by_row(self, piece: slice, rng: np.random.Generator) -> np.ndarray:
        is_new = self._places < 0
        by_level = np.empty((piece.stop - piece.start, len(is_new), self._means.shape[2]))
        by_level[:, is_new] = self._new(piece, is_new.sum(), rng)
        if self._fitted is not None:
            by_level[:, ~is_new] = self._fitted[piece][:, self._places[~is_new]]
        return by_level[:, self._codes]


def predictions(
    posterior: Posterior,
    table: Table | None,
    kind: str,
    groups: str,
    seed: int | None,
    tell: Callable[[str], object] | None = None,
) -> xr.DataArray:
    """`tell` is given a sentence for each factor that has new levels."""
    if groups not in GROUPS:
        raise InputError(f"groups cannot be {groups!r}. {suggest(groups, GROUPS)}")
    entropy = np.random.SeedSequence(None if seed is None else whole_number(seed, "seed", 0))
    model = posterior.model
    if table is not None:
        table = table.with_levels(fitted_levels(model))
    rows = model.rows_to_predict(table, reads_groups=groups != "zero")
    if kind not in rows.kinds:
        raise InputError(rows.refusal(kind))
    labels: dict[str, Any] = {"row": rows.positions}
    if kind == "probabilities":
        labels["level"] = np.array(rows.levels, object)
    result = room_for((len(posterior), *map(len, labels.values())))
    factors = [
        _Effects(posterior, index, members, int(rows.is_complete.sum()), groups)
        for index, members in enumerate(rows.memberships)
    ]
    if tell and groups == "fitted":
        for sentence in describe_new_levels(model, rows):
            tell(sentence)
    theta = model.split(model.unordered_report(posterior.values))

    def fill(piece: slice, rng: np.random.Generator) -> None:
        latents = [each.by_row(piece, rng) for each in factors]
        some = {name: draws[piece] for name, draws in theta.items()}
        result[piece, rows.is_complete] = rows.predict(kind, some, latents, rng)

    cells = len(rows.positions) * max(len(rows.levels), model.dimension)
    size = draws_in_a_piece(_WORK_FOR_A_CELL * cells)
    in_pieces(fill, len(posterior), size, entropy, posterior.title("Predicting"))
    array = posterior.as_array(result, model.observed().response or "prediction", **labels)
    if groups == "fitted":
        array.attrs["new_levels"] = sum(each.n_new_levels for each in factors)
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
        levels count as their own numbers, or else as 1, 2, ...
    groups : str, default "fitted"
        "fitted" uses each level's own random effects, and draws new ones for a level that the fit
        did not see. "new" draws new ones for every level. "zero" puts them at their mean.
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
