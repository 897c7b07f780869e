"""The left-hand side of a formula, checked against what the family can produce."""

import numpy as np

from pmhmc.data.numerals import snap_to_whole
from pmhmc.data.syntax import Node, column_of, columns_in, formula_error, function_of, show
from pmhmc.data.table import not_counts
from pmhmc.data.terms import Formula
from pmhmc.data.variables import Variables

PAIRS = ("prop", "proportion", "cbind")
_BINOMIAL = "write prop(successes, trials) with the family binomial."


def require_response(formula: Formula) -> None:
    response = formula.response
    if response is None or not columns_in(response):
        raise formula_error(formula.text, "the response is missing. Write 'y ~ x + (1 | group)'.")
    if getattr(response, "operator", None) and response.operator.kind in ("PIPE", "COLON"):
        raise formula_error(
            formula.text, f"{show(response)} is no response. For trials, {_BINOMIAL}"
        )
    if any((show(response),) in part.terms for part in (formula.fixed, *formula.random)):
        raise formula_error(
            formula.text, f"{show(response)} stands on both sides. Remove it from the right."
        )


def evaluate_response(
    node: Node, kind: str, variables: Variables
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the response, and the numbers of trials if it is binomial."""
    if function_of(node) in PAIRS:
        if kind != "binomial":
            raise formula_error(variables.formula, f"{show(node)} needs the family binomial.")
        return _successes_and_trials(node, variables)
    if kind == "real":
        return variables.numbers(node), None
    if kind == "count":
        return _counts(node, variables), None
    values = _binary(node, variables)
    return values, np.ones_like(values) if kind == "binomial" else None


def _binary(node: Node, variables: Variables) -> np.ndarray:
    if name := column_of(node):
        return variables.table.column(name).binary(
            f" Or name the success, as in I({name} == 'value') ~ ...; for counts, {_BINOMIAL}"
        )
    values = snap_to_whole(variables.numbers(node))
    if (wrong := (values != 0) & (values != 1)).any():
        raise variables.reject(node, wrong, f"is neither 0 nor 1. For counts, {_BINOMIAL}")
    return values


def _counts(node: Node, variables: Variables) -> np.ndarray:
    if name := column_of(node):
        return variables.table.counts(name)
    values = snap_to_whole(variables.numbers(node))
    if (wrong := not_counts(values)).any():
        raise variables.reject(
            node,
            wrong,
            "is not a count (0, 1, 2, ...). Correct the values; or, if they come from rounded "
            f"proportions, write round({show(node)}).",
        )
    return values


def _successes_and_trials(node: Node, variables: Variables) -> tuple[np.ndarray, np.ndarray]:
    if len(node.args) != 2:
        raise formula_error(
            variables.formula, "write prop(successes, trials) or cbind(successes, failures)."
        )
    successes, second = (_counts(argument, variables) for argument in node.args)
    trials = successes + second if function_of(node) == "cbind" else second
    if (wrong := successes > trials).any():
        raise variables.reject(
            node,
            wrong,
            "has more successes than trials. Correct the row; or, if the second column counts "
            "failures, write cbind(successes, failures).",
        )
    return successes, trials
