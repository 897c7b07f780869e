"""Where the table lies in a grid of cells: below titles, above notes, between blank rows."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pmhmc.data.numerals import flags, is_number, proven_marks
from pmhmc.data.words import MISSING_AMONG_NUMBERS
from pmhmc.errors import DataWarning, InputError

SAMPLE_ROWS = 200
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_NAME = re.compile(r"(?!inf(inity)?$)(?!.*[0-9][.,][0-9])[^\W\d].*", re.IGNORECASE)

Row = Sequence[str]


@dataclass(frozen=True)
class Grid:
    """Named columns of text, with each row's number as a spreadsheet shows it."""

    names: list[str]
    columns: list[pa.Array]
    row_numbers: np.ndarray
    typed_as_numbers: frozenset[int] = frozenset()  # the places of a workbook's such columns

    def proven_marks(self) -> set[str]:
        step = max(1, len(self.row_numbers) // SAMPLE_ROWS)
        return proven_marks(cell for column in self.columns for cell in column[::step].to_pylist())


def count_filled(row: Row) -> int:
    return sum(map(bool, map(str.strip, row)))


def commonest(values: Iterable[int]) -> int:
    """Return the most frequent value, the largest among equals, or zero if there is none."""
    counts = Counter(values)
    return max(counts, key=lambda value: (counts[value], value), default=0)


def is_comment(row: Row) -> bool:
    return bool(row) and bool(re.match(r"\s*#(?![0-9]|N/A|[A-Z/0]+[!?])", row[0]))


def _is_word(cell: str) -> bool:
    return cell.strip() not in MISSING_AMONG_NUMBERS and not is_number(cell)


def find_header(rows: Sequence[Row]) -> int | None:
    """Return the position of the header: the wordiest row above the first full row of data."""
    filled = {position: row for position, row in enumerate(rows) if count_filled(row)}
    plain = [row for row in filled.values() if not is_comment(row)] or list(filled.values())
    body = plain[len(plain) // 2 :]
    full = commonest(map(count_filled, body))
    votes = Counter(j for row in body for j, cell in enumerate(row) if is_number(cell))
    numeric = [j for j, count in votes.items() if 2 * count >= len(body)]

    candidates: list[int] = []
    for position, row in filled.items():
        cells = [row[j] for j in numeric if j < len(row)]
        is_data = not numeric or sum(map(is_number, cells)) > sum(map(_is_word, cells))
        if is_data and count_filled(row) >= full and not is_comment(row):
            if any(map(_is_word, row)) and (not numeric or not candidates):
                candidates.append(position)
            break
        if any(map(_is_word, row)):
            candidates.append(position)

    def merit(position: int) -> tuple[int, bool, bool, int]:
        row = rows[position]
        words = min(sum(map(_is_word, row)), full)
        if full == 1 and _NAME.fullmatch(row[0].strip()):
            return words, True, True, position  # in one column, titles are as wide as the header
        return words, not is_comment(row), position > 0 and position - 1 not in filled, -position

    return max(candidates, key=merit, default=None)


def header_of(rows: Sequence[Row], source: str, is_needed: bool) -> tuple[int, list[str]]:
    """Return its position and its names. A lacking one has empty names, above the first row."""
    position = find_header(rows)
    if position is not None:
        return position, list(rows[position])
    if not any(map(count_filled, rows)):
        raise InputError(f"{source} is empty. It needs a row of column names and rows of data.")
    if not is_needed:
        return -1, [""] * max(map(len, rows))
    raise InputError(f"{source} has no header. Put a row of column names above the data.")


def is_note(row: Row) -> bool:
    """Tell whether a row is one piece of text, where a table of several columns has several."""
    return count_filled(row) == 1 and _is_word(row[0])


def transpose(rows: Sequence[Row], width: int) -> list[pa.Array]:
    return [
        pa.array([row[j] if j < len(row) else "" for row in rows], pa.string())
        for j in range(width)
    ]


def tidy(grid: Grid, source: str) -> Grid:
    """Trim the cells, and remove blank rows and the notes or totals below the data."""
    columns = [pc.utf8_trim_whitespace(column) for column in grid.columns]
    kept = np.flatnonzero(np.any([flags(pc.not_equal(column, "")) for column in columns], axis=0))
    end = len(kept)
    while end > max(1, len(kept) - SAMPLE_ROWS) and _is_footer(columns, int(kept[end - 1])):
        end -= 1
    if end < len(kept):
        first = int(kept[end])
        text = next(cell for column in columns if (cell := column[first].as_py()))
        warnings.warn(
            f"{source}: ignored the notes or totals from row {grid.row_numbers[first]} on "
            f"({text[:40]!r}).",
            DataWarning,
            stacklevel=2,
        )
    if end < len(grid.row_numbers):
        columns = [column.take(kept[:end]) for column in columns]
    return replace(grid, columns=columns, row_numbers=grid.row_numbers[kept[:end]])


def _is_footer(columns: Sequence[pa.Array], position: int) -> bool:
    row = [column[position].as_py() for column in columns]
    first = next(j for j, cell in enumerate(row) if cell)
    several_columns = count_filled([column[0].as_py() for column in columns]) > 1
    if not (several_columns and (is_note(row) or _TOTAL.fullmatch(row[first]))):
        return False
    # A label that other rows carry too is data.
    return flags(pc.equal(columns[first], row[first])).sum() == 1
