"""The terms of some formulas that have latent effects, as they were written."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmhmc.data.coding import CodedFactor
from pmhmc.data.grammar import Literal
from pmhmc.data.grouping import evaluate_grouping, grouping_factors
from pmhmc.data.parts import Grouping
from pmhmc.data.syntax import Node, columns_in, formula_error, show
from pmhmc.data.terms import Formula
from pmhmc.data.variables import Variables
from pmhmc.errors import InputError


@dataclass(frozen=True)
class LatentTerm:
    """A `call` such as ar1(t), a `grouping` such as (x | g), or both: (x | gr(id, cov=A))."""

    call: Any
    formula: str
    variables: Variables
    predictor: int
    prefix: str  # of its names, such as "sigma:"
    fixed: np.ndarray  # that predictor's design
    grouping: Grouping | None = None
    coded: CodedFactor | None = None

    def error(self, problem: str) -> InputError:
        return formula_error(self.formula, f"{show(self.call)} {problem}")

    def arguments(self, signature: Callable[..., Any]) -> dict[str, Any]:
        """Match the call's to a function's parameters. Numbers, words and truths are unwrapped."""
        bound = self.variables.bind(self.call, signature)
        return {
            key: each.value if isinstance(each, Literal) else each for key, each in bound.items()
        }

    def variable(self, node: Node) -> Node:
        if not columns_in(node):
            raise self.error("needs a column there, and its options by name.")
        return node


Reader = Callable[[LatentTerm], list[Any]]


def latent_terms(
    formulas: Mapping[str, Formula], designs: Sequence[np.ndarray], variables: Variables
) -> list[LatentTerm]:
    """List the grouping factors, and then the other terms. The formulas' keys are prefixes."""
    factors, terms = grouping_factors(formulas), []
    calls = [
        LatentTerm(call, formula.text, variables, predictor, prefix, designs[predictor])
        for predictor, (prefix, formula) in enumerate(formulas.items())
        for call in formula.fixed.calls
    ]
    names = [factor.name for factor in factors]
    for factor, name in zip(factors, names, strict=True):
        if factor.call and names.count(name) > 1:  # an animal's genes beside its environment
            name = f"gr({name})"
        is_plain = not factor.call and not any(bar.prefix for bar in factor.bars)
        parts = evaluate_grouping(
            factor, variables, name, is_plain and len(factors) + len(calls) == 1
        )
        formula, *_, predictor, prefix = factor.bars[0]
        place = (formula.text, variables, predictor, prefix, designs[predictor])
        terms.append(LatentTerm(factor.call, *place, *parts))
    return terms + calls
