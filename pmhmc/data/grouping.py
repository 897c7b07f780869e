"""The random terms of a formula, which must all have the same grouping factor."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pmhmc.data.grammar import Call
from pmhmc.data.limits import MOST_CORRELATED_EFFECTS, MOST_LATENT_DIMENSIONS
from pmhmc.data.matrices import design_matrix
from pmhmc.data.syntax import (
    Node,
    column_of,
    formula_error,
    operator_of,
    show,
    without_brackets,
)
from pmhmc.data.terms import Formula
from pmhmc.data.variables import Factor, Variables

_WHY_ONE_FACTOR = (
    "are not supported. The method estimates the likelihood one group at a time, so the "
    "likelihood must factor over independent groups, and a second factor ties them together. "
    "Keep one grouping factor and enter the other as a fixed effect, or group by their "
    "combination: (1 | a:b)."
)


def grouping_factor(formula: Formula) -> dict[str, Node]:
    """Return the variables whose combinations are the groups: one, or two for (1 | a:b)."""
    if not formula.fixed.bars:
        raise formula_error(
            formula.text,
            "there is no random term. The method integrates over effects that vary between "
            "groups, so add one such as (1 | group); without it this is an ordinary GLM.",
        )
    first, *others = (_variables(bar.right, formula.text) for bar in formula.fixed.bars)
    for other in others:
        if other.keys() != first.keys():
            names = f"{':'.join(first)} and {':'.join(other)}"
            raise formula_error(
                formula.text, f"crossed or nested grouping factors ({names}) {_WHY_ONE_FACTOR}"
            )
    return first


def _variables(node: Node, formula: str) -> dict[str, Node]:
    node = without_brackets(node)
    if operator_of(node) == "COLON":
        return _variables(node.left, formula) | _variables(node.right, formula)
    if operator_of(node) in ("SLASH", "PLUS", "STAR"):
        kind = "nested" if operator_of(node) == "SLASH" else "crossed"
        raise formula_error(formula, f"{kind} grouping factors ({show(node)}) {_WHY_ONE_FACTOR}")
    if not (column_of(node) or isinstance(node, Call)):
        raise formula_error(formula, f"after the bar comes the groups' column, not {show(node)}.")
    return {show(node): node}


def cross(factors: Sequence[Factor]) -> Factor:
    """Return the factor of the combinations that occur."""
    crossed, *others = factors
    for other in others:
        width = len(other.levels)
        pairs, codes = np.unique(crossed.codes * width + other.codes, return_inverse=True)
        levels = [f"{crossed.levels[k // width]}:{other.levels[k % width]}" for k in pairs]
        crossed = Factor(codes, levels)
    return crossed


def random_effects(
    formula: Formula, variables: Variables
) -> tuple[np.ndarray, list[str], list[list[int]]]:
    """Return the random effects' matrix, their names, and the sets that are correlated."""
    matrices, blocks = [], []
    names: list[str] = []
    for bar, part in zip(formula.fixed.bars, formula.random, strict=True):
        check = partial(_require_few_effects, formula.text, bar, len(names))
        effects = design_matrix(formula, part, variables, check_width=check)
        if not effects.values.any():
            raise formula_error(formula.text, f"({show(bar)}) is zero in every row. Remove it.")
        matrix, new_names = effects.without_aliased(f"{variables.table.source}, ({show(bar)})")
        if repeated := [name for name in new_names if name in names]:
            raise formula_error(
                formula.text,
                f"the random effect {repeated[0]!r} appears twice. Each random term has an "
                "intercept unless it starts with 0, as in (1 | group) + (0 + x | group).",
            )
        positions = list(range(len(names), len(names) + len(new_names)))
        blocks += [[k] for k in positions] if bar.operator.lexeme == "||" else [positions]
        matrices.append(matrix)
        names += new_names
    return np.hstack(matrices), names, blocks


def _require_few_effects(formula: str, bar: Node, earlier: int, width: int) -> None:
    if earlier + width > MOST_LATENT_DIMENSIONS:
        problem = (
            f"({show(bar)}) brings each group to {earlier + width} random effects, and the limit "
            f"is {MOST_LATENT_DIMENSIONS} latent dimensions. Keep fewer slopes"
        )
    elif width > MOST_CORRELATED_EFFECTS and bar.operator.lexeme == "|":
        problem = (
            f"({show(bar)}) has {width} correlated effects, and the limit is "
            f"{MOST_CORRELATED_EFFECTS}. Write || for uncorrelated ones, keep fewer slopes"
        )
    else:
        return
    raise formula_error(
        formula, f"{problem}, or group by the combinations with a factor: (1 | group:factor)."
    )
