"""Which of a fit's levels a cell of new data names. No other cell has a say in that."""

import math
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable
from decimal import Decimal
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from pmhmc.data import numerals
from pmhmc.data.words import FALSE, TRUE, plain_text

# The type that a source gives a column. Delimited text gives none.
CellType = Literal["numbers", "text", None]

_LOGICAL = (("logical", False), ("logical", True))
_PADDED = re.compile(r"(-?0[0-9]+)(\.0*)?")
_TRAILING_ZERO = re.compile(r"-?[0-9]*\.[0-9]*[1-9]0+")
_CLOCK = r"[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?"
_TIME = rf"((?:[ T]{_CLOCK}(?: ?[AP]M)?(?: ?(?:Z|UTC|[-+][0-9]{{2}}(?::?[0-9]{{2}})?))?)?)"
_YEAR_FIRST = re.compile(rf"([0-9]{{4}})[-/]([0-9]{{1,2}})[-/]([0-9]{{1,2}}){_TIME}")
_YEAR_LAST = re.compile(rf"([0-9]{{1,2}})([-/.])([0-9]{{1,2}})\2([0-9]{{4}}){_TIME}")
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_NAMED_MONTH = re.compile(
    rf"(?i)(?:([0-9]{{1,2}})[-. ]*)?({'|'.join(_MONTHS)})[a-z]*[-. ]*"
    rf"(?:([0-9]{{1,2}}),? )?([0-9]{{4}}){_TIME}"
)
_DURATION = re.compile(rf"{_CLOCK}|-?[0-9]+ days?(,? \+?{_CLOCK})?")


class Match(NamedTuple):
    """The levels that a cell may name, and any that the user should know it resembles."""

    levels: list[str]
    meaning: Hashable  # equal for the spellings of one new level
    rival: str | None = None
    is_certain: bool = True


def number_label(numeral: str) -> str:
    """Give a plain numeral one spelling, in which 7.0 is 7 and 007 is not."""
    if whole := re.fullmatch(r"(-?[0-9]+)(\.0*)?", numeral):
        return whole[1]
    value = float(numeral)
    is_in_range = math.isfinite(value) and (value != 0 or not numeral.strip("+-0."))
    return numerals.spell(value) if is_in_range else numeral


def zeros_matter(labels: Iterable[str]) -> bool:
    """Tell 1.10 beside 1.9, where the zero is part of a name, from 1.10 beside 1.25."""
    decimals = [each for each in labels if re.fullmatch(r"-?[0-9]*\.[0-9]*[1-9]0*", each)]
    lengths = {len(each.partition(".")[2]) for each in decimals}
    return len(lengths) > 1 and any(map(_TRAILING_ZERO.fullmatch, decimals))


def _number(numeral: str) -> Hashable:
    if padded := _PADDED.fullmatch(numeral):
        return padded[1]
    value = float(numeral)
    if not math.isfinite(value):
        return numeral
    if value.is_integer():
        return Decimal(numeral) if abs(value) >= numerals.EXACT_UP_TO else value
    # In single precision 0.1 is 0.10000000149011612, and a spreadsheet keeps 15 digits.
    single = np.float32(value)
    return float(str(single) if float(single) == value else f"{value:.15g}")


def _moment(year: str, month: str, day: str, time: str) -> list[Hashable]:
    try:
        return [pd.Timestamp(f"{year}-{month:0>2}-{day:0>2}{time}")] if int(month) <= 12 else []
    except ValueError:
        return []


def _meanings(text: str, marks: Iterable[str], orders: Iterable[bool]) -> list[Hashable]:
    """Return what a label may stand for. `orders` has True if a date may start with its day."""
    found: list[Hashable] = []
    if fitting := numerals.marks_that_fit(text):
        found = [_number(numerals.plain(text, mark)) for mark in fitting & {*marks} or fitting]
    elif text.lower() in TRUE + FALSE:
        found = [_LOGICAL[text.lower() in TRUE]]
    elif date := _YEAR_FIRST.fullmatch(text):
        found = _moment(*date.groups())
    elif date := _YEAR_LAST.fullmatch(text):
        first, separator, second, year, time = date.groups()
        for is_day_first in [True] if separator == "." else orders:
            month, day = (second, first) if is_day_first else (first, second)
            found += _moment(year, month, day, time)
    elif (date := _NAMED_MONTH.fullmatch(text)) and (day := date[1] or date[3]):
        found = _moment(date[4], str(1 + _MONTHS.index(date[2].lower())), day, date[5])
    elif _DURATION.fullmatch(text):
        try:
            found = [pd.Timedelta(text + ":00" * (text.count(":") == 1))]
        except (ValueError, OverflowError):
            found = []
    return list(dict.fromkeys(found)) or [text]


def _has_a_zone(meaning: Hashable) -> bool | None:
    """Return None for what is no date."""
    return meaning.tz is not None if isinstance(meaning, pd.Timestamp) else None


