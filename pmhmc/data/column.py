"""What the cells of one column mean: missing values, numbers, yes and no, or labels.

Every source is brought to text, so that one set of rules serves files and data frames. Only typed
numbers that are read as numbers skip that, since they would come back the same.
"""

import re
import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pmhmc.data import numerals
from pmhmc.data.levels import CellType, Levels, number_label, zeros_matter
from pmhmc.data.numerals import DECIMAL_MARKS, flags
from pmhmc.data.words import (
    FALSE,
    MISSING_AMONG_LABELS,
    MISSING_AMONG_NUMBERS,
    NO,
    TRUE,
    YES,
    plain_text,
)
from pmhmc.errors import DataWarning, InputError

_DIGITS = re.compile("[0-9]+")
_DECORATION = re.compile(r"</?[a-z]+>|\x1b\[[0-9;]*m|[ *]|[.,;]$")
_INFINITE = "(?i)^[-+−]?(inf|infinity|∞)$"
_AMOUNT = r"^[-+−(<>]?\pZ?\p{Sc}?\pZ?[-+−]?\p{Nd}[\p{Nd}.,．\pZ]*[-%)\p{Sc}]?$"
_DATE_OR_TIME = r"^[0-9]{1,4}([-/.][0-9]{1,2}[-/.][0-9]{1,4}|:[0-9]{2})"
_DURATION = r"^-?[0-9]+ days?,? \+?[0-9]+:[0-9]{2}|^-?P[0-9]+DT[0-9]+H"  # as pandas writes one
_MEASUREMENT = r"^[-+−]?[0-9]+[.,][0-9]+\s*\pL[^0-9]*$"
_WITH_UNIT = r"^[-+−]?[0-9]+\s*\pL[^0-9]*$"
_MOST_DOSES = 12  # "5 mg" and "10 mg" can be levels; dozens of such values are measurements


@dataclass(frozen=True)
class Conventions:
    """How a source writes its cells."""

    decimal: str | None = None  # stated, and so binding
    likely_decimals: tuple[tuple[str, str], ...] = ((".", "."),)  # mark in 1.234 -> decimal mark
    missing: tuple[str, ...] = ()  # stated markers; "" among them turns the usual ones off
    has_nulls: bool = False  # missing values have a form of their own, so "NA" is a label
    guessed_encoding: bool = False
    quantity: str | None = None  # what typed cells are that are neither numbers nor labels
    cell_type: CellType = None
    marks_orders: bool = False  # categories that are not marked as ordered are in no chosen order
    value_labels: Mapping[str, float] | None = None  # the numbers that a file's labels stand for


def doubtful_spelling(labels: list[str], n_known: int = 0) -> str:
    """Name two labels that differ only in case or decoration. The second is not a known one."""
    first_spelling: dict[str, str] = {}
    for place, label in enumerate(labels):
        first = first_spelling.setdefault(_DECORATION.sub("", label.casefold()), label)
        if first != label and place >= n_known:
            return (
                f"{first!r} and {label!r} count as different. "
                "If they are the same, spell them alike."
            )
    return ""


def _natural_key(label: str) -> tuple[str, str]:
    """Sort p9 before p10, by padding the runs of digits."""
    return _DIGITS.sub(lambda digits: digits[0].zfill(32), label.casefold()), label


def _among(cells: pa.Array, words: frozenset[str] | list[str]) -> np.ndarray:
    return flags(pc.is_in(cells, pa.array(list(words), pa.string())))


def _are_mostly_values(cells: list[str]) -> bool:
    values = sum(numerals.is_number(cell) or cell.lower() in YES + NO for cell in cells)
    return 2 * values > len(cells) or not cells


