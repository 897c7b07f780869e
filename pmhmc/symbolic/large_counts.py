"""The count families in forms that stay accurate for counts in the billions.

Each is the log density at the best-fitting mean, less the loss for missing that mean. Both parts
are small near the peak, whereas the textbook terms are huge there and cancel.
"""

import sympy
from sympy.codegen.cfunctions import expm1, log1p

from pmhmc.symbolic.formulas import expit, softplus
from pmhmc.symbolic.rewriting import Composite, absolute, bracketed, less, where
from pmhmc.symbolic.symbols import Expression
from pmhmc.symbolic.zeros import Absorbing

# From here on, four terms of Stirling's series are exact to rounding.
_SERIES_FROM = 30


def _excess(n: Expression) -> Expression:
    """log(n!) - n log(n) + n, which grows only as log(n) / 2."""
    series = 1 / (12 * n) - 1 / (360 * n**3) + 1 / (1260 * n**5) - 1 / (1680 * n**7)
    return sympy.Piecewise(
        (0, n <= 0),
        (sympy.loggamma(n + 1) - n * sympy.log(n) + n, n < _SERIES_FROM),
        (sympy.log(2 * sympy.pi * n) / 2 + series, True),
    )


class _Gain(Composite):
    """a log(p / p0) + b log((1 - p) / (1 - p0)), for p = expit(s) and p0 = a / (a + b)."""

    def spelt_out(self) -> Expression:
        a, b, _ = self.args
        by_a, by_b, _ = self._slopes()
        return Absorbing(a, by_a) + Absorbing(b, by_b)

    def fdiff(self, argindex: int = 1) -> Expression:
        return self._slopes()[argindex - 1]

    def _slopes(self) -> tuple[Expression, ...]:
        a, b, s = self.args
        miss = bracketed(s - sympy.log(a / b))
        near = less(absolute(miss), 1)
        shortfall, surplus = b / (a + b) * expm1(-miss), a / (a + b) * expm1(miss)
        return (
            where(near, -log1p(shortfall), log1p(b / a) - softplus(-s)),
            where(near, -log1p(surplus), log1p(a / b) - softplus(s)),
            where(near, -b * surplus / (1 + surplus), a * expit(-s) - b * expit(s)),
        )


class _PoissonGain(Composite):
    """y log(mean / y) - (mean - y), for mean = exp(eta)."""

    def spelt_out(self) -> Expression:
        y, eta = self.args
        miss = bracketed(eta - sympy.log(y))
        return where(y, y * (miss - expm1(miss)), -sympy.exp(eta))

    def _eval_derivative(self, symbol: Expression) -> Expression:
        y, eta = self.args
        return where(y, -y * expm1(bracketed(eta - sympy.log(y))), -sympy.exp(eta)) * eta.diff(
            symbol
        )


def poisson(y: Expression, log_mean: Expression) -> Expression:
    return _PoissonGain(y, log_mean) - _excess(y)


def binomial(y: Expression, trials: Expression, log_odds: Expression) -> Expression:
    return _Gain(y, trials - y, log_odds) + _excess(trials) - _excess(y) - _excess(trials - y)


def negative_binomial(y: Expression, dispersion: Expression, log_odds: Expression) -> Expression:
    """It is dispersion / (y + dispersion) times the density of y in y + dispersion trials."""
    return binomial(y, y + dispersion, log_odds) - log1p(y / dispersion)
