"""The prior in compiled code: from unconstrained theta to natural values and a log density."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from pmhmc.numerics.routines import inline
from pmhmc.numerics.structs import Floats, Floats2, Integers, Struct
from pmhmc.parameters.scalars import (
    Density,
    Parameter,
    Stretch,
    increasing_priors,
    joint_normals,
)

# In place of a `Density`, for a parameter whose own prior is only a marginal of a joint one.
_JOINT = -1
_NO_STRETCH = Stretch(offset=0.0, slope=0.0, gain=0.0, knee=0.0)


class _Sums(Struct):
    """Priors on sums of the values, as `Increasing` has."""

    matrix: Floats2
    density: Integers
    lower: Floats
    upper: Floats
    location: Floats
    scale: Floats
    freedom: Floats


class CompiledPrior(Struct):
    """The fields of each parameter's `Prior` and `Stretch`, as arrays over the parameters."""

    density: Integers
    lower: Floats
    upper: Floats
    location: Floats
    scale: Floats
    freedom: Floats
    shape: Floats
    second_shape: Floats
    rate: Floats
    stretch_offset: Floats
    stretch_slope: Floats
    stretch_gain: Floats  # 0 where there is no stretch
    stretch_knee: Floats
    # The joint normal priors' roots, as a sparse matrix by rows, with a column for each parameter.
    root_starts: Integers
    root_columns: Integers
    root_entries: Floats
    sums: _Sums
    # `log_prior` reads theta, and writes the rest.
    theta: Floats
    grad_theta: Floats
    values: Floats
    value_slopes: Floats  # each value's derivative in its theta


@inline
def _constrain(free: float, lower: float, upper: float) -> tuple[float, float, float, float]:
    """Return the value, its slope, the log of that slope and the slope of that log."""
    if lower == -math.inf:
        return free, 1.0, 0.0, 0.0
    if upper == math.inf:
        excess = math.exp(free)
        return lower + excess, excess, free, 1.0
    odds = math.exp(-abs(free))
    share = (1.0 if free > 0 else odds) / (1.0 + odds)
    slope = (upper - lower) * odds / (1.0 + odds) ** 2
    log_slope = -abs(free) - 2.0 * math.log1p(odds)
    return lower + (upper - lower) * share, slope, log_slope, 1.0 - 2.0 * share


@inline
def _joint_log_prior(prior: CompiledPrior, with_gradient: bool) -> float:
    """Return the joint normal priors' log density, and add to the gradient."""
    starts, columns, entries = prior.root_starts, prior.root_columns, prior.root_entries
    total = 0.0
    for row in range(starts.size - 1):
        z = 0.0
        for k in range(starts[row], starts[row + 1]):
            z += entries[k] * (prior.values[columns[k]] - prior.location[columns[k]])
        total -= 0.5 * z * z
        if with_gradient:
            for k in range(starts[row], starts[row + 1]):
                j = columns[k]
                prior.grad_theta[j] -= z * entries[k] * prior.value_slopes[j]
    return total


@inline
def _bell(value: float, laws: CompiledPrior | _Sums, j: int) -> tuple[float, float]:
    """Return the log of a normal or Student density, less its constant, and the slope of that."""
    z, freedom = (value - laws.location[j]) / laws.scale[j], laws.freedom[j]
    if laws.density[j] == Density.NORMAL:
        return -0.5 * z * z, -z / laws.scale[j]
    term = -0.5 * (freedom + 1.0) * math.log1p(z * z / freedom)
    return term, -(freedom + 1.0) * z / (freedom + z * z) / laws.scale[j]


@inline
def _log_prior_of_sums(prior: CompiledPrior, with_gradient: bool) -> float:
    sums, total = prior.sums, 0.0
    for row in range(sums.matrix.shape[0]):
        value = 0.0
        for j in range(sums.matrix.shape[1]):
            value += sums.matrix[row, j] * prior.values[j]
        if not sums.lower[row] < value < sums.upper[row]:
            return -math.inf
        if sums.density[row] != Density.BETA:
            term, derivative = _bell(value, sums, row)
            total += term
            for j in range(sums.matrix.shape[1] if with_gradient else 0):
                prior.grad_theta[j] += derivative * sums.matrix[row, j] * prior.value_slopes[j]
    return total


