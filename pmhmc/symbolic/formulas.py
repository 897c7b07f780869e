"""The symbols and functions of a model's formulas, in SymPy."""

import sympy
from scipy import special

from pmhmc.symbolic.symbols import COLUMN, LATENT, PREDICTOR, VALUE, Expression, indices_of


def symbol(name: str) -> Expression:
    return sympy.Symbol(name, real=True)


def value(index: int) -> Expression:
    return symbol(f"{VALUE}{index}")


def latent(index: int) -> Expression:
    return symbol(f"{LATENT}{index}")


def column(index: int) -> Expression:
    return symbol(f"{COLUMN}{index}")


def predictor(index: int) -> Expression:
    return symbol(f"{PREDICTOR}{index}")


def is_data(node: Expression) -> bool:
    """Tell whether an expression holds nothing but columns and numbers."""
    return isinstance(node, sympy.Expr) and len(node.free_symbols) == len(indices_of("c", node))


class softplus(sympy.Function):
    """log(1 + exp(s)), without overflow.

    Parameters
    ----------
    s : formula
        Any real number.

    Returns
    -------
    sympy.Expr
        A formula for a `LatentModel`.

    Examples
    --------
    >>> from sympy import Symbol
    >>> from pmhmc.models import softplus
    >>> softplus(Symbol("s")).diff()
    expit(s)
    """

    def fdiff(self, argindex: int = 1) -> Expression:
        return expit(self.args[0])


class expit(sympy.Function):
    """1 / (1 + exp(-s)), the inverse of the logit, without overflow.

    Parameters
    ----------
    s : formula
        The log odds.

    Returns
    -------
    sympy.Expr
        A formula for a `LatentModel`.

    Examples
    --------
    >>> from sympy import Symbol
    >>> from pmhmc.models import expit
    >>> expit(Symbol("s")).diff()
    expit(-s)*expit(s)
    """

    def fdiff(self, argindex: int = 1) -> Expression:
        return self * expit(-self.args[0])


class log_normal_cdf(sympy.Function):
    """log P(Z < z) for a standard normal Z, accurate far into both tails.

    Parameters
    ----------
    z : formula
        Any real number.

    Returns
    -------
    sympy.Expr
        A formula for a `LatentModel`.

    Examples
    --------
    >>> from sympy import Symbol, lambdify
    >>> from pmhmc.models import log_normal_cdf
    >>> z = Symbol("z")
    >>> print(lambdify(z, log_normal_cdf(z))(-40.0).round(1))
    -804.6
    """

    nargs = 1
    _imp_ = staticmethod(special.log_ndtr)  # how `lambdify` computes it on columns

    def fdiff(self, argindex: int = 1) -> Expression:
        return log_normal_cdf_slope(self.args[0])


class log_normal_cdf_slope(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expression:
        return -self * (self.args[0] + self)


class is_zero(sympy.Function):
    """1 where a column is 0, and 0 elsewhere."""


class Largest(sympy.Function):
    """A maximum that is not differentiated, for a shift that cancels."""

    def fdiff(self, argindex: int = 1) -> Expression:
        return sympy.S.Zero


def log_sum_exp(*terms: Expression) -> Expression:
    """log(exp(a) + exp(b) + ...), without overflow.

    Parameters
    ----------
    *terms : formulas
        The logs of what is to be added.

    Returns
    -------
    sympy.Expr
        A formula for a `LatentModel`.

    Examples
    --------
    A Poisson count of 0, which is certain with chance `extra`:

    >>> from sympy import log, symbols
    >>> from pmhmc.models import log_sum_exp
    >>> extra, mean = symbols("extra mean")
    >>> log_chance_of_zero = log_sum_exp(log(extra), log(1 - extra) - mean)
    """
    shift = Largest(*terms)
    return shift + sympy.log(sum(sympy.exp(term - shift) for term in terms))


def normal_log_density(y: Expression, mean: Expression, sd: Expression) -> Expression:
    """The log density of a normal law, with its constant.

    Parameters
    ----------
    y : formula
        The value.
    mean : formula
        The mean of the law.
    sd : formula
        Its standard deviation, which must be positive.

    Returns
    -------
    sympy.Expr
        A formula for a `LatentModel`.

    Examples
    --------
    >>> from pmhmc.models import normal_log_density
    >>> round(float(normal_log_density(1, 0, 2)), 3)
    -1.737
    """
    return -(((y - mean) / sd) ** 2) / 2 - sympy.log(sd) - sympy.log(2 * sympy.pi) / 2
