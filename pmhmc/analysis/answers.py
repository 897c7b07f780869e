"""`averages` and `contrasts`: what a predictor does to the response, in the response's units."""

from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logit

from pmhmc.analysis.averaging import Averaging, as_shown
from pmhmc.analysis.effects import describe
from pmhmc.analysis.posterior import Posterior
from pmhmc.analysis.predictors import Predictor, is_one_value, spelt
from pmhmc.errors import InputError, suggest
from pmhmc.models import GLMM
from pmhmc.models.base import Model

SCALES, PAIRS = ("difference", "ratio", "odds_ratio"), ("reference", "all")
_PERCENTILES = (0.1, 0.25, 0.5, 0.75, 0.9)


class Changes(NamedTuple):
    """Averages as (draw, part, contrast). For a slope, `after` is the derivative of `before`."""

    before: np.ndarray
    after: np.ndarray
    pairs: list[tuple[Any, Any]] | None  # the later value, and the earlier; None for a slope

    @classmethod
    def between(cls, averaging: Averaging, predictor: Predictor, values: list, pairs: str) -> Self:
        places = [*combinations(range(len(values)), 2)] if pairs == "all" else []
        earlier, later = np.transpose(places or [(0, k) for k in range(1, len(values))])
        means = averaging.means(predictor, values)
        named = [(values[b], values[a]) for a, b in zip(earlier, later, strict=True)]
        return cls(means[..., earlier], means[..., later], named)

    @classmethod
    def along(cls, averaging: Averaging, predictor: Predictor) -> Self:
        slopes, means = averaging.slopes(predictor)
        return cls(means[..., None], slopes[..., None], None)

    def names(self, scale: str) -> list[str]:
        if self.pairs is None:
            return ["slope"]
        sign, pairs = "-" if scale == "difference" else "/", self.pairs
        values = {value for pair in pairs for value in pair}
        name = spelt if len({*map(spelt, values)}) == len(values) else str
        return [f"{name(later)} {sign} {name(earlier)}" for later, earlier in pairs]

    @np.errstate(all="ignore")
    def on_scale(self, scale: str) -> np.ndarray:
        before, after, is_slope = self.before, self.after, self.pairs is None
        if scale == "difference":
            return after if is_slope else after - before
        levels = before if is_slope else np.array([before, after])
        if (levels < 0).any() or (scale == "odds_ratio" and (levels > 1 + 1e-9).any()):
            needed = "above 0" if scale == "ratio" else "between 0 and 1"
            raise InputError(
                f'scale="{scale}" needs averages {needed}, and these run from {levels.min():.3g} '
                f'to {levels.max():.3g}. Use scale="difference".'
            )
        if scale == "ratio":
            return np.exp(after / before) if is_slope else after / before
        return np.exp(after / before / (1 - before) if is_slope else logit(after) - logit(before))


def describe_contrasts(draws: np.ndarray, scale: str) -> dict[str, np.ndarray]:
    is_positive = draws > (scale != "difference")
    return describe(draws) | {"probability_positive": is_positive.mean(axis=0)}


def _values(predictor: Predictor, values: Any) -> list:
    if values is None:
        if predictor.has_few_values:
            return as_shown(predictor.levels())
        return as_shown(sorted({float(predictor.quantile(share)) for share in _PERCENTILES}))
    is_several = isinstance(values, Iterable) and not isinstance(values, str)
    listed = list(values) if is_several else [values]
    if not listed or not all(map(is_one_value, listed)):
        raise InputError(f"values must list numbers or labels, none missing; not {values!r:.80}.")
    return listed


def _table(
    columns: dict[str, np.ndarray], parts: pd.DataFrame, name: str, labels: list
) -> pd.DataFrame:
    """Take each column as (part, label)."""
    levels = [parts[key].repeat(len(labels)).tolist() for key in parts] + [labels * len(parts)]
    index = pd.MultiIndex.from_arrays(levels, names=[*parts, name])
    flat = {key: each.ravel() for key, each in columns.items()}
    return pd.DataFrame(flat, index if len(levels) > 1 else pd.Index(labels, name=name))


