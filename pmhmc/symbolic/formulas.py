"""A latent-variable model as SymPy formulas.

Each group has a latent vector x, drawn from a mixture of normal laws, and rows that are independent
given x. Any other latent law is a function of a normal one, applied inside the row's log density.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import sympy
from scipy import special

Expression: TypeAlias = Any


def value(index: int) -> Expression:
    """The natural value of the model's parameter at `index`."""
    return sympy.Symbol(f"v{index}", real=True)


def latent(index: int) -> Expression:
    return sympy.Symbol(f"x{index}", real=True)


def column(index: int) -> Expression:
    return sympy.Symbol(f"c{index}", real=True)


def predictor(index: int) -> Expression:
    """A linear predictor: a row of the design times the model's leading parameters."""
    return sympy.Symbol(f"eta{index}", real=True)


def indices_of(prefix: str, *expressions: Expression) -> list[int]:
    """Return the indices of the symbols of one sort that occur in the expressions."""
    names = {symbol.name for expression in expressions for symbol in expression.free_symbols}
    return sorted(int(name.removeprefix(prefix)) for name in names if name.startswith(prefix))


def is_data(node: Expression) -> bool:
    """Tell whether an expression holds nothing but columns and numbers."""
    return isinstance(node, sympy.Expr) and len(node.free_symbols) == len(indices_of("c", node))


@dataclass(frozen=True)
class Component:
    """One normal law in the latent mixture. `scale` holds the rows of its Cholesky factor."""

    weight: Expression
    mean: tuple[Expression, ...]
    scale: tuple[tuple[Expression, ...], ...]

    @classmethod
    def independent(cls, means: list, sds: list, weight: Expression = 1) -> "Component":
        return cls(weight, tuple(means), tuple((0,) * d + (sd,) for d, sd in enumerate(sds)))


@dataclass(frozen=True)
class Formulas:
    components: tuple[Component, ...]
    log_density: Expression

    @property
    def dimension(self) -> int:
        return len(self.components[0].mean)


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