@inline
def log_prior(prior: CompiledPrior, with_gradient: bool) -> float:
    """Return theta's log density up to a constant, and fill in the values and their slopes."""
    theta, total = prior.theta, 0.0
    for j in range(theta.size):
        # `free` is the value, its log or its logit; it is theta unless that is stretched.
        free, free_slope, stretch_tilt = theta[j], 1.0, 0.0
        gain = prior.stretch_gain[j]
        if gain:
            line, past_knee = prior.stretch_slope[j], theta[j] - prior.stretch_knee[j]
            bent, bending, log_bending, _ = _constrain(past_knee, 0.0, 1.0)
            softplus = 0.5 * (past_knee - log_bending)
            free = prior.stretch_offset[j] + line * theta[j] + gain * softplus
            free_slope = line + gain * bent
            total += math.log(abs(free_slope))
            stretch_tilt = gain * bending / free_slope
        value, slope, log_slope, tilt = _constrain(free, prior.lower[j], prior.upper[j])

        # The log density of `free`, and its derivative.
        density, location, scale = prior.density[j], prior.location[j], prior.scale[j]
        if density == _JOINT:
            term, derivative = log_slope, tilt
        elif density == Density.NORMAL or density == Density.STUDENT:
            term, derivative = _bell(value, prior, j)
            term, derivative = log_slope + term, tilt + derivative * slope
        elif density == Density.FREE_NORMAL:
            z = (free - location) / scale
            term, derivative = -0.5 * z * z, -z / scale
        elif density == Density.GAMMA:
            shape, rate = prior.shape[j], prior.rate[j]
            term, derivative = shape * free - rate * value, shape - rate * value
        elif density == Density.INVERSE_GAMMA:
            shape = prior.shape[j]
            term, derivative = -shape * free - scale / value, scale / value - shape
        else:
            a, b = prior.shape[j], prior.second_shape[j]
            term = 0.5 * ((a + b) * log_slope + (a - b) * free)
            derivative = 0.5 * ((a + b) * tilt + (a - b))

        total += term
        if with_gradient:
            prior.grad_theta[j] = derivative * free_slope + stretch_tilt
        prior.values[j], prior.value_slopes[j] = value, slope * free_slope
    total += _joint_log_prior(prior, with_gradient)
    return total + _log_prior_of_sums(prior, with_gradient)


def _stacked_roots(parameters: Sequence[Parameter]) -> np.ndarray:
    blocks = [np.zeros((0, len(parameters)))]
    for joint, members in joint_normals(parameters).items():
        blocks.append(np.zeros((len(members), len(parameters))))
        blocks[-1][:, members] = joint.root
    return np.vstack(blocks)


def _gather(records: Iterable[object], field: str) -> np.ndarray:
    return np.array([getattr(record, field) for record in records], float)


def _compile_sums(parameters: Sequence[Parameter]) -> _Sums:
    joints = increasing_priors(parameters)
    laws = [law for joint in joints for law in joint.laws]
    matrix = np.zeros((len(laws), max((joint.matrix.shape[1] for joint in joints), default=0)))
    for row, weights in zip(matrix, (w for joint in joints for w in joint.matrix), strict=True):
        row[: len(weights)] = weights
    fields = ("lower", "upper", "location", "scale", "freedom")
    return _Sums(
        matrix=matrix,
        density=np.array([law.density for law in laws], np.int64),
        **{field: _gather(laws, field) for field in fields},
    )


def compile_prior(parameters: Sequence[Parameter], values: np.ndarray) -> CompiledPrior:
    """Lay the priors out for `log_prior`, which will write the natural values into `values`."""
    theta, grad_theta, value_slopes = np.zeros((3, len(parameters)))
    priors = [p.prior for p in parameters]
    stretches = [p.stretch or _NO_STRETCH for p in parameters]
    roots = _stacked_roots(parameters)
    rows, columns = np.nonzero(roots)
    return CompiledPrior(
        density=np.array([_JOINT if p.joint else p.prior.density for p in parameters], np.int64),
        lower=_gather(priors, "lower"),
        upper=_gather(priors, "upper"),
        location=_gather(priors, "location"),
        scale=_gather(priors, "scale"),
        freedom=_gather(priors, "freedom"),
        shape=_gather(priors, "shape"),
        second_shape=_gather(priors, "second_shape"),
        rate=_gather(priors, "rate"),
        stretch_offset=_gather(stretches, "offset"),
        stretch_slope=_gather(stretches, "slope"),
        stretch_gain=_gather(stretches, "gain"),
        stretch_knee=_gather(stretches, "knee"),
        root_starts=np.searchsorted(rows, np.arange(len(roots) + 1)),
        root_columns=columns.copy(),
        root_entries=roots[rows, columns],
        sums=_compile_sums(parameters),
        theta=theta,
        grad_theta=grad_theta,
        values=values,
        value_slopes=value_slopes,
    )
