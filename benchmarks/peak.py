"""The fastest that this core can multiply and divide doubles, measured on the kernels' lanes."""

from functools import partial

from benchmarks.clock import seconds_per_call
from pmhmc.numerics.lanes import lane_sum, lane_zeros
from pmhmc.numerics.routines import Bound, Routine
from pmhmc.numerics.structs import Lanes1, Struct
from pmhmc.numerics.vector import WIDTH

# Enough independent chains to hide an instruction's latency, and few enough to stay in registers.
CHAINS = 3


class _Operands(Struct):
    values: Lanes1


@Routine
def _fused(operands: _Operands, rounds: int) -> float:
    x = operands.values
    a, b, c = x[0], x[1], x[2]
    for _ in range(rounds):
        a, b, c = a * 0.9 + 0.1, b * 0.9 + 0.1, c * 0.9 + 0.1
    return lane_sum(a + b + c)


@Routine
def _divide(operands: _Operands, rounds: int) -> float:
    x = operands.values
    a, b, c = x[0], x[1], x[2]
    for _ in range(rounds):
        a, b, c = 0.7 / a, 0.7 / b, 0.7 / c
    return lane_sum(a + b + c)


def peak_loops() -> dict[str, Bound]:
    """Each call does CHAINS * WIDTH operations for each unit of its argument."""
    operands = _Operands(values=lane_zeros(CHAINS))
    operands.values[:] = 1.3
    return {"fused": _fused.bind(operands), "divide": _divide.bind(operands)}


def operations_per_second() -> dict[str, float]:
    rounds = 100_000
    return {
        name: rounds * CHAINS * WIDTH / seconds_per_call(partial(loop, rounds))
        for name, loop in peak_loops().items()
    }