def _require_chances(model: Model, kind: str) -> None:
    """For a user's own model, only the numbers can tell."""
    if not isinstance(model, GLMM) or kind in ("probabilities", "zero"):
        return
    if kind != "mean" or model.family.response not in ("binary", "binomial", "unit"):
        cure = 'Use scale="ratio" or "difference".'
        if model.family.response == "ordinal":
            cure = 'For the odds of each level, give kind="probabilities".'
        raise InputError(
            f"Only a chance has odds, and in the family {model.family.name} a prediction of the "
            f"kind {kind!r} is none. {cure}"
        )


def averages(
    model: Model,
    fit: xr.DataTree,
    column: str,
    *,
    values: Iterable[Any] | None = None,
    by: str | list[str] | None = None,
    at: Mapping[str, Any] | None = None,
    data: Any = None,
    groups: str = "fitted",
    kind: str = "mean",
    progress: bool = True,
) -> pd.DataFrame:
    """Return the average expected response, had every row had each value of a column.

    For each draw and value, the column is set to that value in all rows, and `predict`'s means are
    averaged. The other columns keep their own values. This is standardisation, or g-computation.

    Parameters
    ----------
    model : Model
        The model that was fitted.
    fit : xarray.DataTree
        The result of `sample`, fresh or reopened from disk.
    column : str
        A column of the data that the model reads: "dose", even if the formula has log(dose).
    values : sequence, optional
        By default a factor's levels, with the reference first; a number's values, if it has up to
        12; and else its 10th, 25th, 50th, 75th and 90th percentiles.
    by : str or list of str, optional
        Columns that split the rows, for a result in each part. One that the model does not read
        needs `data`.
    at : mapping, optional
        Values at which to fix other columns in every row, as in `{"age": 40}`. Fix an offset's
        exposure at 1 for a rate.
    data : path, DataFrame or mapping of columns, optional
        The rows to average over; by default the fitted ones. They count by their weights and
        trials, if they have those columns.
    groups : str, default "fitted"
        As in `predict`: "fitted" for the groups in the data, "new" for as many new groups, and
        "zero" for a typical group, whose random effects are 0.
    kind : str, default "mean"
        What is averaged, as in `predict`: "mean", "linear", an own parameter that has a formula, or
        for ordered levels "probabilities". A binomial mean is the chance in one trial.
    progress : bool, default True
        Whether to show a bar on standard error, if the work takes over a second.

    Returns
    -------
    pandas.DataFrame
        The posterior `mean`, `sd`, `q2.5`, `q50` and `q97.5`, with a row for each value. Any
        columns in `by`, and the `level` of "probabilities", come first in the index.

    Raises
    ------
    InputError
        If the fit is not one of this model, or the model does not read the column or know a value.
        Also for a choice model, and for a `LatentModel` that does not define `mean`.

    Examples
    --------
    >>> import pmhmc
    >>> model = pmhmc.models.GLMM(formula="y ~ x + (1 | g)", family="poisson", simulate={})
    >>> fit = pmhmc.sample(model, seed=1, progress=False)
    >>> table = pmhmc.averages(model, fit, "x", values=[-1, 0, 1])
    >>> list(table.index), list(table.columns)
    ([-1, 0, 1], ['mean', 'sd', 'q2.5', 'q50', 'q97.5'])
    """
    posterior = Posterior(model, fit, progress)
    averaging = Averaging(posterior, by=by, at=at, data=data, groups=groups, kind=kind)
    predictor = averaging.predictors[column]
    values = _values(predictor, values)
    means = averaging.means(predictor, values)
    return _table(describe(means), averaging.parts, predictor.name, values)


