"""Further grouping factors, crossed with the groups or above them.

Given their effects the groups are independent, and keep their particles. Each further effect is one
more standard normal in u, drawn as a single particle of its level would be: from the factor's law
times a site, which follows the coefficients and the effects of the factors before it. The effects
then stand after the parameters among the values, as coefficients of the rows' predictor.
"""

from dataclasses import dataclass

import numpy as np

from pmhmc.estimators.design import Entries
from pmhmc.estimators.generated import Generated
from pmhmc.estimators.rows import Rows
from pmhmc.estimators.target import GRADIENT, VALUE
from pmhmc.numerics.lanes import lanes_to_hold
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Floats, Floats2, Integers, Struct
from pmhmc.numerics.vector import WIDTH


@dataclass(frozen=True)
class OuterFactor:
    """`covariates` is (row, dimension). Its effects are values from `first` on, level by level."""

    codes: np.ndarray
    n_levels: int
    covariates: np.ndarray
    generated: Generated  # for its law
    first: int

    @property
    def dimension(self) -> int:
        return self.covariates.shape[1]

    @property
    def n_lanes(self) -> int:
        """The length of its part of u."""
        return lanes_to_hold(self.n_levels) * self.dimension

    @property
    def positions(self) -> np.ndarray:
        """Return (level, dimension)."""
        return self.first + np.arange(self.n_levels * self.dimension).reshape(self.n_levels, -1)

    def real_lanes(self) -> np.ndarray:
        """Mark the entries of its part of u that belong to a level, as (block, dimension, lane)."""
        is_real = np.arange(lanes_to_hold(self.n_levels) * WIDTH) < self.n_levels
        return np.repeat(is_real.reshape(-1, 1, WIDTH), self.dimension, axis=1)

    def entries(self) -> Entries:
        rows, dimensions = np.nonzero(self.covariates)
        positions = self.positions[self.codes[rows], dimensions]
        return Entries(rows, np.zeros_like(rows), positions, self.covariates[rows, dimensions])


class _Exchange(Struct):
    """Stands in for the rows' density in a factor's estimator. A padded lane's position is -1."""

    rows: Rows
    latents: Floats
    latent_slopes: Floats
    positions: Integers


@Routine
def _hand_over(exchange: _Exchange, block: int) -> float:
    """Write a block's effects among the values, and read their gradient from those that follow."""
    rows, size = exchange.rows, exchange.latents.size
    for cell in range(size):
        position = exchange.positions[block * size + cell]
        exchange.latent_slopes[cell] = rows.entry_gradient[position] if position >= 0 else 0.0
        if position >= 0:
            rows.values[position] = exchange.latents[cell]
    for r in range(rows.block_starts[block + 1] - rows.block_starts[block]):
        rows.predictor_gradient[r] = 0.0
    return 0.0


def bind_exchange(rows: Rows, positions: np.ndarray) -> Bound:
    """`positions` is (block, dimension, lane)."""
    rows.factors[:] = 1.0
    exchange = _Exchange(
        rows=rows,
        latents=rows.latents.reshape(-1),
        latent_slopes=rows.latent_slopes.reshape(-1),
        positions=positions.astype(np.int64).reshape(-1),
    )
    return _hand_over.bind(exchange)


class _Link(Struct):
    estimate: Bound
    rest: Bound
    basis: Floats2  # (level, site), or empty if each level is its own site
    effects: Floats2  # (level, dimension), among the values
    slopes: Floats2
    scratch: Floats2


@inline
def _turn(link: _Link, array: Floats2, is_inverse: bool) -> None:
    basis, scratch = link.basis, link.scratch
    for i in range(basis.shape[0]):
        for a in range(array.shape[1]):
            total = 0.0
            for j in range(basis.shape[0]):
                total += (basis[j, i] if is_inverse else basis[i, j]) * array[j, a]
            scratch[i, a] = total
    for i in range(basis.shape[0]):
        for a in range(array.shape[1]):
            array[i, a] = scratch[i, a]


@Routine
def _estimate_in_turn(link: _Link, mode: int) -> float:
    """Draw a factor's effects, estimate the rest given them, and pass the gradient back."""
    total = call(link.estimate, VALUE)
    _turn(link, link.effects, False)
    total += call(link.rest, mode)
    if mode == GRADIENT:
        _turn(link, link.slopes, True)
        call(link.estimate, GRADIENT)
        _turn(link, link.effects, False)
    return total


def preceded_by(
    estimate: Bound, rest: Bound, factor: OuterFactor, basis: np.ndarray, rows: Rows
) -> Bound:
    """`estimate` draws the factor's effects along `basis`, among the values of `rows`."""
    shape, span = factor.positions.shape, slice(factor.first, factor.first + factor.positions.size)
    link = _Link(
        estimate=estimate,
        rest=rest,
        basis=np.ascontiguousarray(basis),
        effects=rows.values[span].reshape(shape),
        slopes=rows.entry_gradient[span].reshape(shape),
        scratch=np.zeros(shape),
    )
    return _estimate_in_turn.bind(link)
