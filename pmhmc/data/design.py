"""The arrays of a mixed model, from a table and an lme4-style formula."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import chain
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pmhmc.data.table import Table
from pmhmc.errors import InputError

if TYPE_CHECKING:
    from pmhmc.data.censoring import Censoring, Truncation
    from pmhmc.data.coding import CodedTerms, Coding
    from pmhmc.data.terms import Formula
    from pmhmc.data.variables import Learnt

ResponseKind = Literal[
    "binary", "binomial", "count", "real", "positive", "unit", "ordinal", "survival", "nonnegative"
]

# The functions below import the formula machinery when called, because it loads part of SciPy.


@dataclass(frozen=True)
class Grouping:
    """A grouping factor of R rows, with D random effects for each of its levels."""

    name: str
    codes: np.ndarray  # (R,), positions in labels
    labels: list[str]
    covariates: np.ndarray  # (R, D)
    effect_names: list[str]
    correlated_blocks: list[list[int]]  # a partition of the D effects
    tag: str  # "|name" if the formula has other factors, to tell its parameters from theirs

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The correlated effects, in the order of `corr`."""
        blocks = map(sorted, self.correlated_blocks)
        return [(b, a) for block in blocks for a in block for b in block if b < a]

    def cell(self, *effects: int) -> str:
        """Return the label of an effect in `sd`, or of a pair in `corr`."""
        return ", ".join(self.effect_names[k] for k in effects) + self.tag


class Linear(NamedTuple):
    """A linear predictor's design."""

    matrix: np.ndarray  # (R, P)
    names: list[str]
    offset: np.ndarray  # (R,)


@dataclass(frozen=True)
class Response:
    """The left side of a formula, in R rows."""

    name: str
    y: np.ndarray  # for ordered levels, the number of levels below the row's
    trials: np.ndarray | None = None  # the largest possible y, where there is one
    events: np.ndarray | None = None  # 0 where y is censored
    weights: np.ndarray | None = None  # how many rows each counts as
    levels: list[str] = field(default_factory=list)
    scores: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the levels' numbers
    is_proportion: bool = False  # whether the user gave y / trials
    censoring: "Censoring | None" = None
    truncation: "Truncation | None" = None


@dataclass(frozen=True)
class FormulaDesign:
    """R rows and P fixed effects."""

    response: Response
    fixed: np.ndarray  # (R, P), of full column rank
    fixed_names: list[str]
    offset: np.ndarray  # (R,)
    groupings: list[Grouping]  # in the formula's order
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
) -> FormulaDesign:
    """Evaluate a formula, dropping incomplete rows, rows of weight 0 and aliased columns.

    `own` has the right-hand sides of further predictors. Without `reads_response`, zeros stand in
    for the left side.
    """
    from pmhmc.data import grouping
    from pmhmc.data.censoring import LeftSide
    from pmhmc.data.coding import CodedTerms, Coding
    from pmhmc.data.response import evaluate_response, require_response, trials_node
    from pmhmc.data.syntax import columns_in
    from pmhmc.data.terms import Formula
    from pmhmc.data.variables import Variables
    from pmhmc.data.weights import evaluate_weights, weights_node

    table, weighting = weights_node(table, weights)
    parsed = Formula(formula, table, reserved=columns_in(weighting))
    require_response(parsed)
    left, factors = parsed.response, grouping.grouping_factors(parsed)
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
    groupings = [
        grouping.evaluate_grouping(parsed, each, variables, len(factors) == 1) for each in factors
    ]
    fixed, fixed_coding = CodedTerms.evaluate(parsed, variables, table.source)
    further = {
        name: CodedTerms.evaluate(each, variables, f"{table.source}, the formula of {name}")
        for name, each in others.items()
    }
    coding = Coding(
        learnt=variables.learnt,
        fixed=fixed_coding,
        own={name: coded for name, (_, coded) in further.items()},
        factors=[coded for _, coded in groupings],
        trials=weighting if observed.is_proportion else trials_node(left),
    )
    return FormulaDesign(
        response=observed,
        fixed=fixed.matrix,
        fixed_names=fixed.names,
        offset=fixed.offset,
        groupings=[each for each, _ in groupings],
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
    if parsed.fixed.bars:
        raise formula_error(text, f"{name} takes fixed effects only. Remove the random term.")
    if table.resolve(columns_in(main.response)[0]) in map(table.resolve, parsed.columns()):
        raise formula_error(text, f"{name} cannot depend on the response.")
    return parsed


def linear_design(table: Table, terms: str) -> tuple[np.ndarray, list[str], "CodedTerms", "Learnt"]:
    """Return the matrix, names and coding of a right-hand side. No value may be missing."""
    from pmhmc.data.coding import CodedTerms
    from pmhmc.data.matrices import design_matrix
    from pmhmc.data.variables import Variables

    parsed, variables = plain_terms(terms, table), Variables(table, terms)
    matrix = design_matrix(parsed, parsed.fixed, variables)
    size = len(matrix.names)
    coded = CodedTerms(parsed, parsed.fixed, matrix.names, np.ones(size, bool), np.zeros((size, 0)))
    return matrix.values, matrix.names, coded, variables.learnt


def formula_columns(terms: str, table: Table) -> list[str]:
    """List the columns that a formula, or its right-hand side, uses."""
    from pmhmc.data.terms import Formula

    return Formula(terms, table).columns()


def columns_by_role(
    formula: str, own: Mapping[str, str]
) -> tuple[list[str], list[str], list[list[str]]]:
    """List the columns of a formula's successes and trials, its covariates and each factor."""
    from pmhmc.data.grouping import grouping_factors
    from pmhmc.data.reading import read_table
    from pmhmc.data.response import PAIRS, require_response
    from pmhmc.data.syntax import columns_in, function_of
    from pmhmc.data.terms import Formula

    empty = read_table({"": [0]})  # no columns for a dot to stand for
    parsed = Formula(formula, empty)
    require_response(parsed)
    counts = columns_in(parsed.response) if function_of(parsed.response) in PAIRS else []
    factors = [
        [name for node in combination.values() for name in columns_in(node)]
        for combination, _ in grouping_factors(parsed)
    ]
    others = [_own_terms(name, terms, empty, parsed) for name, terms in own.items()]
    parsed.response = None
    used = dict.fromkeys(name for each in (parsed, *others) for name in each.columns())
    covariates = [name for name in used if name not in {*chain(counts, *factors)}]
    return list(dict.fromkeys(counts)), covariates, factors


def formula_words(formula: str) -> list[str]:
    """Return a formula's names and signs, which are the same however it is spaced."""
    from pmhmc.data.syntax import tokens_of

    return [token.lexeme for token in tokens_of(formula)]


def plain_terms(terms: str, table: Table) -> "Formula":
    """Parse a right-hand side that has no random terms or offsets."""
    from pmhmc.data.syntax import formula_error
    from pmhmc.data.terms import Formula

    parsed = Formula(terms, table)
    if parsed.response is not None or parsed.fixed.bars or parsed.fixed.offsets:
        raise formula_error(
            terms, "only plain terms such as '1 + x' belong here, without ~, | or offset()."
        )
    return parsed
