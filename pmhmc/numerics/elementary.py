"""Elementary and special functions on lanes.

Numba's own are scalar library calls. These are range reductions followed by series, good to
a few units in the last place, and they give NaN and infinity where the C library does. The one
difference is that `exp` and `erfc` return 0 where results would be slow subnormal numbers.
"""

import math
import sys
from collections.abc import Sequence

from numba import types
from numba.core import cgutils

from pmhmc.numerics.lanes import lanes, lanewise, maximum, minimum
from pmhmc.numerics.vector import Vector

# Adding this rounds a double to an integer, which then stands in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_ONE_BITS, _ROOT_HALF_BITS = 0x3FF0000000000000, 0x3FE6A09E667F3BCD
_MANTISSA_MASK = (1 << 52) - 1

# Constants in pieces so short that multiplying one by a small integer is exact.
_LOG_2 = (float.fromhex("0x1.62e42fee00000p-1"), float.fromhex("0x1.a39ef35793c76p-33"))
_HALF_PI = tuple(
    map(float.fromhex, ("0x1.921fb544p+0", "0x1.0b4611a6p-34", "0x1.3198a2e037073p-69"))
)
_LARGEST_REDUCED_ANGLE = 1e6

_BERNOULLI_NUMBERS = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_STIRLING_FROM = 8

# (1 + 2x) exp(x^2) erfc(x) in powers of (x - 4) / (x + 4), for x >= 0: mpmath's `chebyfit`.
_SCALED_ERFC = (
    1.2329951186255526, -0.1396211168405625, 0.015379652102610162,
    0.0680970542546862, -0.10103906603585294, 0.09373283499865172,
    -0.06633036582050367, 0.0371675155318432, -0.01619773397992426,
    0.005031970032548695, -0.0007577737141838885, -0.00019925700412184812,
    0.00015062311785162067, -2.4398117942079984e-05, -1.1225140354449629e-05,
    5.707239573693316e-06, 2.9805960553224094e-07, -8.218020654813745e-07,
    7.111912428013234e-08, 1.068344292674979e-07, -1.635738398213717e-08,
    -1.2544825403877473e-08, 1.5712153638342643e-09, 9.655408225523027e-10,
)  # fmt: skip
_ROOT_HALF = math.sqrt(0.5)


def _horner(x: Vector, coefficients: Sequence[float]) -> Vector:
    value = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def _polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """Even and odd terms are summed apart, which halves the chain of dependent instructions."""
    square = x * x
    return _horner(square, coefficients[::2]) + x * _horner(square, coefficients[1::2])


@lanewise
def absolute(x: Vector) -> Vector:
    return abs(x)


@lanewise
def absorbing(a: Vector, b: Vector) -> Vector:
    """Return a * b, where 0 times anything, even infinity or NaN, is 0."""
    return a.equals(0.0).select(0.0, b.equals(0.0).select(0.0, a * b))


@lanewise
def sqrt(x: Vector) -> Vector:
    return x.intrinsic("sqrt")


@lanewise
def exp(x: Vector) -> Vector:
    x = minimum(x.like(709.79), maximum(x.like(-708.7), x))
    # The power of two is built one too small, and the series doubled, so that 2^1024 is in reach.
    rounded = x * (1 / math.log(2)) + (_ROUNDER + 1022)
    power = rounded - (_ROUNDER + 1022)
    rest = x - power * _LOG_2[0] - power * _LOG_2[1]
    series = _polynomial(rest, [2 / math.factorial(n) for n in range(13)])
    return series * (rounded.bits() << 52).as_floats()


@lanewise
def expm1(x: Vector) -> Vector:
    series = x * _polynomial(x, [1 / math.factorial(n + 1) for n in range(15)])
    return (abs(x) < 0.5).select(series, exp(x) - 1.0)


def _shifted_bits(x: Vector) -> Vector:
    return x.bits() + (_ONE_BITS - _ROOT_HALF_BITS)


@lanewise
def mantissa(x: Vector) -> Vector:
    """Return m in [0.71, 1.42) such that x = m * 2^exponent(x)."""
    return ((_shifted_bits(x) & _MANTISSA_MASK) + _ROOT_HALF_BITS).as_floats()


