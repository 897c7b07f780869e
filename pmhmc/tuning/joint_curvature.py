"""The curvature of the log posterior in the coefficients and the further factors' effects.

With the rows' curvatures W, and the groups' own effects integrated out, it is

    H = X'WX - VV' + the laws' precisions,

where X holds the fixed and the further effects' covariates, and V has a column for each group and
dimension. Both terms are sparse. H itself is not, so it is only ever multiplied by, and every step
here takes time and memory in proportion to rows plus levels.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pmhmc.estimators.crossing import OuterFactor
from pmhmc.tuning.matrices import inverse, root, times

_MOST_ITERATIONS, _TOLERANCE = 300, 1e-4
# A product of sparse matrices is formed only if it takes at most this many steps for each row.
_AFFORDABLE_FILL = 30


def block_diagonal(blocks: np.ndarray) -> Any:
    count = len(blocks)
    return sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()


def _diagonal_blocks(left: Any, right: Any, dimension: int) -> np.ndarray:
    """Return the blocks on the diagonal of left @ right.T, without forming the rest."""
    parts = [
        left[a::dimension].multiply(right[b::dimension]).sum(axis=1)
        for a in range(dimension)
        for b in range(dimension)
    ]
    return np.column_stack(parts).reshape(-1, dimension, dimension)


def positive_part(blocks: np.ndarray) -> np.ndarray:
    if blocks.shape[1] == 1:
        return np.maximum(blocks, 0.0)
    sizes, axes = np.linalg.eigh(blocks)
    return axes * np.maximum(sizes, 0.0)[:, None] @ axes.mT


def _by_level(codes: np.ndarray, n_levels: int, covariates: np.ndarray) -> Any:
    """Return the design of a factor's effects, as (row, level and dimension)."""
    n_rows, dimension = covariates.shape
    columns = (codes[:, None] * dimension + np.arange(dimension)).ravel()
    starts = np.arange(n_rows + 1) * dimension
    return sparse.csr_array((covariates.ravel(), columns, starts), (n_rows, n_levels * dimension))


class Structure:
    """What does not change with the parameters. Columns are beta's, and then each factor's."""

    def __init__(
        self,
        outer: tuple[OuterFactor, ...],
        fixed: np.ndarray,
        group_codes: np.ndarray,
        group_covariates: np.ndarray,
    ) -> None:
        parts = [_by_level(each.codes, each.n_levels, each.covariates) for each in outer]
        self.design = sparse.hstack([sparse.csr_array(fixed), *parts], format="csr")
        self.transposed, self.outer = self.design.T.tocsr(), outer
        self.edges = np.cumsum([fixed.shape[1], *(each.positions.size for each in outer)])
        self.group_codes, self.group_covariates = group_codes, group_covariates

    def span(self, index: int) -> slice:
        return slice(self.edges[index], self.edges[index + 1])


class Elimination(NamedTuple):
    """For each factor, with the finer ones integrated out level by level."""

    curvatures: list[np.ndarray]  # (level, dimension, dimension), without the law's
    couplings: list[Any]  # the block of H between it and the factors before it


class Curvature:
    """`precisions` are those of the further factors' laws, and last of the groups' own."""

    def __init__(
        self, structure: Structure, weights: np.ndarray, precisions: list[np.ndarray]
    ) -> None:
        self.structure, (*self.precisions, own) = structure, precisions
        codes, covariates = structure.group_codes, structure.group_covariates
        weighted, n_groups = weights[:, None] * covariates, codes.max() + 1
        products = (weighted[:, :, None] * covariates[:, None]).reshape(len(codes), -1)
        information = np.column_stack([np.bincount(codes, column) for column in products.T])
        roots = root(inverse(information.reshape(-1, *own.shape) + own))
        loadings = times(weighted[:, None], roots[codes])[:, 0]
        self._explained = structure.transposed @ _by_level(codes, n_groups, loadings)
        self._direct = structure.transposed @ structure.design.multiply(weights[:, None]).tocsr()
        laws = [
            block_diagonal(np.tile(precision, (factor.n_levels, 1, 1)))
            for factor, precision in zip(structure.outer, self.precisions, strict=True)
        ]
        self.prior = sparse.block_diag([sparse.csr_array((structure.edges[0],) * 2), *laws], "csr")

    def times(self, vectors: np.ndarray) -> np.ndarray:
        explained = self._explained @ (self._explained.T @ vectors)
        return self._direct @ vectors - explained + self.prior @ vectors

    def solve(self, first: int, right: np.ndarray) -> np.ndarray:
        """Solve with the block of H from column `first` on, by conjugate gradients on each column.

        `right` and the result have all of H's rows, with zeros before `first`.
        """
        is_free = (np.arange(len(right)) >= first)[:, None]
        diagonal = self._direct.diagonal() - self._explained.power(2).sum(axis=1)
        scaling = (
            is_free / (np.maximum(diagonal, 0.0) + self.prior.diagonal() + ~is_free[:, 0])[:, None]
        )
        solution, residual = np.zeros(right.shape), right * is_free
        direction = scaling * residual
        size = np.sum(residual * direction, axis=0)
        enough = _TOLERANCE**2 * size
        for _ in range(_MOST_ITERATIONS):
            if (size <= enough).all():
                break
            bent = self.times(direction) * is_free
            bend = np.sum(direction * bent, axis=0)
            step = np.where((size > enough) & (bend > 0), size / bend, 0.0)
            solution, residual = solution + step * direction, residual - step * bent
            earlier, size = size, np.sum(residual**2 * scaling, axis=0) * (step > 0)
            direction = scaling * residual + np.where(step > 0, size / earlier, 0.0) * direction
        return solution

    def _product(self, left: Any, right: Any) -> Any:
        """Return left @ right.T, or zeros if that is far from sparse: it is then small, too."""
        counts = [np.bincount(part.indices, minlength=left.shape[1]) for part in (left, right)]
        if counts[0] @ counts[1] > _AFFORDABLE_FILL * len(self.structure.group_codes):
            return sparse.csr_array((left.shape[0], right.shape[0]))
        return left @ right.T

    @cached_property
    def elimination(self) -> Elimination:
        """Integrate out the factors from the finest back, as if their levels were independent."""
        structure, loadings = self.structure, self._explained
        result, first = Elimination([], []), structure.edges[0]
        for index, factor in reversed(list(enumerate(structure.outer))):
            span, dimension = structure.span(index), factor.dimension
            own, direct = loadings[span], self._direct[span]
            identity = sparse.eye_array(span.stop - span.start, format="csr")
            blocks = _diagonal_blocks(direct[:, span], identity, dimension)
            blocks = positive_part(blocks - _diagonal_blocks(own, own, dimension))
            coupling = direct[:, first : span.start] - self._product(
                own, loadings[first : span.start]
            )
            result.curvatures.insert(0, blocks)
            result.couplings.insert(0, coupling)
            # What the factor explains of those before it takes the same form as what groups do.
            more = coupling.T @ block_diagonal(root(inverse(blocks + self.precisions[index])))
            more = sparse.vstack([sparse.csr_array((first, more.shape[1])), more])
            loadings = sparse.hstack([loadings[: span.start], more], format="csr")
        return result
