"""The arrays of a mixed model, from a table and an lme4-style formula."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pmhmc.data.parts import Grouping, Linear, Response
from pmhmc.data.table import Table
from pmhmc.errors import InputError

if TYPE_CHECKING:
    from pmhmc.data.coding import CodedTerms, Coding
    from pmhmc.data.latent_terms import Reader
    from pmhmc.data.terms import Formula
    from pmhmc.data.variables import Learnt

ResponseKind = Literal[
    "binary", "binomial", "count", "real", "positive", "unit", "ordinal", "survival", "nonnegative"
]

# The functions below import the formula machinery when called, because it loads part of SciPy.


@dataclass(frozen=True)
class FormulaDesign:
    """R rows and P fixed effects."""

    response: Response
    fixed: np.ndarray  # (R, P), of full column rank
    fixed_names: list[str]
    offset: np.ndarray  # (R,)
    groupings: list[Grouping]  # the plain factors, in the formulas' order
    structures: list[Any]  # what the reader made of those, and of all other latent terms
    own: dict[str, Linear]  # for those of a family's own parameters that have formulas
    coding: "Coding"
    frame: pd.DataFrame  # the columns in use, indexed by the rows' positions in the table


def build_design(
    table: Table,
    formula: str,
    response: ResponseKind,
    own: Mapping[str, str] | None = None,
    weights: Any = None,
    *,
    reads_response: bool = True,
    reader: "Reader | None" = None,
) -> FormulaDesign:
    """Evaluate a formula, dropping incomplete rows, rows of weight 0 and aliased columns.

    `own` has the right-hand sides of further predictors. Without `reads_response`, zeros stand in
    for the left side. Without a `reader`, only plain factors are allowed.
    """
    from pmhmc.data.censoring import LeftSide
    from pmhmc.data.coding import CodedTerms, Coding
    from pmhmc.data.latent_terms import latent_terms
    from pmhmc.data.response import evaluate_response, require_response, trials_node
    from pmhmc.data.syntax import columns_in, formula_error, show
    from pmhmc.data.terms import Formula
    from pmhmc.data.variables import Variables
    from pmhmc.data.weights import evaluate_weights, weights_node

    table, weighting = weights_node(table, weights)
    parsed = Formula(formula, table, reserved=columns_in(weighting))
    require_response(parsed)
    left = parsed.response
    others = {name: _own_terms(name, terms, table, parsed) for name, terms in (own or {}).items()}
    parts = LeftSide.of(left, formula)
    parsed.response = parts.in_every_row(reads_response)
    # Thresholds take the intercept's place, so factors are coded as if it were there.
    parsed.fixed.intercept |= response == "ordinal"
    used = [name for each in (parsed, *others.values()) for name in each.columns()]
    table = table.complete(used + columns_in(weighting))
    table, counts = evaluate_weights(table, weighting)

    variables = Variables(table, formula)
    observed = Response(columns_in(left)[0], np.zeros(len(table)), weights=counts)
    observed = evaluate_response(parts, response, variables, observed, reads_response)
    fixed, fixed_coding = CodedTerms.evaluate(parsed, variables, table.source)
    further = {
        name: CodedTerms.evaluate(each, variables, f"{table.source}, the formula of {name}")
        for name, each in others.items()
    }
    formulas = {"": parsed} | {f"{name}:": each for name, each in others.items()}
    matrices = [fixed.matrix, *(linear.matrix for linear, _ in further.values())]
    terms = latent_terms(formulas, matrices, variables)
    if not reader and (call := next((term.call for term in terms if term.call), None)):
        raise formula_error(formula, f"this model cannot have {show(call)}. Use the model glmm.")
    structures = [each for term in terms for each in reader(term)] if reader else []
    coding = Coding(
        learnt=variables.learnt,
        fixed=fixed_coding,
        own={name: coded for name, (_, coded) in further.items()},
        factors=[term.coded for term in terms if term.coded and not term.call],
        trials=weighting if observed.is_proportion else trials_node(left),
        weights=None if observed.is_proportion else weighting,
    )
    return FormulaDesign(
        response=observed,
        fixed=fixed.matrix,
        fixed_names=fixed.names,
        offset=fixed.offset,
        groupings=[term.grouping for term in terms if term.grouping and not term.call],
        structures=structures,
        own={name: linear for name, (linear, _) in further.items()},
        coding=coding,
        frame=table.as_read(),
    )


def _own_terms(name: str, text: str, table: Table, main: "Formula") -> "Formula":
    """Parse "~ x", "x" or "name ~ x"."""
    from pmhmc.data.syntax import columns_in, formula_error
    from pmhmc.data.terms import Formula

    if not isinstance(text, str):
        raise InputError(f'The formula of {name} must be text such as "~ x", not {text!r}.')
    terms = re.sub(rf"^\s*({name})?\s*~", "", text).strip()
    parsed = Formula(terms, table, reserved=main.reserved)
    if parsed.response is not None:
        raise formula_error(text, f"write that of {name} as '~ x'.")
    if table.resolve(columns_in(main.response)[0]) in map(table.resolve, parsed.columns()):
        raise formula_error(text, f"{name} cannot depend on the response.")
    return parsed


def linear_design(
    table: Table, terms: str, may_be_latent: bool = False
) -> tuple[np.ndarray, list[str], "CodedTerms", "Learnt"]:
    """Return the matrix, names and coding of the fixed terms. No value may be missing."""
    from pmhmc.data.coding import CodedTerms
    from pmhmc.data.matrices import design_matrix
    from pmhmc.data.variables import Variables

    parsed, variables = plain_terms(terms, table, may_be_latent), Variables(table, terms)
    matrix = design_matrix(parsed, parsed.fixed, variables)
    size = len(matrix.names)
    coded = CodedTerms(parsed, parsed.fixed, matrix.names, np.ones(size, bool), np.zeros((size, 0)))
    return matrix.values, matrix.names, coded, variables.learnt


def formula_columns(terms: str, table: Table) -> list[str]:
    """List the columns that a formula, or its right-hand side, uses."""
    from pmhmc.data.terms import Formula

    return Formula(terms, table).columns()


class Roles(NamedTuple):
    """The columns of some formulas, by what they are for."""

    counts: list[str]  # the successes and trials
    covariates: list[str]
    factors: list[list[str]]
    times: dict[str, bool]  # whether each belongs to a series for every level of a factor


def columns_by_role(formula: str, own: Mapping[str, str]) -> Roles:
    from pmhmc.data.grouping import grouping_factors
    from pmhmc.data.reading import read_table
    from pmhmc.data.response import PAIRS, require_response
    from pmhmc.data.syntax import columns_in, function_of, operator_of
    from pmhmc.data.terms import Formula

    empty = read_table({"": [0]})  # no columns for a dot to stand for
    parsed = Formula(formula, empty)
    require_response(parsed)
    counts = columns_in(parsed.response) if function_of(parsed.response) in PAIRS else []
    every = {"": parsed} | {name: _own_terms(name, own[name], empty, parsed) for name in own}
    factors, times = [], dict[str, bool]()
    for factor in grouping_factors(every):
        first = [name for node in factor.combination.values() for name in columns_in(node)]
        factors += [first, *([name] for name in columns_in(factor.call) if name not in first)]
    for call in (call for each in every.values() for call in each.fixed.calls if call.args):
        if operator_of(subject := call.args[0]) == "PIPE":
            factors.append(columns_in(subject.right))
            times |= dict.fromkeys(columns_in(subject.left), True)
        elif function_of(call) not in ("s", "gp"):
            times |= dict.fromkeys(columns_in(subject), False)
    parsed.response = None
    used = dict.fromkeys(name for each in every.values() for name in each.columns())
    covariates = [name for name in used if name not in {*chain(counts, times, *factors)}]
    return Roles(list(dict.fromkeys(counts)), covariates, factors, times)


def formula_words(formula: str) -> list[str]:
    """Return a formula's names and signs, which are the same however it is spaced."""
    from pmhmc.data.syntax import tokens_of

    return [token.lexeme for token in tokens_of(formula)]


def plain_terms(terms: str, table: Table, may_be_latent: bool = False) -> "Formula":
    """Parse a right-hand side that has no offsets, and by default no latent terms."""
    from pmhmc.data.syntax import formula_error
    from pmhmc.data.terms import Formula

    parsed = Formula(terms, table)
    if parsed.response or parsed.fixed.offsets:
        raise formula_error(
            terms, "only plain terms such as '1 + x' belong here, without ~ or offset()."
        )
    if (parsed.fixed.bars or parsed.fixed.calls) and not may_be_latent:
        raise formula_error(
            terms, "only plain terms such as '1 + x' belong here, and no random ones."
        )
    return parsed
