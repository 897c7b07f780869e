"""Formulas in the parameters as a list of operations, with reverse-mode derivatives.

One routine runs any list, so a term's precision needs no code of its own to be compiled.
"""

import math
from typing import Any

import numpy as np

from pmhmc.numerics.routines import Routine
from pmhmc.numerics.structs import Floats, Floats2, Integers, Struct
from pmhmc.symbolic.expressions import Expression, Node

_NAMES = ("constant", "add", "subtract", "multiply", "divide", "power", "exp", "log")
_CONSTANT, _ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _POWER, _EXP, _LOG = range(len(_NAMES))


class Vector(Node):
    """Constants, for each of which a formula that holds them is computed."""

    def __init__(self, numbers: np.ndarray) -> None:
        super().__init__("constants")
        self.numbers = numbers


def total(formula: Expression) -> Expression:
    """Return the sum of a vector's results."""
    return Node("total", formula)


class Tape(Struct):
    """The first `results` are the parameters' values, which the caller sets."""

    operations: Integers
    firsts: Integers
    seconds: Integers
    results: Floats
    slopes: Floats2  # of each result, in its two arguments
    adjoints: Floats


@Routine
def play(tape: Tape, _: int) -> float:
    results = tape.results
    for i in range(results.size):
        operation, a, b = tape.operations[i], results[tape.firsts[i]], results[tape.seconds[i]]
        result, by_a, by_b = results[i], 0.0, 0.0
        if operation == _ADD:
            result, by_a, by_b = a + b, 1.0, 1.0
        elif operation == _SUBTRACT:
            result, by_a, by_b = a - b, 1.0, -1.0
        elif operation == _MULTIPLY:
            result, by_a, by_b = a * b, b, a
        elif operation == _DIVIDE:
            result, by_a, by_b = a / b, 1.0 / b, -a / (b * b)
        elif operation == _POWER:  # whose exponent is a constant
            result, by_a = a**b, b * a ** (b - 1.0)
        elif operation == _EXP:
            result = by_a = math.exp(a)
        elif operation == _LOG:
            result, by_a = math.log(a), 1.0 / a
        results[i], tape.slopes[i, 0], tape.slopes[i, 1] = result, by_a, by_b
        tape.adjoints[i] = 0.0
    return 0.0


@Routine
def rewind(tape: Tape, _: int) -> float:
    """Pass the results' `adjoints` back to the parameters', and clear the others."""
    adjoints = tape.adjoints
    for i in range(adjoints.size - 1, -1, -1):
        if tape.operations[i] != _CONSTANT:
            adjoints[tape.firsts[i]] += adjoints[i] * tape.slopes[i, 0]
            adjoints[tape.seconds[i]] += adjoints[i] * tape.slopes[i, 1]
            adjoints[i] = 0.0
    return 0.0


class Recording:
    def __init__(self, n_parameters: int) -> None:
        self._lines: list[tuple[np.ndarray, ...]] = []
        self._length = 0
        self._places: dict[int, tuple[np.ndarray, Node]] = {}  # the node's id must not be reused
        self._add(_CONSTANT, numbers=np.zeros(n_parameters))

    def _add(
        self, operation: int, firsts: Any = 0, seconds: Any = 0, numbers: Any = 0.0
    ) -> np.ndarray:
        self._lines.append(np.broadcast_arrays([operation], firsts, seconds, numbers))
        first, self._length = self._length, self._length + len(self._lines[-1][0])
        return np.arange(first, self._length)

    def _recorded(self, formula: Node) -> np.ndarray:
        if isinstance(formula, Vector):
            return self._add(_CONSTANT, numbers=formula.numbers)
        name, arguments = formula.name, formula.arguments
        if not arguments:
            return np.array([int(name.removeprefix("v"))])
        if name == "total":
            summands, [zero] = self.places_of(*arguments), self._add(_CONSTANT)
            self._add(_ADD, zero + np.arange(len(summands)), summands)  # the running sums
            return np.array([zero + len(summands)])
        if name == "sqrt":
            name, arguments = "power", (*arguments, 0.5)
        elif name == "negative":
            name, arguments = "subtract", (0.0, *arguments)
        return self._add(_NAMES.index(name), *map(self.places_of, arguments))

    def places_of(self, formula: Expression) -> np.ndarray:
        """Record a formula, and return where its results will be: one, unless it is a vector."""
        if not isinstance(formula, Node):
            return self._add(_CONSTANT, numbers=formula)
        if id(formula) not in self._places:
            self._places[id(formula)] = self._recorded(formula), formula
        return self._places[id(formula)][0]

    def new_tape(self) -> Tape:
        operations, firsts, seconds, numbers = map(np.concatenate, zip(*self._lines, strict=True))
        return Tape(
            operations=operations,
            firsts=firsts,
            seconds=seconds,
            results=numbers.astype(float),
            slopes=np.zeros((len(numbers), 2)),
            adjoints=np.zeros(len(numbers)),
        )
