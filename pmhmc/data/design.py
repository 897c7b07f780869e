"""The arrays of a mixed model, from a table and an lme4-style formula."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from pmhmc.data.table import Table

if TYPE_CHECKING:
    from pmhmc.data.terms import Formula

ResponseKind = Literal["binary", "binomial", "count", "real"]

# The functions below import the formula machinery when called, because it loads part of SciPy.


@dataclass(frozen=True)
class FormulaDesign:
    """R rows, P fixed effects and D random effects for each group."""

    response: np.ndarray  # (R,)
    trials: np.ndarray | None  # (R,), for a binomial response
    fixed: np.ndarray  # (R, P), of full column rank
    fixed_names: list[str]
    offset: np.ndarray  # (R,)
    random: np.ndarray  # (R, D)
    random_names: list[str]
    correlated_blocks: list[list[int]]  # a partition of the D random effects
    group_codes: np.ndarray  # (R,), positions in group_labels
    group_labels: list[str]
    group_name: str


def build_design(table: Table, formula: str, response: ResponseKind | None) -> FormulaDesign:
    """Evaluate a formula with one grouping factor, dropping incomplete rows and aliased columns.

    With no kind of `response`, the left side is not read, and zeros stand in for it.
    """
    from pmhmc.data import grouping
    from pmhmc.data.matrices import design_matrix
    from pmhmc.data.response import evaluate_response, require_response
    from pmhmc.data.terms import Formula
    from pmhmc.data.variables import Variables

    parsed = Formula(formula, table)
    require_response(parsed)
    if response is None:
        parsed.response = None
    group_nodes = grouping.grouping_factor(parsed)
    table = table.complete(parsed.columns())
    variables = Variables(table, formula)
    values, trials = np.zeros(len(table)), None
    if response is not None:
        values, trials = evaluate_response(parsed.response, response, variables)
    random, random_names, blocks = grouping.random_effects(parsed, variables)
    fixed, fixed_names = design_matrix(parsed, parsed.fixed, variables).without_aliased(
        table.source
    )
    groups = grouping.cross([variables.factor(node) for node in group_nodes.values()])
    return FormulaDesign(
        response=values,
        trials=trials,
        fixed=fixed,
        fixed_names=fixed_names,
        offset=sum(map(variables.numbers, parsed.fixed.offsets), start=np.zeros(len(table))),
        random=random,
        random_names=random_names,
        correlated_blocks=blocks,
        group_codes=groups.codes,
        group_labels=groups.levels,
        group_name=":".join(group_nodes),
    )


def linear_design(table: Table, terms: str) -> tuple[np.ndarray, list[str]]:
    """Return the matrix and names of a right-hand side, on a table without missing values."""
    from pmhmc.data.matrices import design_matrix
    from pmhmc.data.variables import Variables

    parsed = plain_terms(terms, table)
    matrix = design_matrix(parsed, parsed.fixed, Variables(table, terms))
    return matrix.values, matrix.names


def formula_columns(terms: str, table: Table) -> list[str]:
    """List the columns that a formula, or its right-hand side, uses."""
    from pmhmc.data.terms import Formula

    return Formula(terms, table).columns()


def columns_by_role(formula: str) -> tuple[list[str], list[str], list[str]]:
    """List the columns of a formula's successes and trials, of its covariates and of its groups."""
    from pmhmc.data.reading import read_table
    from pmhmc.data.response import PAIRS
    from pmhmc.data.syntax import columns_in, function_of
    from pmhmc.data.terms import Formula

    parsed = Formula(formula, read_table({"": [0]}))  # no columns for a dot to stand for
    counts = columns_in(parsed.response) if function_of(parsed.response) in PAIRS else []
    grouping = [name for bar in parsed.fixed.bars for name in columns_in(bar.right)]
    parsed.response = None
    covariates = [name for name in parsed.columns() if name not in counts + grouping]
    return list(dict.fromkeys(counts)), covariates, grouping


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
