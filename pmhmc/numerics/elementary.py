"""Elementary and special functions on lanes.

Numba's own are scalar library calls. These are range reductions followed by Taylor series, good to
a few units in the last place, and they give NaN and infinity where the C library does. The one
difference is that `exp` returns 0 below -708, where results would be slow subnormal numbers.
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
    product, derivative = x, x.like(1.0)
    for offset in range(1, _STIRLING_FROM):
        product, derivative = product * (x + offset), derivative * (x + offset) + product
    small = x < _STIRLING_FROM
    raised = (x >= 0.0).select(small.select(x + _STIRLING_FROM, x), math.nan)
    return raised, small.select(product, 1.0), small.select(derivative, 0.0)


@lanewise
def log_gamma(x: Vector) -> Vector:
    """Defined for positive x."""
    z, product, _ = _raised_for_stirling(x)
    terms = [b / (2 * n * (2 * n - 1)) for n, b in enumerate(_BERNOULLI_NUMBERS, 1)]
    series = _polynomial(1.0 / (z * z), terms) / z
    return (z - 0.5) * (log(z) - 1.0) + (math.log(2 * math.pi) - 1) / 2 + series - log(product)


@lanewise
def digamma(x: Vector) -> Vector:
    """Defined for positive x."""
    z, product, derivative = _raised_for_stirling(x)
    inverse_square = 1.0 / (z * z)
    terms = [b / (2 * n) for n, b in enumerate(_BERNOULLI_NUMBERS, 1)]
    series = inverse_square * _polynomial(inverse_square, terms)
    return log(z) - 0.5 / z - series - derivative / product


@lanewise
def erf(x: Vector) -> Vector:
    return x.from_libm("erf")


@lanewise
def erfc(x: Vector) -> Vector:
    return x.from_libm("erfc")


@lanewise
def atan(x: Vector) -> Vector:
    return x.from_libm("atan")
