"""Predictions averaged over rows, with a column set to a value or moved a little."""

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pmhmc.analysis.pieces import in_pieces, room_for
from pmhmc.analysis.posterior import Posterior
from pmhmc.analysis.predicted_effects import describe_new_levels
from pmhmc.analysis.predictions import Prediction, rows_to_predict
from pmhmc.analysis.predictors import Predictor, Predictors
from pmhmc.data import Table, read_table
from pmhmc.data.numerals import spell
from pmhmc.data.syntax import columns_in
from pmhmc.data.weights import evaluate_weights
from pmhmc.errors import DataWarning, InputError
from pmhmc.models.mixed.prediction import MixedRows
from pmhmc.models.prediction import RowsToPredict

# A slope's step is this share of the value, so that log(x) is resolved near 0. It is kept between
# these shares of the column's range.
_STEP, _STEP_BOUNDS = 1e-4, (1e-9, 1e-5)


def as_shown(values: list) -> list:
    """Labels that spell numbers become those, and whole numbers lose their point."""
    if all(isinstance(each, str) for each in values):
        numbers = pd.to_numeric(pd.Series(values), errors="coerce").astype(float).tolist()
        values = numbers if [*map(spell, numbers)] == values else values
    is_whole = all(isinstance(each, float) and each.is_integer() for each in values)
    return [*map(int, values)] if is_whole else values


def _split(table: Table, name: str) -> pd.Categorical:
    column = table.column(name)
    if column.is_logical:
        return pd.Categorical(column.numbers() == 1)
    codes, labels = column.groups()
    return pd.Categorical.from_codes(codes, labels if column.is_factor() else as_shown(labels))