def contrasts(
    model: Model,
    fit: xr.DataTree,
    column: str,
    *,
    scale: str = "difference",
    pairs: str = "reference",
    values: Iterable[Any] | None = None,
    by: str | list[str] | None = None,
    at: Mapping[str, Any] | None = None,
    data: Any = None,
    groups: str = "fitted",
    kind: str = "mean",
    progress: bool = True,
) -> pd.DataFrame:
    """Return how much a column changes the average expected response.

    The `averages` at two values are compared draw by draw. A number with more than two values gives
    its average slope instead, unless `values` names some: the mean of the rows' derivatives,
    through every term, curve and random slope that it enters.

    Parameters
    ----------
    model : Model
        The model that was fitted.
    fit : xarray.DataTree
        The result of `sample`, fresh or reopened from disk.
    column : str
        A column of the data that the model reads: "dose", even if the formula has log(dose).
    scale : str, default "difference"
        Or "ratio" or "odds_ratio", of the averages. For a slope these are the factors by which one
        unit multiplies the average or its odds. An odds ratio of averages is usually nearer 1 than
        exp(coefficient), which compares rows that are otherwise alike.
    pairs : str, default "reference"
        "reference" sets each later value against the first, and "all" against every earlier one.
    values : sequence, optional
        Two or more to compare. By default a factor's levels, with the reference first.
    by : str or list of str, optional
        Columns that split the rows, for a result in each part. One that the model does not read
        needs `data`.
    at : mapping, optional
        Values at which to fix other columns in every row, as in `{"age": 40}`. Fix an offset's
        exposure at 1 for a rate.
    data : path, DataFrame or mapping of columns, optional
        The rows to average over; by default the fitted ones. They count by their weights and
        trials, if they have those columns.
    groups : str, default "fitted"
        As in `predict`: "fitted" for the groups in the data, "new" for as many new groups, and
        "zero" for a typical group, whose random effects are 0.
    kind : str, default "mean"
        What is averaged, as in `predict`: "mean", "linear", an own parameter that has a formula, or
        for ordered levels "probabilities". A binomial mean is the chance in one trial.
    progress : bool, default True
        Whether to show a bar on standard error, if the work takes over a second.

    Returns
    -------
    pandas.DataFrame
        The columns of `averages`, and `probability_positive`: that a difference is above 0, or a
        ratio above 1. A row is named as in "b - a" or "b / a", or else "slope". Any columns in
        `by`, and the `level` of "probabilities", come first in the index.

    Raises
    ------
    InputError
        As `averages` does. Also if the scale does not suit the response, or if a number has no
        slope, as in I(x > 0), and no `values` are given.

    Examples
    --------
    >>> import pmhmc
    >>> truth = {"truth": {"beta[x]": 0.7}}
    >>> model = pmhmc.models.GLMM(formula="y ~ x + (1 | g)", family="poisson", simulate=truth)
    >>> fit = pmhmc.sample(model, seed=1, progress=False)
    >>> table = pmhmc.contrasts(model, fit, "x", values=[0, 1], scale="ratio")
    >>> print(round(table.loc["1 / 0", "q50"]), table.loc["1 / 0", "probability_positive"])
    2 1.0
    """
    for name, given, known in (("scale", scale, SCALES), ("pairs", pairs, PAIRS)):
        if given not in known:
            raise InputError(f"{name} cannot be {given!r}. {suggest(given, known)}")
    posterior = Posterior(model, fit, progress)
    if scale == "odds_ratio":
        _require_chances(model, kind)
    averaging = Averaging(posterior, by=by, at=at, data=data, groups=groups, kind=kind)
    predictor = averaging.predictors[column]
    if values is None and predictor.has_slope:
        changes = Changes.along(averaging, predictor)
    elif values is None and not predictor.has_few_values:
        raise InputError(
            f"{predictor.name} acts in steps or names the times of a series, so it has no slope. "
            "Give the values to compare."
        )
    elif len(values := _values(predictor, values)) < 2:
        raise InputError(f"A contrast needs two values of {predictor.name}. Give them as values.")
    else:
        changes = Changes.between(averaging, predictor, values, pairs)
    columns = describe_contrasts(changes.on_scale(scale), scale)
    return _table(columns, averaging.parts, "contrast", changes.names(scale))
