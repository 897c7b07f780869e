"""A table whose columns are interpreted only when a model asks for them."""

import datetime
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pmhmc.data.column import Column, Conventions, find_missing
from pmhmc.data.levels import CellType, Levels
from pmhmc.data.numerals import snap_to_whole, spell
from pmhmc.data.words import plain_text
from pmhmc.errors import DataWarning, InputError, suggest

_QUANTITIES: dict[tuple[type, ...], str] = {
    (datetime.timedelta, np.timedelta64, pd.offsets.BaseOffset, pa.MonthDayNano): (
        "a duration. Divide it by a unit, as in t / pd.Timedelta(days=1)."
    ),
    (datetime.date, np.datetime64, pd.Period): (
        "a date or period. Count from an origin, as in (date - date.min()).dt.days."
    ),
    (datetime.time,): "a time of day. Convert it to hours or minutes.",
    (pd.Interval,): "an interval. Take its midpoint or one of its ends.",
    (complex, np.complexfloating): "a complex one. Take its real part or its modulus.",
    (list, dict, set, np.ndarray): "a collection. Give each value a column or a row of its own.",
}
_CELL_TYPES: dict[str, CellType] = {
    "string": "text",
    **dict.fromkeys(("integer", "floating", "mixed-integer-float", "decimal"), "numbers"),
}


