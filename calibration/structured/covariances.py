"""The covariance of each term's effects at an sd of 1, as a textbook writes it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.sparse.csgraph import connected_components

from calibration.design import Array
from calibration.structured.laws import Law

# Added to the variances, as a part of them, so that a singular covariance has a root.
JITTER = 1e-10


def root(covariance: Array) -> Array:
    variance = covariance.diagonal(axis1=-2, axis2=-1).mean()
    return np.linalg.cholesky(covariance + JITTER * variance * np.eye(covariance.shape[-1]))


@dataclass(frozen=True)
class Varying(ABC):
    """A covariance with one parameter, whose prior is `law`."""

    matrix: Array
    law: Law
    parameter: ClassVar[str]

    @abstractmethod
    def at(self, values: Array) -> Array:
        """Return (value, level, level)."""


class Stationary(Varying):
    """`matrix` has the distances, which are infinite between independent series."""

    @abstractmethod
    def correlation(self, distances: Array, value: Array) -> Array: ...

    def at(self, values: Array) -> Array:
        return self.correlation(self.matrix, values[:, None, None])


class Autoregressive(Stationary):
    parameter = "rho"

    def correlation(self, distances: Array, value: Array) -> Array:
        is_odd = np.nan_to_num(distances, posinf=0) % 2 == 1
        sizes = np.exp(distances * np.log(np.maximum(np.abs(value), 1e-30)))
        return np.where(is_odd, np.sign(value), 1) * sizes


class Exponential(Stationary):
    parameter = "range"

    def correlation(self, distances: Array, value: Array) -> Array:
        return np.exp(-distances / value)


class SquaredExponential(Stationary):
    parameter = "range"

    def correlation(self, distances: Array, value: Array) -> Array:
        return np.exp(-0.5 * (distances / value) ** 2)


class PartlySpatial(Varying):
    """`matrix` is the covariance of the spatial part."""

    parameter = "spatial"

    def at(self, values: Array) -> Array:
        share = values[:, None, None]
        return share * self.matrix + (1 - share) * np.eye(len(self.matrix))


def distances(times: Array, series: Array) -> Array:
    return np.where(series[:, None] == series, np.abs(times[:, None] - times), np.inf)


def random_walk(size: int, order: int, is_cyclic: bool) -> Array:
    """The pseudo-inverse leaves out what the differences do not see."""
    identity = np.eye(size)
    if is_cyclic:
        differences = np.linalg.matrix_power(np.roll(identity, 1, axis=1) - identity, order)
    else:
        differences = np.diff(identity, order, axis=0)
    sums = np.linalg.pinv(differences, 1e-10)
    return sums @ sums.T


def intrinsic(adjacency: Array) -> Array:
    """Each connected part sums to 0 and has variances of geometric mean 1. An island has 1."""
    covariance = np.eye(len(adjacency))
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    parts = connected_components(adjacency)[1]
    for part in np.flatnonzero(np.bincount(parts) > 1):
        block = np.ix_(parts == part, parts == part)
        inverse = np.linalg.pinv(laplacian[block], 1e-10, hermitian=True)
        covariance[block] = inverse / np.exp(np.log(inverse.diagonal()).mean())
    return covariance


def relationship(parents: Array) -> Array:
    """The tabular method. Parents come before their young, and an unknown one is -1."""
    table = np.zeros((len(parents) + 1,) * 2)
    for animal, (father, mother) in enumerate(parents):
        table[animal] = table[:, animal] = (table[father] + table[mother]) / 2
        table[animal, animal] = 1 + table[father, mother] / 2
    return table[:-1, :-1]


def standardised(x: Array) -> Array:
    return (x - x.mean()) / x.std()


def cubic_spline(x: Array, k: int) -> Array:
    """Return the penalised part of mgcv's `cr` basis, as columns with independent effects.

    It is orthogonal over the rows to a constant and to x, and its variance averages 1. The
    smoothest column comes first.
    """
    x = standardised(x)
    knots = np.quantile(np.unique(x), np.linspace(0, 1, k))
    cardinal = CubicSpline(knots, np.eye(k), bc_type="natural")
    # Simpson's rule is exact for the squared second derivative.
    rule = ((knots[:-1], 1), ((knots[:-1] + knots[1:]) / 2, 4), (knots[1:], 1))
    penalty = sum(
        (cardinal(points, 2).T * weight * np.diff(knots) / 6) @ cardinal(points, 2)
        for points, weight in rule
    )
    roughness, shapes = np.linalg.eigh(penalty)
    columns = cardinal(x) @ shapes[:, 2:] / np.sqrt(roughness[2:])
    line = np.column_stack([np.ones(len(x)), x])
    columns -= line @ (line.T @ columns) / len(x)
    return columns / np.sqrt((columns**2).sum(axis=1).mean())
