"""Scalar parameters, and the map between their natural values and the sampler's theta."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, log_ndtr, logit, ndtri_exp, stdtr, stdtrit

# With this sd, a log or logit's prior spans several orders of magnitude.
_FLAT_TAILED_SCALE = 3


class Density(IntEnum):
    """The forms of prior density that the compiled posterior knows, with their constants."""

    NORMAL = 0  # location, scale
    STUDENT = 1  # location, scale, freedom
    FREE_NORMAL = 2  # location and scale of the log, or of the logit
    GAMMA = 3  # shape, rate
    INVERSE_GAMMA = 4  # shape, scale
    BETA = 5  # shape and second_shape, on (lower, upper)


@dataclass(frozen=True)
class Prior:
    """A density between bounds. Build it with the class methods, and read its constants by name.

    The constants are stored as one tuple, whose order only this class knows.
    """

    density: Density
    constants: tuple[float, float, float]
    lower: float = -math.inf
    upper: float = math.inf

    @classmethod
    def normal(cls, location: float, scale: float, lower: float = -math.inf) -> "Prior":
        return cls(Density.NORMAL, (location, scale, 0), lower)

    @classmethod
    def student(
        cls, freedom: float, location: float, scale: float, lower: float = -math.inf
    ) -> "Prior":
        return cls(Density.STUDENT, (location, scale, freedom), lower)

    @classmethod
    def free_normal(cls, location: float, scale: float, upper: float = math.inf) -> "Prior":
        return cls(Density.FREE_NORMAL, (location, scale, 0), 0, upper)

    @classmethod
    def gamma(cls, shape: float, rate: float) -> "Prior":
        return cls(Density.GAMMA, (shape, rate, 0), 0)

    @classmethod
    def inverse_gamma(cls, shape: float, scale: float) -> "Prior":
        return cls(Density.INVERSE_GAMMA, (shape, scale, 0), 0)

    @classmethod
    def beta(cls, shape: float, second_shape: float, lower: float = 0, upper: float = 1) -> "Prior":
        return cls(Density.BETA, (shape, second_shape, 0), lower, upper)

    @property
    def location(self) -> float:
        return self.constants[0]

    @property
    def scale(self) -> float:
        return self.constants[1]

    @property
    def freedom(self) -> float:
        return self.constants[2]

    # No density has both of the names that share a place.
    shape = location
    rate = second_shape = scale

    @property
    def has_flat_tails(self) -> bool:
        """Whether a log or logit can wander far where the likelihood has levelled off."""
        return self.density == Density.FREE_NORMAL and self.scale >= _FLAT_TAILED_SCALE

    def contains(self, value: float) -> bool:
        return self.lower < value < self.upper


@dataclass(frozen=True, eq=False)
class JointNormal:
    """A normal prior that several parameters share: root @ (values - means) is standard normal.

    The columns of the square `root` follow those parameters in order. Each one's own `prior` is
    its marginal, and holds its mean.
    """

    root: np.ndarray


@dataclass(frozen=True, eq=False)
class Increasing:
    """The prior of an increasing sequence: independent `laws`, restricted to that order.

    The sequence is `matrix` @ the leading values. The parameters that share this prior are one of
    its members and the gaps between them. Each one's own `prior` gives only its range and size.
    """

    matrix: np.ndarray
    laws: tuple[Prior, ...]  # normal, Student or uniform


class Flat:
    """No prior at all. Each parameter's own `prior` says only where to look for modes."""


class Stretch(NamedTuple):
    """offset + slope * t + gain * softplus(t - knee): a line that steepens past its knee."""

    offset: float
    slope: float
    gain: float
    knee: float

    def forward(self, t: np.ndarray | float) -> Any:
        return self.offset + self.slope * t + self.gain * np.logaddexp(0, t - self.knee)

    def derivative(self, t: float) -> float:
        return self.slope + self.gain * expit(t - self.knee)

    def backward(self, free: float) -> float:
        t = 0.0
        for _ in range(100):  # Newton's method cannot fail on a convex, monotone curve
            t -= (step := (self.forward(t) - free) / self.derivative(t))
            if abs(step) < 1e-13:
                break
        return t


