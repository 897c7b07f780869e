"""Triangular transport maps from z to theta, under which the posterior is nearly standard normal.

HMC in z is HMC in theta with a mass that depends on the position, and its integrator is explicit
(Parno and Marzouk, 2018). Each far-apart mode of theta has a region, and each region a map:

    y_j = g_j(z_j)                              a monotone spline, for skew and long tails
    x_j = mean_j(f) + exp(log_scale_j(f)) y_j   for curves and funnels
    theta = centre + matrix @ x

The first few x stand for the model's scales. Each gives the later ones two features f: itself and
the hyperbola sqrt(1 + x^2), so that a mean or a log scale can level off on one side.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmhmc.numerics.gathering import combine, padded
from pmhmc.numerics.routines import Routine, inline
from pmhmc.numerics.structs import Floats, Floats2, Floats3, Struct

# A spline's slope is linear between these values of z. Beyond them, where draws have taught it
# little, it rises outwards by at least this share of its middle value for each unit of z.
KNOTS = np.linspace(-3.0, 3.0, 5)
_LEAST_FLARE = 0.2
_FIRST_KNOT, _KNOT_SPACING, _LAST_PIECE = float(KNOTS[0]), float(KNOTS[1] - KNOTS[0]), len(KNOTS)


def features_of(x: np.ndarray) -> np.ndarray:
    """Return (draw, feature) for (draw, scale)."""
    return np.stack([x, np.sqrt(1 + x**2)], axis=-1).reshape(len(x), 2 * x.shape[1])


def scaled_inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert a matrix whose rows are in unlike units, which would mislead the pivoting."""
    units = np.linalg.norm(matrix, axis=1)
    return np.linalg.inv(matrix / units[:, None]) / units


