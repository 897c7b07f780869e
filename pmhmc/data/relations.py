"""What relates a factor's levels: a graph, a covariance matrix or a pedigree.

Each is given as a file, a table, an array or a sparse matrix. Its *ids* are numbered so that the
levels of the fitted rows come first, in their own order.
"""

import os
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pmhmc.data.column import doubtful_spelling
from pmhmc.data.levels import Levels
from pmhmc.data.reading import read_cells, read_table
from pmhmc.data.table import Table
from pmhmc.data.variables import Factor
from pmhmc.errors import DataWarning, InputError, suggest

UNKNOWN = -1
_NO_PARENT = ("0", "*", "-", ".")
_MOST_NAMED, _ASYMMETRY = 5, 1e-6
# Above these shares of the areas, islands that are not stated give a warning, and an error.
_DOUBTFUL_ISLANDS, _TOO_MANY_ISLANDS = 0.2, 0.5


def listed(labels: list[str]) -> str:
    return ", ".join(map(repr, labels[:_MOST_NAMED])) + ", ..." * (len(labels) > _MOST_NAMED)


class Ids:
    def __init__(self, labels: list[str]) -> None:
        spellings = getattr(labels, "spellings", {})
        self.labels = Levels(labels, "", getattr(labels, "cell_type", None), spellings)

    def places(self, labels: list[str]) -> np.ndarray:
        """Return where each label stands, however it is spelt, or UNKNOWN."""
        known = {label: place for place, label in enumerate(self.labels)}
        cell_type = getattr(labels, "cell_type", None)

        def place(label: str) -> int:
            levels = [label] if label in known else self.labels.match(label, cell_type, ".").levels
            return known[levels[0]] if len(levels) == 1 else UNKNOWN

        return np.array([*map(place, labels)], np.int64)

    def add_labels(self, labels: list[str], skipped: tuple[str, ...] = ()) -> np.ndarray:
        """Return their places, after adding those that are neither known nor skipped."""
        places, old = self.places(labels), self.labels
        new = np.flatnonzero((places == UNKNOWN) & ~np.isin(labels, skipped))
        places[new] = len(old) + np.arange(len(new))
        self.labels = Levels([*old, *(labels[k] for k in new)], "", old.cell_type, old.spellings)
        return places

    def add(self, table: Table, column: str, skipped: tuple[str, ...] = ()) -> np.ndarray:
        """Return the place of each cell's id, or UNKNOWN for one that is missing or skipped."""
        result, is_there = np.full(len(table), UNKNOWN), ~table.missing(column)
        if is_there.any():
            codes, labels = table.select(is_there).groups(column)
            result[is_there] = self.add_labels(labels, skipped)[codes]
        return result


class Matrices:
    """The argument `matrices`. `identity` gathers all that was read from it."""

    def __init__(self, given: Any) -> None:
        if not isinstance(given, Mapping | None):
            raise InputError(
                'matrices must map names to files or tables, as in {"W": "graph.csv"}.'
            )
        self._given, self._used = dict(given or {}), set[str]()
        self.identity: list[Any] = []

    def check_all_used(self) -> None:
        for name in self._given.keys() - self._used:
            raise InputError(f"matrices gives {name!r}, which no term names. Leave it out.")

    def _source(self, name: str, factor: Factor) -> "_Source":
        if name not in self._given:
            advice = suggest(name, self._given) if self._given else ""
            raise InputError(
                f'Give the matrix {name}, as in matrices={{"{name}": "file.csv"}}. {advice}'
            )
        self._used.add(name)
        return _Source(name, self._given[name], factor)

    def _noted(self, source: "_Source", *arrays: np.ndarray) -> None:
        source.warn_of_misspelt_ids()
        self.identity += [list(source.ids.labels), *arrays]

    def graph(self, name: str, factor: Factor) -> tuple[Ids, Any]:
        """Return the symmetric, sparse matrix of the links between areas."""
        source = self._source(name, factor)
        links = sparse.coo_array(source.pairs() if source.has_pairs else source.square())
        if links.data.min(initial=0) < 0:
            raise source.error("has a negative entry. An adjacency matrix has 1 for neighbours.")
        upper = sparse.triu(links, 1, "csr").sorted_indices().tocoo()
        if not upper.nnz:
            raise source.error("has no pair of neighbours.")
        self._noted(source, np.array(upper.coords, np.int64), upper.data)
        return source.ids, (upper + upper.T).tocsr()

    def covariance(self, name: str, factor: Factor) -> tuple[Ids, np.ndarray]:
        matrix = (source := self._source(name, factor)).square().toarray()
        self._noted(source, matrix)
        return source.ids, matrix

    def pedigree(self, name: str, factor: Factor) -> tuple[Ids, np.ndarray]:
        """Return each animal's two parents, either of which may be UNKNOWN."""
        parents = (source := self._source(name, factor)).parents()
        self._noted(source, parents)
        return source.ids, parents


