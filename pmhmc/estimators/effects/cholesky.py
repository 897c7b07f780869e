"""The sparse Cholesky factorisation P = LL', its solves, and its reverse-mode derivative.

The pattern of L is found once, and serves every P. See Davis (2006), chapter 4.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmhmc.numerics.gathering import lanes_at, padded, put_lanes
from pmhmc.numerics.routines import Routine
from pmhmc.numerics.structs import Floats, Integers, Struct
from pmhmc.numerics.vector import WIDTH

# So many full links of a row are worth taking in lanes.
_FEWEST_FULL = 4


class _Analysis(Struct):
    starts: Integers  # of the rows of P's lower triangle
    columns: Integers
    parents: Integers  # in the elimination tree
    marks: Integers
    counts: Integers  # of each column of L, below the diagonal
    found: Integers  # the columns of L's entries, row by row, if there is room
    found_starts: Integers


@Routine
def _trace_rows(analysis: _Analysis, most_work: int) -> float:
    """Return the multiply-adds of a factorisation, or give up when they exceed `most_work`."""
    parents, marks, counts, size, work = analysis.parents, analysis.marks, analysis.counts, 0, 0
    for i in range(parents.size):
        parents[i], marks[i], counts[i] = -1, i, 0
        for place in range(analysis.starts[i], analysis.starts[i + 1]):
            j = analysis.columns[place]
            while marks[j] != i:
                marks[j] = i
                counts[j] += 1
                work += counts[j]
                if size < analysis.found.size:
                    analysis.found[size] = j
                size += 1
                if parents[j] < 0:
                    parents[j] = i
                j = parents[j]
        analysis.found_starts[i + 1] = size
        if work > most_work:
            break
    return work


@dataclass(frozen=True)
class Pattern:
    """L's entries lie column by column, with the diagonal first.

    Row j's *links* are its entries left of the diagonal, each with the end of its column. A link
    is *full* if its column goes on with the very rows of column j. Those come first.
    """

    starts: np.ndarray
    rows: np.ndarray
    link_starts: np.ndarray
    full_ends: np.ndarray
    links: np.ndarray
    link_ends: np.ndarray
    work: float

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def _keys(self) -> np.ndarray:
        return np.repeat(np.arange(self.size), np.diff(self.starts)) * self.size + self.rows

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return where entries of P, or their mirror images, lie among those of L."""
        keys = np.minimum(rows, columns) * self.size + np.maximum(rows, columns)
        return np.searchsorted(self._keys, keys)


def pattern_of(rows: np.ndarray, columns: np.ndarray, size: int, most_work: int) -> Pattern | None:
    """Return the pattern of L for a P with these entries, or None if it costs too much."""
    rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
    parents, marks, counts = np.zeros((3, size), np.int64)
    analysis = _Analysis(
        starts=np.r_[0, np.cumsum(np.bincount(rows, minlength=size))],
        columns=columns[np.argsort(rows, kind="stable")],
        parents=parents,
        marks=marks,
        counts=counts,
        found=np.zeros(0, np.int64),
        found_starts=np.zeros(size + 1, np.int64),
    )
    trace = _trace_rows.bind(analysis)
    if (work := trace(most_work)) > most_work:
        return None
    analysis.found = found = np.zeros(counts.sum(), np.int64)
    trace(most_work)
    starts, links = np.r_[0, np.cumsum(counts + 1)], np.empty_like(found)
    by_column = np.argsort(found, kind="stable")
    links[by_column] = np.arange(len(found)) + found[by_column] + 1
    rows = np.repeat(np.arange(size), counts + 1)
    link_starts, ends = analysis.found_starts, starts[found + 1]
    rows[links] = owners = np.repeat(np.arange(size), np.diff(link_starts))
    is_full = ends - links == counts[owners] + 1
    n_full = np.bincount(owners[is_full], minlength=size)
    full_ends = link_starts[:-1] + n_full * (n_full >= _FEWEST_FULL)
    order = np.argsort(2 * owners - is_full, kind="stable")
    return Pattern(starts, rows, link_starts, full_ends, links[order], ends[order], work)


