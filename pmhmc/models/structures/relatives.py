"""Levels with a known covariance: (1 | gr(id, cov=A)) and (1 | gr(id, pedigree=P))."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from pmhmc.data import Table
from pmhmc.data.latent_terms import LatentTerm
from pmhmc.data.relations import UNKNOWN, Matrices
from pmhmc.data.syntax import columns_in, show
from pmhmc.data.variables import Factor, Variables, cross
from pmhmc.estimators.effects.forms import MOST_WORK, within_the_limit
from pmhmc.estimators.effects.terms import Relation, Term, level_term
from pmhmc.models.declarations import Declarations
from pmhmc.models.prediction import Extension, LatentFactor
from pmhmc.models.structures.levels import Levels
from pmhmc.models.structures.structure import Scales

# A precision's entry this small, beside its diagonals, is a zero but for rounding.
_ROUNDING = 1e-12
# A level must keep this share of its variance, given the levels before it.
_LEAST_OWN_VARIANCE = 1e-10


def _relation(precision: Any, log_determinant: float) -> Relation:
    lower = sparse.tril(precision, format="coo")
    rows, columns = (each.astype(np.int64) for each in lower.coords)
    return Relation(precision.shape[0], rows, columns, lower.data, log_determinant)


def _inverted(covariance: np.ndarray) -> Relation | None:
    try:
        root = linalg.cholesky(covariance, lower=True)
    except linalg.LinAlgError:
        return None
    if (np.diag(root) ** 2 < _LEAST_OWN_VARIANCE * np.diag(covariance)).any():
        return None
    precision = linalg.cho_solve((root, True), np.eye(len(root)))
    sizes = np.sqrt(np.diag(precision))
    precision[np.abs(precision) < _ROUNDING * np.outer(sizes, sizes)] = 0.0
    return _relation(sparse.coo_array(precision), -2 * float(np.log(np.diag(root)).sum()))


def generations(parents: np.ndarray) -> np.ndarray:
    """Count from the founders. Animals in or below a loop get -1."""
    depths = np.append(np.full(len(parents), -1), 0)  # the last stands for an unknown parent
    while (is_ready := (depths[:-1] < 0) & (depths[parents] >= 0).all(axis=1)).any():
        depths[:-1][is_ready] = depths[parents[is_ready]].max(axis=1) + 1
    return depths[:-1]


def additive_relation(parents: np.ndarray) -> Relation:
    """Return A^-1 = (I - H)' D^-1 (I - H), where H takes half of each parent (Henderson, 1976).

    D is the variance of what an animal does not share with its parents' mean, which their
    inbreeding lessens. With T = (I - H)^-1, A = T D T' gives that, one generation at a time.
    """
    size = len(parents)
    depths = generations(parents)
    (animals, sides) = np.nonzero(parents != UNKNOWN)
    halves = sparse.csr_array(
        (np.full(len(animals), 0.5), (animals, parents[animals, sides])), (size, size)
    )
    shares, (own, variances) = sparse.csr_array((size, size)), np.zeros((2, size))
    for depth in np.unique(depths):
        chosen = sparse.diags_array(1.0 * (is_chosen := depths == depth))
        own[is_chosen] = 1 - (variances[parents] * (parents != UNKNOWN))[is_chosen].sum(axis=1) / 4
        shares += (new := chosen + chosen @ halves @ shares)
        variances += (new * new) @ own
    differences = sparse.eye_array(size) - halves
    precision = differences.T @ sparse.diags_array(1 / own) @ differences
    return _relation(precision, -float(np.log(own).sum()))


class Relatives(Levels):
    def __init__(self, written: LatentTerm, matrices: Matrices) -> None:
        super().__init__(written, matrices)
        _, cov, pedigree = written.arguments(lambda group, cov=None, pedigree=None: None).values()
        if (cov is None) == (pedigree is None):
            raise written.error("takes one of cov= and pedigree=.")
        self._source = (
            str(cov or pedigree) if isinstance(cov or pedigree, str) else show(cov or pedigree)
        )
        fitted, self._size = Factor(self.grouping.codes, self.labels), 1.0
        if pedigree:
            self._ids, parents = matrices.pedigree(self._source, fitted)
            if (is_looped := generations(parents) < 0).any():
                animal = is_looped.argmax()
                for _ in range(is_looped.sum()):  # which leads up into the loop itself
                    animal = next(p for p in parents[animal] if p != UNKNOWN and is_looped[p])
                raise written.error(
                    f"has an animal that is its own ancestor: {self._ids.labels[animal]!r}."
                )
            self._relation, self._kind = additive_relation(parents), "the additive relationship in"
        else:
            self._ids, covariance = matrices.covariance(self._source, fitted)
            if len(covariance) ** 3 / 6 > MOST_WORK:
                within_the_limit(None)
            if (relation := _inverted(covariance)) is None:
                raise written.error(
                    f"needs a covariance, and {self._source} is not positive definite. If two ids "
                    "are copies of each other, merge them, or add a little to the diagonal."
                )
            self._relation, self._kind = relation, "the covariance"
            self._size = float(np.diag(covariance)[: len(self.labels)].mean() ** 0.5)
        self.labels = self._ids.labels

    def declare(self, declarations: Declarations, scales: Scales) -> None:
        super().declare(
            declarations, scales._replace(units=np.divide(scales.units, self._size).tolist())
        )

    def _term(self, codes: np.ndarray, columns: np.ndarray) -> Term:
        return level_term(self.design(codes, columns), self._relation, *self.precision())

    def fitted_term(self) -> Term:
        return self._term(self.grouping.codes, self.columns)

    def level_columns(self, table: Table) -> list[str]:
        return [name for node in self.coded.variables for name in columns_in(node)]

    def extended(self, variables: Variables) -> Extension:
        found = cross([*map(variables.levels_found, self.coded.variables)])
        codes = self._ids.places(found.levels)[found.codes]
        if (is_lacking := codes == UNKNOWN).any():
            problem = f"is not in {self._source}. Add it there, and fit again."
            raise variables.reject(self.coded.variables[0], is_lacking, problem)
        return Extension(self._term(codes, self.new_columns(variables)))

    def factor(self) -> LatentFactor | None:
        fitted = LatentFactor(self.name, self.grouping.labels, self.grouping.codes)
        return fitted if self.columns.shape[1] == 1 else None

    def row_variance(self, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """With a pedigree it is the founders', as in a heritability."""
        return self._size**2 * super().row_variance(values, shares)

    def describe(self) -> str:
        return (
            f"{super().describe()} Between levels they covary as {self._kind} {self._source} says."
        )
