"""Penalised splines with mgcv's bases: s(x), s(x, z), s(x, bs="cr") and s(x, bs="cc").

The penalty is a normal prior. A curve has mean 0 over the rows, its unpenalised trends have wide
priors, and the rest is scaled so that `sd` is its typical size. See Wood (2017), chapter 5.
"""

import itertools
import math
from typing import Any, Protocol

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import eigsh

from pmhmc.data.latent_terms import LatentTerm
from pmhmc.estimators.effects.terms import Part
from pmhmc.models.declarations import Declarations
from pmhmc.models.structures.curves import Curve
from pmhmc.models.structures.structure import PRIOR_WIDTH, Scales, are_new
from pmhmc.symbolic.expressions import Expression, log

# mgcv's defaults: the penalised functions in each dimension, and the most knots.
_USUAL_FUNCTIONS, _USUAL_KNOTS, _MOST_KNOTS = (8, 27, 100), 10, 2000
_ROWS_AT_ONCE, _FINER = 2000, 3


class _Basis(Protocol):
    n_free: int

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the unpenalised functions, a constant first, and then others of penalty 1."""


def _powers(dimension: int) -> np.ndarray:
    """Return the exponents of the polynomials that a thin plate's penalty leaves free."""
    order = (dimension + 1) // 2 + 1
    every = itertools.product(range(order), repeat=dimension)
    return np.array([each for each in every if sum(each) < order])


class ThinPlate:
    """The best approximation of rank k to a thin plate spline (Wood, 2003)."""

    def __init__(self, distinct: np.ndarray, k: int) -> None:
        self._powers = _powers(distinct.shape[1])
        self.n_free, count = len(self._powers), min(len(distinct), _MOST_KNOTS)
        self._knots = distinct[np.linspace(0, len(distinct) - 1, count).round().astype(int)]
        kernel = self._kernel(self._knots)
        if 4 * k < count:
            sizes, axes = eigsh(kernel, k, v0=np.random.default_rng(0).normal(size=count))
        else:
            sizes, axes = np.linalg.eigh(kernel)
            largest = np.argsort(-np.abs(sizes))[:k]
            sizes, axes = sizes[largest], axes[:, largest]
        allowed = linalg.null_space(self._polynomials(self._knots).T @ axes)
        penalties, turns = np.linalg.eigh(allowed.T * sizes @ allowed)
        self._weights = axes @ allowed @ turns / np.sqrt(np.abs(penalties))

    def _polynomials(self, x: np.ndarray) -> np.ndarray:
        return np.prod(x[:, None] ** self._powers, axis=2)

    def _kernel(self, x: np.ndarray) -> np.ndarray:
        squares = sum(
            (own[:, None] - knots) ** 2 for own, knots in zip(x.T, self._knots.T, strict=True)
        )
        return squares * (np.log(squares + (squares == 0)) if x.shape[1] == 2 else np.sqrt(squares))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        pieces = np.array_split(x, math.ceil(len(x) / _ROWS_AT_ONCE))
        bends = np.vstack([self._kernel(piece) @ self._weights for piece in pieces])
        return np.hstack([self._polynomials(x), bends])


class Cubic:
    """Cubic splines through values at the knots: straight beyond the ends, or periodic."""

    def __init__(self, knots: np.ndarray, is_cyclic: bool) -> None:
        from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

        values, self.n_free = np.eye(len(knots)), 2 - is_cyclic
        if is_cyclic:
            values = np.vstack([np.eye(len(knots) - 1), np.eye(1, len(knots) - 1)])
        self._spline = CubicSpline(knots, values, bc_type="periodic" if is_cyclic else "natural")
        self._ends = (-np.inf, np.inf) if is_cyclic else (knots[0], knots[-1])
        bends, widths = self._spline(knots, 2), np.diff(knots)
        means, rises = (bends[1:] + bends[:-1]) / 2, np.diff(bends, axis=0)
        penalties, axes = np.linalg.eigh(means.T * widths @ means + rises.T * widths @ rises / 12)
        self._weights = axes[:, self.n_free :] / np.sqrt(penalties[self.n_free :])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        inside = np.clip(x[:, 0], *self._ends)
        values = self._spline(inside) + (x - inside[:, None]) * self._spline(inside, 1)
        return np.hstack([x ** np.arange(self.n_free), values @ self._weights])


