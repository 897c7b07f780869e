"""Charts: maps from z to theta under which the posterior is nearly standard normal.

HMC in z is HMC in theta with a mass that depends on the position, and its integrator is explicit.
Each mode of theta has a region around it, and each region a chart. A chart is triangular:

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

from pmhmc.numerics.routines import Routine, inline
from pmhmc.numerics.structs import Floats, Floats2, Floats3, Struct

# A spline's slope is linear between these values of z. Beyond them, where draws have taught it
# little, it rises outwards by at least this share of its middle value for each unit of z.
KNOTS = np.linspace(-3.0, 3.0, 5)
_LEAST_FLARE = 0.2
# Features level off at this many sds, so that no fit is carried far beyond its draws.
_FARTHEST = 6.0
_FIRST_KNOT, _KNOT_SPACING, _LAST_PIECE = float(KNOTS[0]), float(KNOTS[1] - KNOTS[0]), len(KNOTS)


def features_of(x: np.ndarray) -> np.ndarray:
    """Return (draw, feature) for (draw, scale)."""
    near = x / np.sqrt(1 + (x / _FARTHEST) ** 2)
    return np.stack([near, np.sqrt(1 + near**2)], axis=-1).reshape(len(x), 2 * x.shape[1])


def feature_slopes(features: np.ndarray) -> np.ndarray:
    """Return each feature's derivative in its x."""
    near, hyperbola = features[:, ::2], features[:, 1::2]
    slope = np.maximum(1 - (near / _FARTHEST) ** 2, 0.0) ** 1.5
    return np.stack([slope, slope * near / hyperbola], axis=-1).reshape(features.shape)


def scaled_inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert a matrix whose rows are in unlike units, which would mislead the pivoting."""
    units = np.linalg.norm(matrix, axis=1)
    return np.linalg.inv(matrix / units[:, None]) / units


@dataclass(frozen=True)
class Chart:
    centre: np.ndarray
    matrix: np.ndarray
    means: np.ndarray  # (coordinate, a constant and the features)
    log_scales: np.ndarray  # (coordinate, feature)
    slopes: np.ndarray  # (coordinate, knot): the spline's
    medians: np.ndarray  # the spline's value at 0

    @classmethod
    def linear(cls, centre: np.ndarray, matrix: np.ndarray, n_scales: int) -> "Chart":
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


class Charts(Struct):
    """The routines take a region's number. A row of the pieces is a region and a coordinate."""

    centres: Floats2
    columns: Floats3  # (region, column, row) of the matrix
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
    levellings: Floats


def compiled_charts(charts: Sequence[Chart]) -> Charts:
    size, matrices = len(charts[0].centre), np.array([chart.matrix for chart in charts])
    values, slopes, bends = np.hstack([chart.pieces() for chart in charts])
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
        "levellings",
    ]
    return Charts(
        centres=np.array([chart.centre for chart in charts]),
        columns=matrices.mT.copy(),
        inverse_columns=np.array([chart.inverse_matrix.T for chart in charts], order="C"),
        log_determinants=np.linalg.slogdet(matrices)[1],
        means=np.array([chart.means for chart in charts], order="C"),
        log_scales=np.array([chart.log_scales for chart in charts], order="C"),
        piece_values=values.copy(),
        piece_slopes=slopes.copy(),
        piece_bends=bends.copy(),
        features=np.zeros(charts[0].log_scales.shape[1]),
        **dict(zip(scratch, np.zeros((len(scratch), size)), strict=True)),
    )


@inline
def _mean_and_scale(charts: Charts, region: int, j: int) -> float:
    """Return x_j's mean given the earlier x, and store its scale."""
    features = charts.features
    if 0 < 2 * j <= features.size:
        earlier = charts.x[j - 1] / math.sqrt(1.0 + (charts.x[j - 1] / _FARTHEST) ** 2)
        features[2 * j - 2], features[2 * j - 1] = earlier, math.sqrt(1.0 + earlier * earlier)
    mean, log_scale = charts.means[region, j, 0], 0.0
    for f in range(min(2 * j, features.size)):
        mean += charts.means[region, j, f + 1] * features[f]
        log_scale += charts.log_scales[region, j, f] * features[f]
    charts.scales[j] = math.exp(log_scale) if log_scale else 1.0
    return mean


