"""The order of an ordinal response's levels. That of words is never guessed."""

import re

import numpy as np

from pmhmc.data.grammar import Assign, Literal
from pmhmc.data.levels import zeros_matter
from pmhmc.data.limits import MOST_LEVELS
from pmhmc.data.syntax import Node, column_of, formula_error, function_of, show
from pmhmc.data.table import Table
from pmhmc.data.variables import Factor, Variables
from pmhmc.errors import suggest

_STATING = ("ordered", "factor", "as.ordered", "as.factor")
_NUMBERED = re.compile(r"(\D*?)([-+]?(?:\d+(?:\.\d+)?|(?<!\w)\.\d+)(?:e[-+]?\d+)?)(.*)")
# After a number: what ends its range or makes it an ordinal, and then any unit.
_UNIT = re.compile(r"(?:\s*(?:[-–]|to)\s*(\d+(?:\.\d+)?)|\s*\+|(?:st|nd|rd|th)\b)?\s*(.*)")
_AFTER_A_CODE = re.compile(r"\s*(=|[)(]|[:.](?!\d)|(?<=\s)[-–](?=\s+\D))")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")


def ordered_levels(node: Node, variables: Variables) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Return the number of levels below each row's, the levels that occur, and their scores."""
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
        declared = evident_order(subject, found, variables)
    else:
        declared = _stated_order(subject, found, stated, variables)
    levels = [level for level in declared if level in found.levels]
    ranks = np.array([levels.index(each) for each in found.levels], float)[found.codes]
    return ranks, levels, _scores(declared)[[declared.index(level) for level in levels]]


def _scores(declared: list[str]) -> np.ndarray:
    """Return the numbers that stand for ordered levels: their own, or else 1, 2, ..."""
    try:
        numbers = np.array(declared, float)
    except ValueError:
        numbers = np.array([np.nan])
    return numbers if np.isfinite(numbers).all() else np.arange(1.0, len(declared) + 1)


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
    return stated


def _by_letter(levels: list[str]) -> list[str] | None:
    are_letters = all(re.fullmatch("[A-Za-z]", level) for level in levels)
    is_run = are_letters and ord(max(levels)) - ord(min(levels)) == len(levels) - 1
    return sorted(levels) if is_run else None


def _by_number(levels: list[str]) -> list[str] | None:
    """Order labels that differ in one number, unless units or separators leave a doubt."""
    parts = list(filter(None, map(_NUMBERED.fullmatch, levels)))
    if len(parts) < len(levels) or len({part[1] for part in parts}) > 1:
        return None
    prefix, numerals = parts[0][1], [part[2] for part in parts]
    if prefix and all(numeral.startswith("-") for numeral in numerals):
        if prefix.endswith(" "):
            return None
        numerals = [numeral[1:] for numeral in numerals]  # in "grade-2" the sign is a hyphen
    numbers = np.array(numerals, float)
    order = np.argsort(numbers)
    if len(set(numbers)) < len(levels) or zeros_matter(numerals):
        return None
    is_bare = not prefix and not any(part[3] for part in parts)
    if not is_bare and len({bool(_MAYBE_THOUSANDS.fullmatch(each)) for each in numerals}) > 1:
        return None
    # After a word, 1.9 and 1.12 may be decimals or versions.
    versions = [
        [int(digits) for digits in re.findall(r"\d+", numerals[k])]
        for k in order
        if numbers[k] >= 0
    ]
    if prefix and versions != sorted(versions):
        return None
    endings = [parts[k][3] for k in order]
    is_certain = _are_codes(endings) or _share_a_unit(endings, numbers[order])
    return [levels[k] for k in order] if is_certain else None


def _are_codes(endings: list[str]) -> bool:
    """Tell whether one sign, as in "1 = poor", parts each number from any words after it."""
    signs = [_AFTER_A_CODE.match(each) for each in endings if any(map(str.isalnum, each))]
    return all(signs) and len({sign[1] for sign in signs if sign}) == 1


def _share_a_unit(endings: list[str], numbers: np.ndarray) -> bool:
    """Allow plurals, and ranges that do not overlap."""
    parts = list(filter(None, map(_UNIT.fullmatch, endings)))
    units = {re.sub(r"(?<=\w{3})s$", "", part[2]) for part in parts}
    overlap = any(
        part[1] and float(part[1]) > above for part, above in zip(parts, numbers[1:], strict=False)
    )
    return len(units) == 1 and not overlap


def _warn_if_by_appearance(name: str, stated: list[str], found: Factor, table: Table) -> None:
    """pandas cannot tell a chosen order from one that came with a conversion from Arrow."""
    first_rows = np.unique(found.codes, return_index=True)[1]
    is_sorted = (np.diff(found.codes) >= 0).all()
    if stated == found.levels and (np.diff(first_rows) > 0).all() and not is_sorted:
        table.column(name).warn(
            f"the order {' < '.join(stated)} was taken from its categories, but may be only that "
            "of their first appearance. Check it, and mark the categorical as ordered."
        )


def evident_order(subject: Node, found: Factor, variables: Variables) -> list[str]:
    """Accept numbers, labels such as "grade 2" or "1 = poor", letters, and ordered categoricals."""
    name, levels, table = column_of(subject), found.levels, variables.table
    if name is None:
        return levels
    evident = _by_letter(levels) or _by_number(levels)
    if stated := table.stated_order(name):
        if not table.is_marked_as_ordered(name) and stated != evident:
            _warn_if_by_appearance(name, stated, found, table)
        return stated
    if evident:
        return evident
    listed = ", ".join(map(repr, levels))
    raise formula_error(
        variables.formula,
        f"the order of the levels of {name!r} is not evident. List them from lowest to highest, "
        f"by rearranging ordered({show(subject)}, levels=c({listed})) ~ ..., or give an ordered "
        "categorical.",
    )
