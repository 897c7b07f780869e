"""The left-hand side of a formula, checked against what the family can produce."""

from dataclasses import replace

import numpy as np

from pmhmc.data.censoring import (
    RANGES,
    Censoring,
    LeftSide,
    Truncation,
    evaluate_censoring,
    require_within,
)
from pmhmc.data.grammar import Binary, Token
from pmhmc.data.numerals import snap_to_whole
from pmhmc.data.ordering import ordered_levels
from pmhmc.data.parts import Response
from pmhmc.data.syntax import (
    Node,
    column_of,
    columns_in,
    formula_error,
    function_of,
    operator_of,
    show,
)
from pmhmc.data.table import not_counts
from pmhmc.data.terms import Formula
from pmhmc.data.variables import Variables
from pmhmc.errors import InputError

PAIRS = ("prop", "proportion", "cbind")
_BINOMIAL = "write prop(successes, trials) with the family binomial."
_DECIMALS = range(2, 7)


def require_response(formula: Formula) -> None:
    response = LeftSide.of(formula.response, formula.text).value
    if response is None or not columns_in(response):
        raise formula_error(formula.text, "the response is missing. Write 'y ~ x + (1 | group)'.")
    if getattr(response, "operator", None) and response.operator.kind in ("PIPE", "COLON"):
        raise formula_error(
            formula.text,
            f"{show(response)} is no response. A bar takes cens() and trunc(). For trials, "
            f"{_BINOMIAL}",
        )
    if any((show(response),) in part.terms for part in (formula.fixed, *formula.random)):
        raise formula_error(
            formula.text, f"{show(response)} stands on both sides. Remove it from the right."
        )


def evaluate_response(
    left: LeftSide, kind: str, variables: Variables, blank: Response, reads_values: bool
) -> Response:
    """Fill in a `blank` that has the name and the weights. Bounds are read in any case."""
    survival = left.value if function_of(left.value) == "Surv" else None
    if (addition := left.cens or left.trunc or survival) and kind not in RANGES:
        raise formula_error(
            variables.formula,
            f"{show(addition)} needs a continuous family: gaussian, student_t, log_normal, gamma, "
            "weibull or beta. For counts above 0 alone, or censored ones, write a LatentModel.",
        )
    if function_of(left.value) in PAIRS and kind != "binomial":
        raise formula_error(variables.formula, f"{show(left.value)} needs the family binomial.")
    if survival and left.cens:
        raise formula_error(variables.formula, "write Surv() or cens(), not both.")
    truncation = left.trunc and Truncation.evaluate(left.trunc, kind, variables)
    blank = replace(blank, truncation=truncation)
    if not reads_values:
        return blank
    if kind not in RANGES:
        return _discrete(left.value, kind, variables, blank)
    if left.cens:
        known = evaluate_censoring(left, kind, variables)
    else:
        known = _right_censored(left.value, kind, variables)
    if truncation:
        require_within(truncation, known, left, variables)
    is_exact = known.low == known.high
    events = 1.0 * is_exact if survival or left.cens or kind == "survival" else None
    return replace(blank, y=known.y, events=events, censoring=None if is_exact.all() else known)


def _discrete(node: Node, kind: str, variables: Variables, blank: Response) -> Response:
    """Read a response of which at least some values have a chance above 0."""
    if function_of(node) in PAIRS:
        successes, trials = _successes_and_trials(node, variables)
        return replace(blank, y=successes, trials=trials)
    match kind:
        case "count":
            return replace(blank, y=_counts(node, variables))
        case "nonnegative":
            return replace(blank, y=_nonnegative(node, variables))
        case "ordinal":
            ranks, levels, scores = ordered_levels(node, variables)
            return replace(
                blank,
                y=ranks,
                trials=np.full(len(ranks), ranks.max()),
                levels=levels,
                scores=scores,
            )
        case "binomial" if blank.weights is not None:
            return _proportions(node, variables, blank)
    values = _binary(node, variables)
    return replace(blank, y=values, trials=np.ones_like(values) if kind == "binomial" else None)