@dataclass(frozen=True)
class Parameter:
    """`start` is a rough guess at the value, and `scale` the order of a change that matters.

    Theta is the value, its log or its logit, by the prior's bounds. A `stretch` maps theta to
    that first.
    """

    name: str
    prior: Prior
    start: float
    scale: float = 1.0
    stretch: Stretch | None = None
    joint: JointNormal | Increasing | Flat | None = None

    def value_at(self, theta: np.ndarray | float) -> Any:
        lower, upper = self.prior.lower, self.prior.upper
        free = self.stretch.forward(theta) if self.stretch else theta
        if lower == -math.inf:
            return free
        return lower + (np.exp(free) if upper == math.inf else (upper - lower) * expit(free))

    def theta_at(self, value: Any) -> Any:
        lower, upper = self.prior.lower, self.prior.upper
        if upper < math.inf:
            value = logit((value - lower) / (upper - lower))
        elif lower > -math.inf:
            value = np.log(value - lower)
        return self.stretch.backward(value) if self.stretch else value


def to_values(parameters: Sequence[Parameter], theta: np.ndarray) -> np.ndarray:
    """Map the last axis of `theta` to natural values."""
    with np.errstate(over="ignore"):
        return np.stack([p.value_at(theta[..., j]) for j, p in enumerate(parameters)], axis=-1)


def to_theta(parameters: Sequence[Parameter], values: np.ndarray) -> np.ndarray:
    """Map the last axis of `values` to theta. With a stretch, there can be no other axis."""
    columns = np.transpose(values)
    return np.array([p.theta_at(value) for p, value in zip(parameters, columns, strict=True)]).T


def joint_normals(parameters: Sequence[Parameter]) -> dict[JointNormal, list[int]]:
    """Return each joint prior, with the positions of the parameters that share it."""
    members: dict[JointNormal, list[int]] = {}
    for j, parameter in enumerate(parameters):
        if isinstance(parameter.joint, JointNormal):
            members.setdefault(parameter.joint, []).append(j)
    return members


def increasing_priors(parameters: Sequence[Parameter]) -> list[Increasing]:
    return list(dict.fromkeys(p.joint for p in parameters if isinstance(p.joint, Increasing)))


def _draw_cut_off(prior: Prior, rng: np.random.Generator, count: int) -> np.ndarray:
    """Invert the distribution function of a normal or Student law between the bounds."""
    centre, scale, freedom = prior.location, prior.scale, prior.freedom
    if prior.lower > centre:
        scale = -scale  # only in the left tail does a distribution function keep its digits
    ends = np.sort((np.array([prior.lower, prior.upper]) - centre) / scale)
    shares = rng.random(count)
    if prior.density == Density.NORMAL:
        low, high = log_ndtr(ends)
        return centre + scale * ndtri_exp(high + np.log1p(shares * np.expm1(low - high)))
    low, high = stdtr(freedom, ends)
    return centre + scale * stdtrit(freedom, high - shares * (high - low))


def _draw(parameter: Parameter, rng: np.random.Generator, count: int) -> np.ndarray:
    prior = parameter.prior
    if prior.density == Density.FREE_NORMAL:
        return replace(parameter, stretch=None).value_at(
            rng.normal(prior.location, prior.scale, count)
        )
    if prior.density == Density.GAMMA:
        return rng.gamma(prior.shape, size=count) / prior.rate
    if prior.density == Density.INVERSE_GAMMA:
        return prior.scale / rng.gamma(prior.shape, size=count)
    if prior.density == Density.BETA:
        shares = rng.beta(prior.shape, prior.second_shape, count)
        return prior.lower + (prior.upper - prior.lower) * shares
    return _draw_cut_off(prior, rng, count)


@np.errstate(over="ignore", divide="ignore")
def draw_from_prior(
    parameters: Sequence[Parameter], rng: np.random.Generator, count: int
) -> np.ndarray:
    """Return natural values as (draw, parameter), all finite and strictly inside their bounds."""
    values = np.empty((count, len(parameters)))
    for j, parameter in enumerate(parameters):
        lower, upper = parameter.prior.lower, parameter.prior.upper
        inside = np.nextafter([lower, upper], [upper, lower])
        values[:, j] = np.clip(_draw(parameter, rng, count), *inside)
    for joint, members in joint_normals(parameters).items():
        means = [parameters[j].prior.location for j in members]
        noise = rng.normal(size=(len(members), count))
        values[:, members] = means + np.linalg.solve(joint.root, noise).T
    return values
