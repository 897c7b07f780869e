"""Formulas that are written down, compared and evaluated without SymPy, which is slow to import.

A `Node` only records what was done to it, so its text is all there is to know of it. SymPy accepts
one wherever it takes an expression, and then gives an expression of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pmhmc.symbolic.symbols import COLUMN, LATENT, PREDICTOR, VALUE, Expression
from pmhmc.symbolic.symbols import indices_of as indices_of


def is_plain(item: Expression) -> bool:
    return isinstance(item, Node | int | float)


def _is(item: Expression, number: int) -> bool:
    return isinstance(item, int) and item == number


class Node:
    """A function of some arguments, or with none a symbol."""

    def __init__(self, name: str, *arguments: Expression) -> None:
        self.name, self.arguments = name, arguments

    @cached_property
    def _text(self) -> str:
        return f"{self.name}({', '.join(map(repr, self.arguments))})"

    def __repr__(self) -> str:
        return self._text

    def __eq__(self, other: object) -> bool:
        return self._text == other._text if isinstance(other, Node) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._text)

    @cached_property
    def free_symbols(self) -> set["Node"]:
        parts = (part.free_symbols for part in self.arguments if isinstance(part, Node))
        return set().union(*parts) if self.arguments else {self}

    def _sympy_(self) -> Expression:
        from pmhmc.symbolic.translation import in_sympy

        return in_sympy(self.name, self.arguments)

    def __add__(self, other: Expression) -> Expression:
        return self if _is(other, 0) else apply("add", self, other)

    def __mul__(self, other: Expression) -> Expression:
        return 0 if _is(other, 0) else self if _is(other, 1) else apply("multiply", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Expression:
        return apply("negative", self)

    def __sub__(self, other: Expression) -> Expression:
        return apply("subtract", self, other)

    def __rsub__(self, other: Expression) -> Expression:
        return apply("subtract", other, self)

    def __truediv__(self, other: Expression) -> Expression:
        return apply("divide", self, other)

    def __rtruediv__(self, other: Expression) -> Expression:
        return apply("divide", other, self)

    def __pow__(self, other: Expression) -> Expression:
        return apply("power", self, other)

    def __rpow__(self, other: Expression) -> Expression:
        return apply("power", other, self)


def apply(name: str, *arguments: Expression) -> Expression:
    """Apply a function that `translation` lists. One argument in SymPy puts the result in SymPy."""
    node = Node(name, *arguments)
    return node if all(map(is_plain, arguments)) else node._sympy_()


def _function(name: str) -> Callable[..., Expression]:
    return lambda *arguments: apply(name, *arguments)


exp, log, sqrt, log_gamma = map(_function, ("exp", "log", "sqrt", "log_gamma"))
softplus, expit, log_sum_exp = map(_function, ("softplus", "expit", "log_sum_exp"))
tanh, sinc, normal_log_density = map(_function, ("tanh", "sinc", "normal_log_density"))
log1p, log_rising, log_normal_cdf = map(_function, ("log1p", "log_rising", "log_normal_cdf"))
log_cloglog, log_softplus = map(_function, ("log_cloglog", "log_softplus"))
log_normal_between = _function("log_normal_between")
is_zero = _function("is_zero")  # of data alone


def value(index: int) -> Expression:
    """The natural value of the model's parameter at `index`."""
    return Node(f"{VALUE}{index}")


def latent(index: int) -> Expression:
    return Node(f"{LATENT}{index}")


def column(index: int) -> Expression:
    return Node(f"{COLUMN}{index}")


def predictor(index: int) -> Expression:
    """A linear predictor: a row of the design times the model's leading parameters."""
    return Node(f"{PREDICTOR}{index}")


def evaluate(nodes: Sequence[Node], values: Any) -> list[Any]:
    """Compute formulas in NumPy's functions, where `values[j]` stands for `value(j)`."""
    import numpy as np  # help texts load this module, through the families

    known: dict[int, Any] = {}

    def compute(node: Expression) -> Any:
        if not isinstance(node, Node):
            return node
        if not node.arguments:
            return values[int(node.name.removeprefix(VALUE))]
        if id(node) not in known:
            known[id(node)] = getattr(np, node.name)(*map(compute, node.arguments))
        return known[id(node)]

    results = [compute(node) for node in nodes]
    known.clear()  # the closure is a cycle, which would hold the arrays until it is collected
    return results


@dataclass(frozen=True)
class Component:
    """One normal law in the latent mixture. `scale` holds the rows of its Cholesky factor."""

    weight: Expression
    mean: tuple[Expression, ...]
    scale: tuple[tuple[Expression, ...], ...]

    @classmethod
    def independent(cls, means: list, sds: list, weight: Expression = 1) -> "Component":
        return cls(weight, tuple(means), tuple((0,) * d + (sd,) for d, sd in enumerate(sds)))

    @property
    def mean_and_scale(self) -> list[Expression]:
        return [*self.mean, *(entry for row in self.scale for entry in row)]


@dataclass(frozen=True)
class Formulas:
    """A latent-variable model.

    Each group has a latent vector x, drawn from a mixture of normal laws, and rows that are
    independent given x. Any other latent law is a function of a normal one, applied inside the
    row's log density.
    """

    components: tuple[Component, ...]
    log_density: Expression

    @property
    def dimension(self) -> int:
        return len(self.components[0].mean)

    @property
    def is_plain(self) -> bool:
        """Whether the repr says everything. SymPy's does not: a function's class may hold code."""
        law = (entry for part in self.components for entry in (part.weight, *part.mean_and_scale))
        return all(map(is_plain, (self.log_density, *law)))