def _as_written(text: str) -> str:
    """Leave out what saving changes in a numeral: its decimal mark, and a whole number's .0."""
    return re.sub(r"\.0+$", "", text.replace(",", "."))


class Levels(list[str]):
    """The labels of a column as it was fitted.

    `spellings` has the level of each fitted cell that is written otherwise, as 0.50 is for 0.5.
    """

    def __init__(
        self, labels: Iterable[str], column: str, cell_type: CellType, spellings: dict[str, str]
    ) -> None:
        super().__init__(labels)
        self.column, self.cell_type, self.spellings = column, cell_type, spellings

    @cached_property
    def by_spelling(self) -> dict[str, str]:
        return {plain_text(each): each for each in self} | self.spellings | {e: e for e in self}

    @cached_property
    def _date_orders(self) -> list[bool]:
        dates = list(filter(None, map(_YEAR_LAST.fullmatch, self)))
        possible = [k == 3 for k in (1, 3) if all(int(date[k]) <= 12 for date in dates)]
        return possible or [False, True]

    @cached_property
    def _by_meaning(self) -> dict[Hashable, list[str]]:
        levels = defaultdict(list)
        for label in self:
            for meaning in _meanings(plain_text(label), ".", self._date_orders):
                levels[meaning].append(label)
        if set(levels) <= {0, 1, *_LOGICAL}:  # many formats hold truth values as 0 and 1
            for number, logical in enumerate(_LOGICAL):
                levels[number] = levels[logical] = levels[number] + levels[logical]
        return dict(levels)

    @cached_property
    def _are_names(self) -> bool:
        """Whether the fit's numerals are names, so that 1.20 is not 1.2."""
        if self.cell_type or not all(map(numerals.is_number, self)):
            return self.cell_type != "numbers"
        has_twins = len({_meanings(label, ".", [])[0] for label in self}) < len(self)
        return has_twins or zeros_matter(map(_as_written, self))

    @cached_property
    def _by_rounding(self) -> dict[str, list[str]]:
        levels = defaultdict(list)
        for label in filter(re.compile("-?[0-9]{16,}").fullmatch, self):
            levels[f"{float(label):.15g}"].append(label)
        return dict(levels)

    def match(self, cell: str, cell_type: CellType, marks: Iterable[str]) -> Match:
        """Look a cell up by its spelling, and then as a number, date, time or truth value.

        `marks` are the decimal marks that its source leaves possible.
        """
        text, is_typed = plain_text(cell), cell_type == "numbers"
        if (level := self.by_spelling.get(cell, self.by_spelling.get(text))) is not None:
            alike = self._by_meaning.get(_meanings(text, marks, [])[0], []) if is_typed else []
            return Match([level], level, next((each for each in alike if each != level), None))
        meanings = _meanings(text, marks, self._date_orders)
        levels = [level for each in meanings for level in self._by_meaning.get(each, [])]
        if self._is_an_unreadable_date(text, meanings[0]):
            return Match([], text, is_certain=False)
        if not numerals.is_number(text):
            # A date that has two readings stays in doubt, even if the fit saw only one of them.
            is_open = bool(levels) and (len(meanings) > 1 or self._has_two_readings(levels[0]))
            return Match(levels, meanings[0], is_certain=not is_open)
        if "e" in text.lower() and (rounded := self._rounded_to(text)) not in ([], levels):
            return Match(rounded, text, is_certain=False)
        if self._are_names and not is_typed:
            same = [e for e in levels if _as_written(e) == _as_written(text) or e.isalpha()]
            return Match(same, _as_written(text), levels[0] if levels and not same else None)
        may_be_a_name = not (is_typed or self.cell_type) and len(levels) == 1
        is_doubtful = may_be_a_name and _TRAILING_ZERO.fullmatch(_as_written(text))
        is_fitted_so = _as_written(text) in self._written
        return Match(levels, meanings[0], text if is_doubtful and not is_fitted_so else None)

    @cached_property
    def _written(self) -> set[str]:
        return set(map(_as_written, self.by_spelling))

    @cached_property
    def _zones(self) -> set[bool | None]:
        return set(map(_has_a_zone, self._by_meaning))

    def _is_an_unreadable_date(self, text: str, meaning: Hashable) -> bool:
        """Among dates, catch serial numbers, short years, and a time zone on one side only."""
        if None in self._zones or _has_a_zone(meaning) in self._zones:
            return False
        return isinstance(meaning, pd.Timestamp) or bool(re.match("[0-9]", text))

    def readings(self, label: str) -> list[Hashable]:
        """Return the numbers, dates or words that a label may stand for in this column."""
        return _meanings(label, ".", self._date_orders)

    def _has_two_readings(self, label: str) -> bool:
        return len(self.readings(label)) > 1

    def _rounded_to(self, text: str) -> list[str]:
        """Return the long integers that a spreadsheet or a double would turn into this number."""
        value = float(numerals.plain(text, min(numerals.marks_that_fit(text))))
        is_rounded = abs(value) >= numerals.EXACT_UP_TO
        return self._by_rounding.get(f"{value:.15g}", []) if is_rounded else []
