"""Textbook ways to write a density, turned into ones that keep their digits in the tails."""

from itertools import combinations

import sympy
from sympy.codegen.cfunctions import expm1, log1p

from pmhmc.symbolic.formulas import expit, is_data, log_normal_cdf, softplus
from pmhmc.symbolic.symbols import Expression


class normal_cdf(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expression:
        return sympy.exp(-(self.args[0] ** 2) / 2) / sympy.sqrt(2 * sympy.pi)


class log_rising(sympy.Function):
    """loggamma(a + b) - loggamma(a)."""

    def fdiff(self, argindex: int = 1) -> Expression:
        a, b = self.args
        return digamma_difference(a, b) if argindex == 1 else sympy.polygamma(0, a + b)


class digamma_difference(sympy.Function):
    """digamma(a + b) - digamma(a)."""


def without_cancellation(expression: Expression) -> Expression:
    return (
        expression.replace(
            lambda e: e.is_Pow and e.exp.is_negative and _is_one_plus_exp(e.base),
            lambda e: expit(-e.base.args[1].args[0]) ** -e.exp,
        )
        .replace(lambda e: e.is_Add, _complemented)
        .replace(sympy.log, _stable_log)
        .replace(lambda e: e.is_Add and e.has(sympy.loggamma), _with_rising_factorials)
    )


def _is_one_plus_exp(expression: Expression) -> bool:
    if not (expression.is_Add and len(expression.args) == 2):
        return False
    return (expression.args[0] - 1).is_zero and isinstance(expression.args[1], sympy.exp)


def _complemented(total: Expression) -> Expression:
    """Write a sum that vanishes in one tail, such as 1 - expit(s) or 1 + erf(u), as that tail."""
    constant, rest = total.as_coeff_Add()
    weight, function = rest.as_coeff_Mul()
    ratio = float(constant / weight)
    if isinstance(function, expit) and ratio == -1:
        return constant * expit(-function.args[0])
    if isinstance(function, sympy.erf) and abs(ratio) == 1:
        return 2 * constant * normal_cdf(int(ratio) * sympy.sqrt(2) * function.args[0])
    if isinstance(function, sympy.erfc) and ratio == -2:
        return constant * normal_cdf(sympy.sqrt(2) * function.args[0])
    return total


def _log_of_factor(factor: Expression) -> Expression | None:
    """Return the log of a positive function that can overflow or underflow, else None."""
    if isinstance(factor, sympy.exp):
        return factor.args[0]
    base, power = factor.as_base_exp()
    if _is_one_plus_exp(base):
        return power * softplus(base.args[1].args[0])
    if isinstance(1 - base, sympy.exp):
        return power * sympy.log(-expm1((1 - base).args[0])) if power == 1 else None
    logs = {
        expit: lambda s: -softplus(-s),
        normal_cdf: log_normal_cdf,
        sympy.erfc: lambda u: sympy.log(2) + log_normal_cdf(-sympy.sqrt(2) * u),
        sympy.gamma: sympy.loggamma,
        sympy.factorial: lambda n: sympy.loggamma(n + 1),
    }
    return power * logs[base.func](base.args[0]) if base.func in logs else None


def _stable_log(argument: Expression) -> Expression:
    logs = {factor: _log_of_factor(factor) for factor in sympy.Mul.make_args(argument)}
    rest = sympy.Mul(*(factor for factor, log in logs.items() if log is None))
    if rest.is_negative:
        return sympy.log(argument)
    return sympy.log(rest) + sum(log for log in logs.values() if log is not None)


def _with_rising_factorials(total: Expression) -> Expression:
    """Join loggamma(a + b) - loggamma(a), where b is data or a number and a may grow huge."""
    gammas = {}
    for term in total.args:
        weight, function = term.as_independent(sympy.loggamma, as_Add=False)
        if isinstance(function, sympy.loggamma) and not is_data(function):
            gammas[term] = weight, function.args[0]
    shortest_first = sorted(gammas, key=lambda term: len(sympy.Add.make_args(gammas[term][1])))
    terms, sizes = list(total.args), []
    for low, high in combinations(shortest_first, 2):
        (against, a), (weight, raised) = gammas[low], gammas[high]
        if low in terms and high in terms and weight == -against and is_data(raised - a):
            terms = [term for term in terms if term not in (low, high)]
            terms.append(weight * log_rising(a, raised - a))
            sizes.append(a)
    for size in sizes:
        terms = [_with_logs_relative_to(size, term) for term in terms]
    return sympy.Add(*terms)


def _with_logs_relative_to(size: Expression, term: Expression) -> Expression:
    """Write log(size + b) and log(1 + b / size) with log1p, for a size that is positive.

    A negative binomial or Student density multiplies such logs, and their rounding, by the size.
    """

    def relative(argument: Expression) -> Expression:
        kept, taken = [], []
        for factor in sympy.Mul.make_args(argument):
            base, power = factor.as_base_exp()
            parts = base.args if base.is_Add and abs(power) == 1 else ()
            if size in parts:
                kept.append(size**power)
                taken.append(power * log1p((base - size) / size))
            elif sympy.S.One in parts and not ((base - 1) * size).has(*size.free_symbols):
                taken.append(power * log1p(base - 1))
            else:
                kept.append(factor)
        return sympy.log(sympy.Mul(*kept)) + sum(taken)

    changed = term.replace(sympy.log, relative)
    # Multiplied out, size * log(size) cancels exactly.
    return term if changed == term else sympy.expand_mul(changed, deep=False)
