"""The syntax tree of a formula, and the parser that builds it with R's precedence."""

from dataclasses import dataclass
from typing import Any, NamedTuple

Node = Any  # one of the classes below

_COMPARISONS = ("EQUAL_EQUAL", "BANG_EQUAL", "LESS_EQUAL", "LESS", "GREATER_EQUAL", "GREATER")
# The operators that group from the left, from the loosest to the tightest.
_LEVELS = (("PIPE",), _COMPARISONS, ("PLUS", "MINUS"), ("STAR", "SLASH"), ("COLON",))
_SUM = _LEVELS.index(("PLUS", "MINUS"))


class Token(NamedTuple):
    kind: str
    lexeme: str
    literal: Any = None


@dataclass
class Variable:
    name: str


@dataclass
class Literal:
    value: Any
    lexeme: str | None = None  # of a string, with its quotes


@dataclass
class Grouping:
    expression: Node


@dataclass
class Unary:
    operator: Token
    right: Node


@dataclass
class Binary:
    left: Node
    operator: Token
    right: Node


@dataclass
class Assign:
    name: Variable
    value: Node


@dataclass
class Call:
    callee: Node
    args: list[Node]


class ParseError(Exception):
    """The parser's next token is out of place."""


class Parser:
    """Recursive descent through tokens, of which the last is EOF."""

    def __init__(self, tokens: list[Token]) -> None:
        self._ahead = tokens[::-1]

    @property
    def next(self) -> Token:
        return self._ahead[-1]

    def _take(self, *kinds: str) -> Token | None:
        return self._ahead.pop() if self.next.kind in kinds else None

    def _require(self, kind: str) -> None:
        if not self._take(kind):
            raise ParseError

    def expression(self) -> Node:
        node = self._chain(0)
        if tilde := self._take("TILDE"):
            node = Binary(node, tilde, self._chain(_SUM))
        if self._take("EQUAL"):
            value = self._chain(_SUM)
            if not isinstance(node, Variable):
                raise ParseError
            return Assign(node, value)
        return node

    def _chain(self, level: int) -> Node:
        if level == len(_LEVELS):
            return self._signed()
        node = self._chain(level + 1)
        while operator := self._take(*_LEVELS[level]):
            node = Binary(node, operator, self._chain(level + 1))
        return node

    def _signed(self) -> Node:
        """Read -x^2 as -(x^2) and a^b^c as a^(b^c)."""
        if sign := self._take("PLUS", "MINUS"):
            return Unary(sign, self._signed())
        node = self._atom()
        while self._take("LEFT_PAREN"):
            node = Call(node, self._arguments())
        power = self._take("STAR_STAR")
        return Binary(node, power, self._signed()) if power else node

    def _arguments(self) -> list[Node]:
        arguments = [] if self.next.kind == "RIGHT_PAREN" else [self.expression()]
        while self._take("COMMA"):
            arguments.append(self.expression())
        self._require("RIGHT_PAREN")
        return arguments

    def _atom(self) -> Node:
        if token := self._take("IDENTIFIER", "BQNAME"):
            return Variable(token.lexeme.strip("`"))
        if token := self._take("NUMBER", "PYTHON_LITERAL", "STRING"):
            return Literal(token.literal, token.lexeme if token.kind == "STRING" else None)
        if self._take("LEFT_PAREN"):
            inner = self.expression()
            self._require("RIGHT_PAREN")
            return Grouping(inner)
        self._require("LEFT_BRACE")
        inner = self.expression()
        self._require("RIGHT_BRACE")
        return Call(Variable("I"), [inner])
