"""Logs of the chances that gamma, beta and Student's variables fall between two ends.

At each end, a series or continued fraction gives the log of one tail, and the other tail is its
complement. The difference is taken in the smaller tail, so no chance underflows. Ends are on the
whole line: the log of a gamma variable, and the logit of a beta one.
"""

import math

import numpy as np

from pmhmc.numerics.elementary import absolute, exp, expm1, log, log1p, log_gamma, log_rising
from pmhmc.numerics.lanes import (
    Lanes,
    any_lane,
    equal,
    lane_zeros,
    lanes_to_hold,
    less,
    maximum,
    minimum,
    spread,
    where,
)
from pmhmc.numerics.routines import Routine, inline, subroutine
from pmhmc.numerics.structs import Lanes2, Struct

# An end beyond this is infinite.
_ENDLESS = 1e80
_TOLERANCE = 1e-15
# Some 8 sqrt(shape) terms can be needed. A sum that has not converged after these is NaN.
_MOST_TERMS = 30_000
# Below this shape one tail is too near 1 to give the other, which is proportional to the shape.
_SMALL_SHAPE = 1e-7


@inline
def _gamma_series(x: Lanes, a: Lanes) -> Lanes:
    """Return P(a, x) over x^a exp(-x) / Gamma(a + 1)."""
    term, total = spread(1.0), spread(1.0)
    for n in range(1, _MOST_TERMS):
        term *= x / (a + n)
        term = where(less(term, 0.1 * _TOLERANCE * total), 0.0, term)
        total += term
        if not any_lane(term):
            break
    return where(term, math.nan, total)


@inline
def _gamma_fraction(x: Lanes, a: Lanes, is_open: Lanes) -> Lanes:
    """Return Q(a, x) over x^a exp(-x) / Gamma(a) in the open lanes, by Lentz's method."""
    denominator = x + 1.0 - a
    c, d = spread(math.inf), 1.0 / denominator
    value = d
    for n in range(1, _MOST_TERMS):
        if not any_lane(is_open):
            break
        numerator = n * (a - n)
        denominator += 2.0
        c, d = denominator + numerator / c, 1.0 / (denominator + numerator * d)
        value *= where(is_open, c * d, 1.0)
        is_open *= less(_TOLERANCE, absolute(c * d - 1.0))
    return where(is_open, math.nan, value)


@inline
def _beta_fraction(x: Lanes, a: Lanes, b: Lanes) -> Lanes:
    """Return I(x; a, b) over x^a (1 - x)^b / (a B(a, b)), by Lentz's method."""
    c, d = spread(1.0), 1.0 / (1.0 - (a + b) * x / (a + 1.0))
    value, is_open = d, less(0.0, x)
    for n in range(1, _MOST_TERMS):
        if not any_lane(is_open):
            break
        middle = a + 2 * n
        even = n * (b - n) * x / ((middle - 1.0) * middle)
        c, d = 1.0 + even / c, 1.0 / (1.0 + even * d)
        change = c * d
        odd = -(a + n) * (a + b + n) * x / (middle * (middle + 1.0))
        c, d = 1.0 + odd / c, 1.0 / (1.0 + odd * d)
        value *= where(is_open, change * c * d, 1.0)
        is_open *= less(_TOLERANCE, absolute(c * d - 1.0))
    return where(is_open, math.nan, value)


@subroutine
def _log_complement(log_chance: Lanes) -> Lanes:
    return log(-expm1(minimum(0.0, log_chance)))


@inline
def _are_endless(end: Lanes) -> bool:
    return not any_lane(1.0 - less(_ENDLESS, absolute(end)))


@inline
def _ordered(is_lower: Lanes, tail: Lanes, other: Lanes) -> tuple[Lanes, Lanes]:
    return where(is_lower, tail, other), where(is_lower, other, tail)


@subroutine
def _both_tails(end: Lanes, is_lower: Lanes, tail: Lanes, shrinkage: Lanes) -> tuple[Lanes, Lanes]:
    """Return the lower and the upper, given one at a shape of which the true one is a fraction."""
    is_endless = less(_ENDLESS, absolute(end))
    other = _log_complement(tail)
    if any_lane(less(shrinkage, 1.0)):
        other += log(shrinkage)
        tail = where(less(shrinkage, 1.0), _log_complement(other), tail)
    return _ordered(is_lower, where(is_endless, -math.inf, tail), where(is_endless, 0.0, other))


