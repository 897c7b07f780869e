"""One entrance for every kind of table. A file's content decides its format, not its name."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pmhmc.data.column import Conventions
from pmhmc.data.decoding import decode
from pmhmc.data.delimited import SPACES, read_delimited
from pmhmc.data.numerals import DECIMAL_MARKS, EXACT_UP_TO
from pmhmc.data.table import Table
from pmhmc.data.typed_files import VALUE_LABELS, from_arrow, read_typed
from pmhmc.data.unpacking import is_zip, unpack
from pmhmc.data.words import plain_text
from pmhmc.data.workbook import read_workbook
from pmhmc.errors import InputError, suggest

_SEPARATOR_NAMES = {"tab": "\t", r"\t": "\t", "space": SPACES, r"\s+": SPACES}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def read_table(
    source: str | os.PathLike[str] | pd.DataFrame | Table | Mapping[str, Any],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    missing: str | Iterable[str] | None = None,
) -> Table:
    """Read a file, or take a pandas, polars or Arrow table or a mapping of columns.

    A file is delimited text, xlsx, parquet, feather, or that of Stata, SPSS or SAS.
    The options settle what a file leaves open: the separator, the decimal mark, the text's
    encoding, a workbook's sheet (a name, or a number from 1), and further markers of missing
    values. The marker "" turns the usual ones, such as NA, off.
    """
    if isinstance(source, Table):
        return source.unread()
    if decimal not in (None, *DECIMAL_MARKS):
        raise InputError(f"The read option 'decimal' must be '.' or ',', not {decimal!r}.")
    conventions = Conventions(decimal=decimal, missing=_markers(missing))
    if isinstance(source, str | os.PathLike):
        encoding = None if encoding is None else str(encoding)
        table = _read_file(os.fspath(source), _separator(sep), encoding, sheet, conventions)
    else:
        frame = _as_frame(source)
        conventions = replace(
            conventions, marks_orders=not isinstance(source, pd.DataFrame | Mapping)
        )
        table = _from_frame(frame, "the data frame", frame.index, conventions)
    if not len(table):
        raise InputError(f"{table.source} has no rows of data. Add them below the column names.")
    return table


def read_cells(source: Any) -> Table:
    """Read a table that may lack a header, as a matrix of numbers does. It then has no names."""
    if isinstance(source, str | os.PathLike):
        return _read_file(os.fspath(source), None, None, None, Conventions(), needs_header=False)
    return read_table(source)


def _separator(sep: object) -> str | None:
    if sep is None:
        return None
    character = _SEPARATOR_NAMES.get(str(sep), str(sep))
    if len(character) != 1 or character in '"\r\n':
        raise InputError(
            f"The read option 'sep' must be one character, 'tab' or 'space', not {sep!r}."
        )
    return character


def _markers(missing: object) -> tuple[str, ...]:
    if isinstance(missing, str) or not isinstance(missing, Iterable):
        return () if missing is None else _markers([missing])
    return tuple(str(marker).strip() for marker in missing)


def _read_file(
    name: str,
    sep: str | None,
    encoding: str | None,
    sheet: str | int | None,
    given: Conventions,
    needs_header: bool = True,
) -> Table:
    content = unpack(_read_bytes(name), name)
    if content.startswith(_OLD_EXCEL):
        raise InputError(
            f"{name} is an old or password-protected Excel file. Save it as plain xlsx or CSV."
        )
    if sheet is not None and not is_zip(content):
        raise InputError(f"{name} is not a workbook. Leave out the read option 'sheet'.")
    if (frame := read_typed(content, name)) is not None:
        return _from_frame(
            frame, name, np.arange(1, len(frame) + 1), replace(given, marks_orders=True)
        )
    guessed = False
    if is_zip(content):
        grid, name = read_workbook(content, name, sheet, given.decimal, needs_header)
    else:
        text, guessed = decode(content, name, encoding)
        grid, sep = read_delimited(text, name, sep, needs_header)
    conventions = replace(
        given, likely_decimals=_likely_decimals(grid.proven_marks(), sep), guessed_encoding=guessed
    )
    names = [plain_text(header) for header in grid.names]
    rows = np.arange(len(grid.row_numbers))
    typed = {position: {"cell_type": "numbers"} for position in grid.typed_as_numbers}
    return Table(name, names, grid.columns, grid.row_numbers, conventions, rows, typed)


def _likely_decimals(proven: set[str], sep: str | None) -> tuple[tuple[str, str], ...]:
    """Decide what 1.234 and 1,234 mean in a column that has no other clue, where the file tells."""
    if proven == {"."}:
        return (".", "."), (",", ".")
    if proven == {","}:
        return ((",", ","),) if sep == "," else ((",", ","), (".", ","))
    if sep == ";":
        return () if proven else ((",", ","),)
    return ((".", "."),)


def _read_bytes(name: str) -> bytes:
    path = Path(os.path.expanduser(name))  # noqa: PTH111 (pathlib raises on an unknown user)
    try:
        return path.read_bytes()
    except FileNotFoundError:
        neighbours = [entry.name for entry in path.parent.glob("*")]
        hint = suggest(path.name, neighbours)
        if not hint.startswith("Did you mean"):
            hint = "Give the path of a file on this computer."
        raise InputError(f"The data file {name} does not exist. {hint}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {name}: {reason}. Name a readable data file.") from None


def _as_frame(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(
        arrow := source.to_arrow() if hasattr(source, "to_arrow") else source,
        pa.Table | pa.RecordBatch,
    ):
        return from_arrow(arrow)
    if hasattr(source, "to_pandas") and isinstance(frame := source.to_pandas(), pd.DataFrame):
        return frame
    if not isinstance(source, Mapping):
        raise InputError(f"The data must be a path or a DataFrame, not {type(source).__name__}.")
    try:
        return pd.DataFrame({name: _as_column(cells) for name, cells in source.items()})
    except (ValueError, TypeError) as error:
        raise InputError(f"The data must map names to columns of one length: {error}.") from None


def _as_column(cells: Any) -> Any:
    """Keep long integers from passing through doubles, as they would beside a gap."""
    if hasattr(cells, "to_arrow") or isinstance(cells, pa.Array | pa.ChunkedArray):
        array = cells.to_arrow() if hasattr(cells, "to_arrow") else cells
        column = from_arrow(pa.table({"cells": array}))["cells"]
        is_unordered = isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered
        return column.to_numpy() if is_unordered else column.array
    if isinstance(cells, list | tuple) and any(
        isinstance(cell, int | np.integer) and abs(int(cell)) >= EXACT_UP_TO for cell in cells
    ):
        return np.array(cells, object)
    return cells


def _from_frame(
    frame: pd.DataFrame, source: str, row_labels: np.ndarray | pd.Index, given: Conventions
) -> Table:
    named = [(name, column.copy()) for name, column in frame.items()]
    named += [
        (name, pd.Series(frame.index.get_level_values(level)))
        for level, name in enumerate(frame.index.names)
        if name is not None and name not in frame.columns
    ]
    names = [plain_text(str(name)) for name, _ in named]
    columns = [column for _, column in named]
    conventions = replace(given, has_nulls=True)
    labelled = {
        frame.columns.get_loc(name): {"value_labels": numbers}
        for name, numbers in frame.attrs.get(VALUE_LABELS, {}).items()
    }
    return Table(source, names, columns, row_labels, conventions, np.arange(len(frame)), labelled)
