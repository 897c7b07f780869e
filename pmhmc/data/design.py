"""The arrays of a mixed model, from a table and an lme4-style formula."""

from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, Literal

import numpy as np

from pmhmc.data.table import Table

if TYPE_CHECKING:
    from pmhmc.data.terms import Formula

ResponseKind = Literal["binary", "binomial", "count", "real"]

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


@dataclass(frozen=True)
class FormulaDesign:
    """R rows and P fixed effects."""

    response: np.ndarray  # (R,)
    trials: np.ndarray | None  # (R,), for a binomial response
    fixed: np.ndarray  # (R, P), of full column rank
    fixed_names: list[str]
    offset: np.ndarray  # (R,)
    groupings: list[Grouping]  # in the formula's order


def build_design(table: Table, formula: str, response: ResponseKind | None) -> FormulaDesign:
    """Evaluate a formula, dropping incomplete rows and aliased columns.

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
    factors = grouping.grouping_factors(parsed)
    table = table.complete(parsed.columns())
    variables = Variables(table, formula)
    values, trials = np.zeros(len(table)), None
    if response is not None:
        values, trials = evaluate_response(parsed.response, response, variables)
    groupings = [
        grouping.evaluate_grouping(parsed, each, variables, len(factors) == 1) for each in factors
    ]
    fixed, fixed_names = design_matrix(parsed, parsed.fixed, variables).without_aliased(
        table.source
    )
    return FormulaDesign(
        response=values,
        trials=trials,
        fixed=fixed,
        fixed_names=fixed_names,
        offset=sum(map(variables.numbers, parsed.fixed.offsets), start=np.zeros(len(table))),
        groupings=groupings,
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


def columns_by_role(formula: str) -> tuple[list[str], list[str], list[list[str]]]:
    """List the columns of a formula's successes and trials, its covariates and each factor."""
    from pmhmc.data.grouping import grouping_factors
    from pmhmc.data.reading import read_table
    from pmhmc.data.response import PAIRS
    from pmhmc.data.syntax import columns_in, function_of
    from pmhmc.data.terms import Formula

    parsed = Formula(formula, read_table({"": [0]}))  # no columns for a dot to stand for
    counts = columns_in(parsed.response) if function_of(parsed.response) in PAIRS else []
    factors = [
        [name for node in combination.values() for name in columns_in(node)]
        for combination, _ in grouping_factors(parsed)
    ]
    parsed.response = None
    covariates = [name for name in parsed.columns() if name not in {*chain(counts, *factors)}]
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
