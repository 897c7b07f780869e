"""The random terms of some formulas, gathered by their grouping factors."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from pmhmc.data.coding import CodedFactor, CodedTerms
from pmhmc.data.grammar import Assign, Call
from pmhmc.data.limits import MOST_CORRELATED_EFFECTS, MOST_LATENT_DIMENSIONS
from pmhmc.data.matrices import design_matrix
from pmhmc.data.notation import AFTER_A_BAR, shared_label, unspaced
from pmhmc.data.parts import Grouping
from pmhmc.data.syntax import (
    Node,
    column_of,
    formula_error,
    function_of,
    operator_of,
    show,
    without_brackets,
)
from pmhmc.data.terms import Formula, Predictor
from pmhmc.data.variables import Variables, cross
from pmhmc.errors import DataWarning

# The variables whose combinations are a factor's levels: one, or two for (1 | a:b).
Combination = dict[str, Node]


class Bar(NamedTuple):
    formula: Formula
    node: Node
    effects: Predictor
    predictor: int
    prefix: str  # of its effects' names


class Gathered(NamedTuple):
    """A factor, with any call such as gr(id, cov=A) that relates its levels, and its terms."""

    combination: Combination
    call: Node
    bars: list[Bar]

    @property
    def name(self) -> str:
        if function_of(self.call) in (None, "gr"):
            return ":".join(self.combination)
        variables = [each for each in self.call.args if not isinstance(each, Assign)]
        return f"{function_of(self.call)}({unspaced(*variables)})"


def grouping_factors(formulas: Mapping[str, Formula]) -> list[Gathered]:
    """Return the factors in the order of their first mention. The formulas' keys are prefixes."""
    factors: dict[object, Gathered] = {}
    for predictor, (prefix, formula) in enumerate(formulas.items()):
        for node, effects in zip(formula.fixed.bars, formula.random, strict=True):
            groups, call = without_brackets(node.right), None
            if function_of(groups) in AFTER_A_BAR and groups.args:
                groups, call = groups.args[0], groups
            expanded = {frozenset(each): each for each in _expanded(groups, formula.text)}
            if call and len(expanded) > 1:
                raise formula_error(formula.text, f"{show(call)} takes one grouping factor.")
            for key, combination in expanded.items():
                factor = factors.setdefault(
                    (key, call and show(call)), Gathered(combination, call, [])
                )
                factor.bars.append(Bar(formula, node, effects, predictor, prefix))
    return list(factors.values())


def _expanded(node: Node, formula: str) -> list[Combination]:
    """Return the factors that stand after a bar: a/b is a and a:b."""
    node = without_brackets(node)
    operator = operator_of(node)
    if operator not in ("COLON", "SLASH", "PLUS", "STAR"):
        if not (column_of(node) or isinstance(node, Call)) or function_of(node) in AFTER_A_BAR:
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
    factor: Gathered, variables: Variables, name: str, is_alone: bool
) -> tuple[Grouping, CodedFactor]:
    matrices, codings, text = [], [], factor.bars[0].formula.text
    names: list[str] = []
    predictors: list[int] = []
    by_label: dict[object, list[int]] = {}
    for formula, node, part, predictor, prefix in factor.bars:
        shared = by_label.setdefault(shared_label(node) or len(names), [])
        check = partial(_require_few_effects, formula.text, node, len(names), len(shared))
        effects = design_matrix(formula, part, variables, check_width=check)
        if not effects.values.any():
            raise formula_error(formula.text, f"({show(node)}) is zero in every row. Remove it.")
        matrix, coding = CodedTerms.without_aliased(
            formula, part, effects, f"{variables.table.source}, ({show(node)})"
        )
        positions = list(range(len(names), len(names) + len(coding.names)))
        if node.operator.lexeme == "||":
            by_label |= {k: [k] for k in positions}
        else:
            shared += positions
        matrices.append(matrix)
        codings.append(coding)
        names += [prefix + each for each in coding.names]
        predictors += [predictor] * len(positions)
    groups = cross([*map(variables.factor, factor.combination.values())])
    blocks = [block for block in by_label.values() if block]
    kept = _without_repeats(text, name, names, blocks)
    grouping = Grouping(
        name,
        groups.codes,
        groups.levels,
        np.hstack(matrices).take(kept, axis=1),
        [names[k] for k in kept],
        [[kept.index(k) for k in block] for block in blocks if block[0] in kept],
        "" if is_alone else f"|{name}",
        [predictors[k] for k in kept],
    )
    return grouping, CodedFactor(list(factor.combination.values()), codings, kept)


def _without_repeats(
    formula: str, factor: str, names: list[str], blocks: list[list[int]]
) -> list[int]:
    """Return the effects to keep. An uncorrelated repeat only adds to the variance of its twin."""
    kept: dict[str, int] = {}
    for block in sorted(blocks, key=len, reverse=True):
        seen = [*kept, *(names[k] for k in block)]
        repeated = [names[k] for k in block if seen.count(names[k]) > 1]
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


def _require_few_effects(formula: str, bar: Node, earlier: int, shared: int, width: int) -> None:
    if earlier + width > MOST_LATENT_DIMENSIONS:
        problem = (
            f"({show(bar)}) brings each group to {earlier + width} random effects, and the limit "
            f"is {MOST_LATENT_DIMENSIONS} latent dimensions. Keep fewer slopes"
        )
    elif shared + width > MOST_CORRELATED_EFFECTS and bar.operator.lexeme == "|":
        problem = (
            f"({show(bar)}) has {shared + width} correlated effects, and the limit is "
            f"{MOST_CORRELATED_EFFECTS}. Write || for uncorrelated ones, keep fewer slopes"
        )
    else:
        return
    raise formula_error(
        formula, f"{problem}, or group by the combinations with a factor: (1 | group:factor)."
    )