@dataclass(frozen=True)
class _Cells:
    """A whole column."""

    content: pa.Array | pd.Series  # text, unless it is `typed`
    missing: np.ndarray
    conventions: Conventions
    levels: list[str] | None = None
    typed: np.ndarray | None = None

    @cached_property
    def text(self) -> pa.Array:
        is_text = self.typed is None
        return self.content if is_text else _series_as_text(self.content, self.conventions)[0]


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Named columns that know where each value came from. `read_table` makes one."""

    source: str
    _names: list[str]
    _raw: Sequence[pa.Array | pd.Series]
    _row_labels: np.ndarray | pd.Index
    _conventions: Conventions
    _rows: np.ndarray  # the positions still in use
    _exceptions: Mapping[int, dict[str, Any]] = field(default_factory=dict)  # to the conventions
    _fitted: Mapping[str, Levels] = field(default_factory=dict)
    _cache: dict[str, _Cells] = field(default_factory=dict)
    _readings: dict[tuple[str, str], Any] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        return [name for name in self._names if name]

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"<Table of {len(self)} rows from {self.source}: {', '.join(self.columns)}>"

    def row_name(self, position: int) -> str:
        """Name a row as its owner sees it: by spreadsheet row, or by a data frame's index."""
        label = self._row_labels[self._rows[position]]
        return f"row at index {label}" if isinstance(self._row_labels, pd.Index) else f"row {label}"

    def select(self, keep: np.ndarray) -> "Table":
        return replace(self, _rows=self._rows[keep])

    @contextmanager
    def only(self, keep: np.ndarray, columns: Iterable[str]) -> Iterator["Table"]:
        """Select the rows that need these columns of numbers. In `as_read` the others have NaN."""
        names = [self._names[self._position(name)] for name in columns]
        part = replace(self, _rows=self._rows[keep], _readings={})
        yield part
        for name in names:
            numbers = np.full(len(self), np.nan)
            numbers[keep] = part.numbers(name) if len(part) else []
            if name not in {self.resolve(read) for read, _ in self._readings}:
                self._readings[name, "numbers"] = numbers

    @property
    def positions(self) -> np.ndarray:
        """Where the rows in use stand among those that were read, counting from 0."""
        return self._rows

    def has(self, column: str) -> bool:
        return self.resolve(column) in self.columns

    def with_numbers(self, name: str, numbers: float | np.ndarray) -> "Table":
        """Add a column, from one number or one for each row in use."""
        added = np.full(len(self._row_labels), np.nan)
        added[self._rows] = numbers
        names, raw = [*self._names, plain_text(name)], [*self._raw, pd.Series(added)]
        return replace(self, _names=names, _raw=raw, _cache=dict(self._cache))

    def with_column(self, name: str, values: Any) -> "Table":
        """Replace or add a column, from one value or a number for each row in use."""
        others = self
        if self.has(name):
            name, place = self.resolve(name), self._position(name)
            names = [each * (j != place) for j, each in enumerate(self._names)]
            others = replace(self, _names=names, _cache={}, _readings={})
        if not isinstance(values, str | bool | np.bool_):
            return others.with_numbers(name, values)
        # As a category, a label such as "007" or "NA" is taken as it stands.
        kind = "category" if isinstance(values, str) else bool
        added = pd.Series(values, range(len(self._row_labels)), kind)
        names, raw = [*others._names, plain_text(name)], [*self._raw, added]
        return replace(others, _names=names, _raw=raw, _cache={})

    def with_distinct_names(self) -> tuple["Table", list[str]]:
        """Call the columns that have no name by their places. Also return the old names."""
        names = [name or f"column {place}" for place, name in enumerate(self._names, 1)]
        return replace(self, _names=names, _cache={}), self._names

    def with_levels(self, fitted: Iterable[Levels]) -> "Table":
        """Return the table as new data, in which `groups` and `missing` go by a fit's levels."""
        by_column = {self.resolve(levels.column): levels for levels in fitted}
        return replace(self, _fitted=by_column, _cache={}, _readings={})

    def with_own_levels(self, column: str) -> "Table":
        """Undo `with_levels` for a column whose labels have nothing to do with the fit's."""
        name = self.resolve(column)
        others = {key: levels for key, levels in self._fitted.items() if key != name}
        return replace(self, _fitted=others, _cache={})

    def unread(self) -> "Table":
        """Return the same table, with an `identity` that starts afresh."""
        return replace(self, _readings={})

    def identity(self) -> list[Any]:
        """Return the numbers and labels that were read from this table and its selections.

        They are parsed and not computed, so no processor, file format or other column affects them.
        """
        return [part for key in sorted(self._readings) for part in (key, self._readings[key])]

    def as_read(self) -> pd.DataFrame:
        """Return the columns that were read from this selection, typed as they were understood.

        A formula makes the same of that frame as of this table.
        """
        names = dict.fromkeys(name for name, _ in self._readings)
        columns = {self.resolve(name): self._as_read(name) for name in names}
        return pd.DataFrame(columns, index=self._rows, copy=False)

    def _as_read(self, name: str) -> Any:
        numbers, labels = (self._readings.get((name, sort)) for sort in ("numbers", "labels"))
        if labels is None:
            has_gaps = np.isnan(np.asarray(numbers)).any()
            is_logical = not has_gaps and self.select(np.arange(1)).column(name).is_logical
            return np.asarray(numbers, bool) if is_logical else numbers
        labelled = pd.Categorical.from_codes(self._readings[name, "codes"], list(labels))
        is_new_data = self.resolve(name) in self._fitted
        if not is_new_data and (stated := self.stated_order(name)):
            return labelled.set_categories(stated, ordered=True)
        if numbers is None or self._cells(name).levels is not None:
            return labelled
        is_plain = not is_new_data and labels == [spell(number) for number in np.unique(numbers)]
        return numbers if is_plain else np.asarray(labelled)

    def missing(self, column: str) -> np.ndarray:
        return self._cells(column).missing[self._rows]

    def describe_missing(self, columns: Iterable[str]) -> str:
        """Say how many values each column lacks, and where the first gap is."""
        return "; ".join(
            f"{gaps.sum()} in {name!r}, first in {self.row_name(int(np.argmax(gaps)))}"
            for name in dict.fromkeys(columns)
            if (gaps := self.missing(name)).any()
        )

    def incomplete(self, columns: Iterable[str]) -> np.ndarray:
        return np.any([np.zeros(len(self), dtype=bool), *map(self.missing, columns)], axis=0)

    def complete(self, columns: Iterable[str]) -> "Table":
        """Drop the rows that lack a value in any of these columns, with one warning."""
        columns = list(columns)
        dropped = self.incomplete(columns)
        if not dropped.any():
            return self
        gaps = self.describe_missing(columns)
        if dropped.all():
            raise InputError(
                f"{self.source}: every row has a missing value ({gaps}). "
                "Fill them in, or leave the column out of the model."
            )
        warnings.warn(
            f"{self.source}: dropped {dropped.sum()} of {len(self)} rows "
            f"with missing values ({gaps}).",
            DataWarning,
            stacklevel=2,
        )
        return self.select(~dropped)

    def predictable(self, columns: Iterable[str]) -> np.ndarray:
        """Mark the rows that have a value in each of these columns, and warn of the others."""
        columns = list(columns)
        is_complete = ~self.incomplete(columns)
        if is_complete.all():
            return is_complete
        gaps = self.describe_missing(columns)
        if not is_complete.any():
            raise InputError(f"{self.source}: every row has a missing value ({gaps}).")
        warnings.warn(
            f"{self.source}: {(~is_complete).sum()} of {len(self)} rows get no prediction, since "
            f"they have missing values ({gaps}).",
            DataWarning,
            stacklevel=2,
        )
        return is_complete

    def numbers(self, column: str) -> np.ndarray:
        """Return a column of finite numbers."""
        return self.column(column).numbers()

    def binary(self, column: str) -> np.ndarray:
        """Return a column of 0/1, no/yes or false/true as zeros and ones."""
        return self.column(column).binary()

    def counts(self, column: str) -> np.ndarray:
        """Return a column of whole numbers from zero up."""
        cells = self.column(column)
        values = snap_to_whole(cells.numbers())
        if (wrong := not_counts(values)).any():
            cells.reject(wrong, "is not a count (0, 1, 2, ...). Correct it, or change the family.")
        return values

    def groups(self, column: str) -> tuple[np.ndarray, list[str]]:
        """Return each row's code and the labels, in an order that the rows do not affect."""
        return self.column(column).groups()

    def column(self, name: str) -> Column:
        cells, rows = self._cells(name), self._rows
        is_whole = len(rows) == len(cells.missing)
        column = Column(
            name,
            lambda: cells.text if is_whole else cells.text.take(rows),
            cells.typed if is_whole or cells.typed is None else cells.typed[rows],
            cells.conventions,
            cells.levels,
            self.source,
            self.row_name,
            self._readings,
            self._fitted.get(self.resolve(name)),
        )
        if (gaps := self.missing(name)).any():
            column.reject(gaps, "is a missing value. Fill it in, or remove the row.")
        return column

    def is_typed_as_text(self, column: str) -> bool:
        """Tell whether a data frame, which could hold numbers, holds this column as strings."""
        return self._cells(column).conventions.cell_type == "text"

    def stated_order(self, column: str) -> list[str] | None:
        """Return all the levels of a categorical whose order somebody chose."""
        raw, levels = self._raw[self._position(column)], self._cells(column).levels
        if levels is None:
            return None
        is_arranged = not (
            self._conventions.marks_orders or raw.cat.categories.is_monotonic_increasing
        )
        return list(dict.fromkeys(levels)) if raw.cat.ordered or is_arranged else None

    def is_marked_as_ordered(self, column: str) -> bool:
        is_categorical = self._cells(column).levels is not None
        return is_categorical and bool(self._raw[self._position(column)].cat.ordered)

    def resolve(self, name: str) -> str:
        """Return a column's name as the table spells it, or the given one if it has none such."""
        wanted = plain_text(str(name))
        if wanted in self._names:
            return wanted
        alike = {known for known in self._names if known.casefold() == wanted.casefold()}
        return alike.pop() if len(alike) == 1 else wanted

    def _position(self, name: str) -> int:
        wanted = self.resolve(name)
        positions = [j for j, known in enumerate(self._names) if known and known == wanted]
        if len(positions) > 1:
            raise InputError(
                f"{self.source}: columns {positions[0] + 1} and {positions[1] + 1} are both "
                f"named {name!r}. Rename one of them."
            )
        if not positions:
            hint = suggest(name, self.columns)
            if self._conventions.guessed_encoding and not wanted.isascii():
                hint += " The file is not UTF-8: set the read option 'encoding'."
            raise InputError(f"{self.source} has no column {name!r}. {hint}")
        return positions[0]

    def _cells(self, name: str) -> _Cells:
        position = self._position(name)
        key = self._names[position]
        if key not in self._cache:
            text, levels = self._raw[position], None
            conventions = replace(self._conventions, **self._exceptions.get(position, {}))
            if isinstance(text, pd.Series):
                if typed := _typed_numbers(text, conventions):
                    return self._cache.setdefault(key, typed)
                text, conventions, levels = _series_as_text(text, conventions)
            missing, kept_na = find_missing(text, conventions, self._fitted.get(key))
            if kept_na:
                warnings.warn(
                    f"{self.source}, column {name!r}: 'NA' was read as a two-letter code like "
                    "the others. If it marks a gap, set the read option 'missing' to NA.",
                    DataWarning,
                    stacklevel=2,
                )
            self._cache[key] = _Cells(text, missing, conventions, levels)
        return self._cache[key]


