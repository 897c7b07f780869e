"""Products in which 0 meets infinity.

A dose of 0 makes dose^h equal 0 whatever h is, yet the chain rule gives 0 * log(0) for its slope.
Where a factor can be infinite for such a reason, the product is one in which 0 wins. Others are
left as they are, and cost nothing.
"""

import sympy
from sympy.codegen.cfunctions import expm1, log1p

from pmhmc.symbolic.formulas import is_data
from pmhmc.symbolic.symbols import Expression

_BRANCHES = (sympy.Piecewise, sympy.Max, sympy.Min, sympy.Heaviside, sympy.sign)


class Absorbing(sympy.Function):
    """A product that is 0 if any factor is."""

    def _eval_derivative(self, symbol: Expression) -> Expression:
        slopes = enumerate(factor.diff(symbol) for factor in self.args)
        terms = (Absorbing(*self.args[:j], s, *self.args[j + 1 :]) for j, s in slopes if s != 0)
        return sympy.Add(*terms)


class Unbounded(sympy.Function):
    """A computed column, such as log(dose) or 1 / dose, that may hold infinities."""

    def _eval_is_extended_real(self) -> bool:
        return True


def _may_vanish(node: Expression) -> bool:
    """Tell whether data or a branch can make an expression 0 over a whole range of parameters."""
    if node.has(Unbounded, *_BRANCHES):
        return True
    if not any(map(is_data, node.free_symbols)):
        return False
    if is_data(node):
        return True
    if node.is_Mul:
        return any(map(_may_vanish, node.args))
    if node.is_Pow or isinstance(node, (expm1, log1p)):
        return _may_vanish(node.args[0])
    symbols = list(sympy.ordered(node.free_symbols))
    generic = {symbol: sympy.Rational(1, j + 3) for j, symbol in enumerate(symbols)}
    choices = ({s: sympy.S(cell) for s in symbols if is_data(s)} for cell in (0, 1))
    return any(node.xreplace(generic | cells) in (0, sympy.nan, sympy.zoo) for cells in choices)


@sympy.cacheit
def _may_be_infinite(node: Expression) -> bool:
    if isinstance(node, Unbounded):
        return True
    has_pole = isinstance(node, sympy.log) or (node.is_Pow and not node.exp.is_positive)
    if has_pole and _may_vanish(node.args[0]):
        return True
    # exp(-exp(s)) is 0 by the time that the exp(s) in its slope overflows.
    if isinstance(node, (sympy.exp, expm1)) and node.args[0].has(sympy.exp):
        return True
    return any(map(_may_be_infinite, node.args))


def marked_if_unbounded(symbol: Expression, formula: Expression) -> Expression:
    """Return the symbol of a column that is computed by `formula`."""
    return Unbounded(symbol) if _may_be_infinite(formula) else symbol


def with_logs_switched_off(expression: Expression) -> Expression:
    """Make y * log(mu) equal 0 where y is, even if mu is 0 too."""

    def switched(product: Expression) -> Expression:
        switches = [factor for factor in product.args if is_data(factor) and factor.free_symbols]
        switches = [factor for factor in switches if not factor.has(sympy.log)]
        rest = sympy.Mul(*(factor for factor in product.args if factor not in switches))
        is_log = any(isinstance(factor, sympy.log) for factor in product.args)
        if switches and (is_log or any(map(_may_be_infinite, rest.atoms(sympy.log)))):
            return Absorbing(sympy.Mul(*switches), rest)
        return product

    return expression.replace(lambda e: e.is_Mul and e.has(sympy.log), switched)


def slope_of(expression: Expression, symbol: Expression) -> Expression:
    """Differentiate, so that a factor of 0 silences an infinite one."""

    def guarded(product: Expression) -> Expression:
        constant, rest = product.as_coeff_Mul()
        return constant * Absorbing(*rest.args) if rest.is_Mul else product

    return expression.diff(symbol).replace(lambda e: e.is_Mul and _may_be_infinite(e), guarded)
