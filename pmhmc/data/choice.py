"""The arrays of a panel choice model, from a long table with a row for each alternative."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pmhmc.data.design import formula_columns, plain_terms
from pmhmc.data.limits import MOST_ALTERNATIVES, MOST_LATENT_DIMENSIONS
from pmhmc.data.table import Table
from pmhmc.errors import DataWarning, InputError

if TYPE_CHECKING:
    from pmhmc.data.matrices import Matrix

_LONG = (
    "The table must be long, with a row for each alternative of each situation and 1 in the "
    "chosen one's row. pandas.wide_to_long reshapes a wide table."
)


@dataclass(frozen=True)
class ChoiceDesign:
    """S situations, sorted by person, with at most J alternatives each.

    Only differences in utility matter, so the arrays hold the attributes of each alternative
    that was not chosen minus those of the chosen one.
    """

    random: np.ndarray  # (S, J - 1, D), zero where unavailable
    fixed: np.ndarray  # (S, J - 1, P)
    available: np.ndarray  # (S, J - 1)
    random_names: list[str]
    fixed_names: list[str]
    group_codes: np.ndarray  # (S,), positions in group_labels
    group_labels: list[str]
    group_name: str


def build_choice_design(
    table: Table,
    choice: str,
    person: str,
    situation: str,
    random: Sequence[str],
    fixed: Sequence[str],
) -> ChoiceDesign:
    """Arrange a long table. An attribute is a column, or a term such as `factor(alt)`."""
    from pmhmc.data.aliasing import estimable

    random_terms, fixed_terms = _as_terms(random, "random", table), _as_terms(fixed, "fixed", table)
    attributes = formula_columns(f"{random_terms} + {fixed_terms}", table)
    _require_long(table, person, situation, attributes)
    if table.resolve(choice) in map(table.resolve, attributes):
        raise InputError(f"{choice!r} is the choice, so it cannot also be an attribute.")
    table = _complete_situations(table, person, situation, [choice, *attributes])
    situations = _situation_codes(table, person, situation)
    chosen = table.column(choice).binary(f" {_LONG}") == 1
    _require_one_choice(table, choice, person, situation, situations, chosen)
    if (largest := np.bincount(situations).max()) > MOST_ALTERNATIVES:
        raise InputError(
            f"{table.source}: a situation has {largest} alternatives, and the limit is "
            f"{MOST_ALTERNATIVES}. Merge alternatives, or keep fewer of them."
        )

    chosen_rows = np.flatnonzero(chosen)[np.argsort(situations[chosen])]
    matrix, is_random = _attributes(table, random_terms, fixed_terms, chosen_rows[situations])
    owners = situations[~chosen]
    differences = matrix.values[~chosen] - matrix.values[chosen_rows[owners]]
    # The intercept, on which no choice depends, goes. Of aliased columns a random one stays.
    order = sorted((j for j in matrix.r_order if matrix.terms[j]), key=lambda j: not is_random[j])
    kept = estimable(differences, matrix.names, order, table.source)
    randoms, fixeds = [j for j in kept if is_random[j]], [j for j in kept if not is_random[j]]
    if not randoms:
        raise InputError(
            "The model has no random coefficient. The method integrates over tastes that vary "
            "between people, so list an attribute under 'random'; without one this is an "
            "ordinary conditional logit."
        )
    if len(randoms) > MOST_LATENT_DIMENSIONS:
        raise InputError(
            f"The model has {len(randoms)} random coefficients, and the limit is "
            f"{MOST_LATENT_DIMENSIONS} latent dimensions. Move some attributes to 'fixed'."
        )

    padded, available = _pad(differences[:, randoms + fixeds], owners, len(chosen_rows))
    people, labels = table.groups(person)
    return ChoiceDesign(
        random=np.ascontiguousarray(padded[..., : len(randoms)]),
        fixed=np.ascontiguousarray(padded[..., len(randoms) :]),
        available=available,
        random_names=[matrix.names[j] for j in randoms],
        fixed_names=[matrix.names[j] for j in fixeds],
        group_codes=people[chosen_rows],
        group_labels=labels,
        group_name=person,
    )


def _attributes(
    table: Table, random_terms: str, fixed_terms: str, chosen_rows: np.ndarray
) -> tuple["Matrix", list[bool]]:
    """Code both lists as one formula, and flag its random columns.

    `chosen_rows` gives, for each row, the chosen one of its situation.
    """
    from pmhmc.data.matrices import design_matrix
    from pmhmc.data.variables import Factor, Variables

    formula = plain_terms(f"{random_terms} + {fixed_terms}", table)
    variables = Variables(table, formula.text)

    def identify(term: Sequence[str]) -> frozenset[str]:
        return frozenset(map(table.resolve, term))

    def is_shared(name: str) -> bool:
        value = variables.predictor(formula.variables[name])
        cells = value.codes if isinstance(value, Factor) else value
        return np.array_equal(cells, cells[chosen_rows])

    random, fixed = (
        set(map(identify, plain_terms(terms, table).fixed.terms))
        for terms in (random_terms, fixed_terms)
    )
    # What a situation's alternatives share cancels as the intercept does. So mode:income is
    # coded as if income were in the model, which takes out the reference mode.
    shared = [tuple(filter(is_shared, term)) for term in formula.fixed.terms]
    for term, part in zip(formula.fixed.terms, shared, strict=True):
        if identify(term) in random & fixed:
            raise InputError(
                f"{':'.join(term)!r} is both random and fixed. Keep it in one list: "
                "a random coefficient has a mean of its own."
            )
        if part == term:
            raise InputError(
                f"{table.source}: {':'.join(term)!r} never differs between the alternatives of a "
                "situation, so it cannot affect a choice. Leave it out, or interact it with an "
                "attribute that does differ, as in 'price:income'."
            )
    matrix = design_matrix(formula, formula.fixed, variables, absorbed=[(), *shared])
    return matrix, [identify(term) in random for term in matrix.terms]


def _require_long(table: Table, person: str, situation: str, attributes: list[str]) -> None:
    for name in attributes:
        if table.resolve(name) in table.columns:
            continue
        variant = re.compile(rf"(?i){re.escape(name)}([\W_].+|\d+|.)|.+[\W_]{re.escape(name)}")
        if len(spread := list(filter(variant.fullmatch, table.columns))) > 1:
            raise InputError(
                f"{table.source} has no column {name!r}, but has {spread[0]!r} and "
                f"{spread[1]!r}. {_LONG}"
            )
    placed = table.select(~table.incomplete([person, situation]))
    if len(placed) and _situation_codes(placed, person, situation).max() + 1 == len(placed):
        raise InputError(
            f"{table.source}: each {situation!r} of each {person!r} has only one row. {_LONG}"
        )


def _as_terms(attributes: Sequence[str] | None, role: str, table: Table) -> str:
    if isinstance(attributes, Mapping) or not isinstance(attributes, Iterable | None):
        raise _no_list(attributes, role)
    if attributes is None or isinstance(attributes, str):
        attributes = [] if attributes is None else [attributes]
    terms = ["1"]
    for entry in attributes:
        if isinstance(entry, Mapping | tuple | list):
            raise _no_list(attributes, role)
        attribute = str(entry)
        is_term = table.resolve(attribute) not in table.columns and set(attribute) & set("(:*`")
        terms.append(f"({attribute})" if is_term else f"`{attribute}`")
    return " + ".join(terms)


def _no_list(attributes: object, role: str) -> InputError:
    return InputError(
        f"{role!r} must be a list of attributes, such as ['price', 'time'], not {attributes!r}. "
        "Random coefficients are normal; another law, such as the log-normal, needs a LatentModel."
    )


def _situation_codes(table: Table, person: str, situation: str) -> np.ndarray:
    """Number the situations, whether the table counts them within people or throughout."""
    people, _ = table.groups(person)
    situations, labels = table.groups(situation)
    return np.unique(people * len(labels) + situations, return_inverse=True)[1]


def _complete_situations(table: Table, person: str, situation: str, others: list[str]) -> Table:
    """Drop whole situations, since dropping one row would change what was on offer."""
    columns = [person, situation, *others]
    incomplete = table.incomplete(columns)
    if not incomplete.any():
        return table
    unplaced = table.missing(situation)
    if unplaced.any():
        raise _unplaced(table, situation, unplaced)
    situations, _ = table.groups(situation)
    if (unplaced := table.missing(person)).any():
        # The situation alone can place a row only if no two people share its number.
        known = table.select(~unplaced)
        pairs = len(np.unique(_situation_codes(known, person, situation))) if len(known) else 0
        if pairs > len(np.unique(situations[~unplaced])):
            raise _unplaced(table, person, unplaced)
    else:
        situations = _situation_codes(table, person, situation)
    spoilt = np.unique(situations[incomplete])
    dropped = np.isin(situations, spoilt)
    gaps = table.describe_missing(columns)
    if dropped.all():
        raise InputError(
            f"{table.source}: every situation has a missing value ({gaps}). Fill them in, with 0 "
            "where an attribute does not apply, or remove the alternatives not on offer."
        )
    warnings.warn(
        f"{table.source}: dropped {len(spoilt)} of {situations.max() + 1} situations "
        f"({dropped.sum()} rows) with missing values ({gaps}).",
        DataWarning,
        stacklevel=2,
    )
    return table.select(~dropped)


def _unplaced(table: Table, column: str, rows: np.ndarray) -> InputError:
    return InputError(
        f"{table.source}, column {column!r}, {table.row_name(int(np.argmax(rows)))}: the value "
        "is missing, so the row's choice set is unknown. Fill it in, or remove the situation."
    )


def _require_one_choice(
    table: Table,
    choice: str,
    person: str,
    situation: str,
    situations: np.ndarray,
    chosen: np.ndarray,
) -> None:
    counts = np.bincount(situations, weights=chosen).astype(int)
    if (counts == 1).all():
        return
    row = int(np.argmax(counts[situations] != 1))
    who, which = (table.column(name).cells[row].as_py() for name in (person, situation))
    raise InputError(
        f"{table.source}, column {choice!r}, {table.row_name(row)}: the situation with "
        f"{person} {who} and {situation} {which} has {counts[situations[row]]} chosen "
        f"alternatives, not exactly one ({(counts != 1).sum()} of {len(counts)} situations are "
        f"like it). Correct it, or check that {situation!r} tells a person's situations apart."
    )


def _pad(
    differences: np.ndarray, owners: np.ndarray, n_situations: int
) -> tuple[np.ndarray, np.ndarray]:
    """Stack each situation's rows, sorted by value so that the table's order leaves no trace."""
    order = np.lexsort([*differences.T, owners])
    owners = owners[order]
    slots = np.arange(len(owners)) - np.searchsorted(owners, owners)
    padded = np.zeros((n_situations, slots.max() + 1, differences.shape[1]))
    available = np.zeros(padded.shape[:2], dtype=bool)
    padded[owners, slots] = differences[order]
    available[owners, slots] = True
    return padded, available
