"""The order of an ordinal response's levels. That of words is never guessed."""

import re

import numpy as np

from pmhmc.data.grammar import Assign, Literal
from pmhmc.data.limits import MOST_LEVELS
from pmhmc.data.syntax import Node, column_of, formula_error, function_of, show
from pmhmc.data.variables import Factor, Variables
from pmhmc.errors import suggest

_STATING = ("ordered", "factor", "as.ordered", "as.factor")
_NUMBERED = re.compile(r"(\D*?)([-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?)(.*)")


def ordered_levels(node: Node, variables: Variables) -> tuple[np.ndarray, list[str]]:
    """Return the number of levels below each row's, and the levels that occur, lowest first."""
    subject, stated = node, None
    if function_of(node) in _STATING:
        subject, stated = _subject_and_levels(node, variables.formula)
    found = variables.levels_found(subject)
    if len(found.levels) < 2:
        problem = f"{show(subject)} is {found.levels[0]!r} in every row that is used."
        raise formula_error(variables.formula, problem)
    if len(found.levels) > MOST_LEVELS:
        raise formula_error(
            variables.formula,
            f"{show(subject)} has {len(found.levels)} levels, and the limit for the family ordinal "
            f"is {MOST_LEVELS}. Merge levels, or choose a family for numbers.",
        )
    if stated is None:
        levels = _evident_order(subject, found.levels, variables)
    else:
        levels = _stated_order(subject, found, stated, variables)
    return np.array([levels.index(each) for each in found.levels], float)[found.codes], levels


def _subject_and_levels(call: Node, formula: str) -> tuple[Node, list[str] | None]:
    """Read ordered(y, levels=c("low", "high")), in which R also allows ordered=TRUE."""
    subject, *others = [
        each.value if isinstance(each, Assign) else each
        for each in call.args
        if not (isinstance(each, Assign) and show(each.name) == "ordered")
    ]
    if not others:
        return subject, None
    if len(others) > 1 or function_of(others[0]) != "c":
        raise formula_error(formula, "write ordered(y, levels=c('low', 'middle', 'high')).")
    levels = [
        each.value if isinstance(each, Literal) and isinstance(each.value, str) else show(each)
        for each in others[0].args
    ]
    if len(set(levels)) < len(levels):
        raise formula_error(formula, f"{show(others[0])} names a level twice.")
    return subject, levels


def _stated_order(
    subject: Node, found: Factor, stated: list[str], variables: Variables
) -> list[str]:
    for code, level in enumerate(found.levels):
        if level not in stated:
            problem = f"is not among the levels given. {suggest(level, stated)}"
            raise variables.reject(subject, found.codes == code, problem)
    return [level for level in stated if level in found.levels]


def _evident_order(subject: Node, levels: list[str], variables: Variables) -> list[str]:
    """Accept numbers, labels such as "grade 2" or "1 = poor", letters, and ordered categoricals."""
    name = column_of(subject)
    if name is None or variables.table.has_stated_order(name):
        return levels
    if all(re.fullmatch("[A-Za-z]", level) for level in levels):
        if [ord(level) - ord(levels[0]) for level in levels] == list(range(len(levels))):
            return levels
    elif len(parts := list(filter(None, map(_NUMBERED.fullmatch, levels)))) == len(levels):
        numbers = {part[0]: float(part[2]) for part in parts}
        if len({part[1] for part in parts}) == 1 and len(set(numbers.values())) == len(levels):
            if not parts[0][1]:
                return sorted(levels, key=numbers.__getitem__)
            return levels  # in "grade-2" the sign is a hyphen
    listed = ", ".join(map(repr, levels))
    raise formula_error(
        variables.formula,
        f"the order of the levels of {name!r} is not evident. List them from lowest to highest, "
        f"by rearranging ordered({show(subject)}, levels=c({listed})) ~ ..., or give an ordered "
        "categorical.",
    )
