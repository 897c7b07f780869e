"""The two forms of the effects' Gaussian approximation, between which counted work chooses.

Both start from a site exp(g't - t'Wt / 2) for each row, in the part t = Zv that all effects v add
to its predictors. The groups' own effects are the last of v, though their particles draw them.

The exact form factorises Q + Z'WZ. Where crossed factors fill that factor in, the level-by-level
form keeps only the links between a level and the levels that it is nested in.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from pmhmc.errors import InputError
from pmhmc.estimators.effects import cholesky, constraints
from pmhmc.estimators.effects.cholesky import new_factor, pattern_of
from pmhmc.estimators.effects.prior import Prior, minimum_degree
from pmhmc.estimators.effects.products import Products, layouts_of, multiply
from pmhmc.estimators.effects.terms import Term, joined_designs
from pmhmc.estimators.effects.transport import Elimination, JointSite, Precision
from pmhmc.estimators.matrices import finite, inverse, root

# Beyond this many multiply-adds for each row, and this many in all, the exact form is avoided.
_WORK_FOR_A_ROW, _WORK_IN_ANY_CASE = 40, 500_000
# No factorisation may take more: a fit needs some ten thousand of them.
MOST_WORK = 2_000_000_000
_SOLVER_TOLERANCE, _MOST_ITERATIONS = 1e-4, 300
_MOST_STRETCHED = 16


def within_the_limit(elimination: Elimination | None) -> Elimination:
    if elimination is None:
        raise InputError(
            "The terms link so many effects that one factorisation of their precision would take "
            f"over {MOST_WORK:,} multiplications, which is the limit. Use a smaller or sparser "
            "matrix, graph or basis, or fewer terms that are crossed with it."
        )
    return elimination


class System:
    """All terms' effects together, the groups' `own` last."""

    def __init__(
        self, terms: Sequence[Term], own: Term | None, n_parameters: int, n_rows: int
    ) -> None:
        self.terms, self.own, self.n_rows = tuple(terms), own, n_rows
        every = (*terms, own) if own else tuple(terms)
        self.prior = prior = Prior(every, n_parameters)
        self.size, self.n_drawn = prior.size, prior.edges[len(terms)]
        [self._log_determinant] = prior.recording.places_of(sum(t.log_determinant for t in terms))
        design = joined_designs(every)
        self.predictors, places = np.unique(design.predictors, return_inverse=True)
        cells, shape = design.rows * len(self.predictors) + places, n_rows * len(self.predictors)
        self.design = sparse.csr_array(
            (design.numbers, (cells, design.positions)), (shape, self.size)
        )
        self.transposed = self.design.T.tocsr()

    def by_row(self, effects: np.ndarray) -> np.ndarray:
        """Return Zv as (row, predictor)."""
        return (self.design @ effects).reshape(self.n_rows, -1)

    def elimination(self, links: Any, most_work: int = MOST_WORK) -> Elimination | None:
        """Order the effects, given A's pattern. If that takes in the groups' own, they lead."""
        size, drawn = links.shape[0], slice(self.n_drawn)
        links = (abs(links) + self.prior.links[:size, :size]).tocsr()
        between = links[self.n_drawn :, drawn]
        if np.sum(np.diff(between.indptr) ** 2.0) / 2 > most_work:
            return None
        trailing = minimum_degree((links[drawn, drawn] + between.T @ between).tocsr())
        effects = np.r_[self.n_drawn : size, trailing]
        column_of = np.argsort(effects)
        rows, columns = (column_of[each] for each in links.tocoo().coords)
        pattern = pattern_of(rows, columns, size, most_work)
        if pattern is None:
            return None
        precision = Precision(*(e[self.prior.precision.rows < size] for e in self.prior.precision))
        rows, columns = column_of[precision.rows], column_of[precision.columns]
        order = np.argsort(rows, kind="stable")
        return Elimination(
            effects,
            size - self.n_drawn,
            pattern,
            Precision(*(each[order] for each in (rows, columns, *precision[2:]))),
            self.prior.constraints[:, effects],
            self.prior.recording,
            self._log_determinant,
        )

    def exact_elimination(self, most_work: int = MOST_WORK) -> Elimination | None:
        design, starts = self.design, self.design.indptr[:: len(self.predictors)]
        touched = sparse.csr_array(
            (abs(design.data), design.indices, starts), (self.n_rows, self.size)
        )
        return self.elimination(touched.T @ touched, most_work)

    @cached_property
    def flat_site(self) -> JointSite:
        nothing = sparse.csr_array((self.n_drawn,) * 2)
        return JointSite.flat(within_the_limit(self.elimination(nothing)))

    @cached_property
    def form(self) -> "Form":
        if not self.own or any(term.levels is None for term in self.terms):
            return ExactForm(self, within_the_limit(self.exact_elimination()))
        exact = self.exact_elimination(max(_WORK_FOR_A_ROW * self.n_rows, _WORK_IN_ANY_CASE))
        return ExactForm(self, exact) if exact else LevelByLevelForm(self)


class Approximation(ABC):
    """A normal law of all effects with precision Q + Z'WZ."""

    @abstractmethod
    def solve(self, right: np.ndarray) -> np.ndarray:
        """Multiply (vector, effect) by the covariance."""

    @abstractmethod
    def row_variances(self) -> np.ndarray:
        """Return the variance of each row's t, as (row, predictor)."""

    @abstractmethod
    def carried(self, site: JointSite, is_final: bool) -> JointSite:
        """Complete a site whose shifts and responses are by effect, and which lacks its A."""