def find_missing(
    cells: pa.Array, conventions: Conventions, fitted: Levels | None = None
) -> tuple[np.ndarray, bool]:
    """Flag the missing cells, and tell whether "NA" was kept as a code like "DE" and "FR".

    In new data the `fitted` levels decide that, and not the other cells.
    """
    empty = _among(cells, ["", *conventions.missing])
    for marker in conventions.missing:
        if number := re.fullmatch(r"(-?[0-9]+)(?:[.,]([0-9]*?)0*)?", marker):  # -99 is -99.00 too
            fraction = f"[.,]{number[2]}0*" if number[2] else "([.,]0*)?"
            empty |= flags(pc.match_substring_regex(cells, f"^{number[1]}{fraction}$"))
    marked = empty | _among(cells, MISSING_AMONG_NUMBERS)
    if "" in conventions.missing or np.array_equal(empty, marked):
        return empty, False
    if fitted is not None:
        words = frozenset() if conventions.has_nulls else MISSING_AMONG_LABELS
        if _are_mostly_values([each for each in fitted if each not in MISSING_AMONG_NUMBERS]):
            words = MISSING_AMONG_NUMBERS
        return empty | _among(cells, words.difference(fitted)), False
    others = pc.unique(cells.filter(~marked)[:10_000]).to_pylist()
    if _are_mostly_values(others):
        return marked, False
    if conventions.has_nulls:
        return empty, False
    codes = all(re.fullmatch("[A-Z]{2}", cell) for cell in others)
    if codes and (_among(cells, ["NA"]) & ~empty).any():
        return empty | _among(cells, MISSING_AMONG_LABELS - {"NA"}), True
    return empty | _among(cells, MISSING_AMONG_LABELS), False