class Averaging:
    """Its results are (draw, part), with a part for each combination of `by` and ordered level.

    Every result has the same new effects, so that they cancel in a contrast as far as they should.
    `some` picks among the fitted rows.
    """

    def __init__(
        self,
        posterior: Posterior,
        *,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        data: Any = None,
        groups: str = "fitted",
        kind: str = "mean",
        some: np.ndarray | None = None,
    ) -> None:
        self._posterior, self._groups, self._kind = posterior, groups, kind
        self._model, self._is_fitted = posterior.model, data is None
        self.predictors = Predictors(self._model)
        if kind == "response":
            raise InputError('An average is of expected values. Give kind="mean".')
        frame, response = self.predictors.inputs.frame, self._model.observed().response
        self.held = self.predictors.held(at, [name for name in frame if name != response])
        self._some = np.arange(len(frame)) if some is None else some
        self._told: set[str] = set()
        with self._reading():
            table = read_table(frame.iloc[self._some] if data is None else data)
            table = self._split_and_weigh(table, [by] if isinstance(by, str) else by or [])
        for name, value in self.held.items():
            table = table.with_column(name, value)
        self._table = table

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with warnings.catch_warnings():
            if self._is_fitted:  # what their cells look like has been said
                warnings.filterwarnings("ignore", "the data frame, column", DataWarning)
            yield

    def _split_and_weigh(self, table: Table, by: Any) -> Table:
        if not isinstance(by, list | tuple) or not all(isinstance(name, str) for name in by):
            raise InputError(f"by must be a column's name or a list of them, not {by!r}.")
        for name in by:
            if self.predictors.resolve(name) in self.held:
                raise InputError(f"{name} cannot both split the rows and be fixed by at.")
            if self._is_fitted and not table.has(name):
                raise InputError(
                    f"The model does not keep the column {name!r}, which it did not read. To "
                    "split the rows by it, give the table as data."
                )
        node = self.predictors.inputs.weights
        if not all(map(table.has, columns_in(node))):
            node = None
        table, weights = evaluate_weights(table.complete([*by, *columns_in(node)]), node)
        self._weights = np.ones(len(table)) if weights is None else weights
        self._by = pd.DataFrame({name: _split(table, name) for name in by}, range(len(table)))
        return table

    def _rows(self, table: Table) -> RowsToPredict:
        rows = rows_to_predict(self._model, table, self._groups)
        is_unnamed = rows.memberships and rows.memberships[0] and not rows.memberships[0].labels
        if self._is_fitted and is_unnamed:  # each row is a group, which a table cannot name
            [own] = self._model.rows_to_predict(None, True).memberships
            return replace(rows, memberships=[own and own._replace(codes=own.codes[self._some])])
        return rows

    def _shares(self, rows: RowsToPredict) -> Any:
        """Return (complete row, part), whose columns sum to 1. Also name the `parts`."""
        weights, by = self._weights[rows.is_complete], self._by[rows.is_complete]
        if isinstance(rows, MixedRows) and rows.family.response == "binomial":
            weights = weights * rows.trials
        codes, self.parts = np.zeros(len(by), int), pd.DataFrame(index=[0])
        if len(by.columns):
            codes = by.groupby(list(by), observed=True).ngroup().to_numpy()
            self.parts = by.iloc[np.unique(codes, return_index=True)[1]].astype(object)
        if self._kind == "probabilities":
            self.parts = self.parts.merge(pd.DataFrame({"level": rows.levels}), how="cross")
        with np.errstate(invalid="ignore"):
            shares = weights / np.bincount(codes, weights)[codes]
        return sparse.csr_array((shares, (np.arange(len(codes)), codes)))

    def _sums(self, rows: RowsToPredict, shares: Any, n_draws: int | None = None) -> np.ndarray:
        if isinstance(rows, MixedRows):
            rows = replace(rows, trials=1)
        posterior, n_levels = self._posterior, len(rows.levels) * (self._kind == "probabilities")
        prediction = Prediction(posterior, rows, self._kind, self._groups)
        for sentence in {*describe_new_levels(prediction.seen)} - self._told:
            logging.getLogger("pmhmc").warning(sentence)
            self._told.add(sentence)
        result = room_for((n_draws or len(posterior), shares.shape[1] * max(n_levels, 1)))

        def add_up(piece: slice, rng: np.random.Generator) -> None:
            by_row = np.moveaxis(prediction.at(piece, rng), 1, 0)
            sums = (shares.T @ by_row.reshape(len(by_row), -1)).reshape(-1, *by_row.shape[1:])
            result[piece] = np.moveaxis(sums, 0, 1).reshape(by_row.shape[1], -1)

        seed, title = posterior.stream("averages"), posterior.title("Averaging")
        in_pieces(add_up, len(result), prediction.piece_size, seed, title)
        return result

    def means(self, predictor: Predictor, values: list) -> np.ndarray:
        """Return (draw, part, value)."""
        if predictor.name in self.held:
            raise InputError(f"{predictor.name} varies, so at cannot fix it. Give its values.")
        means = []
        for value in values:
            with self._reading():
                rows = self._rows(self._table.with_column(predictor.name, value))
            means.append(self._sums(rows, self._shares(rows)))
        return np.stack(means, axis=-1)

    def _moved(self, rows: RowsToPredict, name: str, x: np.ndarray) -> RowsToPredict:
        """The rows keep their groups, times and areas, even where the column also names those."""
        model, resolve = copy(self._model), self.predictors.resolve
        is_moving = [name in map(resolve, each.covariates) for each in model.structures]
        model.structures = [
            e for e, moves in zip(model.structures, is_moving, strict=True) if moves
        ]
        has_slopes = self._groups != "zero" and not all(each.is_curve for each in model.structures)
        table = self._table.select(rows.is_complete).with_column(name, x)
        moved = rows_to_predict(model, table, self._groups if has_slopes else "zero")
        anew = iter(moved.extensions)
        extensions = [
            next(anew) if moves else kept
            for kept, moves in zip(rows.extensions, is_moving, strict=True)
        ]
        return replace(moved, memberships=rows.memberships, extensions=extensions)

    def slopes(self, predictor: Predictor) -> tuple[np.ndarray, np.ndarray]:
        """Return the averages of the rows' derivatives, and of their predictions."""
        name, fitted = predictor.name, predictor.totals.index
        with self._reading():
            rows = self._rows(self._table)
            x, shares = self._table.select(rows.is_complete).numbers(name), self._shares(rows)
        span = fitted[-1] - fitted[0]
        step = np.clip(_STEP * np.abs(x), *np.multiply(_STEP_BOUNDS, span))

        def differenced(step: np.ndarray, n_draws: int | None) -> tuple[np.ndarray, np.ndarray]:
            # Beyond the fitted range a formula may be undefined, so its ends get one-sided steps.
            low = np.maximum(x - step, np.minimum(x, fitted[0]))
            high = np.minimum(x + step, np.maximum(x, fitted[-1]))
            both = sparse.hstack([shares / (high - low)[:, None], shares / 2], "csr")
            with self._reading():
                sums = [self._sums(self._moved(rows, name, e), both, n_draws) for e in (low, high)]
            return np.hsplit(sums[1] - sums[0], 2)[0], np.hsplit(sums[1] + sums[0], 2)[1]

        if (x == 0).any():
            (fine, means), (coarse, _) = differenced(step, 1), differenced(10 * step, 1)
            if (np.abs(fine - coarse) > np.abs(coarse) / 10 + 1e-3 * np.abs(means) / span).any():
                raise InputError(
                    f"The slope in {name} is infinite where it is 0, as that of a square root "
                    "is. Give the values to compare."
                )
        return differenced(step, None)