class _Source:
    def __init__(self, name: str, given: Any, factor: Factor) -> None:
        self._factor, self.ids = factor, Ids(factor.levels)
        is_file = isinstance(given, str | os.PathLike)
        self._title = f"The matrix {name}" + f" ({given})" * is_file
        self._matrix: Any = None
        if isinstance(given, list | tuple):
            given = np.array(given, object)
        if sparse.issparse(given) or isinstance(given, np.ndarray | pd.DataFrame):
            if given.ndim != 2:
                raise self.error(f"has {given.ndim} dimension(s), and should have two.")
            if sparse.issparse(given) or given.shape[0] == given.shape[1] > 3:
                self._matrix = given
                return
            if isinstance(given, np.ndarray):
                given = pd.DataFrame(given).infer_objects()
        self._table, names = read_cells(given).with_distinct_names()
        self._names, self._columns = list(names), list(self._table.columns)
        # A separator at the end of each line makes a column of nothing.
        if any(names) and not names[-1] and self._table.missing(self._columns[-1]).all():
            del self._names[-1], self._columns[-1]
        self._small = given if isinstance(given, pd.DataFrame) else None
        # R and pandas write the rows' numbers in a first column without a name.
        self._named = self._columns[bool(any(names) and not names[0]) :]

    def error(self, problem: str) -> InputError:
        return InputError(f"{self._title} {problem}")

    def warn_of_misspelt_ids(self) -> None:
        if doubt := doubtful_spelling(self.ids.labels, len(self._factor.levels)):
            warnings.warn(f"{self._title}: {doubt}", DataWarning, stacklevel=2)

    def _lacking(self, places: np.ndarray) -> list[str]:
        is_lacking = ~np.isin(np.arange(len(self._factor.levels)), places)
        return [self._factor.levels[k] for k in np.flatnonzero(is_lacking)]

    def _lacks(self, lacking: list[str]) -> str:
        others = self.ids.labels[len(self._factor.levels) :]
        return f"lacks {len(lacking)} of the data's ids: {listed(lacking)}." + (
            f" It has others, such as {listed(others)}. Spell them alike." if others else ""
        )

    def _ids_in(self, column: str) -> np.ndarray:
        if (is_empty := self._table.missing(column)).any():
            raise self.error(f"has no id in {self._table.row_name(int(is_empty.argmax()))}.")
        if column.isidentifier() and self.ids.places([column])[0] != UNKNOWN:
            raise self.error(f"starts with the id {column!r}. Put a row of column names above it.")
        return self.ids.add(self._table, column)

    @property
    def has_pairs(self) -> bool:
        return self._matrix is None and len(self._named) == 2

    def pairs(self) -> Any:
        first, second = self._ids_in(self._named[0]), self.ids.add(self._table, self._named[1])
        if lacking := self._lacking(np.r_[first, second]):
            self._check_islands(lacking)
        pairs = np.sort([first, second], axis=0)[:, second != UNKNOWN]
        pairs, shape = np.unique(pairs, axis=1), (len(self.ids.labels),) * 2
        return sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape)

    def _check_islands(self, lacking: list[str]) -> None:
        """An area that no pair names is an island, unless it looks like a mistake."""
        cure = " An area that no pair names is an island. To say so, list it with no neighbour."
        ids, count = self.ids.labels, len(self._factor.levels)
        is_wrong = len(lacking) > _TOO_MANY_ISLANDS * count
        is_doubtful = len(ids) > count or len(lacking) > _DOUBTFUL_ISLANDS * count
        if all(map(str.isdecimal, ids)):
            named = [int(each) for each in {*ids} - {*lacking}]
            first, last, every = min(named), max(named), [*map(int, ids)]
            is_doubtful &= max(every) - min(every) >= len(ids)
            # Where the areas are numbered in turn, an island's number lies among the others.
            is_stray = min(every) < first - len(lacking) or max(every) > last + len(lacking)
            is_wrong |= is_stray and last - first < len(ids)
        if is_wrong:
            raise self.error(self._lacks(lacking) + cure)
        if is_doubtful:
            warnings.warn(f"{self._title} {self._lacks(lacking)}{cure}", DataWarning, stacklevel=2)

    def parents(self) -> np.ndarray:
        if self._matrix is not None or len(self._named) < 3:
            raise self.error("should have three columns: an animal's id, and its two parents'.")
        animals = self._ids_in(self._named[0])
        given = np.column_stack(
            [self.ids.add(self._table, c, _NO_PARENT) for c in self._named[1:3]]
        )
        if lacking := self._lacking(np.append(animals, given)):
            raise self.error(self._lacks(lacking))
        parents = np.full((len(self.ids.labels), 2), UNKNOWN)
        parents[animals] = given
        if (differs := (parents[animals] != given).any(axis=1)).any():
            label = self.ids.labels[animals[differs.argmax()]]
            raise self.error(f"lists {label!r} twice, with different parents.")
        return parents

    def square(self) -> Any:
        """Return a symmetric matrix in the order of the ids, as a sparse one."""
        matrix, labels = self._from_a_table() if self._matrix is None else self._as_given()
        try:
            matrix = sparse.coo_array(matrix if sparse.issparse(matrix) else matrix.astype(float))
        except (TypeError, ValueError):
            raise self.error("should hold nothing but numbers.") from None
        if matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix.data).all():
            raise self.error(f"should be square and finite. Its shape is {matrix.shape}.")
        labels = labels or read_table({"id": self._unstated_labels(matrix.shape[0])})
        places = self.ids.add(labels, labels.columns[0])
        if len(set(places) - {UNKNOWN}) < len(places):
            raise self.error("has an id that is missing or repeated.")
        if lacking := self._lacking(places):
            raise self.error(self._lacks(lacking))
        coordinates = tuple(places[each] for each in matrix.coords)
        matrix = sparse.csr_array((matrix.data.astype(float), coordinates), matrix.shape)
        gaps = abs(matrix - matrix.T).tocoo()
        if gaps.data.max(initial=0) > _ASYMMETRY * np.abs(matrix.data).max(initial=0):
            a, b = (self.ids.labels[each[gaps.data.argmax()]] for each in gaps.coords)
            raise self.error(f"is not symmetric: its two entries for {a!r} and {b!r} differ.")
        return (matrix + matrix.T) / 2

    def _as_given(self) -> tuple[Any, Table | None]:
        frame = self._matrix
        if not isinstance(frame, pd.DataFrame):
            return frame, None
        stated = [axis for axis in frame.axes if not isinstance(axis, pd.RangeIndex)]
        if frame.index.is_unique and sorted(map(str, frame.index)) == sorted(
            map(str, frame.columns)
        ):
            frame = frame.rename(columns=str)[[*map(str, frame.index)]]
        return frame.to_numpy(), read_table({"id": stated[0]}) if stated else None

    def _from_a_table(self) -> tuple[Any, Table | None]:
        if self._small is not None and self._small.shape[0] == self._small.shape[1]:
            self._matrix = self._small
            return self._as_given()
        table, columns, header, labels = self._table, self._columns, self._names, None
        if not any(header) and (table.missing(columns[0])[0] or len(table) == len(columns) + 1):
            top, table = table.select(np.arange(1)), table.select(np.arange(1, len(table)))
            header = ["" if top.missing(c)[0] else top.column(c).cells[0].as_py() for c in columns]
        if len(columns) == len(table) + 1:
            labels, columns, header = table, columns[1:], header[1:]
            own = table.column(table.columns[0]).cells.to_pylist()
            if sorted(own) == sorted(header):
                by_name = dict(zip(header, columns, strict=True))
                columns = [by_name[label] for label in own]
        elif len(columns) != len(table):
            raise self.error(
                f"has {len(table)} rows and {len(columns)} columns. It should be square, with or "
                "without a first column of ids; or, for a graph, two columns of neighbours."
            )
        elif not all(re.fullmatch(r"(V[0-9]+)?", name) for name in header):
            labels = read_table({"id": header})
        return np.column_stack([table.numbers(column) for column in columns]), labels

    def _unstated_labels(self, size: int) -> list[str]:
        """Take the rows of a matrix without ids for the levels only where that is certain."""
        levels, codes = self._factor.levels, self._factor.codes
        fitting = [ids for k in (0, 1) if {*levels} <= {*(ids := [*map(str, range(k, k + size))])}]
        if len(fitting) == 1:
            return fitting[0]
        firsts = np.unique(codes, return_index=True)[1]
        are_numbers = all(map(str.isdecimal, levels))
        if size == len(levels) and (are_numbers or (np.diff(firsts) > 0).all()):
            return list(levels)
        raise self.error(
            f"does not say which of its {size} rows belongs to which of the data's {len(levels)} "
            "ids. Give a DataFrame or a file whose rows and columns are named by them."
        )
