"""Gaussian processes in a Hilbert-space basis: gp(x) and gp(x, z, cov="matern32").

On a box c times as wide as the data, the process is a sum of sine waves, each with the variance
that the kernel's spectral density gives its frequency (Solin and Särkkä, 2020).
"""

import itertools
import math
from typing import Any

import numpy as np

from pmhmc.data.latent_terms import LatentTerm
from pmhmc.data.variables import Variables
from pmhmc.estimators.effects.tape import Vector, total
from pmhmc.estimators.effects.terms import Part
from pmhmc.models.declarations import Declarations
from pmhmc.models.prediction import Extension
from pmhmc.models.structures.curves import Curve
from pmhmc.models.structures.structure import Axis, Scales
from pmhmc.parameters.laws import POSITIVE
from pmhmc.symbolic.expressions import Expression, exp, log

_SMOOTHNESS = {"exp_quad": math.inf, "matern52": 2.5, "matern32": 1.5}
# By dimension: the waves along each axis, and c.
_USUAL_WAVES, _USUAL_BOXES = (64, 16, 8), (3.0, 2.0, 1.75)
# The default prior of `range` has its median at this share of the data's width, and this log sd.
_USUAL_RANGE, _RANGE_SPREAD = 0.2, 0.8
# No wave's variance falls below this share of the process's, so that its precision stays finite.
_LEAST_VARIANCE = 1e-12
# A range longer than this many times the margin around the data feels the box's walls.
_LONGEST_RANGE = 1.0
_FINER = 2


class GaussianProcess(Curve):
    @staticmethod
    def signature(
        *x: Any, k: Any = None, c: Any = None, cov: Any = "exp_quad", by: Any = None
    ) -> None:
        """As in brms, k counts the waves along each axis."""

    def _learn(self, written: LatentTerm, **options: Any) -> None:
        (k, c, self._kernel), dimension = options.values(), self._x.shape[1]
        if self._kernel not in tuple(_SMOOTHNESS):
            raise written.error(f"takes as cov one of {', '.join(map(repr, _SMOOTHNESS))}.")
        if c is not None and not (isinstance(c, float) and c > 1):
            raise written.error("takes a number above 1 for c.")
        self._k, self._c = k or _USUAL_WAVES[dimension - 1], c or _USUAL_BOXES[dimension - 1]
        self._require_room(written, self._k**dimension)
        halves = np.ptp(self._x, axis=0) / 2
        self._centre, self._width = self._x.min(axis=0) + halves, 2 * halves.max()
        # The margin is the same on every side, since the range is.
        self._margin = (self._c - 1) * halves.max()
        self._walls = halves + self._margin
        self._frequencies = self._waves(self._k)

    def _waves(self, k: int) -> np.ndarray:
        """Return the frequencies up to the highest along the longest axis, the lowest first."""
        numbers = np.array([*itertools.product(range(1, k + 1), repeat=len(self._walls))])
        waves = numbers * np.pi / (2 * self._walls)
        sizes = np.linalg.norm(waves, axis=1)
        kept = np.sum(sizes <= np.hypot(sizes.min(), k * np.pi / (2 * self._walls.max())))
        return waves[np.argsort(sizes, kind="stable")[:kept]]

    def _sines(self, x: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        return np.prod(np.sin((x - self._centre + self._walls)[:, None] * frequencies), axis=2)

    def basis(self, x: np.ndarray) -> np.ndarray:
        return self._sines(x, self._frequencies)

    def _finer(self) -> tuple[np.ndarray, int]:
        waves = self._waves(_FINER * self._k)[len(self._frequencies) :]
        return self._sines(self._x, waves) / np.sum(waves**2, axis=1), _FINER * self._k

    def declare(self, declarations: Declarations, scales: Scales) -> None:
        self._scale = self._sd(declarations, scales.units[self.predictor])
        usual = _USUAL_RANGE * self._width
        law = f"log_normal({math.log(usual)}, {_RANGE_SPREAD})"
        self._range = self._scalar(declarations, "range", law, usual, POSITIVE)

    def _precision(self) -> tuple[tuple[Part, ...], Expression]:
        (count, dimension), nu = self._frequencies.shape, _SMOOTHNESS[self._kernel]
        squares = Vector(np.sum(self._frequencies**2, axis=1)) * self._range**2
        height = (2 * math.pi) ** (dimension / 2) / float(np.prod(self._walls))
        if nu == math.inf:
            fall = exp(-0.5 * squares)
        else:
            height *= math.gamma(nu + dimension / 2) / math.gamma(nu) / nu ** (dimension / 2)
            fall = (1 + squares / (2 * nu)) ** (-nu - dimension / 2)
        variances = self._scale**2 * (height * self._range**dimension * fall + _LEAST_VARIANCE)
        waves = np.arange(count)
        return (Part(1 / variances, waves, waves, cells=waves),), -total(log(variances))

    def extended(self, variables: Variables) -> Extension:
        is_far = np.abs(self._read(variables)[0] - self._centre) > self._walls - self._margin / 2
        for node, marks in zip(self._nodes, is_far.T, strict=True):
            if marks.any():
                problem = (
                    f"lies too far outside the data for {self.name}. Fit it with a larger c and k."
                )
                raise variables.reject(node, marks, problem)
        return super().extended(variables)

    def doubt(self, reported: dict[str, float]) -> str | None:
        if reported[f"range[{self.name}]"] <= _LONGEST_RANGE * self._margin:
            return None
        return (
            f"The basis of {self.name} is too small for a range this long, which is therefore "
            f"distorted. Try c={2 * self._c:g}."
        )

    def axis(self) -> Axis:
        return super().axis()._replace(is_centred=True)

    def describe(self) -> str:
        nu = _SMOOTHNESS[self._kernel]
        kernel = "squared exponential" if nu == math.inf else f"Matérn {2 * nu:g}/2"
        return (
            f"It is a Gaussian process with the spread sd and a {kernel} kernel of length range, "
            f"in {len(self._frequencies)} basis functions."
        )
