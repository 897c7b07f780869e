"""The ways in which numbers are written: 1234.5, 1234,5, 1,234.5, 1.234,5 and 1 234,5."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

DECIMAL_MARKS = (".", ",")
EXACT_UP_TO = 2.0**53  # above it, doubles skip whole numbers
_ALWAYS_THOUSANDS = " \u00a0\u202f\u2009'’"
_ROUNDING = 1e-7  # relative, as R's densities allow in a count
_MOST_ROUNDING = 1e-4  # absolute, so that a large count cannot hide a fraction
# If so many first cells mostly repeat, only the distinct cells are matched.
_SAMPLE = 1000


def _thousands_marks(decimal: str) -> str:
    return _ALWAYS_THOUSANDS + ("," if decimal == "." else ".")


def _pattern(decimal: str) -> str:
    whole = f"[0-9]+|[1-9][0-9]{{0,2}}(?:[{_thousands_marks(decimal)}][0-9]{{3}})+"
    digits = f"(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return f"^[-+−]?(?:{digits})(?:[eE][-+−]?[0-9]+)?$"


_PATTERNS = {mark: re.compile(_pattern(mark)) for mark in DECIMAL_MARKS}
_ANY_NUMBER = re.compile("|".join(each.pattern for each in _PATTERNS.values()))


def marks_that_fit(cell: str) -> set[str]:
    """Return the decimal marks under which a cell is a number."""
    return {mark for mark, pattern in _PATTERNS.items() if pattern.match(cell.strip())}


def is_number(cell: str) -> bool:
    return bool(_ANY_NUMBER.match(cell.strip()))


def proven_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell proves: 1,25 does, but 1,250 and 12 do not."""
    return {mark for marks in map(marks_that_fit, cells) if len(marks) == 1 for mark in marks}


def fits(cells: pa.Array, decimal: str) -> np.ndarray:
    """Flag the cells that are numbers with this decimal mark."""
    if len(cells) > _SAMPLE and 2 * len(pc.unique(cells[:_SAMPLE])) < _SAMPLE:
        encoded = cells.dictionary_encode()
        return fits(encoded.dictionary, decimal)[encoded.indices.to_numpy()]
    return flags(pc.match_substring_regex(cells, _PATTERNS[decimal].pattern))


def _replacements(decimal: str) -> list[tuple[str, str]]:
    return [*((mark, "") for mark in _thousands_marks(decimal)), (",", "."), ("−", "-")]


def plain(cell: str, decimal: str) -> str:
    """Write a cell that fits as Python would read it, keeping every digit."""
    for old, new in _replacements(decimal):
        cell = cell.replace(old, new)
    return cell


def parse(cells: pa.Array, decimal: str) -> np.ndarray:
    """Convert cells that all fit to the nearest doubles."""
    for old, new in _replacements(decimal):
        if pc.any(pc.match_substring(cells, old)).as_py():
            cells = pc.replace_substring(cells, old, new)
    # Adding zero turns -0.0 into 0.0, which spreadsheets do on saving.
    return pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False) + 0.0


def spell(value: float) -> str:
    """Write a number in the shortest form that reads back exactly."""
    return repr(float(value)).removesuffix(".0")


def snap_to_whole(values: np.ndarray) -> np.ndarray:
    """Make whole the numbers that miss it only by rounding, as a proportion times its total may."""
    nearest = np.rint(values) + 0.0
    slack = np.clip(_ROUNDING * np.abs(nearest), _ROUNDING, _MOST_ROUNDING)
    return np.where(np.abs(values - nearest) <= slack, nearest, values)


def flags(mask: pa.Array) -> np.ndarray:
    """Convert an Arrow mask to NumPy, with null as false."""
    return mask.fill_null(False).to_numpy(zero_copy_only=False)
