"""Linear constraints Cb = 0 on a normal distribution with precision P = LL', such as a sum of zero.

In the coordinates L'b the distribution is round, so conditioning projects off the columns of
G = L^-1 C'. That multiplies the density by |G'G|^(1/2). See Rue and Held (2005), section 2.3.3.
"""

import math

import numpy as np

from pmhmc.estimators.effects import cholesky
from pmhmc.estimators.effects.cholesky import Factor
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Floats, Floats2, Struct

# P may be singular in directions that the constraints rule out. Its diagonal grows by this share,
# just above rounding, which the projection then takes out again.
_RIDGE = 1e-14
# The vectors that are projected: u, L'b, and the gradient in L'b.
NOISE, POINT, GRADIENT_IN_POINT = range(3)


class Constraints(Struct):
    """They bear on the effects from column `first` on."""

    factor: Factor
    factorise: Bound
    solve_lower: Bound
    solve_upper: Bound
    first: int
    normals: Floats2  # C
    basis: Floats2  # orthonormal, and spanning G
    projected: Floats2
    removed: Floats2  # each projected vector's coordinates in the basis


def new_constraints(factor: Factor, normals: np.ndarray, first: int = 0) -> Constraints:
    return Constraints(
        factor=factor,
        factorise=cholesky.factorise.bind(factor),
        solve_lower=cholesky.solve_lower.bind(factor),
        solve_upper=cholesky.solve_upper.bind(factor),
        first=first,
        normals=np.ascontiguousarray(normals),
        basis=np.zeros(normals.shape),
        projected=np.zeros((3, normals.shape[1])),
        removed=np.zeros((3, len(normals))),
    )


@inline
def _take_out(basis: Floats2, c: int, vector: Floats, first: int) -> float:
    along = 0.0
    for i in range(first, vector.size):
        along += basis[c, i] * vector[i]
    for i in range(first, vector.size):
        vector[i] -= along * basis[c, i]
    return along


@Routine
def factorise(constraints: Constraints, _: int) -> float:
    """Turn P into L, and return half the log determinant of P on what the constraints leave."""
    factor, first, basis = constraints.factor, constraints.first, constraints.basis
    entries, vector, normals = factor.entries, factor.vector, constraints.normals
    for j in range(first, vector.size if basis.shape[0] else 0):
        entries[factor.starts[j]] *= 1.0 + _RIDGE
    total = call(constraints.factorise, first)
    for c in range(basis.shape[0]):
        for i in range(first, vector.size):
            vector[i] = normals[c, i]
        call(constraints.solve_lower, first)
        for earlier in range(c):
            _take_out(basis, earlier, vector, first)
        squares = 0.0
        for i in range(first, vector.size):
            squares += vector[i] * vector[i]
        scale = 1.0 / math.sqrt(squares)
        for i in range(first, vector.size):
            basis[c, i] = scale * vector[i]
        total -= math.log(scale)
    return total


@Routine
def project(constraints: Constraints, which: int) -> float:
    """Project the factor's vector, keep a copy, and return the squared length that it loses."""
    vector, projected, lost = constraints.factor.vector, constraints.projected, 0.0
    for c in range(constraints.basis.shape[0]):
        along = _take_out(constraints.basis, c, vector, constraints.first)
        constraints.removed[which, c] = along
        lost += along * along
    for i in range(constraints.first, vector.size if constraints.basis.shape[0] else 0):
        projected[which, i] = vector[i]
    return lost


@Routine
def pull_back(constraints: Constraints, _: int) -> float:
    """Add to the derivatives in L all that it changes through the projections and |G'G|."""
    factor, first, basis = constraints.factor, constraints.first, constraints.basis
    starts, rows, by_entry, vector = factor.starts, factor.rows, factor.adjoints, factor.vector
    projected, removed = constraints.projected, constraints.removed
    for c in range(basis.shape[0]):
        for i in range(first, vector.size):
            vector[i] = (
                basis[c, i]
                + projected[NOISE, i] * removed[NOISE, c]
                + projected[POINT, i] * removed[GRADIENT_IN_POINT, c]
                + projected[GRADIENT_IN_POINT, i] * removed[POINT, c]
            )
        call(constraints.solve_upper, first)
        for j in range(first, vector.size):
            for p in range(starts[j], starts[j + 1]):
                by_entry[p] += vector[rows[p]] * basis[c, j]
    for i in range(first, vector.size if basis.shape[0] else 0):
        vector[i] = projected[GRADIENT_IN_POINT, i]
    return 0.0
