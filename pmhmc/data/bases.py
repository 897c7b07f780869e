"""R's scale(), poly() and bs(). Each is learnt from one sample, and then applies to any values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pmhmc.data.limits import MOST_CELLS, MOST_COLUMNS, MOST_DEGREE


@dataclass(frozen=True)
class Scaling:
    shift: float
    divisor: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return (x - self.shift) / self.divisor


@dataclass(frozen=True)
class Polynomials:
    """Columns from the recurrence scale[k] p[k+1] = (x - shift[k]) p[k] - carry[k] p[k-1]."""

    constant: float  # p[0], which is no column
    steps: tuple[tuple[float, float, float], ...]  # shift, carry, scale

    def __call__(self, x: np.ndarray) -> np.ndarray:
        columns = [np.zeros(len(x)), np.full(len(x), self.constant)]
        for shift, carry, scale in self.steps:
            columns.append(((x - shift) * columns[-1] - carry * columns[-2]) / scale)
        return np.column_stack(columns[2:])


@dataclass(frozen=True)
class Splines:
    """The B-splines on some knots, but for the first, whose place the intercept takes."""

    knots: np.ndarray
    degree: int

    def __call__(self, x: np.ndarray) -> np.ndarray:
        from scipy.interpolate import BSpline  # slow to import, and seldom needed

        # Ties can put inner knots on the upper end. Their splines vanish, and SciPy would
        # evaluate the end itself in one of the empty intervals between them.
        vanishing = int(np.sum(self.knots == self.knots[-1])) - self.degree - 1
        knots = self.knots[: len(self.knots) - vanishing]
        basis = BSpline.design_matrix(x, knots, self.degree, extrapolate=True).toarray()
        return np.pad(basis, [(0, 0), (0, vanishing)])[:, 1:]


def learn_scaling(
    x: np.ndarray, center: bool | float = True, scale: bool | float = True
) -> Scaling:
    """Standardise as R does: by the numbers given, or by the mean and the sd with n - 1."""
    if np.ndim(x) != 1 or np.ndim(center) or np.ndim(scale):
        raise ValueError("x must be one column, and center and scale TRUE, FALSE or a number")
    shift = np.mean(x) if center is True else float(center)
    spread = np.sqrt(np.sum((x - shift) ** 2) / (len(x) - 1))
    return Scaling(shift, spread if scale is True else 1.0 if scale is False else scale)


def learn_polynomials(x: np.ndarray, degree: float = 1, raw: bool = False) -> Polynomials:
    """Return the polynomials that are orthonormal over x, or else its plain powers."""
    count = _whole(degree, "the degree", 1, min(MOST_DEGREE, _distinct(x) - 1))
    if raw:
        return Polynomials(1.0, ((0.0, 0.0, 1.0),) * count)
    constant, carry, steps = len(x) ** -0.5, 0.0, []
    previous, current = np.zeros(len(x)), np.full(len(x), constant)
    centre = np.mean(x)
    for _ in range(count):
        shift = centre + (x - centre) @ current**2
        following = (x - shift) * current - carry * previous
        scale = float(np.linalg.norm(following))
        steps.append((shift, carry, scale))
        previous, current, carry = current, following / scale, scale
    return Polynomials(constant, tuple(steps))


def learn_splines(x: np.ndarray, df: float | None = None, degree: float = 3) -> Splines:
    """Return df splines, with inner knots at evenly spaced quantiles of x."""
    most = min(MOST_COLUMNS, MOST_CELLS // np.size(x), _distinct(x) - 1)
    power = _whole(degree, "the degree", 1, min(MOST_DEGREE, most))
    count = power if df is None else _whole(df, "df", power, most)
    breaks = np.quantile(x, np.linspace(0, 1, count - power + 2))
    return Splines(np.pad(breaks, power, mode="edge"), power)


def _distinct(x: np.ndarray) -> int:
    if np.ndim(x) != 1 or (count := len(np.unique(x))) < 2:
        raise ValueError("it needs one column whose values differ")
    return count


def _whole(value: Any, name: str, least: int, most: int) -> int:
    if np.ndim(value) or value != int(value) or not least <= value <= most:
        raise ValueError(f"{name} must be a whole number from {least} to {most} for these data")
    return int(value)
