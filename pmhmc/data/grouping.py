"""The random terms of a formula, gathered by their grouping factors."""

import warnings
from functools import partial

import numpy as np

from pmhmc.data.coding import CodedFactor, CodedTerms
from pmhmc.data.design import Grouping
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
from pmhmc.data.variables import Variables, cross
from pmhmc.errors import DataWarning

# The variables whose combinations are a factor's levels: one, or two for (1 | a:b).
Combination = dict[str, Node]
# A factor, and the numbers of the formula's random terms that it groups.
Gathered = tuple[Combination, list[int]]


def grouping_factors(formula: Formula) -> list[Gathered]:
    """Return the factors in the order of their first mention."""
    factors: dict[frozenset[str], Gathered] = {}
    for number, bar in enumerate(formula.fixed.bars):
        expanded = {frozenset(each): each for each in _expanded(bar.right, formula.text)}
        for key, combination in expanded.items():
            factors.setdefault(key, (combination, []))[1].append(number)
    return list(factors.values())


def _expanded(node: Node, formula: str) -> list[Combination]:
    """Return the factors that stand after a bar: a/b is a and a:b."""
    node = without_brackets(node)
    operator = operator_of(node)
    if operator not in ("COLON", "SLASH", "PLUS", "STAR"):
        if not (column_of(node) or isinstance(node, Call)):
            problem = f"after the bar comes the groups' column, not {show(node)}."
            raise formula_error(formula, problem)
        return [{show(node): node}]
    left, right = _expanded(node.left, formula), _expanded(node.right, formula)
    if operator == "SLASH":
        above = {name: each for combination in left for name, each in combination.items()}
        return left + [above | below for below in right]
    alone = [] if operator == "COLON" else left + right
    return alone + ([] if operator == "PLUS" else [a | b for a in left for b in right])


def evaluate_grouping(
    formula: Formula, factor: Gathered, variables: Variables, is_alone: bool
) -> tuple[Grouping, CodedFactor]:
    (combination, numbers), matrices, codings, blocks = factor, [], [], []
    names: list[str] = []
    for bar, part in ((formula.fixed.bars[k], formula.random[k]) for k in numbers):
        check = partial(_require_few_effects, formula.text, bar, len(names))
        effects = design_matrix(formula, part, variables, check_width=check)
        if not effects.values.any():
            raise formula_error(formula.text, f"({show(bar)}) is zero in every row. Remove it.")
        matrix, coding = CodedTerms.without_aliased(
            formula, part, effects, f"{variables.table.source}, ({show(bar)})"
        )
        new_names = coding.names
        positions = list(range(len(names), len(names) + len(new_names)))
        blocks += [[k] for k in positions] if bar.operator.lexeme == "||" else [positions]
        matrices.append(matrix)
        codings.append(coding)
        names += new_names
    name, groups = ":".join(combination), cross([*map(variables.factor, combination.values())])
    tag = "" if is_alone else f"|{name}"
    kept = _without_repeats(formula.text, name, names, blocks)
    blocks = [[kept.index(k) for k in block] for block in blocks if block[0] in kept]
    covariates, names = np.hstack(matrices).take(kept, axis=1), [names[k] for k in kept]
    grouping = Grouping(name, groups.codes, groups.levels, covariates, names, blocks, tag)
    return grouping, CodedFactor(list(combination.values()), codings, kept)


def _without_repeats(
    formula: str, factor: str, names: list[str], blocks: list[list[int]]
) -> list[int]:
    """Return the effects to keep. An uncorrelated repeat only adds to the variance of its twin."""
    kept: dict[str, int] = {}
    for block in sorted(blocks, key=len, reverse=True):
        repeated = [names[k] for k in block if names[k] in kept]
        if not repeated:
            kept |= {names[k]: k for k in block}
            continue
        problem = (
            f"the random effect {repeated[0]!r} appears twice for {factor}. Each random term has "
            "an intercept unless it starts with 0, as in (1 | group) + (0 + x | group)."
        )
        if len(block) > 1:
            raise formula_error(formula, problem)
        warnings.warn(
            f"In {formula!r}, {problem} The repeat was dropped.", DataWarning, stacklevel=2
        )
    return sorted(kept.values())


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
