"""Logs of chances that keep their digits, and finite slopes, however far out in a tail."""

import sympy
from sympy.codegen.cfunctions import expm1, log1p

from pmhmc.symbolic.cancellation import log_rising
from pmhmc.symbolic.formulas import log_normal_cdf, softplus
from pmhmc.symbolic.rewriting import Composite, bracketed, less, maximum, where
from pmhmc.symbolic.symbols import Expression

# Below this, log(1 - exp(-exp(s))) and log(softplus(s)) are both s to the last digit.
_LINEAR_BELOW = -40
# Of a central difference in a shape, relative to the change that matters. It leaves seven digits.
_STEP = 2e-4
# The difference of two logs below this has too few digits left.
_LEAST_LOG_DIVISOR = -1e10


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


class _LogBetween(sympy.Function):
    """A function of `numerics.incomplete`, of two ends and then the law's shapes."""

    def log_density(self, end: Expression) -> Expression:
        raise NotImplementedError

    def notable_change(self, shape: Expression) -> Expression:
        return shape / sympy.sqrt(1 + shape)

    def fdiff(self, argindex: int = 1) -> Expression:
        before, (varied, *after) = self.args[: argindex - 1], self.args[argindex - 1 :]
        if argindex <= 2:
            return (-1) ** argindex * sympy.exp(self.log_density(bracketed(varied)) - self)
        step = _STEP * self.notable_change(varied)
        above, below = (self.func(*before, varied + move, *after) for move in (step, -step))
        return (above - below) / (2 * step)


class log_gamma_between(_LogBetween):
    def log_density(self, end: Expression) -> Expression:
        shape = self.args[2]
        return shape * end - sympy.exp(end) - sympy.loggamma(shape)


class log_beta_between(_LogBetween):
    """Its ends are data, so it needs no density."""


class log_student_between(_LogBetween):
    def log_density(self, end: Expression) -> Expression:
        df = self.args[2]
        height = log_rising(df / 2, 0.5) - sympy.log(sympy.pi * df) / 2
        return height - (df + 1) / 2 * log1p(end**2 / df)

    def notable_change(self, shape: Expression) -> Expression:
        return shape


class LogDivisor(Composite):
    """The log of a chance to condition on. If it is too small to divide by, the quotient is 0."""

    def spelt_out(self) -> Expression:
        [log_chance] = self.args
        return where(less(_LEAST_LOG_DIVISOR, log_chance), log_chance, sympy.oo)

    def _eval_derivative(self, symbol: Expression) -> Expression:
        [log_chance] = self.args
        slope = log_chance.diff(symbol)
        return slope if slope == 0 else where(less(_LEAST_LOG_DIVISOR, log_chance), slope, 0)