@lanewise
def exponent(x: Vector) -> Vector:
    """Return the exponent that goes with `mantissa`: -infinity at 0, NaN below."""
    biased = (_shifted_bits(x) >> 52 | x.like(2.0**52).bits()).as_floats()
    special = (x >= 0.0).select(-math.inf, math.nan)
    return (x >= sys.float_info.min).select(biased - (2.0**52 + 1023), special)


@lanewise
def log(x: Vector) -> Vector:
    subnormal = x < sys.float_info.min
    x = subnormal.select(x * 2.0**54, x)
    power = exponent(x) - subnormal.select(54.0, 0.0)
    reduced = mantissa(x)
    ratio = (reduced - 1.0) / (reduced + 1.0)
    series = ratio * _polynomial(ratio * ratio, [2 / (2 * n + 1) for n in range(11)])
    return x.equals(math.inf).select(x, power * _LOG_2[0] + (power * _LOG_2[1] + series))


@lanewise
def log1p(x: Vector) -> Vector:
    total = 1.0 + x
    lost = (x - (total - 1.0)) / total
    return log(total) + (abs(lost) < 1.0).select(lost, 0.0)


def _sincos(x: Vector) -> tuple[Vector, Vector]:
    rounded = x * (2 / math.pi) + _ROUNDER
    turns, quadrant = rounded - _ROUNDER, rounded.bits()
    rest = x - turns * _HALF_PI[0] - turns * _HALF_PI[1] - turns * _HALF_PI[2]
    square = rest * rest
    odd = rest * _horner(square, [(-1) ** n / math.factorial(2 * n + 1) for n in range(8)])
    even = _horner(square, [(-1) ** n / math.factorial(2 * n) for n in range(9)])
    swapped = (quadrant << 63) < 0
    sine = swapped.select(even, odd).bits() ^ (quadrant & 2) << 62
    cosine = swapped.select(odd, even).bits() ^ (quadrant + 1 & 2) << 62
    return sine.as_floats(), cosine.as_floats()


def _sincos_of_any_angle(x: Vector) -> tuple[Vector, ...]:
    builder = x.builder
    slots = [cgutils.alloca_once_value(builder, part.value) for part in _sincos(x)]
    with builder.if_then((abs(x) > _LARGEST_REDUCED_ANGLE).any(), likely=False):
        for slot, name in zip(slots, ("sin", "cos"), strict=True):
            builder.store(x.from_libm(name).value, slot)
    return tuple(x.emit("load", slot) for slot in slots)


sincos_of_small_angle = lanewise(_sincos, types.UniTuple(lanes, 2))
sincos = lanewise(_sincos_of_any_angle, types.UniTuple(lanes, 2))


