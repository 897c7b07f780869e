"""A term of a model's latent part: normal effects, with a design and a sparse precision."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmhmc.estimators.design import Entries
from pmhmc.symbolic.expressions import Component, Expression, log


class Part(NamedTuple):
    """A formula in the parameters, times a fixed matrix given by its lower triangle."""

    formula: Expression
    rows: np.ndarray
    columns: np.ndarray
    numbers: np.ndarray


@dataclass(frozen=True)
class Term:
    """Its effects have mean 0, and a precision that is the sum of the `parts`.

    `design` says which predictor of which row each effect enters, and with what covariate. Its
    positions count the term's own effects.
    """

    size: int
    design: Entries
    parts: tuple[Part, ...]
    log_determinant: Expression  # of the precision
    # Each row's level, if the levels are independent. Their effects then lie level by level.
    levels: np.ndarray | None = None


def independent_levels(
    levels: np.ndarray, n_levels: int, covariates: np.ndarray, law: Component
) -> Term:
    """Return the term of a grouping factor. `covariates` is (row, dimension)."""
    scale, dimension = law.scale, covariates.shape[1]
    inverse = np.zeros((dimension, dimension), object)
    for a in range(dimension):
        for b in range(a + 1):
            rest = int(a == b) + sum(-scale[a][c] * inverse[c, b] for c in range(b, a))
            inverse[a, b] = rest / scale[a][a] if rest else 0
    precision, firsts = inverse.T @ inverse, dimension * np.arange(n_levels)
    parts = tuple(
        Part(precision[a, b], firsts + a, firsts + b, np.ones(n_levels))
        for a, b in np.argwhere(np.tril(precision != 0))
    )
    rows, dimensions = np.nonzero(covariates)
    positions = dimension * levels[rows] + dimensions
    design = Entries(rows, np.zeros_like(rows), positions, covariates[rows, dimensions])
    log_determinant = -2 * n_levels * sum(log(row[-1]) for row in scale)
    return Term(n_levels * dimension, design, parts, log_determinant, levels)


def joined_designs(terms: tuple[Term, ...], first: int = 0) -> Entries:
    """Return the design of all the terms' effects, numbered from `first`."""
    designs = [Entries.none()]
    for term in terms:
        designs.append(term.design._replace(positions=term.design.positions + first))
        first += term.size
    return Entries(*map(np.concatenate, zip(*designs, strict=True)))
