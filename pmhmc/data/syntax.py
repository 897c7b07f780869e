"""From a formula's text, in R's spellings, to its syntax tree and back."""

import re

from pmhmc.data.dialects import advice_on_sign, foreign_notation
from pmhmc.data.grammar import (
    Assign,
    Binary,
    Call,
    Grouping,
    Literal,
    Node,
    ParseError,
    Parser,
    Token,
    Unary,
    Variable,
)
from pmhmc.errors import InputError

_OPERATORS = {
    "**": "STAR_STAR", "^": "STAR_STAR", "||": "PIPE", "|": "PIPE", "==": "EQUAL_EQUAL",
    "!=": "BANG_EQUAL", "<=": "LESS_EQUAL", ">=": "GREATER_EQUAL", "<": "LESS", ">": "GREATER",
    "=": "EQUAL", "~": "TILDE", "+": "PLUS", "-": "MINUS", "*": "STAR", "/": "SLASH", ":": "COLON",
    ",": "COMMA", "(": "LEFT_PAREN", ")": "RIGHT_PAREN", "{": "LEFT_BRACE", "}": "RIGHT_BRACE",
}  # fmt: skip
_TRUTH = {"True": True, "TRUE": True, "False": False, "FALSE": False}
_TOKEN = re.compile(
    r"(?P<NUMBER>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?)"
    r"|(?P<IDENTIFIER>[\w.][\w.\u0300-\u036f]*)"
    r"|(?P<BQNAME>`[^`]+`)"
    r"""|(?P<STRING>"[^"]*"|'[^']*')"""
    rf"|(?P<OPERATOR>{'|'.join(map(re.escape, _OPERATORS))})"
    r"|(?P<UNKNOWN>\S)"
)
_BACKQUOTES = "Put `backquotes` around a column name with spaces or signs in it."
_LONGEST_SHOWN = 300
_MATRIX_OPTIONS = ("graph", "cov", "pedigree")  # which name a matrix, and no column


def formula_error(formula: str, problem: str) -> InputError:
    shown = formula if len(formula) <= _LONGEST_SHOWN else f"{formula[:_LONGEST_SHOWN]}..."
    return InputError(f"In the formula {shown!r}: {problem}")


def tokens_of(formula: str) -> list[Token]:
    tokens: list[Token] = []
    for match in _TOKEN.finditer(formula):
        kind, text = str(match.lastgroup), match[0]
        if kind == "UNKNOWN":
            cure = " ".join(filter(None, [advice_on_sign(text), _BACKQUOTES]))
            problem = "is never closed." if text in "`'\"" else f"has no meaning. {cure}"
            raise formula_error(formula, f"{text!r} at character {match.start() + 1} {problem}")
        if kind == "NUMBER":
            tokens.append(Token(kind, text, float(text)))
        elif kind == "STRING":
            tokens.append(Token(kind, text, text[1:-1]))
        elif text in _TRUTH:
            tokens.append(Token("PYTHON_LITERAL", text, _TRUTH[text]))
        elif text in ("T", "F") and tokens and tokens[-1].kind == "EQUAL":  # as in raw = T
            tokens.append(Token("PYTHON_LITERAL", text, text == "T"))
        else:
            tokens.append(Token(_OPERATORS.get(text, kind), text))
    return [*tokens, Token("EOF", "")]


def parse(formula: str) -> Node:
    """Return the syntax tree of a formula or of its right-hand side."""
    if not isinstance(formula, str):
        raise InputError(f"A formula is text such as 'y ~ x + (1 | group)', not {formula!r}.")
    tokens = tokens_of(formula)
    parser = Parser(tokens)
    try:
        tree = parser.expression()
    except ParseError:
        tree = None
    except RecursionError:
        raise formula_error(formula, "the brackets are nested too deeply.") from None
    if problem := foreign_notation(tokens):
        raise formula_error(formula, problem)
    found = parser.next
    if found.kind == "EOF" and tree is not None:
        return tree
    if found.kind == "EOF":
        raise formula_error(formula, "it ends too early. Add the missing term or bracket.")
    cure = {
        "PIPE": "Put brackets around a random term: (1 | group).",
        "IDENTIFIER": f"Join terms with +. {_BACKQUOTES}",
    }.get(found.kind, "The form is 'y ~ x + (1 | group)'.")
    raise formula_error(formula, f"{found.lexeme!r} is out of place. {cure}")


def operator_of(node: Node) -> str | None:
    return node.operator.kind if isinstance(node, Binary) else None


def without_brackets(node: Node) -> Node:
    return without_brackets(node.expression) if isinstance(node, Grouping) else node


def column_of(node: Node) -> str | None:
    """Return the column that a node names, if it is a bare name."""
    return node.name if isinstance(node, Variable) else None


def function_of(node: Node) -> str | None:
    return show(node.callee) if isinstance(node, Call) else None


def children_of(node: Node) -> list[Node]:
    match node:
        case Binary():
            return [node.left, node.right]
        case Unary():
            return [node.right]
        case Grouping():
            return [node.expression]
        case Assign():
            return [] if show(node.name) in _MATRIX_OPTIONS else [node.value]
        case Call():
            return node.args
    return []


def columns_in(node: Node) -> list[str]:
    if name := column_of(node):
        return [name]
    return [name for child in children_of(node) for name in columns_in(child)]


def show(node: Node) -> str:
    """Write a node with regular spacing. This is its name among the parameters."""
    match node:
        case Binary():
            sign = node.operator.lexeme
            return show(node.left) + (sign if sign in "^:" else f" {sign} ") + show(node.right)
        case Unary():
            return node.operator.lexeme + show(node.right)
        case Grouping():
            return f"({show(node.expression)})"
        case Assign():
            return f"{show(node.name)}={show(node.value)}"
        case Call():
            return f"{show(node.callee)}({', '.join(map(show, node.args))})"
        case Literal():
            return node.lexeme or str(node.value).removesuffix(".0")
    return str(column_of(node))
