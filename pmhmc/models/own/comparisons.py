"""Python's `==`, `in` and truth tests on the formulas in a user's model.

SymPy answers `row.y == 0` with False and `bool(row.y)` with True, which silently drops a branch of
a density. While a model is traced, and only in its own code and thread, `==` and `!=` make
conditions, and whatever needs a yes or no at once is an error. A subclass of Symbol could not do
this, since `sympy.exp(row.y)` is SymPy's own object. SymPy itself, and so its cache, always gets
the usual answers.
"""

import dis
import numbers
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import Any

import numpy as np
import sympy
from sympy.logic.boolalg import Boolean, BooleanFunction

from pmhmc.errors import InputError
from pmhmc.symbolic.expressions import Expression

BRANCHING_ADVICE = (
    "Use Piecewise rather than if, as in sympy.Piecewise((a, sympy.Eq(row.y, 0)), (b, True)); "
    "&, | and ~ rather than and, or, in and not; and sympy.Max and sympy.Min rather than Python's."
)
_PATCHING = threading.RLock()
# SymPy runs users' code under these names to ask about a formula's shape, not about its value.
_STRUCTURAL_CALLS = ("eval", "fdiff", "_eval_derivative", "replace", "find")


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _is_symbolic(item: Any) -> bool:
    return isinstance(item, (sympy.Expr, Boolean)) and bool(item.free_symbols)


def _is_look_up(frame: FrameType) -> bool:
    """Tell whether the instruction that wants a hash reads a dict or set, or is filling one."""
    done = [each for each in dis.get_instructions(frame.f_code) if each.offset <= frame.f_lasti]
    last = done[-1]
    if last.opname == "CONTAINS_OP":
        return not any(each.argval in ("free_symbols", "atoms") for each in _within(last, done))
    if "CALL" in last.opname:
        return any(each.argval in ("get", "pop") for each in _within(last, done))
    # Python 3.14 made subscripts a case of BINARY_OP.
    return last.opname == "BINARY_SUBSCR" or (last.opname, last.argrepr) == ("BINARY_OP", "[]")


def _within(last: dis.Instruction, done: list[dis.Instruction]) -> Iterator[dis.Instruction]:
    """Yield the loads of attributes in the expression that `last` completes."""

    def start(instruction: Any) -> tuple[int, int]:
        return instruction.positions.lineno or 0, instruction.positions.col_offset or 0

    for each in reversed(done):
        if start(each) < start(last):
            return
        if each.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            yield each


class _Watch:
    """The stand-ins for SymPy's methods. Each takes the original first."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()
        self.stored: list[Expression] = []
        self.looked_up: list[Expression] = []

    def is_users(self, frame: FrameType | None) -> bool:
        if threading.get_ident() != self._thread:
            return False
        while frame and _package(frame) in sys.stdlib_module_names:
            frame = frame.f_back
        if frame is None or _package(frame) in ("sympy", "mpmath", "pmhmc"):
            return False
        while frame.f_back:
            is_sympys = "sympy" in (_package(frame), _package(frame.f_back))
            if is_sympys and frame.f_code.co_name in _STRUCTURAL_CALLS:
                return False
            frame = frame.f_back
        return True

    def stand_in(self, name: str, original: Callable) -> Callable:
        def method(item: Any, *others: Any) -> Any:
            frame = sys._getframe(1)
            if not (self.is_users(frame) and any(map(_is_symbolic, (item, *others)))):
                return original(item, *others)
            if name == "__bool__":
                raise TypeError("Python cannot decide a condition that varies")
            if name == "__hash__":
                (self.looked_up if _is_look_up(frame) else self.stored).append(item)
                return original(item)
            equal = _equality(item, *others)
            if equal is None:
                return original(item, *others)
            return equal if name == "__eq__" else sympy.Not(equal)

        return method


def _equality(item: Expression, other: Any) -> Expression | None:
    if isinstance(other, (str, bytes)):
        raise InputError(
            f"A formula is compared with the text {other!r}, but formulas hold only numbers. Read "
            "a yes/no column as 1 and 0, make a column of 1 and 0 for other text, or give the "
            "column to predictors."
        )
    if not isinstance(other, (numbers.Number, np.bool_, sympy.Expr, Boolean)):
        return None
    return sympy.Eq(_as_number(item), _as_number(other))


def _as_number(item: Any) -> Expression:
    item = sympy.sympify(item)
    return item if isinstance(item, sympy.Expr) else sympy.Piecewise((1, item), (0, True))


def _usual_truth(item: Any) -> bool:
    return not hasattr(type(item), "__len__") or len(item) > 0


def _methods_to_replace() -> Iterator[tuple[type, str]]:
    for kind in (sympy.Expr, Boolean):
        yield from ((kind, name) for name in ("__eq__", "__ne__", "__bool__", "__hash__"))
    # These answer for themselves when they stand on the left.
    for kind in (sympy.Integer, sympy.Rational, sympy.Float, sympy.NumberSymbol):
        yield from ((kind, name) for name in ("__eq__", "__ne__"))


@contextmanager
def comparisons_by_value() -> Iterator[None]:
    """Within this, a user's comparisons of formulas are about their values, or raise."""
    watch = _Watch()
    with _PATCHING, ExitStack() as undo:
        originals = {place: getattr(*place, _usual_truth) for place in _methods_to_replace()}
        for (kind, name), original in originals.items():
            if name in vars(kind):
                undo.callback(setattr, kind, name, original)
            else:
                undo.callback(delattr, kind, name)
            setattr(kind, name, watch.stand_in(name, original))
        try:
            yield
        except KeyError as error:
            if not any(map(_is_symbolic, error.args)):
                raise
            watch.looked_up, watch.stored = list(error.args), []
    if set(watch.looked_up) - set(watch.stored):
        raise TypeError("a dict or set cannot look up a value that varies")


def with_numbers_as_conditions(formula: Expression) -> Expression:
    """Read a bare cell that stands as a condition as Python would: true unless it is 0."""

    def condition(item: Expression) -> Expression:
        return sympy.Ne(item, 0) if item.is_Symbol else item

    return formula.replace(
        lambda e: isinstance(e, BooleanFunction), lambda e: e.func(*map(condition, e.args))
    ).replace(sympy.Piecewise, lambda *arms: sympy.Piecewise(*((a, condition(c)) for a, c in arms)))