class Factor(Struct):
    """The solves work on `vector`. Given `first`, they use the block of L from that column on."""

    starts: Integers
    rows: Integers
    link_starts: Integers
    links: Integers
    link_ends: Integers
    entries: Floats  # P's, and then L's with reciprocals on the diagonal
    adjoints: Floats
    vector: Floats
    column: Floats
    full_ends: Integers


def new_factor(pattern: Pattern) -> Factor:
    entries, adjoints = np.zeros((2, len(pattern.rows)))
    vector, column = np.zeros((2, pattern.size))
    shape = {
        name: getattr(pattern, name) for name in Factor.__annotations__ if name in vars(pattern)
    }
    return Factor(**shape, entries=padded(entries), adjoints=adjoints, vector=vector, column=column)


# A product of this many pivots stays in range, and saves all their logs but one.
_PIVOTS_A_LOG = 8


@Routine
def factorise(factor: Factor, first: int) -> float:
    """Turn P into L, and return the log determinant of L's block from `first` on."""
    starts, rows, entries, column = factor.starts, factor.rows, factor.entries, factor.column
    links, total, product = factor.links, 0.0, 1.0
    for j in range(column.size):
        start, full = starts[j], range(factor.link_starts[j], factor.full_ends[j])
        for i in range(0, starts[j + 1] - start if len(full) else 0, WIDTH):
            rest = lanes_at(entries, start + i)
            for link in full:
                rest -= entries[links[link]] * lanes_at(entries, links[link] + i)
            put_lanes(entries, start + i, starts[j + 1], rest)
        for p in range(start, starts[j + 1]):
            column[rows[p]] = entries[p]
        for link in range(factor.full_ends[j], factor.link_starts[j + 1]):
            multiple = entries[links[link]]
            for p in range(links[link], factor.link_ends[link]):
                column[rows[p]] -= multiple * entries[p]
        entries[starts[j]] = reciprocal = 1.0 / math.sqrt(column[j])
        for p in range(starts[j] + 1, starts[j + 1]):
            entries[p] = column[rows[p]] * reciprocal
        if j >= first:
            product *= reciprocal
            if j % _PIVOTS_A_LOG == 0:
                total, product = total - math.log(product), 1.0
    return total - math.log(product)


@Routine
def solve_lower(factor: Factor, first: int) -> float:
    starts, rows, entries, vector = factor.starts, factor.rows, factor.entries, factor.vector
    for j in range(first, vector.size):
        vector[j] = solved = vector[j] * entries[starts[j]]
        for p in range(starts[j] + 1, starts[j + 1]):
            vector[rows[p]] -= entries[p] * solved
    return 0.0


@Routine
def solve_upper(factor: Factor, first: int) -> float:
    starts, rows, entries, vector = factor.starts, factor.rows, factor.entries, factor.vector
    for j in range(vector.size - 1, first - 1, -1):
        rest = vector[j]
        for p in range(starts[j] + 1, starts[j + 1]):
            rest -= entries[p] * vector[rows[p]]
        vector[j] = rest * entries[starts[j]]
    return 0.0


@Routine
def pull_back_factor(factor: Factor, _: int) -> float:
    """Turn `adjoints` from derivatives in L's entries into those in P's lower triangle.

    Those of log |P| are the entries of P's inverse, doubled off the diagonal.
    """
    starts, rows, entries, adjoints = factor.starts, factor.rows, factor.entries, factor.adjoints
    column = factor.column
    for j in range(column.size - 1, -1, -1):
        reciprocal, by_pivot = entries[starts[j]], adjoints[starts[j]]
        for p in range(starts[j] + 1, starts[j + 1]):
            column[rows[p]] = adjoints[p] = adjoints[p] * reciprocal
            by_pivot -= adjoints[p] * entries[p]
        column[j] = adjoints[starts[j]] = 0.5 * by_pivot * reciprocal
        for link in range(factor.link_starts[j], factor.link_starts[j + 1]):
            own = factor.links[link]
            multiple, by_multiple = entries[own], column[j] * entries[own]
            for p in range(own + 1, factor.link_ends[link]):
                adjoints[p] -= column[rows[p]] * multiple
                by_multiple += column[rows[p]] * entries[p]
            adjoints[own] -= by_multiple + column[j] * multiple
    return 0.0
