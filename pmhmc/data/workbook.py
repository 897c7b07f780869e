"""Excel workbooks."""

import datetime
import io
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from pmhmc.data import placement
from pmhmc.data.numerals import is_number, marks_that_fit, spell
from pmhmc.data.placement import SAMPLE_ROWS, Grid
from pmhmc.data.unpacking import BYTES_A_CELL, require_archive_fits, require_fits, room_for
from pmhmc.data.words import MISSING_AMONG_NUMBERS
from pmhmc.errors import DataWarning, InputError, suggest


class _Number(str):
    """The text of a cell that holds a number, and so has lost any zeros that were typed."""


class _Padded(_Number):
    """With a fourth decimal, which keeps 1.234 from being taken for a thousand and more."""


def read_workbook(
    content: bytes, source: str, sheet: str | int | None, decimal: str | None, needs_header: bool
) -> tuple[Grid, str]:
    """Return the table on a sheet, and the name by which messages call it."""
    import openpyxl

    def rows_of(page: Any, limit: int | None = None) -> list[list[str]]:
        rows, size = [], 0
        for row in _rows(page, decimal, limit):
            size += BYTES_A_CELL * len(row)  # a far cell brings the empty ones before it
            require_fits(size, room_for(content), source)
            rows.append(row)
        return rows

    try:
        require_archive_fits(content, source)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, not values
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            samples = {page.title: rows_of(page, SAMPLE_ROWS) for page in book.worksheets}
            hidden = {page.title for page in book.worksheets if page.sheet_state != "visible"}
            tables = [name for name in samples if name not in hidden and _is_table(samples[name])]
            title = _choose_sheet(list(samples), tables, sheet, source)
            rows = rows_of(book[title])
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(
            f"{source} is not a readable xlsx workbook ({error}). Save it again, or as CSV."
        ) from None
    if sheet is None and len(tables) > 1:
        warnings.warn(
            f"{source} has tables on {len(tables)} sheets; the first, {title!r}, was read. "
            "Set the read option 'sheet' to choose.",
            DataWarning,
            stacklevel=2,
        )
    if len(samples) > 1:
        source = f"{source}, sheet {title!r}"
    header, names = placement.header_of(rows[:SAMPLE_ROWS], source, needs_header)
    body = rows[header + 1 :]
    grid = Grid(names, placement.transpose(body, len(names)), header + 2 + np.arange(len(body)))
    return _with_types(placement.tidy(grid, source), rows), source


def _with_types(grid: Grid, rows: list[list[str]]) -> Grid:
    """Note the columns of numbers. Among words, a padded number's zero would be part of a name."""
    columns, typed = list(grid.columns), set()
    body = [rows[number - 1] for number in grid.row_numbers]
    for j in range(len(columns)):
        cells = [row[j] if j < len(row) else "" for row in body]
        texts = {cell.strip() for cell in cells if not isinstance(cell, _Number)}
        texts -= MISSING_AMONG_NUMBERS
        if not texts:
            typed.add(j)
        elif not all(map(is_number, texts)):
            plain = [cell[:-1] if isinstance(cell, _Padded) else cell.strip() for cell in cells]
            columns[j] = pa.array(plain, pa.string())
    return replace(grid, columns=columns, typed_as_numbers=frozenset(typed))


def _choose_sheet(
    titles: list[str], tables: list[str], sheet: str | int | None, source: str
) -> str:
    if sheet is None:
        return (tables or titles)[0]
    if str(sheet) in titles:
        return str(sheet)
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(titles):
        return titles[int(sheet) - 1]
    raise InputError(f"{source} has no sheet {sheet!r}. {suggest(sheet, titles)}")


def _is_table(rows: list[list[str]]) -> bool:
    """Tell data from a cover or a sheet of notes: most of the rows hold a number."""
    filled = [row for row in rows if placement.count_filled(row)]
    return 2 * sum(any(map(is_number, row)) for row in filled) > len(filled)


def _rows(page: Any, decimal: str | None, limit: int | None) -> Iterator[list[str]]:
    page.reset_dimensions()  # some programs record a wrong size
    for row in page.iter_rows(max_row=limit, values_only=True):
        yield [_as_text(value, decimal or ".") for value in row]


def _as_text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        text = spell(value).replace(".", decimal)
        is_ambiguous = decimal in text and len(marks_that_fit(text)) > 1
        return _Padded(text + "0") if is_ambiguous else _Number(text)
    if type(value) is int:
        return _Number(value)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)
