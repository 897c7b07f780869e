"""The attributes of a choice's alternatives, as columns of numbers."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmhmc.data.coding import CodedTerms
from pmhmc.data.design import plain_terms
from pmhmc.data.matrices import design_matrix
from pmhmc.data.table import Table
from pmhmc.data.terms import Formula, Term
from pmhmc.data.variables import Factor, Learnt, Variables
from pmhmc.errors import DataWarning, InputError

_STILL_ALIASED = 1e-6


def sum_of(attributes: Sequence[str], table: Table) -> str:
    """Write attributes, which are columns or terms, as the right-hand side of a formula."""
    terms = ["1"]
    for attribute in attributes:
        is_term = not table.has(attribute) and set(attribute) & set("(:*`")
        terms.append(f"({attribute})" if is_term else f"`{attribute}`")
    return " + ".join(terms)


def _identify(term: Term, table: Table) -> frozenset[str]:
    return frozenset(map(table.resolve, term))


def _terms_of(attributes: Sequence[str], table: Table) -> set[frozenset[str]]:
    formula = plain_terms(sum_of(attributes, table), table)
    return {_identify(term, table) for term in formula.fixed.terms}


@dataclass(frozen=True)
class Attributes:
    """The attributes as the fitted rows coded them. The random coefficients' columns come first."""

    random_names: list[str]
    fixed_names: list[str]
    # For each attribute that was listed as random, the places of its columns.
    places: dict[str, list[int]]
    _coded: CodedTerms
    _absorbed: list[Term]
    _learnt: Learnt
    _order: list[int]

    @classmethod
    def evaluate(
        cls, table: Table, random: Sequence[str], fixed: Sequence[str], chosen_rows: np.ndarray
    ) -> tuple[np.ndarray, "Attributes"]:
        """Code both lists as one formula, and return the estimable columns and their coding.

        `chosen_rows` gives, for each row, the chosen one of its situation.
        """
        formula = plain_terms(f"{sum_of(random, table)} + {sum_of(fixed, table)}", table)
        variables, random_terms = Variables(table, formula.text), _terms_of(random, table)
        in_both = random_terms & _terms_of(fixed, table)
        if twice := [term for term in formula.fixed.terms if _identify(term, table) in in_both]:
            raise InputError(
                f"{':'.join(twice[0])!r} is both random and fixed. Keep it in one list: "
                "a random coefficient has a mean of its own."
            )
        absorbed = [(), *_shared_parts(formula, variables, chosen_rows)]
        matrix = design_matrix(formula, formula.fixed, variables, absorbed)
        terms = [_identify(term, table) for term in matrix.terms]
        # The intercept, on which no choice depends, goes. Of aliased columns a random one stays.
        ranks = sorted(
            (j for j in matrix.r_order if terms[j]), key=lambda j: terms[j] not in random_terms
        )
        differences = (matrix.values - matrix.values[chosen_rows])[
            chosen_rows != np.arange(len(table))
        ]
        contrasts = replace(matrix, values=differences, r_order=ranks)
        _, coded = CodedTerms.without_aliased(formula, formula.fixed, contrasts, table.source)
        kept = np.flatnonzero(coded.is_kept).tolist()
        randoms = [j for j in kept if terms[j] in random_terms]
        fixeds = [j for j in kept if j not in randoms]
        listed = {attribute: _terms_of([attribute], table) for attribute in random}
        return matrix.values[:, randoms + fixeds], cls(
            random_names=[matrix.names[j] for j in randoms],
            fixed_names=[matrix.names[j] for j in fixeds],
            places={
                attribute: [k for k, j in enumerate(randoms) if terms[j] in own]
                for attribute, own in listed.items()
            },
            _coded=coded,
            _absorbed=absorbed,
            _learnt=variables.learnt,
            _order=randoms + fixeds,
        )

    @property
    def columns(self) -> list[str]:
        return self._coded.columns

    def apply(self, table: Table, situations: np.ndarray) -> np.ndarray:
        """Code new rows, which are on offer and have no missing values."""
        coded = self._coded
        variables = Variables(table, coded.formula.text, self._learnt)
        values = design_matrix(coded.formula, coded.predictor, variables, self._absorbed).values
        _, first, codes = np.unique(situations, return_index=True, return_inverse=True)
        differences = values - values[first[codes]]
        unexplained = differences[:, ~coded.is_kept] - differences[:, coded.is_kept] @ coded.aliases
        room = _STILL_ALIASED * np.abs(values).max(axis=0)
        room = room[~coded.is_kept] + room[coded.is_kept] @ np.abs(coded.aliases)
        if (is_unlike := (np.abs(unexplained) > room).any(axis=1)).any():
            warnings.warn(
                f"{table.source}, {table.row_name(int(is_unlike.argmax()))}: these alternatives "
                "differ in a way that those of the fit never did, so it dropped that effect. "
                "The predictions take it as 0.",
                DataWarning,
                stacklevel=2,
            )
        return values[:, self._order]


def _shared_parts(formula: Formula, variables: Variables, chosen_rows: np.ndarray) -> list[Term]:
    """Return the variables of each term that are the same for all alternatives of a situation.

    These cancel as the intercept does. So mode:income is coded as if income were in the model,
    which takes out the reference mode.
    """

    def is_shared(name: str) -> bool:
        value = variables.predictor(formula.variables[name])
        cells = value.codes if isinstance(value, Factor) else value
        return np.array_equal(cells, cells[chosen_rows])

    shared = [tuple(filter(is_shared, term)) for term in formula.fixed.terms]
    for term, part in zip(formula.fixed.terms, shared, strict=True):
        if part == term:
            raise InputError(
                f"{variables.table.source}: {':'.join(term)!r} never differs between the "
                "alternatives of a situation, so it cannot affect a choice. Leave it out, or "
                "interact it with an attribute that does differ, as in 'price:income'."
            )
    return shared
