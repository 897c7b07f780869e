"""The values of a formula's variables.

Formulas come from configs too, so nothing is passed to `eval`: a name is a column of the table,
and a call is one of the functions listed here.
"""

import inspect
import operator
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from typing import Any

import numpy as np

from pmhmc.data.bases import learn_polynomials, learn_splines
from pmhmc.data.grammar import Assign, Binary, Call, Literal, Unary
from pmhmc.data.numerals import spell
from pmhmc.data.syntax import (
    Node,
    column_of,
    columns_in,
    formula_error,
    function_of,
    operator_of,
    show,
    without_brackets,
)
from pmhmc.data.table import Table
from pmhmc.errors import InputError, suggest


@dataclass(frozen=True)
class Factor:
    codes: np.ndarray
    levels: list[str]  # the first is the reference
    is_logical: bool = False  # then its one contrast bears no level in its name


def _log(x: np.ndarray, base: float | None = None) -> np.ndarray:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _learn_scaling(
    x: np.ndarray, center: bool | float = True, scale: bool | float = True
) -> Callable[[np.ndarray], np.ndarray]:
    """Standardise as R does: by the numbers given, or by the mean and the sd with n - 1."""
    if np.ndim(x) != 1 or np.ndim(center) or np.ndim(scale):
        raise ValueError("x must be one column, and center and scale TRUE, FALSE or a number")
    shift = np.mean(x) if center is True else float(center)
    spread = np.sqrt(np.sum((x - shift) ** 2) / (len(x) - 1))
    divisor = spread if scale is True else 1.0 if scale is False else scale
    return lambda values: (values - shift) / divisor


def _of_one(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Hide further arguments, with which NumPy's functions would write into a column."""
    return lambda x: function(x)


_ELEMENTARY = ("log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "floor", "round")
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _of_one(getattr(np, name)) for name in (*_ELEMENTARY, "mean", "median", "min", "max")},
    "I": lambda x: x,
    "offset": lambda x: x,
    "log": _log,
    "sd": lambda x: np.sqrt(np.var(x) * np.size(x) / (np.size(x) - 1)),
}
# Each of these learns a transform from the rows in use, which is then applied to its x.
_LEARNERS: dict[str, Callable[..., Callable[[np.ndarray], np.ndarray]]] = {
    "center": lambda x: _learn_scaling(x, scale=False),
    "scale": _learn_scaling,
    "poly": learn_polynomials,
    "bs": learn_splines,
}
_FACTOR_FUNCTIONS = ("factor", "as.factor", "C", "relevel")
_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "EQUAL_EQUAL": operator.eq, "BANG_EQUAL": operator.ne, "LESS": operator.lt,
    "LESS_EQUAL": operator.le, "GREATER": operator.gt, "GREATER_EQUAL": operator.ge,
}  # fmt: skip
_ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "PLUS": operator.add, "MINUS": operator.sub, "STAR": operator.mul, "SLASH": operator.truediv,
    "STAR_STAR": operator.pow, **_COMPARISONS,
}  # fmt: skip


