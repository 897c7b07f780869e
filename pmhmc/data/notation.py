"""The notation of structured terms, and one form for the many ways to write a random term."""

from pmhmc.data.grammar import Assign, Binary, Call, Literal, Token
from pmhmc.data.syntax import Node, function_of, operator_of, show, without_brackets

# Those that stand as terms, and those that stand after a bar. `models/structures` defines them.
TERMS = ("ar1", "ou", "ar", "rw1", "rw2", "s", "gp", "bym2", "icar")
AFTER_A_BAR = ("gr", "mm", "cs", "toep")


def _bar(effects: Node, groups: Node, sign: str = "|", shared: str | None = None) -> Node:
    return Binary(effects, Token("PIPE", sign, shared), groups)


def shared_label(bar: Node) -> str | None:
    """Return the p of (1 | p | g). Terms with the same label have correlated effects."""
    return bar.operator.literal


def as_a_bar(node: Node) -> Node:
    """Write us(), diag(), cs(), toep(), two bars and gr()'s plain options as `effects | groups`."""
    name = function_of(node)
    if name in ("us", "diag", "cs", "toep") and len(node.args) == 1:
        bar = as_a_bar(without_brackets(node.args[0]))
        if operator_of(bar) != "PIPE" or name == "us":
            return bar if operator_of(bar) == "PIPE" else node
        if name == "diag":
            return _bar(bar.left, bar.right, "||")
        return _bar(bar.left, Call(node.callee, [bar.right]))
    if operator_of(node) != "PIPE":
        return node
    effects, groups, sign, shared = node.left, node.right, node.operator.lexeme, None
    if operator_of(effects) == "PIPE":
        effects, shared = effects.left, show(effects.right)
    if function_of(groups) in ("gr", "mm"):
        arguments = []
        for each in groups.args:
            is_literal = isinstance(each, Assign) and isinstance(each.value, Literal)
            if is_literal and show(each.name) == "cor":
                sign = sign if each.value.value else "||"
            elif is_literal and show(each.name) == "id":
                shared = show(each.value).strip("\"'")
            else:
                arguments.append(each)
        is_plain = len(arguments) == 1 and not isinstance(arguments[0], Assign)
        groups = arguments[0] if is_plain else Call(groups.callee, arguments)
    return _bar(effects, groups, sign, shared)


def unspaced(*nodes: Node) -> str:
    """Return what stands for some variables in a parameter's name."""
    return ",".join(show(node).replace(" ", "") for node in nodes)