class Form(ABC):
    system: System
    elimination: Elimination
    is_local = False  # whether a site serves only near the scales at which it was fitted

    @abstractmethod
    def given(self, prior: np.ndarray, weights: np.ndarray) -> Approximation:
        """`prior` has the entries of Q, and `weights` is W, as (row, predictor, predictor)."""


class ExactForm(Form):
    def __init__(self, system: System, elimination: Elimination) -> None:
        self.system, self.elimination = system, elimination
        self.design = system.design[:, elimination.effects]
        self.layouts, column_of = layouts_of(self.design), np.argsort(elimination.effects)
        self.prior_places = elimination.pattern.places(*column_of[list(system.prior.precision[:2])])

    def given(self, prior: np.ndarray, weights: np.ndarray) -> "_Factorised":
        return _Factorised(self, prior, weights)


class _Factorised(Approximation):
    def __init__(self, form: ExactForm, prior: np.ndarray, weights: np.ndarray) -> None:
        elimination = form.elimination
        self._form, self._factor = form, new_factor(elimination.pattern)
        self._products = Products(factor=self._factor, weights=weights.copy(), **form.layouts)
        multiply.bind(self._products)()
        entries, self._curvatures = self._factor.entries, self._factor.entries.copy()
        entries += np.bincount(form.prior_places, prior, len(entries))
        self._constraints = constraints.new_constraints(
            self._factor, elimination.constraints, elimination.n_leading
        )
        self.log_determinant = 2 * constraints.factorise.bind(self._constraints)()

    def solve(self, right: np.ndarray) -> np.ndarray:
        effects, factor, solved = self._form.elimination.effects, self._factor, np.empty_like(right)
        for given, out in zip(right, solved, strict=True):
            factor.vector[:] = given[effects]
            self._constraints.solve_lower()
            constraints.project.bind(self._constraints)()
            self._constraints.solve_upper()
            out[effects] = factor.vector
        return solved

    def row_variances(self) -> np.ndarray:
        """They are the derivatives of log |P| in W, less what the constraints remove."""
        factor, diagonal = self._factor, self._factor.starts[:-1]
        factor.adjoints[:], self._products.weights[:] = 0.0, 0.0
        factor.adjoints[diagonal] = 2 * factor.entries[diagonal]
        cholesky.pull_back_factor.bind(factor)()
        multiply.bind(self._products)(True)
        variances = np.einsum("raa->ra", self._products.weights).copy()
        for factor.vector[:] in self._constraints.basis:
            self._constraints.solve_upper()
            variances -= (self._form.design @ factor.vector).reshape(variances.shape) ** 2
        return variances

    def carried(self, site: JointSite, is_final: bool) -> JointSite:
        effects = site.elimination.effects
        return replace(
            site,
            curvatures=self._curvatures,
            shifts=site.shifts[effects],
            responses=np.ascontiguousarray(site.responses[:, effects]),
        )


def _is_nested(finer: Term, coarser: Term) -> bool:
    assert finer.levels is not None and coarser.levels is not None
    parents = np.zeros(finer.levels.max() + 1, np.int64)
    parents[finer.levels] = coarser.levels
    return np.array_equal(parents[finer.levels], coarser.levels)


def _block_diagonal(blocks: np.ndarray) -> Any:
    places = np.arange(len(blocks) + 1)
    return sparse.bsr_array((blocks, places[:-1], places)).tocsr()


class LevelByLevelForm(Form):
    """Each term joins the finest term that is nested in it, and the families so made are unlinked.

    The groups' own effects are integrated out as if a group had a copy for each finest level that
    it meets. That keeps A positive semidefinite, and gives those levels their true curvature.
    """

    is_local = True  # a site's shifts stand in for the dropped links, at one Q

    def __init__(self, system: System) -> None:
        assert system.own is not None and system.own.levels is not None
        self.system, self.families, terms = system, [], system.terms
        by_size, groups = np.argsort([-term.size for term in terms]), system.own.levels
        heads = [
            next(j for j in by_size if j == k or _is_nested(terms[j], terms[k]))
            for k in range(len(terms))
        ]
        own = system.design[:, system.n_drawn :].tocoo()
        dimension = system.own.size // (groups.max() + 1)
        rows, links = own.row // len(system.predictors), 0
        for head in set(heads):
            is_member = np.repeat(np.equal(heads, head), np.diff(system.prior.edges)[: len(terms)])
            design = system.design[:, : system.n_drawn] @ sparse.diags_array(1.0 * is_member)
            keys = terms[head].levels * (groups.max() + 1) + groups
            _, firsts, copies = np.unique(keys, return_index=True, return_inverse=True)
            columns = copies[rows] * dimension + own.col % dimension
            shape = (own.shape[0], len(firsts) * dimension)
            copied = sparse.csr_array((own.data, (own.row, columns)), shape)
            self.families.append((design, copied, groups[firsts]))
            shared = abs(design).T @ abs(copied)
            links += abs(design).T @ abs(design) + shared @ shared.T
        self.elimination, self.dimension = within_the_limit(system.elimination(links)), dimension

    def given(self, prior: np.ndarray, weights: np.ndarray) -> Approximation:
        return _Iterated(self, prior, weights)


