"""CSV and its relatives: finding the separator and splitting the rows."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pmhmc.data import placement
from pmhmc.data.numerals import is_number
from pmhmc.data.placement import SAMPLE_ROWS, Grid, Row, commonest, count_filled
from pmhmc.errors import InputError

SPACES = " "
ONE_COLUMN = "\x1f"  # a separator that no text contains
_SEPARATORS = ("\t", ";", "|", ",", SPACES)
_SAMPLE_CHARACTERS = 1 << 20


def read_delimited(text: str, source: str, sep: str | None, needs_header: bool) -> tuple[Grid, str]:
    """Return the table in a text, and the separator that it has."""
    if declared := re.match(r'"?sep=(.)"?[,;\t ]*\n', text, re.IGNORECASE):
        sep, text = sep or declared[1], text[declared.end() - 1 :]
    if re.match(r'\s*(<[!?a-zA-Z]+[ >]|\[\s*\{|\{\s*")', text):
        raise InputError(f"{source} holds HTML, XML or JSON. Save the table as CSV.")
    sep = sep or _find_separator(text)
    if sep == SPACES:
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    sample = _sample(text, sep)
    position, names = placement.header_of(sample, source, needs_header)
    names[0] = re.sub(r"^#\s+", "", names[0])

    stream = io.StringIO(text)
    for _ in islice(_records(stream, sep, source), position + 1):
        pass
    body = stream.read().rstrip("\n")
    has_row_names = _has_row_names(names, sample[position + 1 :], body)
    if has_row_names:
        names.insert(0, "")
    grid = _split_regular(body, sep, names, position + 2) or _split_irregular(
        body, sep, names, position + 2, source
    )
    return placement.tidy(grid, source), sep


def _reader(lines: Iterator[str], sep: str, strict: bool = False) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict)


def _sample(text: str, sep: str) -> list[list[str]]:
    rows: list[list[str]] = []
    try:
        rows.extend(islice(_reader(io.StringIO(text[:_SAMPLE_CHARACTERS]), sep), SAMPLE_ROWS))
    except csv.Error:  # reported with its row when the whole text is split
        return rows
    return rows


def _find_separator(text: str) -> str:
    lines = _sample(text, ONE_COLUMN)
    header = placement.find_header(lines)
    if header is not None and not re.search("[,;\t|]", lines[header][0]):
        below = [row[0] for row in lines[header + 1 :] if row]
        quoted_row_names = re.search(r'(?m)^"[^"\n]*",', text[:_SAMPLE_CHARACTERS])
        # One name above numbers such as 1,5: the commas are decimal marks.
        if 2 * sum(map(is_number, below)) > len(below) and not quoted_row_names:
            spaced = len(lines[header][0].split()) > 1 and all(" " in cell for cell in below)
            return SPACES if spaced else ONE_COLUMN
    present = (sep for sep in _SEPARATORS if sep in text[:_SAMPLE_CHARACTERS])
    merits = {sep: merit for sep in present if (merit := _merit(_sample(text, sep), sep))}
    return max(merits, key=merits.__getitem__, default=ONE_COLUMN)


def _merit(rows: list[list[str]], sep: str) -> tuple[bool, int, float, float] | None:
    """Rate a separator by whether the header matches the rows, and by the numbers it uncovers."""
    if sep == SPACES:
        rows = [[cell for cell in row if cell] for row in rows]
    filled = [row for row in rows if count_filled(row) and not placement.is_comment(row)]
    width = commonest(map(len, filled[len(filled) // 2 :]))
    if width < 2:
        return None
    regular = [row for row in filled if len(row) == width]
    cells = [cell for row in regular for cell in row if cell.strip()]
    numbers = sum(map(is_number, cells)) / len(cells)
    if sep == SPACES and not numbers:
        return None
    header = placement.find_header(rows)
    names = 0 if header is None else len(rows[header])
    agreement = 2 if names == width else int(names > 1 or names == width - 1)
    # Titles and numbers are full of commas and spaces, so a rarer sign wins if it fits.
    rare_and_fitting = sep not in ", " and names == width and numbers > 0
    return rare_and_fitting, agreement, round(numbers, 1), len(regular) / len(filled)


def _has_row_names(names: Row, rows: list[list[str]], body: str) -> bool:
    """Recognise R's write.table, which starts each row with a name that has no header."""
    rows = [row for row in rows if count_filled(row)]
    if not rows or any(len(row) != len(names) + 1 for row in rows):
        return False
    if not any(row[-1].strip() for row in rows):
        return False
    first = [row[0].strip() for row in rows]
    counted = first == [str(number + 1) for number in range(len(rows))]
    return counted or (body.startswith('"') and len(set(first)) == len(first))