@subroutine
def _gamma_tails(end: Lanes, shape: Lanes) -> tuple[Lanes, Lanes]:
    if _are_endless(end):
        return _ordered(less(end, 0.0), spread(-math.inf), spread(0.0))
    x = exp(end)
    is_lower = less(x, shape + 2.0)
    a = where(is_lower, maximum(_SMALL_SHAPE, shape), shape)
    series = _gamma_series(where(is_lower, x, 0.0), a)
    fraction = _gamma_fraction(x, a, (1.0 - is_lower) * less(x, _ENDLESS))
    tail = a * end - x - log_gamma(a + 1.0) + log(where(is_lower, series, a * fraction))
    return _both_tails(end, is_lower, tail, shape / a)


@subroutine
def _beta_tails(end: Lanes, first: Lanes, second: Lanes) -> tuple[Lanes, Lanes]:
    if _are_endless(end):
        return _ordered(less(end, 0.0), spread(-math.inf), spread(0.0))
    is_lower = less(exp(end) * (second + 1.0), first + 1.0)
    # The upper tail is the lower one of the mirrored law.
    logit = where(is_lower, end, -end)
    shape, b = _ordered(is_lower, first, second)
    a = maximum(_SMALL_SHAPE * minimum(1.0, b), shape)
    excess = log1p(exp(-absolute(logit)))
    log_x, log_rest = minimum(0.0, logit) - excess, minimum(0.0, -logit) - excess
    small, large = minimum(a, b), maximum(a, b)
    height = a * log_x + b * log_rest + log_rising(large, small) - log_gamma(small + 1.0)
    tail = height + log(small / a * _beta_fraction(exp(log_x), a, b))
    return _both_tails(end, is_lower, tail, shape / a)


@subroutine
def _student_tails(end: Lanes, df: Lanes) -> tuple[Lanes, Lanes]:
    logit = where(less(_ENDLESS, absolute(end)), -math.inf, log(df / (end * end)))
    tail = _beta_tails(logit, 0.5 * df, spread(0.5))[0] - math.log(2.0)
    return _ordered(less(end, 0.0), tail, _log_complement(tail))


@subroutine
def _between(at_low: tuple[Lanes, Lanes], at_high: tuple[Lanes, Lanes]) -> Lanes:
    is_lower = less(at_high[0], at_low[1])
    whole, part = where(is_lower, at_high[0], at_low[1]), where(is_lower, at_low[0], at_high[1])
    return whole + where(equal(part, -math.inf), 0.0, _log_complement(part - whole))


@inline
def log_gamma_between(low: Lanes, high: Lanes, shape: Lanes) -> Lanes:
    """Return log P(low < log X < high), where X has a gamma law of rate 1."""
    a = spread(shape)
    return _between(_gamma_tails(spread(low), a), _gamma_tails(spread(high), a))


@inline
def log_beta_between(low: Lanes, high: Lanes, first: Lanes, second: Lanes) -> Lanes:
    """Return log P(low < logit X < high), where X has a beta law."""
    a, b = spread(first), spread(second)
    return _between(_beta_tails(spread(low), a, b), _beta_tails(spread(high), a, b))


@inline
def log_student_between(low: Lanes, high: Lanes, df: Lanes) -> Lanes:
    """Return log P(low < T < high), where T has Student's law."""
    n = spread(df)
    return _between(_student_tails(spread(low), n), _student_tails(spread(high), n))


class _Cases(Struct):
    arguments: Lanes2  # the result replaces the first


@Routine
def gamma_chances(cases: _Cases, count: int) -> float:
    given = cases.arguments
    for i in range(count):
        given[0, i] = log_gamma_between(given[0, i], given[1, i], given[2, i])
    return 0.0


@Routine
def beta_chances(cases: _Cases, count: int) -> float:
    given = cases.arguments
    for i in range(count):
        given[0, i] = log_beta_between(given[0, i], given[1, i], given[2, i], given[3, i])
    return 0.0


@Routine
def student_chances(cases: _Cases, count: int) -> float:
    given = cases.arguments
    for i in range(count):
        given[0, i] = log_student_between(given[0, i], given[1, i], given[2, i])
    return 0.0


def on_arrays(chances: Routine, *arguments: np.ndarray | float) -> np.ndarray:
    """Apply one of the routines above to ends and shapes that broadcast."""
    arrays = np.broadcast_arrays(*arguments)
    size, count = arrays[0].size, lanes_to_hold(arrays[0].size)
    packed = lane_zeros(len(arrays), count)
    for lanes, array in zip(packed, arrays, strict=True):
        lanes.reshape(-1)[:size] = array.ravel()
    chances.bind(_Cases(arguments=packed))(count)
    return packed[0].reshape(-1)[:size].reshape(arrays[0].shape)
