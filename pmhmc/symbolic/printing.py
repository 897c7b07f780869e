"""SymPy expressions as lines of Python on lanes."""

import math
from collections.abc import Sequence
from functools import reduce
from textwrap import indent

import sympy

from pmhmc.errors import InputError
from pmhmc.symbolic.rewriting import lowered
from pmhmc.symbolic.symbols import Expression

# A statement with a `{}`, and the expression to put there.
Output = tuple[str, Expression]

_NAMES = {
    "Abs": "absolute",
    "loggamma": "log_gamma",
    **{name: name for name in ("exp", "log", "log1p", "expm1", "erf", "erfc", "atan")},
    **{name: name for name in ("normal_cdf", "log_normal_cdf", "log_normal_cdf_slope")},
    **{name: name for name in ("log_rising", "digamma_difference")},
    **{name: name for name in ("log_gamma_between", "log_beta_between", "log_student_between")},
    **{name: name for name in ("absolute", "sincos", "maximum", "less", "where")},
}
_FOLDS = {
    "Max": "maximum",
    "Largest": "maximum",
    "Absorbing": "absorbing",
    "Min": "minimum",
    "Or": "maximum",
    "And": "minimum",
}
_TEMPLATES = {
    "part": "{0}[{1:.1}]",
    "bracketed": "{0}",
    "Unbounded": "{0}",
    "ITE": "where({0}, {1}, {2})",
    "sign": "(less(0.0, {0}) - less({0}, 0.0))",
    "Heaviside": "(0.5 + 0.5 * (less(0.0, {0}) - less({0}, 0.0)))",
    "gamma": "exp(log_gamma({0}))",
    "sinh": "(0.5 * (expm1({0}) - expm1(-{0})))",
    "cosh": "(0.5 * (exp({0}) + exp(-{0})))",
    "StrictLessThan": "less({0}, {1})",
    "StrictGreaterThan": "less({1}, {0})",
    "LessThan": "(1.0 - less({1}, {0}))",
    "GreaterThan": "(1.0 - less({0}, {1}))",
    "Equality": "equal({0}, {1})",
    "Unequality": "(1.0 - equal({0}, {1}))",
    "Not": "(1.0 - {0})",
    "BooleanTrue": "1.0",
    "BooleanFalse": "0.0",
    # SymPy differentiates |f| through these when it cannot tell that f is real.
    "re": "{0}",
    "im": "0.0",
}


def _number(number: Expression) -> str:
    if not number.is_extended_real:
        raise InputError(f"The model's formulas hold the constant {number}, which is not real.")
    value = float(number)
    text = repr(abs(value)) if math.isfinite(value) else "math.inf"
    return f"(-{text})" if value < 0 else text


def _power(base: Expression, power: Expression) -> str:
    text = _code(base)
    if not (power.is_Number and float(2 * power).is_integer() and abs(power) <= 8):
        if power.is_Number and float(power).is_integer():
            size = f"exp({_code(power)} * log(absolute({text})))"
            return f"({_code(sympy.sign(base))} * {size})" if int(power) % 2 else size
        return f"exp(absorbing({_code(power)}, log({text})))"
    halves = int(abs(2 * power))
    product = " * ".join([text] * (halves // 2) + [f"sqrt({text})"] * (halves % 2))
    return f"({product})" if power > 0 else f"(1.0 / ({product}))"


def _place_in_sum(term: Expression) -> int:
    """Data come first and latents last, so that y - eta - x keeps the digits of a small x."""
    sorts = {symbol.name.rstrip("0123456789") for symbol in term.free_symbols}
    return (not sorts <= {"c"}) + (not sorts <= {"c", "eta", "v"})


def _code(node: Expression) -> str:
    name = type(node).__name__
    if node.is_Symbol:
        return node.name
    is_constant = isinstance(node, sympy.Expr) and node.is_number and name not in _NAMES | _FOLDS
    # SymPy cannot tell that our own functions of numbers are real, so the kernel computes those.
    if is_constant and (node.is_Atom or node.is_extended_real is not None):
        return _number(node)
    if node.is_Pow:
        return _power(*node.args)
    if isinstance(node, sympy.Piecewise):
        text = "math.nan"
        for result, condition in reversed(node.args):
            text = f"where({_code(condition)}, {_code(result)}, {text})"
        return text
    if isinstance(node, sympy.polygamma) and node.args[0] == 0:
        return f"digamma({_code(node.args[1])})"
    if not (node.is_Add or node.is_Mul or name in _NAMES | _FOLDS | _TEMPLATES):
        raise InputError(
            f"The model's formulas, or their derivatives, use {name}, which pmhmc cannot compile. "
            "Write it with other functions, or write the estimator by hand."
        )
    ordered = sorted(node.args, key=_place_in_sum) if node.is_Add else node.args
    arguments = [_code(argument) for argument in ordered]
    if node.is_Add or node.is_Mul:
        return f"({(' + ' if node.is_Add else ' * ').join(arguments)})"
    if name in _FOLDS:
        return reduce(lambda a, b: f"{_FOLDS[name]}({a}, {b})", arguments)
    if name in _NAMES:
        return f"{_NAMES[name]}({', '.join(arguments)})"
    return _TEMPLATES[name].format(*arguments)


def statements(outputs: Sequence[Output], prefix: str) -> list[str]:
    """Return code that puts each expression in the `{}` of its statement, sharing common parts."""
    shared, reduced = sympy.cse(
        [lowered(expression) for _, expression in outputs], sympy.numbered_symbols(prefix)
    )
    lines = [f"{name} = {_code(expression)}" for name, expression in shared]
    pairs = zip(outputs, reduced, strict=True)
    return lines + [statement.format(_code(expression)) for (statement, _), expression in pairs]


def block(opening: str, lines: list[str]) -> list[str]:
    return [opening, indent("\n".join(lines or ["pass"]), "    ")]


def routine(name: str, arguments: str, lines: list[str]) -> str:
    body = block(f"def {name}({arguments}) -> float:", [*lines, "return 0.0"])
    return "\n".join(["\n", "@Routine", *body])
