"""Which rows of a long table make up each choice situation, and which of them are on offer."""

import warnings
from dataclasses import dataclass

import numpy as np

from pmhmc.data.table import Table
from pmhmc.errors import DataWarning, InputError


@dataclass(frozen=True)
class ChoiceSets:
    """The columns that place a row. New data may do without `person` and `available`."""

    person: str | None
    situation: str
    available: str | None

    def situations(self, table: Table) -> np.ndarray:
        """Number the situations, whether the table counts them within people or throughout."""
        situations, labels = table.groups(self.situation)
        if self.person is None:
            return situations
        people, _ = table.groups(self.person)
        return np.unique(people * len(labels) + situations, return_inverse=True)[1]

    def offered(self, table: Table) -> np.ndarray:
        """Mark the rows that are known to be on offer."""
        return (
            np.ones(len(table), bool) if self.available is None else says_yes(table, self.available)
        )

    def complete(self, table: Table, needed: list[str], fate: str) -> np.ndarray:
        """Mark the rows of situations without gaps, and warn of the `fate` of the others.

        Only rows on offer need the `needed` columns. A gap spoils its whole situation, since
        leaving one row out would change what was on offer.
        """
        placing = [name for name in (self.person, self.situation, self.available) if name]
        is_offered = self.offered(table)
        has_gap = table.incomplete(placing) | (is_offered & table.incomplete(needed))
        if not has_gap.any():
            return ~has_gap
        situations = self._situations_despite_gaps(table)
        spoilt = np.unique(situations[has_gap])
        is_spoilt = np.isin(situations, spoilt)
        parts = table.describe_missing(placing), table.select(is_offered).describe_missing(needed)
        gaps = "; ".join(filter(None, parts))
        if is_spoilt.all():
            raise InputError(
                f"{table.source}: every situation has a missing value ({gaps}). Fill them in, with "
                "0 where an attribute does not apply. Remove the alternatives not on offer, or "
                "mark them in a column that 'available' names."
            )
        warnings.warn(
            f"{table.source}: {fate} {len(spoilt)} of {situations.max() + 1} situations "
            f"({is_spoilt.sum()} rows) with missing values ({gaps}).",
            DataWarning,
            stacklevel=2,
        )
        return ~is_spoilt

    def _situations_despite_gaps(self, table: Table) -> np.ndarray:
        if (unplaced := table.missing(self.situation)).any():
            raise _unplaced(table, self.situation, unplaced)
        if self.person is None or not (unplaced := table.missing(self.person)).any():
            return self.situations(table)
        # The situation alone can place a row only if no two people share its number.
        situations, _ = table.groups(self.situation)
        known = table.select(~unplaced)
        pairs = len(np.unique(self.situations(known))) if len(known) else 0
        if pairs > len(np.unique(situations[~unplaced])):
            raise _unplaced(table, self.person, unplaced)
        return situations


def says_yes(table: Table, column: str, advice: str = "") -> np.ndarray:
    """Read a yes-or-no column, in which a gap is no yes."""
    answers = ~table.missing(column)
    if answers.any():
        answers[answers.copy()] = table.select(answers).column(column).binary(advice) == 1
    return answers


def _unplaced(table: Table, column: str, rows: np.ndarray) -> InputError:
    return InputError(
        f"{table.source}, column {column!r}, {table.row_name(int(np.argmax(rows)))}: the value "
        "is missing, so the row's choice set is unknown. Fill it in, or remove the situation."
    )
