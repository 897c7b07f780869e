"""The algebra of formulas: a * b is a + b + a:b, and so on, by the rules of R and lme4."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain

from pmhmc.data.grammar import Call, Literal, Unary, Variable
from pmhmc.data.limits import MOST_TERMS
from pmhmc.data.notation import TERMS, as_a_bar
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
_Terms = dict[frozenset[str], Term]  # keyed so that a:b is b:a
_MOST_PRODUCTS = 20 * MOST_TERMS  # of one step, counting those that turn out equal


@dataclass
class Predictor:
    """A sum of terms."""

    intercept: bool = True
    terms: list[Term] = field(default_factory=list)
    offsets: list[Node] = field(default_factory=list)
    bars: list[Node] = field(default_factory=list)  # the (terms | group) nodes
    calls: list[Node] = field(default_factory=list)  # the structured terms, such as ar1(t)
    mentions: dict[str, int] = field(default_factory=dict)  # the variables, numbered as they come


class Formula:
    """A parsed formula. `variables` maps the names in its terms to their syntax trees.

    A dot does not stand for the `reserved` columns, to which those of the response, the offsets,
    the grouping factors and the structured terms are added.
    """

    def __init__(self, text: str, table: Table, reserved: Iterable[str] = ()) -> None:
        self.text = text
        self.variables: dict[str, Node] = {}
        self._mentions: dict[str, int] = {}
        tree = parse(text)
        self.response: Node | None = None
        if operator_of(tree) == "TILDE":
            self.response, tree = without_brackets(tree.left), tree.right
        taken = columns_in(self.response)
        self._spellings = {table.resolve(name): name for name in taken}
        for sign, node in _summands(tree):
            if operator_of(bar := as_a_bar(node)) == "PIPE":
                taken += columns_in(bar.right)
            elif function_of(node) in ("offset", *TERMS) and sign > 0:
                taken += columns_in(node)
        taken = [table.resolve(name) for name in (*taken, *reserved)]
        self.reserved = taken
        self._others = [name for name in table.columns if name not in taken]
        self._resolve = table.resolve
        try:
            self.fixed = self._predictor(tree)
            self.random = [self._random_part(bar) for bar in self.fixed.bars]
        except RecursionError:
            raise formula_error(text, "a term has too many parts.") from None
        del self._resolve  # a model keeps its formula, but not the whole table

    def columns(self) -> list[str]:
        """List the columns in use, which leaves out those of subtracted terms."""
        nodes = [self.response, *self.fixed.offsets, *(bar.right for bar in self.fixed.bars)]
        names = [name for node in (*nodes, *self.fixed.calls) for name in columns_in(node)]
        names += [name for part in (self.fixed, *self.random) for name in self.columns_of(part)]
        return list(dict.fromkeys(names))

    def columns_of(self, part: Predictor) -> list[str]:
        """List the columns of a sum's terms and offsets."""
        nodes = [*part.offsets, *(self.variables[name] for term in part.terms for name in term)]
        return [name for node in nodes for name in columns_in(node)]

    def _random_part(self, bar: Node) -> Predictor:
        part = self._predictor(bar.left)
        if part.bars or part.calls or part.offsets or not (part.intercept or part.terms):
            raise formula_error(
                self.text,
                f"({show(bar)}) needs an intercept or slopes before the bar, and nothing else: "
                "write (1 | group) or (1 + x | group).",
            )
        return part

    def _predictor(self, tree: Node) -> Predictor:
        predictor = Predictor()
        self._mentions = predictor.mentions
        summands, offsets = [], {}
        for sign, node in _summands(tree):
            if isinstance(node, Literal) and node.value in (0, 1):
                predictor.intercept = (node.value == 1) == (sign > 0)
            elif operator_of(bar := as_a_bar(node)) == "PIPE" and sign > 0:
                predictor.bars.append(bar)
            elif function_of(node) in TERMS and sign > 0:
                predictor.calls.append(node)
            elif function_of(node) == "offset" and sign > 0:
                offsets[show(node)] = node
            else:
                summands.append((sign, node))
        predictor.offsets = list(offsets.values())
        predictor.terms = sorted(self._sum(summands), key=len)
        return predictor

    def _sum(self, summands: Iterable[tuple[int, Node]]) -> list[Term]:
        terms: _Terms = {}
        for sign, node in summands:
            if sign > 0:
                self._add(terms, self._expand(node))
            else:
                for term in self._expand(node):
                    terms.pop(frozenset(term), None)
        return list(terms.values())

    def _add(self, terms: _Terms, more: Iterable[Term]) -> list[Term]:
        """Add the terms that are new, and return those."""
        new = []
        for count, term in enumerate(more):
            if (key := frozenset(term)) not in terms:
                terms[key] = term
                new.append(term)
            if len(terms) > MOST_TERMS or count > _MOST_PRODUCTS:
                raise formula_error(
                    self.text,
                    f"it expands to more than the limit of {MOST_TERMS:,} terms. "
                    "Cross fewer variables, or lower the power.",
                )
        return new

    def _expand(self, node: Node) -> list[Term]:
        node = without_brackets(node)
        operator = operator_of(node)
        if operator in ("PLUS", "MINUS"):
            return self._sum(_summands(node))
        if operator in ("COLON", "STAR", "SLASH"):
            left, right = self._expand(node.left), self._expand(node.right)
            if operator == "SLASH":
                whole = tuple(dict.fromkeys(chain(*left)))
                return self._add({}, chain(left, _products([whole], right)))
            margins = left + right if operator == "STAR" else []
            return self._add({}, chain(margins, _products(left, right)))
        if operator == "STAR_STAR":
            return self._power(node)
        if show(node) == ".":
            return self._sum((1, Variable(name)) for name in self._others)
        if function_of(node) in ("s", "gp"):
            cure = "Add it to the other terms with +. For an interaction, give it by=."
        elif operator_of(as_a_bar(node)) == "PIPE" or function_of(node) in ("offset", *TERMS):
            cure = "Add it to the other terms with +."
        elif column_of(node) or isinstance(node, Call):
            return [(self._register(node),)]
        else:
            cure = "Write arithmetic inside I(), and `backquotes` around an unusual column name."
        raise formula_error(self.text, f"{show(node)} cannot stand as a term here. {cure}")

    def _register(self, node: Node) -> str:
        """Name a variable. A column keeps the spelling that it first had."""
        name = show(node)
        if column_of(node):
            name = self._spellings.setdefault(self._resolve(name), name)
        self.variables.setdefault(name, node)
        self._mentions.setdefault(name, len(self._mentions))
        return name

    def _power(self, node: Node) -> list[Term]:
        base = self._expand(node.left)
        order = node.right.value if isinstance(node.right, Literal) else None
        # R would quietly read x^2 as x.
        if len(base) < 2 or not (isinstance(order, float) and order.is_integer() and order >= 1):
            raise formula_error(
                self.text,
                f"outside I(), a power crosses terms, as in (a + b + c)^2. "
                f"For arithmetic write I({show(node)}).",
            )
        terms: _Terms = {}
        newest = self._add(terms, base)
        for _ in range(min(int(order), len(base)) - 1):
            newest = self._add(terms, _products(newest, base))
        return list(terms.values())


def _summands(node: Node) -> list[tuple[int, Node]]:
    """Flatten a sum from left to right. A sum in brackets stays whole if it subtracts terms."""
    summands: list[tuple[int, Node]] = []
    node = without_brackets(node)
    while operator_of(node) in ("PLUS", "MINUS"):
        sign = 1 if operator_of(node) == "PLUS" else -1
        inner = _summands(node.right)
        if all(s > 0 or isinstance(part, Literal) for s, part in inner):
            summands += [(sign * s, part) for s, part in reversed(inner)]
        else:
            summands.append((sign, without_brackets(node.right)))
        node = without_brackets(node.left)
    if isinstance(node, Unary):
        summands.append((1 if node.operator.kind == "PLUS" else -1, without_brackets(node.right)))
    else:
        summands.append((1, node))
    return summands[::-1]


def _products(left: list[Term], right: list[Term]) -> Iterator[Term]:
    return (tuple(dict.fromkeys(first + second)) for first in left for second in right)