def _split_regular(body: str, sep: str, names: list[str], first_row: int) -> Grid | None:
    """Split quickly if every line is one row of the right width."""
    if sep == SPACES or not sep.isascii() or ' "' in body:
        return None
    keys = [str(j) for j in range(len(names))]
    lines = body.count("\n") + 1
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body.encode() + b"\n"),
            pyarrow.csv.ReadOptions(column_names=keys, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=sep, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    columns = [column.combine_chunks() for column in table.columns]
    if table.num_rows != lines or pc.any(pc.match_substring(columns[-1], "\n")).as_py():
        return None
    return Grid(names, columns, first_row + np.arange(lines))


def _split_irregular(body: str, sep: str, names: list[str], first_row: int, source: str) -> Grid:
    """Split row by row, allowing comments, notes, spare separators and cells of several lines."""
    named = max((j + 1 for j, name in enumerate(names) if name.strip()), default=1)
    rows: list[Row] = []
    numbers: list[int] = []
    misfit = None
    for number, row in enumerate(_records(io.StringIO(body), sep, source, first_row), first_row):
        if len(row) != len(names):
            if not count_filled(row) or placement.is_comment(row):
                continue
            if len(row) < named or count_filled(row[len(names) :]):
                set_apart = bool(rows) and (misfit is not None or number > numbers[-1] + 1)
                misfit = misfit or _ragged(source, number, len(row), named, sep)
                if not (rows and _may_be_note(row, set_apart)):
                    raise misfit
                row = [sep.join(row)]
        elif misfit and count_filled(row) > 1:
            raise misfit
        # Tuples of strings drop out of garbage collection, which would otherwise take most time.
        rows.append(tuple(row))
        numbers.append(number)
    return Grid(names, placement.transpose(rows, len(names)), np.array(numbers, dtype=np.int64))


def _may_be_note(row: Row, set_apart: bool) -> bool:
    """Tell prose below the table, which its own commas may have split, from a row cut short."""
    if is_number(row[0]):
        return False
    return set_apart or (bool(re.search("[ :`]", row[0].strip())) and not any(map(is_number, row)))


def _ragged(source: str, number: int, found: int, expected: int, sep: str) -> InputError:
    cure = (
        "Give every row a cell for each column, empty where the value is missing."
        if found < expected
        else f"Put quotes around cells that contain {sep!r}, or name every column."
    )
    return InputError(
        f"{source}, row {number}: the row has {found} cell{'s' * (found != 1)}, "
        f"but the header has {expected}. {cure}"
    )


def _records(stream: io.StringIO, sep: str, source: str, first_row: int = 1) -> Iterator[list[str]]:
    """Yield the rows, making sure that a stray quote swallows none of them."""
    lines: list[str] = []

    def remember() -> Iterator[str]:
        for line in stream:
            lines.append(line)
            yield line

    number = first_row
    try:
        for row in _reader(remember(), sep):
            if len(lines) > 1:
                next(_reader(iter(lines), sep, strict=True))
            lines.clear()
            yield row
            number += 1
    except csv.Error:
        raise InputError(
            f"{source}, row {number}: a quote opens here and does not close at the end of a "
            'cell. Remove it, or write it twice inside a quoted cell: "5"" nail".'
        ) from None
