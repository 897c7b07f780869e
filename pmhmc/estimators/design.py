"""A design matrix packed for the kernels: full columns in lanes, and the rest entry by entry."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pmhmc.estimators.blocks import Layout
from pmhmc.numerics.vector import WIDTH

# An entry of its own costs about as much as this many of a full column.
ENTRY_COST = 8
# An entry's place in its block's predictors and its coefficient's position share one integer.
POSITION_BITS = 32


class Entries(NamedTuple):
    """Nonzero entries of a design. `positions` are those of the coefficients among the values."""

    rows: np.ndarray
    predictors: np.ndarray
    positions: np.ndarray
    numbers: np.ndarray

    @classmethod
    def none(cls) -> "Entries":
        return cls(*np.zeros((3, 0), np.int64), np.zeros(0))  # type: ignore[call-arg]

    @classmethod
    def joined(cls, *several: "Entries") -> "Entries":
        return cls(*map(np.concatenate, zip(cls.none(), *several, strict=True)))

    @classmethod
    def one_a_row(cls, predictor: int, positions: np.ndarray, numbers: Any = 1.0) -> "Entries":
        rows = np.arange(len(positions))
        return cls(rows, np.full(len(rows), predictor), positions, np.ones(len(rows)) * numbers)

    def where(self, marks: np.ndarray) -> "Entries":
        return Entries(*(each[marks] for each in self))


@dataclass(frozen=True)
class PackedDesign:
    n_predictors: int
    full: np.ndarray  # in lanes: (slot and predictor, column)
    full_positions: np.ndarray
    entry_starts: np.ndarray  # by block
    entry_addresses: np.ndarray
    entry_numbers: np.ndarray

    def cost(self, n_rows: int) -> float:
        """Return the work for a row and predictor, in full columns."""
        return len(self.full_positions) + ENTRY_COST * len(self.entry_numbers) / max(n_rows, 1)


def pack_design(layout: Layout, design: np.ndarray, effects: Entries) -> PackedDesign:
    """`design` is (row, predictor, coefficient), for the leading values."""
    n_rows, n_predictors, _ = design.shape
    is_full = ENTRY_COST * np.count_nonzero(design, axis=(0, 1)) >= n_rows * n_predictors
    # A few thin columns are not worth a second pass over the rows.
    is_full |= np.count_nonzero(~is_full) < ENTRY_COST
    full = layout.pack_rows(design[:, :, is_full])
    rows, predictors, positions = np.nonzero((design != 0) & ~is_full)
    thin = Entries(rows, predictors, positions, design[rows, predictors, positions])
    entries = Entries.joined(thin, effects)

    slots, lanes = np.divmod(layout.row_places()[entries.rows], WIDTH)
    blocks = np.digitize(slots, layout.block_starts) - 1
    places = (
        (slots - layout.block_starts[blocks]) * n_predictors + entries.predictors
    ) * WIDTH + lanes
    order = np.argsort(blocks, kind="stable")
    return PackedDesign(
        n_predictors=n_predictors,
        full=full.reshape(len(full) * n_predictors, full.shape[2], WIDTH),
        full_positions=np.flatnonzero(is_full),
        entry_starts=np.searchsorted(blocks[order], np.arange(layout.n_blocks + 1)),
        entry_addresses=(places << POSITION_BITS | entries.positions)[order],
        entry_numbers=entries.numbers[order],
    )
