"""The arrays of a panel choice model, from a long table with a row for each alternative."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmhmc.data.design import formula_columns, linear_design
from pmhmc.data.table import Table
from pmhmc.errors import DataWarning, InputError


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
    from pmhmc.data.matrices import require_full_rank

    random_terms, fixed_terms = _as_terms(random, table), _as_terms(fixed, table)
    attributes = formula_columns(f"{random_terms} + {fixed_terms}", table)
    if table.resolve(choice) in map(table.resolve, attributes):
        raise InputError(f"{choice!r} is the choice, so it cannot also be an attribute.")
    table = _complete_situations(table, person, situation, [choice, *attributes])
    situations = _situation_codes(table, person, situation)
    chosen = table.column(choice).binary(" Mark the chosen alternative's row with 1.") == 1
    _require_one_choice(table, choice, person, situation, situations, chosen)

    # Both matrices lose their intercept, which no choice depends on.
    random_matrix, (_, *random_names) = linear_design(table, random_terms)
    fixed_matrix, (_, *fixed_names) = linear_design(table, fixed_terms)
    names = random_names + fixed_names
    if not names:
        raise InputError("The model has no attribute. List some under 'random' or 'fixed'.")
    if both := [name for name in random_names if name in fixed_names]:
        raise InputError(
            f"{both[0]!r} is both random and fixed. Keep it in one list: "
            "a random coefficient has a mean of its own."
        )
    matrix = np.hstack([random_matrix[:, 1:], fixed_matrix[:, 1:]])
    chosen_rows = np.flatnonzero(chosen)[np.argsort(situations[chosen])]
    owners = situations[~chosen]
    differences = matrix[~chosen] - matrix[chosen_rows[owners]]
    for name, varies in zip(names, differences.any(axis=0), strict=True):
        if not varies:
            raise InputError(
                f"{table.source}: {name!r} never differs between the alternatives of a "
                "situation, so it cannot affect a choice. Leave it out, or interact it with an "
                "attribute that does differ, as in 'price:income'."
            )
    require_full_rank(differences, names, table.source)

    padded, available = _pad(differences, owners, len(chosen_rows))
    people, labels = table.groups(person)
    return ChoiceDesign(
        random=np.ascontiguousarray(padded[..., : len(random_names)]),
        fixed=np.ascontiguousarray(padded[..., len(random_names) :]),
        available=available,
        random_names=random_names,
        fixed_names=fixed_names,
        group_codes=people[chosen_rows],
        group_labels=labels,
        group_name=person,
    )


def _as_terms(attributes: Sequence[str], table: Table) -> str:
    terms = ["1"]
    for attribute in [attributes] if isinstance(attributes, str) else map(str, attributes or ()):
        is_term = table.resolve(attribute) not in table.columns and set(attribute) & set("(:*`")
        terms.append(f"({attribute})" if is_term else f"`{attribute}`")
    return " + ".join(terms)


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
