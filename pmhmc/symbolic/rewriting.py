"""Algebra that makes a row's log density safe and cheap to evaluate."""

from dataclasses import dataclass

import sympy
from sympy.codegen.cfunctions import log1p

from pmhmc.symbolic.cancellation import without_cancellation
from pmhmc.symbolic.formulas import column, expit, is_data, latent, softplus
from pmhmc.symbolic.symbols import Expression, indices_of
from pmhmc.symbolic.zeros import marked_if_unbounded, with_logs_switched_off


class Opaque(sympy.Function):
    """A function of lanes that SymPy must leave as it stands, printed by its class name."""


class absolute(Opaque): ...


class sincos(Opaque): ...


class maximum(Opaque): ...


class less(Opaque): ...


class where(Opaque): ...


class bracketed(Opaque):
    """A sum that is rounded once, and not merged into the sums around it."""


class part(Opaque):
    """One member of a pair."""


class SplitSoftplus(Opaque):
    """log(1 + t), for a product t of two exponentials that were checked to be moderate."""


class Composite(sympy.Function):
    """A function that gives its own derivatives, and is spelt out only for printing."""

    def spelt_out(self) -> Expression:
        raise NotImplementedError


class off_zero(sympy.Function):
    """The argument, moved off 0 by less than sinc can tell."""

    def fdiff(self, argindex: int = 1) -> Expression:
        return sympy.S.One


class sinc(sympy.Function):
    """sin(t) / t, with a derivative that reuses it."""

    def fdiff(self, argindex: int = 1) -> Expression:
        angle = off_zero(self.args[0])
        return (sympy.cos(angle) - self) / angle


def stabilised(expression: Expression) -> Expression:
    """Replace forms that overflow, cancel or divide 0 by 0, by functions that do not."""
    plain = (
        sympy.sympify(expression)
        .replace(sympy.sinc, sinc)
        .replace(sympy.tan, lambda t: sympy.sin(t) / sympy.cos(t))
        .replace(sympy.tanh, lambda s: 2 * expit(2 * s) - 1)
    )
    return with_logs_switched_off(without_cancellation(plain))


def _small_exp(s: Expression) -> Expression:
    return sympy.exp(-absolute(s))


def lowered(expression: Expression) -> Expression:
    """Spell functions out in primitives, so that a value and its derivative can share them."""
    return (
        sympy.sympify(expression)
        .replace(lambda e: isinstance(e, Composite), lambda e: e.spelt_out())
        .replace(softplus, lambda s: maximum(0, s) + log1p(_small_exp(s)))
        .replace(SplitSoftplus, log1p)
        .replace(expit, lambda s: where(s, 1, _small_exp(s)) / (1 + _small_exp(s)))
        .replace(sinc, lambda t: sympy.sin(off_zero(t)) / off_zero(t))
        .replace(off_zero, lambda t: where(less(absolute(t), 1e-8), 1e-8, t))
        .replace(sympy.sin, lambda t: part(sincos(t), 0))
        .replace(sympy.cos, lambda t: part(sincos(t), 1))
    )


@dataclass
class ProductForm:
    """A log density as `rest` + the sum of power * log(factor).

    Multiplying the factors over a group's rows saves a logarithm for every row and particle.
    Factors in `bounded` are at least 1 and not huge; the others have their exponents taken off.
    """

    rest: Expression
    bounded: list[tuple[Expression, int]]
    unbounded: list[tuple[Expression, int]]

    @property
    def n_factors(self) -> int:
        return sum(abs(power) for _, power in self.bounded + self.unbounded)


def product_form(expression: Expression) -> ProductForm:
    form = ProductForm(sympy.S.Zero, [], [])
    for term in sympy.Add.make_args(expression):
        power, function = term.as_coeff_Mul()
        if not (power.is_Integer and abs(power) <= 4):
            form.rest += term
        elif isinstance(function, softplus):
            form.rest += power * maximum(0, function.args[0])
            form.bounded.append((1 + _small_exp(function.args[0]), int(power)))
        elif isinstance(function, SplitSoftplus):
            form.bounded.append((1 + function.args[0], int(power)))
        elif isinstance(function, sympy.log):
            form.unbounded.append((function.args[0], int(power)))
        else:
            form.rest += term
    return form


def separate_linear_terms(
    density: Expression, latents: list[Expression]
) -> tuple[Expression, list[Expression], Expression]:
    """Split a density into a part without x, multiples of each x by data, and the rest.

    The first two can be summed over a group's rows before any particle is looked at.
    """
    terms = []
    for term in sympy.Add.make_args(density):
        weight, rest = term.as_independent(*latents, as_Add=False)
        terms += [weight * part for part in sympy.Add.make_args(rest)]
    shared, varying, multiples = sympy.S.Zero, sympy.S.Zero, dict.fromkeys(latents, sympy.S.Zero)
    for term in terms:
        weight, rest = term.as_independent(*latents, as_Add=False)
        if not term.has(*latents):
            shared += term
        elif rest in multiples and is_data(weight):
            multiples[rest] += weight
        else:
            varying += term
    return shared, list(multiples.values()), varying


class SplitExponentials:
    """Finds each exp(a + b) in which a is fixed for the row, and b for the particle.

    As a product, that costs one exponential a row and one a particle, not one for each pair.
    `by_row` and `by_particle` map the exponents to the symbols that stand for their exponentials.
    """

    def __init__(self, expressions: list[Expression]) -> None:
        self.by_row: dict[Expression, Expression] = {}
        self.by_particle: dict[Expression, Expression] = {}
        self._replacements = {}
        nodes = set().union(*(each.atoms(softplus, expit, sympy.exp) for each in expressions))
        for node in sympy.ordered(nodes):
            latents = [latent(d) for d in indices_of("x", node)]
            a, b = node.args[0].as_independent(*latents, as_Add=True)
            if not (latents and _varies_by_row(a)) or _varies_by_row(b):
                continue
            self.by_row.setdefault(a, sympy.Symbol(f"r{len(self.by_row)}"))
            self.by_particle.setdefault(b, sympy.Symbol(f"p{len(self.by_particle)}"))
            product = self.by_row[a] * self.by_particle[b]
            self._replacements[node] = {
                softplus: SplitSoftplus(product),
                expit: product / (1 + product),
                sympy.exp: product,
            }[type(node)]

    def rewritten(self, expression: Expression) -> Expression:
        return expression.xreplace(self._replacements)


def _varies_by_row(expression: Expression) -> bool:
    return bool(indices_of("c", expression) or indices_of("eta", expression))


def lift_data(expression: Expression) -> tuple[Expression, list[Expression]]:
    """Turn each largest part that depends on the data alone into a column, computed once.

    Returns the new expression, and its columns as expressions in the old ones.
    """
    lifted: dict[Expression, Expression] = {}

    def lift(node: Expression) -> Expression:
        if not node.free_symbols:
            return node
        if is_data(node):
            return marked_if_unbounded(lifted.setdefault(node, column(len(lifted))), node)
        arguments = node.args
        if node.is_Add or node.is_Mul:
            data = node.func(*filter(is_data, arguments))
            arguments = (data, *(argument for argument in arguments if not is_data(argument)))
        return node.func(*map(lift, arguments)) if arguments else node

    return lift(expression), list(lifted)
