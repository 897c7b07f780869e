"""Logs of chances that keep their digits, and finite slopes, however far out in a tail."""

import sympy
from sympy.codegen.cfunctions import expm1

from pmhmc.symbolic.expressions import Expression
from pmhmc.symbolic.formulas import log_normal_cdf, softplus
from pmhmc.symbolic.rewriting import Composite, less, maximum, where

# Below this, log(1 - exp(-exp(s))) and log(softplus(s)) are both s to the last digit.
_LINEAR_BELOW = -40


class LogCloglog(Composite):
    """log(1 - exp(-exp(s)))."""

    def spelt_out(self) -> Expression:
        [s] = self.args
        return where(less(s, _LINEAR_BELOW), s, sympy.log(-expm1(-sympy.exp(s))))

    def fdiff(self, argindex: int = 1) -> Expression:
        [s] = self.args
        rate = sympy.exp(s)
        slope = where(less(_LINEAR_BELOW, -s), rate * sympy.exp(-rate) / -expm1(-rate), 0)
        return where(less(s, _LINEAR_BELOW), 1, slope)


class LogSoftplus(Composite):
    """log(log(1 + exp(s)))."""

    def spelt_out(self) -> Expression:
        [s] = self.args
        return where(less(s, _LINEAR_BELOW), s, sympy.log(softplus(s)))

    def fdiff(self, argindex: int = 1) -> Expression:
        return sympy.exp(-softplus(-self.args[0]) - self)


class LogNormalBetween(Composite):
    """log P(a < Z < b) for a standard normal Z."""

    def spelt_out(self) -> Expression:
        a, b = self.args
        # Mirrored into the lower tail, where the distribution function has digits to subtract.
        high, low = (log_normal_cdf(-maximum(-end, other)) for end, other in ((b, a), (a, b)))
        return high + sympy.log(-expm1(low - high))

    def fdiff(self, argindex: int = 1) -> Expression:
        height = sympy.exp(-(self.args[argindex - 1] ** 2) / 2 - self) / sympy.sqrt(2 * sympy.pi)
        return height if argindex == 2 else -height
