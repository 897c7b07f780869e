"""What the nodes of `expressions` mean in SymPy."""

import operator
from collections.abc import Callable, Sequence

import sympy
from sympy.codegen.cfunctions import log1p

from pmhmc.symbolic import cancellation, formulas, large_counts, tails, zeros
from pmhmc.symbolic.symbols import Expression

_FUNCTIONS: dict[str, Callable[..., Expression]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "negative": operator.neg,
    "exp": sympy.exp,
    "log": sympy.log,
    "sqrt": sympy.sqrt,
    "tanh": sympy.tanh,
    "sinc": sympy.sinc,
    "log_gamma": sympy.loggamma,
    "softplus": formulas.softplus,
    "expit": formulas.expit,
    "log_sum_exp": formulas.log_sum_exp,
    "normal_log_density": formulas.normal_log_density,
    "log1p": log1p,
    "log_rising": cancellation.log_rising,
    "log_normal_cdf": formulas.log_normal_cdf,
    "log_cloglog": tails.LogCloglog,
    "log_softplus": tails.LogSoftplus,
    "log_normal_between": tails.LogNormalBetween,
    "log_gamma_between": tails.log_gamma_between,
    "log_beta_between": tails.log_beta_between,
    "log_student_between": tails.log_student_between,
    "log_divisor": tails.LogDivisor,
    "absorbing": zeros.Absorbing,
    "is_zero": formulas.is_zero,
    "large_poisson": large_counts.poisson,
    "large_binomial": large_counts.binomial,
    "large_negative_binomial": large_counts.negative_binomial,
}


def in_sympy(name: str, arguments: Sequence[Expression]) -> Expression:
    if not arguments:
        return formulas.symbol(name)
    return _FUNCTIONS[name](*(sympy.sympify(each, strict=True) for each in arguments))
