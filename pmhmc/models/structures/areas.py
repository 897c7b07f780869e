"""Areas on a map: icar(area, graph=W), and bym2(area, graph=W) of Riebler et al. (2016).

The intrinsic field w has the graph's Laplacian as its precision. In each connected part it sums to
zero, and is scaled so that its variances have a geometric mean of 1. An island's is independent.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pmhmc.data import Table
from pmhmc.data.latent_terms import LatentTerm
from pmhmc.data.notation import unspaced
from pmhmc.data.relations import UNKNOWN, Matrices, listed
from pmhmc.data.syntax import columns_in, function_of, show
from pmhmc.data.variables import Variables
from pmhmc.estimators.design import Entries
from pmhmc.estimators.effects.forms import ExactForm, System, within_the_limit
from pmhmc.estimators.effects.terms import Part, Relation, Term
from pmhmc.models.declarations import Declarations
from pmhmc.models.prediction import Extension, LatentDraws, LatentFactor
from pmhmc.models.structures.structure import Scales, Structure
from pmhmc.parameters.laws import UNIT
from pmhmc.symbolic.expressions import log
from pmhmc.symbolic.on_arrays import at_values

_MOST_PARTS = 500  # each costs a solve at every evaluation


def scaled_laplacian(links: sparse.csr_array, parts: np.ndarray) -> Relation:
    """Pinning one area of each part gives a proper distribution with the same differences."""
    lower = sparse.tril(sparse.diags_array(links.sum(axis=1)) - links, format="coo")
    size = len(parts)
    rows, columns = (each.astype(np.int64) for each in lower.coords)
    sizes, pins = np.bincount(parts), np.zeros((size, 1, 1))
    pins[np.unique(parts, return_index=True)[1]] = 1.0
    term = Term(
        size, Entries.one_a_row(0, np.arange(size)), (Part(1.0, rows, columns, lower.data),), 0.0
    )
    system = System([term], None, 0, size)
    pinned = ExactForm(system, within_the_limit(system.exact_elimination())).given(lower.data, pins)
    [with_mean] = pinned.solve(1 / sizes[parts][None])  # an area's covariance with its part's mean
    variances = (
        pinned.row_variances()[:, 0]
        - 2 * with_mean
        + (np.bincount(parts, with_mean) / sizes)[parts]
    )
    is_island = sizes[parts] == 1
    log_scales = np.bincount(parts, np.log(np.where(is_island, 1.0, variances))) / sizes
    # By the matrix-tree theorem, the eigenvalues' product is the pinned determinant times sizes.
    log_determinant = pinned.log_determinant + np.log(sizes).sum() + (sizes - 1) @ log_scales
    islands, numbers = np.flatnonzero(is_island), lower.data * np.exp(log_scales)[parts[rows]]
    rows = np.r_[rows, islands]
    columns = np.r_[columns, islands]
    numbers = np.r_[numbers, np.ones(len(islands))]
    return Relation(size, rows, columns, numbers, float(log_determinant))


class Areas(Structure):
    """With bym2, each area's independent effect comes first, and then the field's."""

    def __init__(self, written: LatentTerm, matrices: Matrices) -> None:
        super().__init__(written, matrices)
        area, graph = written.arguments(lambda area, *, graph: None).values()
        self._node, self._is_mixed = written.variable(area), function_of(written.call) == "bym2"
        self.name = f"{written.prefix}{function_of(written.call)}({unspaced(area)})"
        self._source = graph if isinstance(graph, str) else show(written.variable(graph))
        self._fitted = written.variables.levels_found(area)
        self._ids, links = matrices.graph(self._source, self._fitted)
        parts = csgraph.connected_components(links)[1]
        sizes = np.bincount(parts)
        if (count := np.sum(sizes > 1)) > _MOST_PARTS:
            raise written.error(f"has {count} connected parts, and the limit is {_MOST_PARTS}.")
        self._field = scaled_laplacian(links, parts)
        self._sums = (parts == np.flatnonzero(sizes > 1)[:, None]) / np.sqrt(sizes[parts])
        self._islands = [self._ids.labels[k] for k in np.flatnonzero(sizes[parts] == 1)]

    def declare(self, declarations: Declarations, scales: Scales) -> None:
        self._variance, self._spatial = self._sd(declarations, scales.units[self.predictor]) ** 2, 1
        if self._is_mixed:
            self._spatial = self._scalar(declarations, "spatial", "beta(1, 1)", 0.5, UNIT)

    def _term(self, codes: np.ndarray) -> Term:
        size, rows, columns, numbers, log_determinant = self._field
        first, variance = size * self._is_mixed, self._variance * self._spatial
        parts = [Part(1 / variance, first + rows, first + columns, numbers)]
        design = Entries.one_a_row(self.predictor, first + codes)
        log_determinant -= (size - len(self._sums)) * log(variance)
        if self._is_mixed:
            variance = self._variance * (1 - self._spatial)
            parts.append(Part(1 / variance, np.arange(size), np.arange(size)))
            design = Entries.joined(design, Entries.one_a_row(self.predictor, codes))
            log_determinant -= size * log(variance)
        constraints = np.pad(self._sums, ((0, 0), (first, 0)))
        return Term(first + size, design, tuple(parts), log_determinant, constraints)

    def fitted_term(self) -> Term:
        return self._term(self._fitted.codes)

    def level_columns(self, table: Table) -> list[str]:
        return columns_in(self._node)

    def extended(self, variables: Variables) -> Extension:
        found = variables.levels_found(self._node)
        codes = self._ids.places(found.levels)[found.codes]
        if (is_lacking := codes == UNKNOWN).any():
            problem = f"is not in {self._source}. Add it there, and fit again."
            raise variables.reject(self._node, is_lacking, problem)
        return Extension(self._term(codes))

    def report(self, effects: np.ndarray) -> LatentDraws:
        parts = effects.reshape(len(effects), 1 + self._is_mixed, self._field.size)
        return self._by_level(parts.sum(axis=1), self._ids.labels)

    def factor(self) -> LatentFactor | None:
        fitted = LatentFactor(self.name, self._fitted.levels, self._fitted.codes)
        return fitted if self._is_mixed else None

    def row_variance(self, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The field is scaled so that this is a typical area's."""
        return at_values([self._variance], values)[:, 0]

    def describe(self) -> str:
        text = f"Each of {self._field.size:,} areas has an effect, with the spread sd. "
        text += "The share spatial of its variance" if self._is_mixed else "It"
        text += f" resembles that of its neighbours in {self._source}."
        return text + (
            f" These have no neighbour: {listed(self._islands)}." if self._islands else ""
        )
