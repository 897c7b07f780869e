"""The joint prior of some terms' effects: its precision Q, and draws from it."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse import csgraph, linalg

from pmhmc.estimators.effects import constraints, tape
from pmhmc.estimators.effects.cholesky import new_factor, pattern_of
from pmhmc.estimators.effects.tape import Recording
from pmhmc.estimators.effects.terms import Term
from pmhmc.estimators.effects.transport import Precision

_ANY_WORK = 2**62


def minimum_degree(links: Any) -> np.ndarray:
    """Return an order of elimination for a symmetric pattern."""
    degrees = np.diff(links.indptr)
    # Rows that are nearly full go last in any case, and would make the search quadratic.
    is_full = degrees > 10 * np.sqrt(len(degrees))
    rest, full = np.flatnonzero(~is_full), np.flatnonzero(is_full)
    if len(rest) > 1:
        dominant = sparse.csc_array((links[rest][:, rest] != 0) + sparse.diags_array(1e3 + rest))
        # SuperLU gives its ordering only with a factorisation, so it is told to drop everything.
        found = linalg.spilu(
            dominant, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}
        )
        rest = rest[np.argsort(found.perm_c)]
    return np.r_[rest, full]


class Prior:
    """The effects are numbered term by term."""

    def __init__(self, terms: Sequence[Term], n_parameters: int) -> None:
        self.edges = np.cumsum([0, *(term.size for term in terms)])
        self.size, self.recording = int(self.edges[-1]), Recording(n_parameters)
        parts = [
            np.broadcast_arrays(
                part.rows + first,
                part.columns + first,
                1.0 * part.numbers,
                self.recording.places_of(part.formula)[part.cells],
                int(part.is_intrinsic),
            )
            for term, first in zip(terms, self.edges, strict=False)
            for part in term.parts
        ]
        self.precision = Precision(*map(np.concatenate, zip(*parts, strict=True)))
        self.constraints = block_diag(
            *(np.zeros((0, t.size)) if t.constraints is None else t.constraints for t in terms)
        )

    @property
    def links(self) -> Any:
        """A symmetric matrix with Q's pattern."""
        ones, shape = np.ones(len(self.precision.rows)), (self.size, self.size)
        lower = sparse.csr_array((ones, self.precision[:2]), shape)
        return lower + lower.T

    def entries_at(self, values: Iterable[np.ndarray], among: Any = ...) -> Iterator[np.ndarray]:
        """Yield the entries of `precision`, or some of them, for each value of the parameters."""
        recorded = self.recording.new_tape()
        play = tape.play.bind(recorded)
        numbers, results = self.precision.numbers[among], self.precision.results[among]
        for each in values:
            recorded.results[: len(each)] = each
            play()
            yield numbers * recorded.results[results]

    def times(self, entries: np.ndarray, vector: np.ndarray) -> np.ndarray:
        rows, columns = self.precision[:2]
        lower = np.bincount(rows, entries * vector[columns], self.size)
        return lower + np.bincount(columns, entries * vector[rows] * (rows != columns), self.size)

    def diagonal(self, entries: np.ndarray) -> np.ndarray:
        rows, columns = self.precision[:2]
        return np.bincount(rows, entries * (rows == columns), self.size)


class Conditional:
    """Draws what a term adds to its rows, given its first effects.

    The others have the precision Q_nn and the mean -Q_nn^-1 Q_ng b_g. That is a forecast, the
    bridge over a gap, a new level, or with nothing given a draw from the prior.
    """

    def __init__(self, term: Term, n_given: int, n_parameters: int, n_rows: int) -> None:
        self._prior, design = Prior([term], n_parameters), term.design
        links = self._prior.links[n_given:, n_given:]
        parts = csgraph.connected_components(links)[1]
        is_needed = np.isin(parts, parts[design.positions[design.positions >= n_given] - n_given])
        drawn = n_given + np.flatnonzero(is_needed)[minimum_degree(links[is_needed][:, is_needed])]
        self._drawn, column_of = drawn - n_given, np.full(term.size, -1)
        self._n_free = term.size - n_given
        column_of[drawn] = np.arange(len(drawn))

        rows, columns = self._prior.precision[:2]
        inner = np.flatnonzero((column_of[rows] >= 0) & (column_of[columns] >= 0))
        outer = np.flatnonzero((column_of[rows] >= 0) & (columns < n_given))
        self._entries, self._outer = np.r_[inner, outer], (column_of[rows[outer]], columns[outer])
        pairs = column_of[rows[inner]], column_of[columns[inner]]
        pattern = pattern_of(*pairs, len(drawn), _ANY_WORK)
        assert pattern is not None
        self._pattern, self._places = pattern, pattern.places(*pairs)
        normals = self._prior.constraints[:, drawn]
        self._normals = normals[normals.any(axis=1)]

        self._known = np.unique(design.positions[design.positions < n_given])
        column_of[self._known] = len(drawn) + np.arange(len(self._known))
        self.uses_given = bool(len(self._known) or len(outer))
        self.predictors, places = np.unique(design.predictors, return_inverse=True)
        self._design = sparse.csr_array(
            (design.numbers, (places * n_rows + design.rows, column_of[design.positions])),
            (len(self.predictors) * n_rows, len(drawn) + len(self._known)),
        )

    def draw(self, values: np.ndarray, given: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Take (draw, parameter) and (draw, effect), and return (predictor, draw, row)."""
        # An effect's noise does not depend on which others the rows need, so contrasts share it.
        drawn = rng.standard_normal((len(values), self._n_free))[:, self._drawn]
        factor, (rows, columns), count = new_factor(self._pattern), self._outer, len(self._places)
        held = constraints.new_constraints(factor, self._normals)
        factorise, project = constraints.factorise.bind(held), constraints.project.bind(held)
        every = self._prior.entries_at(values, self._entries) if drawn.size else ()
        for entries, known, out in zip(every, given, drawn, strict=False):
            factor.entries[:] = np.bincount(self._places, entries[:count], len(factor.entries))
            factorise()
            factor.vector[:] = -np.bincount(rows, entries[count:] * known[columns], len(out))
            held.solve_lower()
            factor.vector[:] += out
            project()
            held.solve_upper()
            out[:] = factor.vector
        added = self._design @ np.hstack([drawn, given[:, self._known]]).T
        return added.reshape(len(self.predictors), -1, len(values)).mT
