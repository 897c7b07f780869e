"""A term of a model's latent part: normal effects, with a design and a sparse precision."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmhmc.estimators.design import Entries
from pmhmc.symbolic.expressions import Component, Expression, log


class Part(NamedTuple):
    """A formula in the parameters, times a fixed matrix given by its lower triangle.

    Where the formula is a vector, `cells` says which of its results goes with each entry.
    """

    formula: Expression
    rows: np.ndarray
    columns: np.ndarray
    numbers: np.ndarray | float = 1.0
    cells: np.ndarray | int = 0
    is_intrinsic: bool = False  # whether each row of the whole matrix sums to zero


@dataclass(frozen=True)
class Term:
    """Its effects have mean 0, and a precision that is the sum of the `parts`.

    `design` says which predictor of which row each effect enters, and with what covariate. Its
    positions count the term's own effects. They are orthogonal to the `constraints`, which are
    orthonormal rows, and the determinant is that of the precision on what is left.
    """

    size: int
    design: Entries
    parts: tuple[Part, ...]
    log_determinant: Expression
    constraints: np.ndarray | None = None
    # Each row's level, if the levels are independent and no row has effects of two.
    levels: np.ndarray | None = None

    def in_rows(self, kept: np.ndarray) -> "Term":
        """Take rising row numbers, and number those rows afresh."""
        design = self.design.where(np.isin(self.design.rows, kept))
        design = design._replace(rows=np.searchsorted(kept, design.rows))
        return replace(
            self, design=design, levels=None if self.levels is None else self.levels[kept]
        )


class Relation(NamedTuple):
    """The lower triangle of a precision between levels, with its log determinant."""

    size: int
    rows: np.ndarray
    columns: np.ndarray
    numbers: np.ndarray
    log_determinant: float

    @classmethod
    def identity(cls, size: int) -> "Relation":
        return cls(size, np.arange(size), np.arange(size), np.ones(size), 0.0)


def precision_of(law: Component) -> tuple[np.ndarray, Expression]:
    """Return the formulas of a normal distribution's precision, and of its log determinant."""
    scale = law.scale
    inverse = np.zeros((len(scale),) * 2, object)
    for a in range(len(scale)):
        for b in range(a + 1):
            rest = int(a == b) + sum(-scale[a][c] * inverse[c, b] for c in range(b, a))
            inverse[a, b] = rest / scale[a][a] if rest else 0
    return inverse.T @ inverse, -sum(log(row[-1] * row[-1]) for row in scale)


def level_design(levels: np.ndarray, covariates: np.ndarray, predictors: Sequence[int]) -> Entries:
    """Effects lie level by level. `covariates` is (row, effect), with a predictor for each."""
    rows, effects = np.nonzero(covariates)
    positions = len(predictors) * levels[rows] + effects
    return Entries(rows, np.array(predictors)[effects], positions, covariates[rows, effects])


def level_term(
    design: Entries,
    relation: Relation,
    precision: np.ndarray,
    log_determinant: Expression,
    levels: np.ndarray | None = None,
) -> Term:
    """Its precision is the Kronecker product of the relation's and that of one level's effects."""
    dimension, parts = len(precision), []
    for a, b in np.argwhere(precision != 0):
        rows, columns = dimension * relation.rows + a, dimension * relation.columns + b
        if (kept := rows >= columns).any():
            formula = precision[max(a, b), min(a, b)]
            parts.append(Part(formula, rows[kept], columns[kept], relation.numbers[kept]))
    total = relation.size * log_determinant + dimension * relation.log_determinant
    return Term(relation.size * dimension, design, tuple(parts), total, levels=levels)


def joined_designs(terms: Sequence[Term], first: int = 0) -> Entries:
    """Return the design of all the terms' effects, numbered from `first`."""
    designs = []
    for term in terms:
        designs.append(term.design._replace(positions=term.design.positions + first))
        first += term.size
    return Entries.joined(*designs)