def trials_node(response: Node) -> Node | None:
    """Return what gives the trials of a pair, without the successes if that can be."""
    if function_of(response) not in PAIRS or len(response.args) != 2:
        return None
    successes, second = response.args
    if function_of(response) != "cbind":
        return second
    if operator_of(second) == "MINUS" and show(second.right) == show(successes):
        return second.left
    return Binary(successes, Token("PLUS", "+"), second)


def _positive(node: Node, variables: Variables) -> np.ndarray:
    values = variables.numbers(node)
    if (wrong := values <= 0).any():
        raise variables.reject(
            node, wrong, "is not above 0, as this family needs. Correct it, or change the family."
        )
    return values


def _inside_unit(node: Node, variables: Variables) -> np.ndarray:
    values = variables.numbers(node)
    if (wrong := (values <= 0) | (values >= 1)).any():
        raise variables.reject(
            node,
            wrong,
            "is not strictly between 0 and 1, as the family beta needs. Divide percentages by "
            "100; for shares of a known number of trials, use binomial or beta_binomial.",
        )
    return values


def _nonnegative(node: Node, variables: Variables) -> np.ndarray:
    values = variables.numbers(node)
    if (wrong := values < 0).any():
        raise variables.reject(node, wrong, "is below 0. Correct it, or change the family.")
    if not values.any():
        raise formula_error(variables.formula, f"{show(node)} is 0 in every row.")
    return values


def _right_censored(node: Node, kind: str, variables: Variables) -> Censoring:
    """Read `Surv(time, event)`, or a bare response, which has no censoring."""
    arguments = {"time": node, "event": None}
    if function_of(node) == "Surv":
        arguments = variables.bind(node, lambda time, event=None: None)
    time, event = arguments.values()
    if kind == "real":
        times = variables.numbers(time)
    else:
        times = (_inside_unit if kind == "unit" else _positive)(time, variables)
    if event is None:
        return Censoring(times, times)
    cure = (
        "1 marks an event and 0 a time that is right-censored. For another coding, name the "
        f"event: Surv({show(time)}, {show(event)} == 2)."
    )
    events = _binary(event, variables, cure)
    if not events.any():
        raise formula_error(variables.formula, f"no row has an event. {cure}")
    return Censoring(times, np.where(events, times, np.inf))


def _proportions(node: Node, variables: Variables, blank: Response) -> Response:
    """Read lme4's form, in which the response is a proportion and the weights are its trials."""
    assert blank.weights is not None
    try:
        shares = variables.numbers(node)
    except InputError:
        shares = _binary(node, variables)
    if (wrong := (shares < 0) | (shares > 1)).any():
        raise variables.reject(node, wrong, f"is no proportion. For counts, {_BINOMIAL}")
    trials = snap_to_whole(blank.weights)
    if (wrong := not_counts(trials)).any():
        if np.isin(shares, (0, 1)).all():
            return replace(blank, y=shares, trials=np.ones(len(shares)))
        raise variables.reject(
            node, wrong, "is a proportion, so its weight must be a whole number of trials."
        )
    successes = np.rint(shares * trials)
    # Proportions are often saved with few decimals.
    decimals = next(
        (d for d in _DECIMALS if np.array_equal(shares, shares.round(d))), _DECIMALS[-1]
    )
    if (wrong := np.abs(successes / trials - shares) > 0.501 * 10.0**-decimals).any():
        raise variables.reject(
            node,
            wrong,
            "times its weight is not a whole number of successes. With the family binomial, the "
            "weights of a proportion are its numbers of trials.",
        )
    return replace(blank, y=successes, trials=trials, weights=None, is_proportion=True)


def _binary(node: Node, variables: Variables, cure: str = "") -> np.ndarray:
    if name := column_of(node):
        usual = f"Or name the success, as in I({name} == 'value') ~ ...; for counts, {_BINOMIAL}"
        return variables.table.column(name).binary(f" {cure or usual}")
    values = snap_to_whole(variables.numbers(node))
    if (wrong := (values != 0) & (values != 1)).any():
        usual = f"For counts, {_BINOMIAL}"
        raise variables.reject(node, wrong, f"is neither 0 nor 1. {cure or usual}")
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