def _raised_for_stirling(x: Vector) -> tuple[Vector, Vector, Vector]:
    """Return z = x + n, large enough for the series, and x (x+1) ... (z-1) with its derivative."""
    # Factors are paired from both ends: (x + k) (x + last - k) = outer + k (last - k).
    last = _STIRLING_FROM - 1
    outer = x * (x + last)
    product, derivative = outer, x.like(1.0)
    for k in range(1, _STIRLING_FROM // 2):
        pair = outer + k * (last - k)
        product, derivative = product * pair, derivative * pair + product
    derivative *= 2.0 * x + last
    small = x < _STIRLING_FROM
    raised = (x >= 0.0).select(small.select(x + _STIRLING_FROM, x), math.nan)
    return raised, small.select(product, 1.0), small.select(derivative, 0.0)


def _log_gamma_series(inverse: Vector) -> Vector:
    terms = [b / (2 * n * (2 * n - 1)) for n, b in enumerate(_BERNOULLI_NUMBERS, 1)]
    return inverse * _polynomial(inverse * inverse, terms)


def _digamma_series(inverse: Vector) -> Vector:
    terms = [b / (2 * n) for n, b in enumerate(_BERNOULLI_NUMBERS, 1)]
    return inverse * inverse * _polynomial(inverse * inverse, terms)


@lanewise
def log_gamma(x: Vector) -> Vector:
    """Defined for positive x."""
    z, product, _ = _raised_for_stirling(x)
    series = _log_gamma_series(1.0 / z)
    return (z - 0.5) * (log(z) - 1.0) + (math.log(2 * math.pi) - 1) / 2 + series - log(product)


@lanewise
def digamma(x: Vector) -> Vector:
    """Defined for positive x."""
    z, product, derivative = _raised_for_stirling(x)
    return log(z) - 0.5 / z - _digamma_series(1.0 / z) - derivative / product


def _raised_gap(a: Vector, b: Vector) -> Vector:
    """Return how far apart a and a + b are once raised, without the rounding of their sum."""
    low, high = ((x < _STIRLING_FROM).select(_STIRLING_FROM, 0.0) for x in (a, a + b))
    return b + (high - low)


@lanewise
def log_rising(a: Vector, b: Vector) -> Vector:
    """Return log_gamma(a + b) - log_gamma(a), which stays accurate when a dwarfs b."""
    (low, below, _), (high, above, _) = map(_raised_for_stirling, (a, a + b))
    gap, inverse = _raised_gap(a, b), 1.0 / low
    series = _log_gamma_series(1.0 / high) - _log_gamma_series(inverse)
    leading = (high - 0.5) * log1p(gap * inverse) + gap * (log(low) - 1.0)
    return leading + series - (log(above) - log(below))


@lanewise
def digamma_difference(a: Vector, b: Vector) -> Vector:
    """Return digamma(a + b) - digamma(a), which stays accurate when a dwarfs b."""
    (low, below, by_low), (high, above, by_high) = map(_raised_for_stirling, (a, a + b))
    growth = _raised_gap(a, b) * (1.0 / low)
    series = _digamma_series(1.0 / high) - _digamma_series(1.0 / low)
    shifts = by_high / above - by_low / below
    return log1p(growth) + 0.5 * growth * (1.0 / high) - series - shifts


def _scaled_erfc(x: Vector) -> Vector:
    """Return exp(x^2) erfc(x), for x >= 0."""
    x = minimum(x.like(1e300), x)
    return _polynomial((x - 4.0) / (x + 4.0), _SCALED_ERFC) / (1.0 + 2.0 * x)


def _bell(x: Vector, rate: float) -> Vector:
    """Return exp(-rate x^2). The square's rounding would cost three digits, so x is cut in two."""
    x = minimum(x.like(40.0), abs(x))
    head = (x.bits() >> 27 << 27).as_floats()
    rest = (head - x) * (head + x) * rate
    return exp(head * head * -rate) * _horner(rest, (1.0, 1.0, 1 / 2, 1 / 6))


@lanewise
def erfc(x: Vector) -> Vector:
    tail = _bell(x, 1.0) * _scaled_erfc(abs(x))
    return (x < 0.0).select(2.0 - tail, tail)


@lanewise
def erf(x: Vector) -> Vector:
    terms = [
        2 / math.sqrt(math.pi) * (-1) ** n / math.factorial(n) / (2 * n + 1) for n in range(17)
    ]
    far = 1.0 - erfc(abs(x))
    return (abs(x) < 0.9).select(x * _polynomial(x * x, terms), (x < 0.0).select(-far, far))


def _normal_tail(z: Vector) -> tuple[Vector, Vector]:
    """Return the two factors of P(Z > |z|): exp(-z^2 / 2), and one that never underflows."""
    return _bell(z, 0.5), 0.5 * _scaled_erfc(abs(z) * _ROOT_HALF)


@lanewise
def normal_cdf(z: Vector) -> Vector:
    """Keeps its relative accuracy in the lower tail, down to z = -37."""
    bell, rest = _normal_tail(z)
    return (z < 0.0).select(bell * rest, 1.0 - bell * rest)


@lanewise
def log_normal_cdf(z: Vector) -> Vector:
    bell, rest = _normal_tail(z)
    lower, tail = z < 0.0, bell * rest
    inside = lower.select(rest, 1.0 - tail)
    return log(inside) - lower.select(0.5 * z * z, (tail - (1.0 - inside)) / inside)


@lanewise
def log_normal_cdf_slope(z: Vector) -> Vector:
    bell, rest = _normal_tail(z)
    lower = z < 0.0
    return lower.select(1.0, bell) / (math.sqrt(2 * math.pi) * lower.select(rest, 1 - bell * rest))


@lanewise
def atan(x: Vector) -> Vector:
    return x.from_libm("atan")
