"""The algebra of formulas: a * b is a + b + a:b, and so on, by the rules of R and lme4."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from formulae.expr import Call, Literal, QuotedName, Unary
from formulae.token import Token

from pmhmc.data.syntax import (
    Node,
    column_of,
    columns_in,
    formula_error,
    function_of,
    operator_of,
    parse,
    show,
    without_brackets,
)
from pmhmc.data.table import Table

Term = tuple[str, ...]  # the names of the variables that it multiplies


@dataclass
class Predictor:
    """A sum of terms."""

    intercept: bool = True
    terms: list[Term] = field(default_factory=list)
    offsets: list[Node] = field(default_factory=list)
    bars: list[Node] = field(default_factory=list)  # the (terms | group) nodes


class Formula:
    """A parsed formula. `variables` maps the names in its terms to their syntax trees."""

    def __init__(self, text: str, table: Table) -> None:
        self.text = text
        self.variables: dict[str, Node] = {}
        tree = parse(text)
        self.response: Node | None = None
        if operator_of(tree) == "TILDE":
            self.response, tree = without_brackets(tree.left), tree.right
        taken = columns_in(self.response)
        self._spellings = {table.resolve(name): name for name in taken}
        for sign, node in _summands(tree):
            if operator_of(node) == "PIPE":
                taken += columns_in(node.right)
            elif function_of(node) == "offset" and sign > 0:
                taken += columns_in(node)
        taken = [table.resolve(name) for name in taken]
        self._others = [name for name in table.columns if name not in taken]
        self._resolve = table.resolve
        self.fixed = self._predictor(tree)
        self.random = [self._random_part(bar) for bar in self.fixed.bars]

    def columns(self) -> list[str]:
        """List the columns in use, which leaves out those of subtracted terms."""
        nodes = [self.response, *self.fixed.offsets, *(bar.right for bar in self.fixed.bars)]
        for part in (self.fixed, *self.random):
            nodes += [self.variables[name] for term in part.terms for name in term]
        return list(dict.fromkeys(name for node in nodes for name in columns_in(node)))

    def _random_part(self, bar: Node) -> Predictor:
        part = self._predictor(bar.left)
        if part.bars or part.offsets or not (part.intercept or part.terms):
            raise formula_error(
                self.text,
                f"({show(bar)}) needs an intercept or slopes before the bar, and nothing else: "
                "write (1 | group) or (1 + x | group).",
            )
        return part

    def _predictor(self, tree: Node) -> Predictor:
        predictor = Predictor()
        for sign, node in _summands(tree):
            if isinstance(node, Literal) and node.value in (0, 1):
                predictor.intercept = (node.value == 1) == (sign > 0)
            elif operator_of(node) == "PIPE" and sign > 0:
                predictor.bars.append(node)
            elif function_of(node) == "offset" and sign > 0:
                predictor.offsets.append(node)
            else:
                predictor.terms = _combine(predictor.terms, self._expand(node), sign)
        predictor.terms.sort(key=len)
        return predictor

    def _expand(self, node: Node) -> list[Term]:
        node = without_brackets(node)
        operator = operator_of(node)
        if operator in ("PLUS", "MINUS"):
            sign = 1 if operator == "PLUS" else -1
            return _combine(self._expand(node.left), self._expand(node.right), sign)
        if operator in ("COLON", "STAR", "SLASH"):
            left, right = self._expand(node.left), self._expand(node.right)
            if operator == "SLASH":
                return _unique(left + _products([sum(left, ())], right))
            return _unique((left + right if operator == "STAR" else []) + _products(left, right))
        if operator == "STAR_STAR":
            return self._power(node)
        if show(node) == ".":
            quoted = [QuotedName(Token("BQNAME", f"`{name}`")) for name in self._others]
            return [term for name in quoted for term in self._expand(name)]
        if column_of(node) or (isinstance(node, Call) and function_of(node) != "offset"):
            return [(self._register(node),)]
        if operator == "PIPE" or function_of(node) == "offset":
            cure = "Add it to the other terms with +."
        else:
            cure = "Write arithmetic inside I(), and `backquotes` around an unusual column name."
        raise formula_error(self.text, f"{show(node)} cannot stand as a term here. {cure}")

    def _register(self, node: Node) -> str:
        """Name a variable. A column keeps the spelling that it first had."""
        name = show(node)
        if column_of(node):
            name = self._spellings.setdefault(self._resolve(name), name)
        self.variables.setdefault(name, node)
        return name

    def _power(self, node: Node) -> list[Term]:
        base = terms = self._expand(node.left)
        order = node.right.value if isinstance(node.right, Literal) else None
        # R would quietly read x^2 as x.
        if len(base) < 2 or not (isinstance(order, float) and order.is_integer() and order >= 1):
            raise formula_error(
                self.text,
                f"outside I(), a power crosses terms, as in (a + b + c)^2. "
                f"For arithmetic write I({show(node)}).",
            )
        for _ in range(min(int(order), len(base)) - 1):
            terms = _unique(terms + _products(terms, base))
        return terms


def _summands(node: Node) -> list[tuple[int, Node]]:
    """Flatten a sum from left to right. A sum in brackets stays whole if it subtracts terms."""
    summands: list[tuple[int, Node]] = []
    node = without_brackets(node)
    while operator_of(node) in ("PLUS", "MINUS"):
        summands.append((1 if operator_of(node) == "PLUS" else -1, without_brackets(node.right)))
        node = without_brackets(node.left)
    if isinstance(node, Unary):
        summands.append((1 if node.operator.kind == "PLUS" else -1, without_brackets(node.right)))
    else:
        summands.append((1, node))
    return summands[::-1]


def _combine(terms: list[Term], others: list[Term], sign: int) -> list[Term]:
    if sign > 0:
        return _unique(terms + others)
    removed = set(map(frozenset, others))
    return [term for term in terms if frozenset(term) not in removed]


def _products(left: list[Term], right: list[Term]) -> list[Term]:
    return [tuple(dict.fromkeys(first + second)) for first in left for second in right]


def _unique(terms: Iterable[Term]) -> list[Term]:
    """Keep the first of equal terms, a:b being equal to b:a."""
    first: dict[frozenset[str], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())