class _Iterated(Approximation):
    """Conjugate gradients stand in for the factor, in time linear in rows plus levels."""

    def __init__(self, form: LevelByLevelForm, prior: np.ndarray, weights: np.ndarray) -> None:
        self._form, system = form, form.system
        lower = sparse.csr_array((prior, system.prior.precision[:2]), (system.size,) * 2)
        self._prior, self._weights = lower + sparse.tril(lower, -1).T, _block_diagonal(weights)
        self._whole = (self._prior + system.transposed @ (self._weights @ system.design)).tocsr()

    def solve(self, right: np.ndarray) -> np.ndarray:
        scales = self._whole.diagonal()[:, None] ** -0.5
        sizes = np.linalg.norm(scales * right.T, axis=0) + 1e-300
        scaled = scales * right.T / sizes

        def times(flat: np.ndarray) -> np.ndarray:
            return (scales * (self._whole @ (scales * flat.reshape(scaled.shape)))).ravel()

        every = linalg.LinearOperator((scaled.size,) * 2, times, dtype=float)
        solved, _ = linalg.cg(
            every, scaled.ravel(), rtol=_SOLVER_TOLERANCE, maxiter=_MOST_ITERATIONS
        )
        return (scales * solved.reshape(scaled.shape) * sizes).T

    def row_variances(self) -> np.ndarray:
        system = self._form.system
        return (system.design**2 @ (1 / self._whole.diagonal())).reshape(system.n_rows, -1)

    def carried(self, site: JointSite, is_final: bool) -> JointSite:
        """The site gets the exact form's mean, and that mean's first-order moves."""
        form, first = self._form, self._form.system.n_drawn
        own = self._whole[first:, first:].tobsr((form.dimension,) * 2).data
        roots, thinned = root(inverse(own)), 0
        for design, copied, groups in form.families:
            weighted = design.T @ self._weights
            explained = weighted @ copied @ _block_diagonal(roots[groups])
            thinned += weighted @ design - explained @ explained.T
        effects, pattern = site.elimination.effects, site.elimination.pattern
        [mean], growths = self.solve(site.shifts[None]), (site.shares * site.rates)[:, None]
        moves = self.solve(site.responses + growths * (self._prior @ mean))
        prior = self._prior[:first, :first]
        responses = moves[:, :first] @ (prior + thinned) - growths * (prior @ mean[:first])

        def on_pattern(matrix: Any) -> np.ndarray:
            lower = sparse.tril(matrix.tocsr()[effects][:, effects], format="coo")
            places = pattern.places(lower.row.astype(np.int64), lower.col.astype(np.int64))
            return np.bincount(places, lower.data, len(pattern.rows))

        site = replace(
            site,
            curvatures=on_pattern(thinned),
            shifts=((prior + thinned) @ mean[:first])[effects],
            responses=np.ascontiguousarray(responses[:, effects]),
        )
        if not is_final or first <= 2:
            return site
        explained = self._whole[:first, first:] @ _block_diagonal(roots)
        return self._stretched(site, on_pattern(prior + thinned), explained)

    def _stretched(self, site: JointSite, entries: np.ndarray, explained: Any) -> JointSite:
        """Widen the few directions, such as a factor's common shift, that other terms absorb."""
        effects, factor = site.elimination.effects, new_factor(site.elimination.pattern)
        direct, explained = self._whole[effects][:, effects], explained.tocsr()[effects]
        factor.entries[:], transposed = entries, explained.T.tocsr()
        if not np.isfinite(cholesky.factorise.bind(factor)()):
            return site

        def whitened(vector: np.ndarray) -> np.ndarray:
            factor.vector[:] = vector
            cholesky.solve_upper.bind(factor)()
            factor.vector[:] = direct @ factor.vector - explained @ (transposed @ factor.vector)
            cholesky.solve_lower.bind(factor)()
            return vector - factor.vector

        size = len(effects)
        shortfalls, directions = linalg.eigsh(
            linalg.LinearOperator((size, size), whitened, dtype=float),
            min(_MOST_STRETCHED, size - 2),
            which="LA",
            v0=np.random.default_rng(0).normal(size=size),
            tol=0.1,
        )
        stretches = finite((1 - shortfalls) ** -0.5)
        return replace(
            site, directions=directions.T[stretches > 1], stretches=stretches[stretches > 1]
        )
