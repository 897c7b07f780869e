"""The parameters that a site follows as they move from where it was fitted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmhmc.numerics.routines import inline
from pmhmc.numerics.structs import Floats, Floats2, Integers, Struct
from pmhmc.parameters.scalars import Parameter

NUDGE = 1e-5
# A site's power is like a noise precision, whose log moves twice as fast as that of its sd.
FASTEST_POWER = 2.5


class CompiledFeatures(Struct):
    positions: Integers
    floors: Floats
    anchors: Floats2  # (region, feature)
    moves: Floats  # each feature, less its anchor
    slopes: Floats  # its derivative in the value


@dataclass(frozen=True)
class Features:
    """A feature is a value, or log(value - floor) where the floor is finite."""

    positions: np.ndarray
    floors: np.ndarray

    @classmethod
    def of(cls, parameters: Sequence[Parameter], positions: Sequence[int]) -> "Features":
        priors = [parameters[j].prior for j in positions]
        floors = [prior.lower if prior.upper == np.inf else -np.inf for prior in priors]
        return cls(np.array(positions, np.int64), np.array(floors, float))

    @classmethod
    def none(cls) -> "Features":
        return cls.of([], [])

    def at(self, values: np.ndarray) -> np.ndarray:
        features, is_logged = values[self.positions], np.isfinite(self.floors)
        features[is_logged] = np.log((features - self.floors)[is_logged])
        return features

    def nudged(self, values: np.ndarray, j: int, sd: float) -> tuple[np.ndarray, float]:
        """Return values with feature j a little larger, and by how much."""
        nudged, position, floor = values.copy(), self.positions[j], self.floors[j]
        if floor > -np.inf:
            nudged[position] = floor + (values[position] - floor) * np.exp(NUDGE)
            return nudged, NUDGE
        nudged[position] += max(10 * NUDGE * sd, 1e-12 * abs(values[position]))
        return nudged, nudged[position] - values[position]

    def compiled(self, anchors: np.ndarray) -> CompiledFeatures:
        moves, slopes = np.zeros((2, len(self.positions)))
        return CompiledFeatures(**vars(self), anchors=anchors, moves=moves, slopes=slopes)


@inline
def measure_moves(features: CompiledFeatures, values: Floats, region: int) -> None:
    for j in range(features.positions.size):
        feature, slope = values[features.positions[j]], 1.0
        if features.floors[j] > -math.inf:
            excess = feature - features.floors[j]
            feature, slope = math.log(excess), 1.0 / excess
        features.moves[j], features.slopes[j] = feature - features.anchors[region, j], slope