@dataclass(frozen=True)
class Column:
    """The cells of one column, none of them missing."""

    name: str
    as_text: Callable[[], pa.Array]
    typed: np.ndarray | None  # if the source holds them as finite numbers
    conventions: Conventions
    levels: list[str] | None  # of a categorical, in its own order
    source: str
    row_name: Callable[[int], str]
    readings: dict[tuple[str, str], Any]  # where the table notes what its cells were taken to mean
    fitted: Levels | None = None  # if these are new data, and the fit read the column as labels

    @cached_property
    def cells(self) -> pa.Array:
        return self.as_text()

    def reject(self, wrong: np.ndarray, problem: str) -> NoReturn:
        """Raise an error that points at the first of the flagged cells."""
        position, count = int(np.argmax(wrong)), int(wrong.sum())
        more = f" (and {count - 1} more)" if count > 1 else ""
        raise InputError(
            f"{self.source}, column {self.name!r}, {self.row_name(position)}{more}: "
            f"{self.cells[position].as_py()[:60]!r} {problem}"
        )

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.source}, column {self.name!r}: {message}", DataWarning, stacklevel=2)

    def _matches(self, pattern: str) -> np.ndarray:
        return flags(pc.match_substring_regex(self.cells, pattern))

    @property
    def _marks(self) -> tuple[str, ...]:
        return (stated,) if (stated := self.conventions.decimal) else DECIMAL_MARKS

    @cached_property
    def _fits(self) -> dict[str, np.ndarray]:
        """For each decimal mark in question, the cells that are numbers with it."""
        return {mark: numerals.fits(self.cells, mark) for mark in self._marks}

    @cached_property
    def _is_number(self) -> np.ndarray:
        if self.typed is not None:
            return np.ones(len(self.typed), bool)
        return np.any(list(self._fits.values()), axis=0)

    @cached_property
    def is_logical(self) -> bool:
        return not self._is_number.any() and _among(self._lower, TRUE + FALSE).all().item()

    @cached_property
    def _lower(self) -> pa.Array:
        return pc.utf8_lower(self.cells)

    def numbers(self, cure: str = "") -> np.ndarray:
        if self.typed is not None:
            return self._noted(self.typed + 0.0)  # as in `parse`
        if quantity := self.conventions.quantity:
            self.reject(
                np.ones(len(self.cells), dtype=bool), f"is not a number but {quantity}{cure}"
            )
        if labelled := self.conventions.value_labels:
            return self._noted(np.array([labelled[cell] for cell in self.cells.to_pylist()]))
        if self.is_logical:
            return self._noted(_among(self._lower, TRUE).astype(np.float64))
        if not self._is_number.all():
            wrong = ~self._is_number
            if self._matches(_INFINITE)[np.argmax(wrong)]:
                self.reject(wrong, "is infinite. Correct it, or empty the cell to drop the row.")
            stated = self.conventions.decimal
            self.reject(
                wrong,
                f"is not a number{f' with the decimal mark {stated!r}' if stated else ''}. "
                f"Write a plain number, or empty the cell if the value is missing.{cure}",
            )
        values = numerals.parse(self.cells, self._decimal_mark())
        if not np.isfinite(values).all():
            self.reject(~np.isfinite(values), "is too large. Rescale the column.")
        return self._noted(values)

    def bounds(self) -> np.ndarray:
        """Return numbers that may be infinite."""
        is_infinite = self._matches(_INFINITE)
        numbers = replace(self, as_text=lambda: pc.if_else(is_infinite, "0", self.cells)).numbers()
        infinities = np.where(self._matches("^[-−]"), -np.inf, np.inf)
        return self._noted(np.where(is_infinite, infinities, numbers))

    def _noted(self, numbers: np.ndarray) -> np.ndarray:
        self.readings[self.name, "numbers"] = numbers
        return numbers

    def _decimal_mark(self) -> str:
        marks = [mark for mark, fit in self._fits.items() if fit.all()]
        if not marks:
            usual = max(self._fits, key=lambda mark: self._fits[mark].sum())
            self.reject(
                ~self._fits[usual],
                f"does not have the decimal mark {usual!r} of the other numbers. "
                "Write them all in one way.",
            )
        if len(marks) == 1 or not (doubtful := self._matches("[.,]")).any():
            return marks[0]
        seen = "," if "," in self.cells[int(np.argmax(doubtful))].as_py() else "."
        if likely := dict(self.conventions.likely_decimals).get(seen):
            return likely
        self.reject(
            doubtful,
            f"is ambiguous: {seen!r} may mark decimals or thousands. "
            "Set the read option 'decimal' to '.' or ','.",
        )

    def binary(self, cure: str = "") -> np.ndarray:
        if not (are_numbers := self._is_number.all()):
            yes, no = _among(self._lower, [*YES, "1"]), _among(self._lower, [*NO, "0"])
        if are_numbers or (self.conventions.value_labels and not (yes | no).all()):
            values = numerals.snap_to_whole(self.numbers())
            yes, no = values == 1, values == 0
        if not (yes | no).all():
            self.reject(~(yes | no), f"is none of 0/1, no/yes and false/true. Recode it.{cure}")
        return self._noted(yes.astype(np.float64))

    def is_factor(self) -> bool:
        """Tell labels from quantities. What is partly numbers never counts as labels."""
        if self.levels is not None:
            return True
        if self.conventions.quantity or self._is_number.any() or self.is_logical:
            return False
        distinct = pc.unique(self.cells)
        quantities = [_AMOUNT, _DATE_OR_TIME, _DURATION, _MEASUREMENT]
        if len(distinct) > _MOST_DOSES:
            quantities.append(_WITH_UNIT)
        return flags(pc.match_substring_regex(distinct, "|".join(quantities))).mean() <= 0.5

    def groups(self) -> tuple[np.ndarray, list[str]]:
        encoded = self.cells.dictionary_encode()
        found = encoded.dictionary.to_pylist()
        if self.fitted is not None:
            labels = self._fitted_labels(found, self.fitted)
            present = set(labels)
            ordered = [level for level in self.fitted if level in present]
            ordered += sorted(present.difference(ordered), key=_natural_key)
        elif self.levels is not None:
            rank = {level: k for k, level in enumerate(self.levels)}
            labels, ordered = found, sorted(found, key=rank.__getitem__)
        elif numbered := self._number_labels(encoded.dictionary):
            labels, values = numbered
            ordered = [label for _, label in sorted(set(zip(values, labels, strict=True)))]
        else:
            labels = [plain_text(label) for label in found]
            ordered = sorted(dict.fromkeys(labels), key=_natural_key)
            self._warn_of_doubtful_labels(ordered)
        code = {label: k for k, label in enumerate(ordered)}
        codes = np.array([code[label] for label in labels], dtype=np.int64)
        codes = codes[encoded.indices.to_numpy()]
        spellings = {
            cell: label for cell, label in zip(found, labels, strict=True) if cell != label
        }
        levels = Levels(ordered, self.name, self.conventions.cell_type, spellings)
        self.readings[self.name, "codes"], self.readings[self.name, "labels"] = codes, levels
        return codes, levels

    def _fitted_labels(self, found: list[str], fitted: Levels) -> list[str]:
        """Return the fit's level for each distinct cell, or else a label for a new level."""
        conventions, labels, doubts = self.conventions, [], []
        new: dict[Hashable, str] = {}
        for cell in found:
            match = fitted.match(cell, conventions.cell_type, self._possible_marks(cell))
            if len(match.levels) > 1 or not match.is_certain:
                self.reject(
                    _among(self.cells, [cell]),
                    f"may or may not be one of the fit's levels, such as "
                    f"{(match.levels or fitted)[0]!r}. Write it as the fitted data do, as text.",
                )
            labels += match.levels or [new.setdefault(match.meaning, plain_text(cell))]
            if match.rival and match.levels:
                doubts.append(
                    f"{cell!r} was taken for the fit's level {labels[-1]!r}. If it stands for "
                    f"another, {match.rival!r}, give the column as text, in the fit and here."
                )
            elif match.rival:
                doubts.append(
                    f"{cell!r} is not the fit's level {match.rival!r}. If they are the same, "
                    "spell them alike."
                )
        if doubts:
            self.warn(doubts[0])
        return labels

    def _possible_marks(self, cell: str) -> tuple[str, ...]:
        likely = dict(self.conventions.likely_decimals).get("," if "," in cell else ".")
        return (mark,) if (mark := self.conventions.decimal or likely) else DECIMAL_MARKS

    def _number_labels(self, found: pa.Array) -> tuple[list[str], list[float]] | None:
        """Give numeric labels one spelling, keeping 007 apart from 7 and 1.10 from 1.1."""
        texts, marks = found.to_pylist(), [m for m in self._marks if numerals.fits(found, m).all()]
        if not marks:
            return None
        likely = self._possible_marks(next((text for text in texts if not text.isdigit()), ""))
        mark = next((mark for mark in marks if mark in likely), marks[0])
        values = numerals.parse(found, mark).tolist()
        whole = [re.fullmatch(r"(-?[0-9]+)([.,]00?)?", text) for text in texts]
        if all(whole):
            return [match[1] for match in whole if match], values
        if (
            self.conventions.cell_type == "numbers"
            and max(map(abs, values)) >= numerals.EXACT_UP_TO
        ):
            self.warn(
                "floating-point numbers this long have lost digits, so different labels may have "
                "merged. Keep the column as text or as integers."
            )
        plain = [numerals.plain(text, mark) for text in texts]
        labels = list(map(number_label, plain))
        if len({label.lstrip("0") for label in labels}) < len(labels):
            self.warn("labels such as 1.1 and 1.10 count as different, though equal as numbers.")
            return texts, values
        is_written = self.conventions.cell_type != "numbers"
        return texts if is_written and zeros_matter(plain) else labels, values

    def _warn_of_doubtful_labels(self, labels: list[str]) -> None:
        if doubt := doubtful_spelling(labels):
            self.warn(doubt)
        foreign = next((label for label in labels if not label.isascii()), None)
        if foreign and self.conventions.guessed_encoding:
            self.warn(
                f"the file is not UTF-8 and was read as Western European text. If {foreign!r} "
                "looks wrong, set the read option 'encoding'; only the labels depend on it."
            )