class Spline(Curve):
    @staticmethod
    def signature(
        *x: Any, k: Any = None, bs: Any = "tp", by: Any = None, period: Any = None
    ) -> None:
        """Without a `period`, a cyclic spline takes the largest x for the smallest."""

    def _learn(self, written: LatentTerm, **options: Any) -> None:
        k, self._kind, self._period = options.values()
        dimension, count = self._x.shape[1], min(len(self._distinct), _MOST_KNOTS)
        if self._kind not in ("tp", "cr", "cc") or (dimension > 1 and self._kind != "tp"):
            cure = "For random effects write (1 | g)." if self._kind == "re" else ""
            raise written.error(f'takes bs="tp", or for one covariate "cr" or "cc". {cure}')
        if self._period is not None and not (
            self._kind == "cc"
            and isinstance(self._period, float)
            and self._period >= np.ptp(self._x)
        ):
            raise written.error('takes a period with bs="cc", and none shorter than the data.')
        n_free = len(_powers(dimension))
        usual = n_free + _USUAL_FUNCTIONS[dimension - 1] if self._kind == "tp" else _USUAL_KNOTS
        self._k, fewest = k or min(usual, count), n_free + 1 + (self._kind == "cc")
        if not fewest <= self._k <= count:
            raise written.error(
                f"needs a k of at least {fewest}, and at most the {count} different values that "
                "it has."
            )
        self._require_room(written, self._k)
        self._centre = self._distinct.mean(axis=0)
        self._spread = np.ptp(self._distinct, axis=0).max()
        self._basis = self._basis_of(self._k)
        trends, bends = self._orthogonalised(self._basis)
        # A constant is the intercept's, unless a covariate multiplies it.
        trends = trends[:, self.by is None or self._level is not None :]
        at_rows = self._basis(self._standard(self._x)) @ trends * self._multipliers[:, None]
        trends = trends[:, are_new(at_rows, written.fixed)]
        self.n_trends, self._mixing = trends.shape[1], np.hstack([trends, bends])

    def _standard(self, x: np.ndarray) -> np.ndarray:
        return (x - self._centre) / self._spread

    def _basis_of(self, k: int) -> _Basis:
        distinct = self._standard(self._distinct)
        if self._kind == "tp":
            return ThinPlate(distinct, k)
        knots = np.quantile(distinct, np.linspace(0, 1, k))
        if self._period:
            knots = distinct.min() + np.linspace(0, self._period / self._spread, k)
        return Cubic(knots, self._kind == "cc")

    def _orthogonalised(self, basis: _Basis) -> tuple[np.ndarray, np.ndarray]:
        """Return the combinations that are the trends, and the bends, the largest first."""
        columns, free = basis(self._standard(self._x)) / len(self._x) ** 0.5, basis.n_free
        trends = np.eye(columns.shape[1], free) @ np.linalg.pinv(
            np.linalg.qr(columns[:, :free], mode="r")
        )
        bends = (
            np.eye(columns.shape[1])[:, free:] - trends @ (columns @ trends).T @ columns[:, free:]
        )
        _, sizes, turns = np.linalg.svd(columns @ bends, full_matrices=False)
        return trends, bends @ turns.T / np.linalg.norm(sizes)

    def basis(self, x: np.ndarray) -> np.ndarray:
        return self._basis(self._standard(x)) @ self._mixing

    def _finer(self) -> tuple[np.ndarray, int]:
        k = min(_FINER * self._k, len(self._distinct), _MOST_KNOTS)
        basis, known = self._basis_of(k), self._mixing.shape[1] - self.n_trends
        return basis(self._standard(self._x)) @ self._orthogonalised(basis)[1][:, known:], min(
            2 * self._k, k
        )

    def declare(self, declarations: Declarations, scales: Scales) -> None:
        unit = scales.units[self.predictor]
        self._scale, self._trend_sd = self._sd(declarations, unit, is_open=True), PRIOR_WIDTH * unit

    def _precision(self) -> tuple[tuple[Part, ...], Expression]:
        trends, bends = np.split(np.arange(self._mixing.shape[1]), [self.n_trends])
        parts = Part(self._trend_sd**-2, trends, trends), Part(1 / self._scale**2, bends, bends)
        return parts, -2 * (len(trends) * math.log(self._trend_sd) + len(bends) * log(self._scale))

    def describe(self) -> str:
        kind = {"tp": "thin plate", "cr": "cubic", "cc": "cyclic cubic"}[self._kind]
        return (
            f"It is a penalised {kind} spline with k = {self._k}. The larger sd is, the more it "
            "may bend."
        )
