"""Random numbers on lanes: one xoshiro256++ stream a lane, and Box-Muller normals."""

import math

import numpy as np
from numba import types

from pmhmc.numerics.elementary import log, sincos_of_small_angle, sqrt
from pmhmc.numerics.lanes import Lanes, first_lane, lane_zeros, lanes, lanewise
from pmhmc.numerics.routines import Bound, Routine, inline
from pmhmc.numerics.structs import Lanes1, Struct
from pmhmc.numerics.vector import WIDTH, Vector


def new_stream(generator: np.random.Generator) -> np.ndarray:
    """Return a generator state: four lanes, whose bits are integers."""
    stream = lane_zeros(4)
    stream.view(np.uint64)[:] = generator.integers(1, 2**64, (4, WIDTH), np.uint64)
    return stream


def _rotated(bits: Vector, count: int) -> Vector:
    return bits << count | bits >> 64 - count


def _xoshiro(*state: Vector) -> tuple[Vector, ...]:
    a, b, c, d = (word.bits() for word in state)
    output = _rotated(a + d, 23) + a
    c, d = c ^ a, d ^ b
    advanced = (a ^ d, b ^ c, c ^ b << 17, _rotated(d, 45))
    # The top 52 bits make a number in [1, 2); half a step more keeps it off 0 and 1.
    uniform = (output >> 12 | state[0].like(1.0).bits()).as_floats() - (1.0 - 2.0**-53)
    return (uniform, *(word.as_floats() for word in advanced))


_advance = lanewise(_xoshiro, types.UniTuple(lanes, 5))


@inline
def uniform_lanes(stream: Lanes1) -> Lanes:
    value, stream[0], stream[1], stream[2], stream[3] = _advance(
        stream[0], stream[1], stream[2], stream[3]
    )
    return value


@inline
def uniform(stream: Lanes1) -> float:
    return first_lane(uniform_lanes(stream))


@inline
def _normal_pair(stream: Lanes1) -> tuple[Lanes, Lanes]:
    radius = sqrt(-2.0 * log(uniform_lanes(stream)))
    sine, cosine = sincos_of_small_angle(2.0 * math.pi * uniform_lanes(stream))
    return radius * sine, radius * cosine


class _Normals(Struct):
    stream: Lanes1
    out: Lanes1


@Routine
def _fill(normals: _Normals, _: int) -> float:
    stream, out = normals.stream, normals.out
    for index in range(0, out.size, 2):
        out[index], spare = _normal_pair(stream)
        if index + 1 < out.size:
            out[index + 1] = spare
    return 0.0


def normal_filler(stream: np.ndarray, out: np.ndarray) -> Bound:
    """Return a routine that fills an array of lanes with standard normal variates."""
    return _fill.bind(_Normals(stream=stream, out=out.reshape(-1, WIDTH)))
