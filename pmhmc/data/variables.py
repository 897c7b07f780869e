"""The values of a formula's variables.

Formulas come from configs too, so nothing is passed to `eval`: a name is a column of the table,
and a call is one of the functions listed here.
"""

import inspect
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, is_dataclass
from typing import Any

import numpy as np

from pmhmc.data.bases import learn_polynomials, learn_scaling, learn_splines
from pmhmc.data.grammar import Assign, Binary, Call, Literal, Unary
from pmhmc.data.numerals import spell
from pmhmc.data.syntax import (
    Node,
    children_of,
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


def cross(factors: Sequence[Factor]) -> Factor:
    """Return the factor of the combinations that occur."""
    crossed, *others = factors
    parts = [(level,) for level in crossed.levels]
    for other in others:
        width = len(other.levels)
        pairs, codes = np.unique(crossed.codes * width + other.codes, return_inverse=True)
        parts = [(*parts[k // width], other.levels[k % width]) for k in pairs]
        crossed = Factor(codes, list(map(_joined, parts)))
    return crossed


def _joined(parts: tuple[str, ...]) -> str:
    """Quotes keep the combination of 1:2 and 3 apart from that of 1 and 2:3."""
    return ":".join([*(repr(part) if ":" in part else part for part in parts[:-1]), parts[-1]])


def _log(x: np.ndarray, base: float | None = None) -> np.ndarray:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _factor_arguments(x: Node, ref: Node = None) -> None:
    """The signature of factor() and its like."""


def _of_one(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Hide further arguments, with which NumPy's functions would write into a column."""
    return lambda x: function(x)


_ELEMENTARY = ("log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "floor", "round")
# Each of these makes one number of the rows in use.
_STATISTICS: dict[str, Callable[..., Any]] = {
    **{name: _of_one(getattr(np, name)) for name in ("mean", "median", "min", "max")},
    "sd": lambda x: np.sqrt(np.var(x) * np.size(x) / (np.size(x) - 1)),
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _of_one(getattr(np, name)) for name in _ELEMENTARY},
    **_STATISTICS,
    "I": lambda x: x,
    "offset": lambda x: x,
    "log": _log,
}
# Each of these learns a transform from the rows in use, which is then applied to its x.
_LEARNERS: dict[str, Callable[..., Callable[[np.ndarray], np.ndarray]]] = {
    "center": lambda x: learn_scaling(x, scale=False),
    "scale": learn_scaling,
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


# What the fitted rows decided, by its sort and the node's text: centres, knots, levels and types.
Learnt = dict[tuple[str, str], Any]


def has_learnt_numbers(learnt: Learnt) -> bool:
    """Tell whether other rows would give other centres, scales or knots."""
    return any(sort == "call" for sort, _ in learnt)


def reference_levels(learnt: Learnt) -> dict[str, str]:
    """Return each factor's, which the names of its contrasts do not tell."""
    return {text: level for (sort, text), level in learnt.items() if sort == "reference"}


def is_made_a_factor(node: Node) -> bool:
    return function_of(without_brackets(node)) in _FACTOR_FUNCTIONS


def columns_in_steps(node: Node) -> list[str]:
    """List those that are compared, rounded or made levels of, so that the node has no slope."""
    function = (function_of(node) or "").removeprefix("np.")
    if (
        operator_of(node) in _COMPARISONS
        or function in ("floor", "round")
        or is_made_a_factor(node)
    ):
        return columns_in(node)
    return [name for child in children_of(node) for name in columns_in_steps(child)]


class Variables:
    """Evaluates the nodes of one formula on a table that has no missing values.

    Given what was `learnt` from another table, it codes this one in the same way.
    """

    def __init__(self, table: Table, formula: str, learnt: Learnt | None = None) -> None:
        self.table = table
        self.formula = formula
        self.is_new_data = learnt is not None
        self.learnt: Learnt = dict(learnt or {})
        self._predictors: dict[str, np.ndarray | Factor] = {}

    def _learn(self, sort: str, node: Node, find: Callable[[], Any]) -> Any:
        if (sort, show(node)) not in self.learnt:
            self.learnt[sort, show(node)] = find()
        return self.learnt[sort, show(node)]

    def predictor(self, node: Node) -> np.ndarray | Factor:
        """Return a factor, a column of numbers, or the several columns of a basis."""
        if show(node) not in self._predictors:
            found = self._predictors[show(node)] = self._predictor(node)
            if isinstance(found, Factor):
                self._learn("reference", node, lambda: str(found.levels[0]))
        return self._predictors[show(node)]

    def _predictor(self, node: Node) -> np.ndarray | Factor:
        if function_of(node) in _FACTOR_FUNCTIONS:
            return self.factor(node)
        if self._learn("is_logical", node, lambda: self._is_logical(node)):
            values = self.numbers(node)
            if (wrong := (values != 0) & (values != 1)).any():
                raise self.reject(node, wrong, "is neither true nor false, as it was in the fit.")
            return Factor(values.astype(np.int64), ["FALSE", "TRUE"], is_logical=True)
        name = column_of(node)
        if name is None:
            return self._finite(node)
        column = self.table.column(name)
        if self._learn("is_factor", node, column.is_factor):
            return self.factor(node)
        cure = f"If the column holds categories, write factor({_quoted(name)})."
        values = column.numbers(f" {cure}")
        if self.table.is_typed_as_text(name):
            column.warn(f"its strings were read as numbers. {cure}")
        return values

    def _is_logical(self, node: Node) -> bool:
        node = without_brackets(node)
        if function_of(node) == "I":
            return self._is_logical(self.bind(node, _FUNCTIONS["I"])["x"])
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
        """Return a node's distinct values as levels. In new data, the levels are the fit's."""
        node = without_brackets(node)
        if function_of(node) not in _FACTOR_FUNCTIONS:
            found = self.levels_found(node)
            return self._recoded(node, found, self._learn("levels", node, lambda: found.levels))
        inner, reference = self.bind(node, _factor_arguments).values()
        factor = self.factor(inner)
        if reference is None:
            return factor
        first = self._level(factor, reference, inner)
        order = [first, *(k for k in range(len(factor.levels)) if k != first)]
        return Factor(np.argsort(order)[factor.codes], [factor.levels[k] for k in order])

    def levels_found(self, node: Node) -> Factor:
        """Return the levels that this table has, in their natural order."""
        node = without_brackets(node)
        if name := column_of(node):
            return Factor(*self.table.groups(name))
        if function_of(node) in _FACTOR_FUNCTIONS:
            return self.levels_found(self.bind(node, _factor_arguments)["x"])
        levels, codes = np.unique(self.numbers(node), return_inverse=True)
        return Factor(codes, [spell(level) for level in levels])

    def _recoded(self, node: Node, found: Factor, levels: list[str]) -> Factor:
        if found.levels == levels:
            return found
        places = {level: k for k, level in enumerate(levels)}
        codes = np.array([places.get(level, -1) for level in found.levels])[found.codes]
        if (unseen := codes < 0).any():
            advice = suggest(found.levels[found.codes[np.argmax(unseen)]], levels[:50])
            raise self.reject(node, unseen, f"has a level that the fit did not see. {advice}")
        return Factor(codes, levels)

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
        if name in ("cens", "trunc"):
            raise formula_error(self.formula, f"{name}() follows a bar: y | {show(node)} ~ ...")
        function = _FUNCTIONS.get(name) or _LEARNERS.get(name)
        if function is None:
            hint = suggest(name, [*_FUNCTIONS, *_LEARNERS, *_FACTOR_FUNCTIONS])
            raise formula_error(self.formula, f"there is no function {name!r}. {hint}")
        bound = self.bind(node, function)
        arguments = {key: self._argument(value) for key, value in bound.items()}
        if name not in _LEARNERS | _STATISTICS:
            return function(**arguments)
        learnt = self._learn("call", node, lambda: function(**arguments))
        return learnt(arguments["x"]) if name in _LEARNERS else learnt

    def _argument(self, value: Any) -> Any:
        """Evaluate a node, keeping TRUE apart from 1. A default is a value already."""
        if isinstance(value, Literal) and isinstance(value.value, bool):
            return value.value
        return self._evaluate(value)[()] if is_dataclass(value) else value

    def bind(self, call: Node, function: Callable[..., Any]) -> dict[str, Any]:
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