@inline
def _origin(piece: int) -> float:
    return _FIRST_KNOT + _KNOT_SPACING * max(piece - 1, 0)


@inline
def _log_jacobian(charts: Charts, region: int) -> float:
    total = charts.log_determinants[region]
    for j in range(charts.z.size):
        total += math.log(charts.scales[j] * charts.slopes[j])
    return total


@Routine
def to_theta(charts: Charts, region: int) -> float:
    """Map `z` to `theta`, and return the log Jacobian."""
    theta, size = charts.theta, charts.z.size
    for a in range(size):
        theta[a] = charts.centres[region, a]
    for j in range(size):
        row, piece = region * size + j, 0
        while piece < _LAST_PIECE and charts.z[j] > _origin(piece + 1):
            piece += 1
        past = charts.z[j] - _origin(piece)
        slope, bend = charts.piece_slopes[row, piece], charts.piece_bends[row, piece]
        charts.y[j] = charts.piece_values[row, piece] + past * (slope + 0.5 * bend * past)
        charts.slopes[j], charts.bends[j] = slope + bend * past, bend
        mean = _mean_and_scale(charts, region, j)
        x = charts.x[j] = mean + charts.scales[j] * charts.y[j]
        for a in range(size):
            theta[a] += charts.columns[region, j, a] * x
    return _log_jacobian(charts, region)


@Routine
def to_z(charts: Charts, region: int) -> float:
    """Map `theta` to `z`, and return the log Jacobian of the other direction."""
    x, size = charts.x, charts.z.size
    for j in range(size):
        x[j] = 0.0
    for a in range(size):
        offset = charts.theta[a] - charts.centres[region, a]
        for j in range(size):
            x[j] += charts.inverse_columns[region, a, j] * offset
    for j in range(size):
        mean = _mean_and_scale(charts, region, j)
        y = charts.y[j] = (x[j] - mean) / charts.scales[j]
        row, piece = region * size + j, 0
        while piece < _LAST_PIECE and y > charts.piece_values[row, piece + 1]:
            piece += 1
        rise = y - charts.piece_values[row, piece]
        slope, bend = charts.piece_slopes[row, piece], charts.piece_bends[row, piece]
        charts.slopes[j], charts.bends[j] = math.sqrt(slope * slope + 2.0 * bend * rise), bend
        charts.z[j] = _origin(piece) + 2.0 * rise / (slope + charts.slopes[j])
    return _log_jacobian(charts, region)


@Routine
def pull_back(charts: Charts, region: int) -> float:
    """From `grad_theta` of a log density, make `grad_z` of that plus the log Jacobian."""
    by_x, features, size = charts.grad_x, charts.features, charts.z.size
    for j in range(size):
        total = 0.0
        for a in range(size):
            total += charts.columns[region, j, a] * charts.grad_theta[a]
        by_x[j] = total
    for i in range(features.size // 2):
        room = 1.0 / (1.0 + (charts.x[i] / _FARTHEST) ** 2)
        charts.levellings[i] = room * math.sqrt(room)
    for j in range(size - 1, -1, -1):
        by_y = by_x[j] * charts.scales[j]
        charts.grad_z[j] = by_y * charts.slopes[j] + charts.bends[j] / charts.slopes[j]
        by_log_scale = by_y * charts.y[j] + 1.0
        for f in range(min(2 * j, features.size)):
            by_feature = by_x[j] * charts.means[region, j, f + 1]
            by_feature += by_log_scale * charts.log_scales[region, j, f]
            if f % 2:
                by_feature *= features[f - 1] / features[f]
            by_x[f // 2] += by_feature * charts.levellings[f // 2]
    return 0.0