class Variables:
    """Evaluates the nodes of one formula on a table that has no missing values."""

    def __init__(self, table: Table, formula: str) -> None:
        self.table = table
        self.formula = formula
        self._predictors: dict[str, np.ndarray | Factor] = {}

    def predictor(self, node: Node) -> np.ndarray | Factor:
        """Return a factor, a column of numbers, or the several columns of a basis."""
        if show(node) not in self._predictors:
            self._predictors[show(node)] = self._predictor(node)
        return self._predictors[show(node)]

    def _predictor(self, node: Node) -> np.ndarray | Factor:
        if function_of(node) in _FACTOR_FUNCTIONS:
            return self.factor(node)
        if self._is_logical(node):
            return Factor(self.numbers(node).astype(np.int64), ["FALSE", "TRUE"], is_logical=True)
        name = column_of(node)
        if name is None:
            return self._finite(node)
        column = self.table.column(name)
        if column.is_factor():
            return Factor(*column.groups())
        cure = f"If the column holds categories, write factor({_quoted(name)})."
        values = column.numbers(f" {cure}")
        if self.table.is_typed_as_text(name):
            column.warn(f"its strings were read as numbers. {cure}")
        return values

    def _is_logical(self, node: Node) -> bool:
        node = without_brackets(node)
        if function_of(node) == "I":
            return self._is_logical(self._bind(node, _FUNCTIONS["I"])["x"])
        if name := column_of(node):
            column = self.table.column(name)
            return column.levels is None and column.is_logical
        return operator_of(node) in _COMPARISONS

    def numbers(self, node: Node) -> np.ndarray:
        """Return one finite number for each row."""
        values = self._finite(node)
        if values.ndim > 1:
            raise formula_error(self.formula, f"{show(node)} must be one column, not several.")
        return values

    def factor(self, node: Node) -> Factor:
        """Return a node's distinct values as levels."""
        node = without_brackets(node)
        if name := column_of(node):
            return Factor(*self.table.groups(name))
        if function_of(node) not in _FACTOR_FUNCTIONS:
            levels, codes = np.unique(self.numbers(node), return_inverse=True)
            return Factor(codes, [spell(level) for level in levels])
        inner, reference = self._bind(node, lambda x, ref=None: None).values()
        factor = self.factor(inner)
        if reference is None:
            return factor
        first = self._level(factor, reference, inner)
        order = [first, *(k for k in range(len(factor.levels)) if k != first)]
        return Factor(np.argsort(order)[factor.codes], [factor.levels[k] for k in order])

    def reject(self, node: Node, wrong: np.ndarray, problem: str) -> InputError:
        """Make an error that shows the cells behind the first flagged row."""
        row, count = int(np.argmax(wrong)), int(wrong.sum())
        cells = ", ".join(
            f"column {name!r} is {self.table.column(name).cells[row].as_py()}"
            for name in dict.fromkeys(columns_in(node))
        )
        return InputError(
            f"{self.table.source}, {self.table.row_name(row)}"
            f"{f' (and {count - 1} more)' if count > 1 else ''}"
            f"{f', where {cells}' if cells else ''}: {show(node)} {problem}"
        )

    def _finite(self, node: Node) -> np.ndarray:
        values = self._evaluate(node)
        return np.full(len(self.table), values) if values.ndim == 0 else values

    def _evaluate(self, node: Node) -> np.ndarray:
        """Check every step, so that I(log(x) > 0) cannot hide a failure."""
        node = without_brackets(node)
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self._compute(node), dtype=np.float64)
        except InputError:
            raise
        except (ValueError, TypeError, IndexError) as error:
            raise formula_error(self.formula, f"cannot compute {show(node)}: {error}.") from None
        wrong = ~np.isfinite(values)
        if wrong.any():
            rows = np.broadcast_to(np.atleast_2d(wrong.T).any(axis=0), len(self.table))
            raise self.reject(node, rows, "is not finite. Correct the value or change the formula.")
        return values

    def _compute(self, node: Node) -> Any:
        if name := column_of(node):
            return self.table.numbers(name)
        if isinstance(node, Literal) and not isinstance(node.value, str):
            return node.value
        if isinstance(node, Unary):
            return (-1 if node.operator.kind == "MINUS" else 1) * self._evaluate(node.right)
        if isinstance(node, Call):
            return self._call(node)
        if isinstance(node, Binary) and (kind := operator_of(node)) in _ARITHMETIC:
            for subject, label in ((node.left, node.right), (node.right, node.left)):
                is_text = isinstance(label, Literal) and isinstance(label.value, str)
                if is_text and kind in ("EQUAL_EQUAL", "BANG_EQUAL"):
                    factor = self.factor(subject)
                    return _ARITHMETIC[kind](factor.codes, self._level(factor, label, subject))
            return _ARITHMETIC[kind](self._evaluate(node.left), self._evaluate(node.right))
        raise formula_error(self.formula, f"{show(node)} stands where a number is needed.")

    def _call(self, node: Node) -> Any:
        name = show(node.callee).removeprefix("np.")
        if name in _FACTOR_FUNCTIONS:
            raise formula_error(self.formula, f"{show(node)} stands where a number is needed.")
        function = _FUNCTIONS.get(name) or _LEARNERS.get(name)
        if function is None:
            hint = suggest(name, [*_FUNCTIONS, *_LEARNERS, *_FACTOR_FUNCTIONS])
            raise formula_error(self.formula, f"there is no function {name!r}. {hint}")
        bound = self._bind(node, function)
        arguments = {key: self._argument(value) for key, value in bound.items()}
        result = function(**arguments)
        return result(arguments["x"]) if name in _LEARNERS else result

    def _argument(self, value: Any) -> Any:
        """Evaluate a node, keeping TRUE apart from 1. A default is a value already."""
        if isinstance(value, Literal) and isinstance(value.value, bool):
            return value.value
        return self._evaluate(value)[()] if is_dataclass(value) else value

    def _bind(self, call: Node, function: Callable[..., Any]) -> dict[str, Any]:
        """Match a call's argument nodes to a function's parameters, filling in the defaults."""
        signature = inspect.signature(function)
        named = {show(node.name): node.value for node in call.args if isinstance(node, Assign)}
        try:
            bound = signature.bind(*(n for n in call.args if not isinstance(n, Assign)), **named)
        except TypeError:
            usage = f"{show(call.callee)}({', '.join(signature.parameters)})"
            raise formula_error(
                self.formula, f"{show(call)} has the wrong arguments. The form is {usage}."
            ) from None
        bound.apply_defaults()
        return bound.arguments

    def _level(self, factor: Factor, label: Node, subject: Node) -> int:
        is_text = isinstance(label, Literal) and isinstance(label.value, str)
        text = label.value if is_text else show(label)
        if text not in factor.levels:
            raise InputError(
                f"{self.table.source}: {show(subject)} is never {text!r}. "
                f"{suggest(text, factor.levels[:50])}"
            )
        return factor.levels.index(text)


def _quoted(name: str) -> str:
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"