def not_counts(values: np.ndarray) -> np.ndarray:
    return (values < 0) | (values != np.floor(values))


def _quantity(series: pd.Series) -> str | None:
    """Describe cells whose text would pass for labels, or for numbers, though they are neither."""
    types = set(map(type, series))
    for kinds, description in _QUANTITIES.items():
        if any(issubclass(found, kinds) for found in types):
            return description
    return None


def _typed_numbers(series: pd.Series, conventions: Conventions) -> _Cells | None:
    """Return None where the rules for text might make anything else of them."""
    if series.dtype.kind not in "iuf" or conventions.missing or conventions.value_labels:
        return None
    numbers = series.to_numpy(np.float64, na_value=np.nan)
    if np.isinf(numbers).any():
        return None
    return _Cells(
        series,
        np.isnan(numbers),
        replace(conventions, cell_type="numbers", decimal="."),
        typed=numbers,
    )


def _series_as_text(
    series: pd.Series, conventions: Conventions
) -> tuple[pa.Array, Conventions, list[str] | None]:
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels, conventions, _ = _series_as_text(pd.Series(series.cat.categories), conventions)
        codes = series.cat.codes.to_numpy()
        text = levels.take(pa.array(codes, mask=codes < 0)).fill_null("")
        # Categories of text may well have been numbers, as those of a saved fit were.
        cell_type = None if conventions.cell_type == "text" else conventions.cell_type
        conventions = replace(conventions, missing=(*conventions.missing, ""), cell_type=cell_type)
        return text, conventions, levels.to_pylist()
    conventions = replace(conventions, cell_type=_CELL_TYPES.get(pd.api.types.infer_dtype(series)))
    if series.dtype.kind in "biuf":
        values = pa.array(series.astype("Float64") if series.dtype.kind == "f" else series)
        text, conventions = pc.cast(values, pa.string()), replace(conventions, decimal=".")
    elif isinstance(series.dtype, pd.StringDtype):
        text = pc.cast(pa.array(series), pa.string())
    else:
        gaps = series.isna().to_numpy()
        cells = [spell(cell) if isinstance(cell, float) else str(cell) for cell in series]
        text = pa.array(cells, pa.string(), mask=gaps)
        conventions = replace(conventions, quantity=_quantity(series[~gaps]))
    if isinstance(text, pa.ChunkedArray):
        text = text.combine_chunks()
    return pc.utf8_trim_whitespace(text.fill_null("")), conventions, None