@dataclass(frozen=True)
class TriangularMap:
    centre: np.ndarray
    matrix: np.ndarray
    means: np.ndarray  # (coordinate, a constant and the features)
    log_scales: np.ndarray  # (coordinate, feature)
    slopes: np.ndarray  # (coordinate, knot): the spline's
    medians: np.ndarray  # the spline's value at 0

    @classmethod
    def linear(cls, centre: np.ndarray, matrix: np.ndarray, n_scales: int) -> "TriangularMap":
        size = len(centre)
        means, log_scales = np.zeros((size, 1 + 2 * n_scales)), np.zeros((size, 2 * n_scales))
        return cls(centre, matrix, means, log_scales, np.ones((size, len(KNOTS))), np.zeros(size))

    @property
    def n_scales(self) -> int:
        return self.log_scales.shape[1] // 2

    @cached_property
    def inverse_matrix(self) -> np.ndarray:
        return scaled_inverse(self.matrix)

    def straightened(self, theta: np.ndarray) -> np.ndarray:
        """Return the x of (draw, coordinate)."""
        return (theta - self.centre) @ self.inverse_matrix.T

    def pieces(self) -> np.ndarray:
        """Return the value, slope and curvature at the knot from which each piece is measured."""
        slopes = self.slopes
        rises = np.cumsum(_KNOT_SPACING * (slopes[:, 1:] + slopes[:, :-1]) / 2, axis=1)
        values = np.hstack([np.zeros((len(slopes), 1)), rises])
        values += (self.medians - values[:, len(KNOTS) // 2])[:, None]
        inner = np.diff(slopes) / _KNOT_SPACING
        least = _LEAST_FLARE * slopes[:, len(KNOTS) // 2, None]
        bends = np.hstack(
            [np.minimum(inner[:, :1], -least), inner, np.maximum(inner[:, -1:], least)]
        )
        origins = [0, *range(len(KNOTS))]
        return np.stack([values[:, origins], slopes[:, origins], bends])


class Maps(Struct):
    """The routines take a region's number. A row of the pieces is a region and a coordinate."""

    centres: Floats2
    matrices: Floats3
    columns: Floats3  # the same, transposed
    inverse_columns: Floats3
    log_determinants: Floats
    means: Floats3
    log_scales: Floats3
    piece_values: Floats2
    piece_slopes: Floats2
    piece_bends: Floats2
    theta: Floats
    z: Floats
    grad_theta: Floats
    grad_z: Floats
    x: Floats  # the rest is left by the last map, in either direction, for `pull_back`
    y: Floats
    scales: Floats
    slopes: Floats
    bends: Floats
    features: Floats
    grad_x: Floats


def compiled_maps(maps: Sequence[TriangularMap]) -> Maps:
    size, matrices = len(maps[0].centre), np.array([fitted.matrix for fitted in maps])
    values, slopes, bends = np.hstack([fitted.pieces() for fitted in maps])
    scratch = [
        "theta",
        "z",
        "grad_theta",
        "grad_z",
        "x",
        "y",
        "scales",
        "slopes",
        "bends",
        "grad_x",
    ]
    return Maps(
        centres=np.array([fitted.centre for fitted in maps]),
        matrices=padded(matrices),
        columns=padded(matrices.mT),
        inverse_columns=padded(np.array([fitted.inverse_matrix.T for fitted in maps])),
        log_determinants=np.linalg.slogdet(matrices)[1],
        means=np.array([fitted.means for fitted in maps], order="C"),
        log_scales=np.array([fitted.log_scales for fitted in maps], order="C"),
        piece_values=values.copy(),
        piece_slopes=slopes.copy(),
        piece_bends=bends.copy(),
        features=np.zeros(maps[0].log_scales.shape[1]),
        **dict(zip(scratch, np.zeros((len(scratch), size)), strict=True)),
    )


def make_linear(maps: Maps, centre: np.ndarray, matrix: np.ndarray) -> None:
    """Put a linear map in place of the only one."""
    new = compiled_maps([TriangularMap.linear(centre, matrix, len(maps.features) // 2)])
    for name, array in new.kept_alive.items():
        getattr(maps, name)[:] = array


@inline
def _mean_and_scale(maps: Maps, region: int, j: int) -> float:
    """Return x_j's mean given the earlier x, and store its scale."""
    features = maps.features
    if 0 < 2 * j <= features.size:
        earlier = maps.x[j - 1]
        features[2 * j - 2], features[2 * j - 1] = earlier, math.sqrt(1.0 + earlier * earlier)
    mean, log_scale = maps.means[region, j, 0], 0.0
    for f in range(min(2 * j, features.size)):
        mean += maps.means[region, j, f + 1] * features[f]
        log_scale += maps.log_scales[region, j, f] * features[f]
    maps.scales[j] = math.exp(log_scale) if log_scale else 1.0
    return mean


@inline
def _origin(piece: int) -> float:
    return _FIRST_KNOT + _KNOT_SPACING * max(piece - 1, 0)


@inline
def _log_jacobian(maps: Maps, region: int) -> float:
    total = maps.log_determinants[region]
    for j in range(maps.z.size):
        total += math.log(maps.scales[j] * maps.slopes[j])
    return total


@Routine
def to_theta(maps: Maps, region: int) -> float:
    """Map `z` to `theta`, and return the log Jacobian."""
    theta, size = maps.theta, maps.z.size
    for j in range(size):
        row, piece = region * size + j, 0
        while piece < _LAST_PIECE and maps.z[j] > _origin(piece + 1):
            piece += 1
        past = maps.z[j] - _origin(piece)
        slope, bend = maps.piece_slopes[row, piece], maps.piece_bends[row, piece]
        maps.y[j] = maps.piece_values[row, piece] + past * (slope + 0.5 * bend * past)
        maps.slopes[j], maps.bends[j] = slope + bend * past, bend
        mean = _mean_and_scale(maps, region, j)
        maps.x[j] = mean + maps.scales[j] * maps.y[j]
    combine(maps.columns, region, maps.x, theta)
    for a in range(size):
        theta[a] += maps.centres[region, a]
    return _log_jacobian(maps, region)


@Routine
def to_z(maps: Maps, region: int) -> float:
    """Map `theta` to `z`, and return the log Jacobian of the other direction."""
    x, size = maps.x, maps.z.size
    for a in range(size):
        maps.y[a] = maps.theta[a] - maps.centres[region, a]
    combine(maps.inverse_columns, region, maps.y, x)
    for j in range(size):
        mean = _mean_and_scale(maps, region, j)
        y = maps.y[j] = (x[j] - mean) / maps.scales[j]
        row, piece = region * size + j, 0
        while piece < _LAST_PIECE and y > maps.piece_values[row, piece + 1]:
            piece += 1
        rise = y - maps.piece_values[row, piece]
        slope, bend = maps.piece_slopes[row, piece], maps.piece_bends[row, piece]
        maps.slopes[j], maps.bends[j] = math.sqrt(slope * slope + 2.0 * bend * rise), bend
        maps.z[j] = _origin(piece) + 2.0 * rise / (slope + maps.slopes[j])
    return _log_jacobian(maps, region)


@Routine
def pull_back(maps: Maps, region: int) -> float:
    """From `grad_theta` of a log density, make `grad_z` of that plus the log Jacobian."""
    by_x, features, size = maps.grad_x, maps.features, maps.z.size
    combine(maps.matrices, region, maps.grad_theta, by_x)
    for j in range(size - 1, -1, -1):
        by_y = by_x[j] * maps.scales[j]
        maps.grad_z[j] = by_y * maps.slopes[j] + maps.bends[j] / maps.slopes[j]
        by_log_scale = by_y * maps.y[j] + 1.0
        for f in range(min(2 * j, features.size)):
            by_feature = by_x[j] * maps.means[region, j, f + 1]
            by_feature += by_log_scale * maps.log_scales[region, j, f]
            if f % 2:
                by_feature *= features[f - 1] / features[f]
            by_x[f // 2] += by_feature
    return 0.0
