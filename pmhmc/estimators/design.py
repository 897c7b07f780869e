"""A design matrix packed for the kernels: full columns in lanes, and the rest entry by entry."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pmhmc.estimators.blocks import Layout
from pmhmc.numerics.lanes import lane_zeros
from pmhmc.numerics.vector import WIDTH

# A lane of entries costs about as much as this many full columns.
ENTRY_COST = 4
# A column is kept whole unless less than this share of it is filled, as in a wide factor.
_THIN_SHARE = 1 / 8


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
    entry_starts: np.ndarray  # by slot and predictor
    entry_positions: np.ndarray  # as many as lanes, but flat
    entry_numbers: np.ndarray  # in lanes

    def cost(self, n_rows: int) -> float:
        """Return the work for a row and predictor, in full columns."""
        return len(self.full_positions) + ENTRY_COST * self.entry_numbers.size / max(n_rows, 1)


def _in_lanes(entries: Entries, places: np.ndarray, n_lanes: int) -> tuple[np.ndarray, ...]:
    """Give each lane of predictors as many lanes of entries as its fullest place needs."""
    order, counts = (
        np.argsort(places, kind="stable"),
        np.bincount(places, minlength=n_lanes * WIDTH),
    )
    starts = np.append(0, np.cumsum(counts.reshape(-1, WIDTH).max(axis=1)))
    places = places[order]
    ranks = np.arange(len(places)) - (np.cumsum(counts) - counts)[places]
    filled = (starts[places // WIDTH] + ranks) * WIDTH + places % WIDTH
    positions, numbers = np.zeros(starts[-1] * WIDTH, np.int32), lane_zeros(starts[-1])
    positions[filled], numbers.ravel()[filled] = entries.positions[order], entries.numbers[order]
    return starts, positions, numbers


def pack_design(layout: Layout, design: np.ndarray, effects: Entries) -> PackedDesign:
    """`design` is (row, predictor, coefficient), for the leading values."""
    n_rows, n_predictors, _ = design.shape
    is_nonzero, n_lanes = design != 0, len(layout.present) * n_predictors
    is_full = is_nonzero.sum(axis=(0, 1)) >= _THIN_SHARE * n_rows * n_predictors
    is_full |= np.count_nonzero(~is_full) < 2 * ENTRY_COST
    full = layout.pack_rows(design if is_full.all() else design[:, :, is_full])
    rows, predictors, positions = np.nonzero(is_nonzero & ~is_full)
    thin = Entries(rows, predictors, positions, design[rows, predictors, positions])
    entries = Entries.joined(thin, effects)
    slots, lanes = np.divmod(layout.row_places()[entries.rows], WIDTH)
    return PackedDesign(
        n_predictors,
        full.reshape(n_lanes, full.shape[2], WIDTH),
        np.flatnonzero(is_full),
        *_in_lanes(entries, (slots * n_predictors + entries.predictors) * WIDTH + lanes, n_lanes),
    )
