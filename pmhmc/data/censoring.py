"""Censoring and truncation in brms's notation: `y | cens(c, upper) + trunc(lb, ub)`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmhmc.data.grammar import Assign, Binary, Call, Token, Variable
from pmhmc.data.numerals import snap_to_whole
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
from pmhmc.data.variables import Variables

LEFT, NONE, RIGHT, INTERVAL = -1, 0, 1, 2
CODES = {"left": LEFT, "none": NONE, "right": RIGHT, "interval": INTERVAL}
# The ends of the range of each continuous kind of response.
RANGES = {
    "real": (-np.inf, np.inf),
    "positive": (0.0, np.inf),
    "survival": (0.0, np.inf),
    "unit": (0.0, 1.0),
}
_CODING = "Write -1 or left, 0 or none, 1 or right, and 2 or interval."


class LeftSide(NamedTuple):
    value: Node
    cens: Node = None
    trunc: Node = None

    @classmethod
    def of(cls, node: Node, formula: str) -> "LeftSide":
        """A bar that is followed by anything else stays in the `value`."""
        if operator_of(node) != "PIPE":
            return cls(node)
        calls = _summands(node.right)
        by_name = {str(function_of(call)): call for call in calls}
        if not by_name.keys() <= {"cens", "trunc"}:
            return cls(node)
        if len(by_name) < len(calls):
            raise formula_error(formula, "cens() and trunc() can each stand only once.")
        return cls(without_brackets(node.left), **by_name)

    def in_every_row(self, reads_response: bool) -> Node:
        """Return a node with the columns that no row may lack, which leaves out upper ends."""
        arguments = self.cens.args if self.cens else []
        named = [each for each in arguments if isinstance(each, Assign) and show(each.name) == "x"]
        observed = [self.value, *(named or arguments[:1])] if reads_response else []
        return Call(Variable(""), [*observed, self.trunc])


def _summands(node: Node) -> list[Node]:
    return [*_summands(node.left), node.right] if operator_of(node) == "PLUS" else [node]


@dataclass(frozen=True)
class Truncation:
    """The bounds outside which a row would not have been seen. They are infinite where none is."""

    lb: np.ndarray
    ub: np.ndarray
    call: Node
    kind: str

    @classmethod
    def evaluate(cls, call: Node, kind: str, variables: Variables) -> "Truncation":
        """In new data, a bound is dropped if the table has none of its columns."""
        nodes, table = variables.bind(call, lambda lb=None, ub=None: None), variables.table
        if not any(nodes.values()):
            raise formula_error(variables.formula, "trunc() needs a bound, as in trunc(lb=0).")

        def bound(node: Node, otherwise: float) -> np.ndarray:
            names = columns_in(node)
            if node is None or (variables.is_new_data and names and not any(map(table.has, names))):
                return np.full(len(table), otherwise)
            return table.column(names[0]).bounds() if column_of(node) else variables.numbers(node)

        least, most = RANGES[kind]
        lb, ub = bound(nodes["lb"], least), bound(nodes["ub"], most)
        if (wrong := np.maximum(lb, least) >= np.minimum(ub, most)).any():
            raise variables.reject(
                call, wrong, "leaves no value that the family can give. lb must be below ub."
            )
        return cls(np.where(lb > least, lb, -np.inf), np.where(ub < most, ub, np.inf), call, kind)

    def applied_to(self, variables: Variables) -> "Truncation":
        return self.evaluate(self.call, self.kind, variables)

    @property
    def sides(self) -> list[str]:
        """Name the bounds that some row has."""
        return [name for name in ("lb", "ub") if np.isfinite(getattr(self, name)).any()]


@dataclass(frozen=True)
class Censoring:
    """What is known of each row's true value: it lies between `low` and `high`."""

    low: np.ndarray
    high: np.ndarray

    @property
    def codes(self) -> np.ndarray:
        cases = [self.low == self.high, np.isinf(self.low), np.isinf(self.high)]
        return np.select(cases, [NONE, LEFT, RIGHT], INTERVAL)

    @property
    def y(self) -> np.ndarray:
        return np.where(np.isinf(self.low), self.high, self.low)

    def is_only(self, code: int) -> bool:
        return bool(np.isin(self.codes, (NONE, code)).all())


def _codes(node: Node, variables: Variables) -> np.ndarray:
    name = column_of(node)
    column = variables.table.column(name) if name else None
    if column and column.is_factor():
        places, labels = column.groups()
        codes = np.array([CODES.get(label.lower(), np.nan) for label in labels])[places]
        if np.isnan(codes).all():  # they may be categories that are numbers
            codes = column.numbers(f" {_CODING}")
    else:
        codes = snap_to_whole(variables.numbers(node))
    if (wrong := ~np.isin(codes, list(CODES.values()))).any():
        raise variables.reject(node, wrong, f"is no kind of censoring. {_CODING}")
    return codes


def _upper_ends(value: Node, upper: Node, kind: str, intervals: Variables) -> np.ndarray:
    y, ends = intervals.numbers(value), intervals.numbers(upper)
    (least, most), both = RANGES[kind], Call(Variable("the interval "), [value, upper])
    if (wrong := ends <= y).any():
        raise intervals.reject(both, wrong, "is empty. Its upper end must be above the response.")
    if (wrong := (y < least) | (ends > most) | ((y == least) & (ends == most))).any():
        raise intervals.reject(both, wrong, f"must be a part of ({least:g}, {most:g}).")
    return ends


def evaluate_censoring(left: LeftSide, kind: str, variables: Variables) -> Censoring:
    """An interval that reaches an end of the family's range is censored on that side."""
    node, upper_node = variables.bind(left.cens, lambda x, y2=None: None).values()
    y, codes = variables.numbers(left.value), _codes(node, variables)
    is_interval = codes == INTERVAL
    if upper_node is None and is_interval.any():
        cure = f"Write cens({show(node)}, upper), or recode it. {_CODING}"
        raise variables.reject(node, is_interval, f"marks an interval with no upper end. {cure}")
    (least, most), upper = RANGES[kind], y.copy()
    # The other rows' upper ends are not read: they are often empty, or infinite.
    with variables.table.only(is_interval, columns_in(upper_node)) as table:
        if len(table):
            intervals = Variables(table, variables.formula)
            upper[is_interval] = _upper_ends(left.value, upper_node, kind, intervals)
    if (wrong := ~is_interval & ((y <= least) | (y >= most))).any():
        raise variables.reject(
            left.value,
            wrong,
            f"is not strictly between {least:g} and {most:g}, as this family needs. A censored "
            "row holds the limit that its true value lies beyond.",
        )
    high = np.where(codes == RIGHT, most, upper)
    found = Censoring(
        np.where((codes == LEFT) | (y == least), -np.inf, y), np.where(high == most, np.inf, high)
    )
    if np.isinf(found.low).all() or np.isinf(found.high).all():
        raise formula_error(variables.formula, f"every row is censored on the same side. {_CODING}")
    return found


def require_within(
    truncation: Truncation, known: Censoring, left: LeftSide, variables: Variables
) -> None:
    """A value may stand on a bound, but a censored one needs room on its side."""
    lb, ub, y = truncation.lb, truncation.ub, known.y
    has_no_room = (known.low < known.high) & ((known.high <= lb) | (known.low >= ub))
    if (wrong := (y < lb) | (y > ub) | has_no_room).any():
        raise variables.reject(
            Binary(left.value, Token("PIPE", "|"), left.trunc),
            wrong,
            "lies outside its bounds. trunc() says that such a row could not have been seen; for "
            "values that are known only to lie beyond a limit, use cens().",
        )
