"""The arrays of a panel choice model, from a long table with a row for each alternative."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pmhmc.data.choice_sets import ChoiceSets, says_yes
from pmhmc.data.design import formula_columns
from pmhmc.data.limits import MOST_ALTERNATIVES, MOST_LATENT_DIMENSIONS
from pmhmc.data.table import Table
from pmhmc.errors import InputError

if TYPE_CHECKING:
    from pmhmc.data.attributes import Attributes

_LONG = (
    "The table must be long, with a row for each alternative of each situation and 1 in the "
    "chosen one's row. pandas.wide_to_long reshapes a wide table."
)


class Alternatives(NamedTuple):
    """The rows of a long table. The last four arrays concern the complete rows only."""

    positions: np.ndarray
    is_complete: np.ndarray
    situations: np.ndarray
    is_offered: np.ndarray
    attributes: np.ndarray  # (row, D + P), zero where not on offer
    people: tuple[np.ndarray, list[str]] | None  # codes and labels


@dataclass(frozen=True)
class ChoiceDesign:
    """S situations, sorted by person, with at most J alternatives each.

    Only differences in utility matter, so the arrays hold the attributes of each alternative
    that was not chosen minus those of the chosen one.
    """

    random: np.ndarray  # (S, J - 1, D), zero where unavailable
    fixed: np.ndarray  # (S, J - 1, P)
    available: np.ndarray  # (S, J - 1)
    group_codes: np.ndarray  # (S,), positions in group_labels
    group_labels: list[str]
    sets: ChoiceSets
    attributes: "Attributes"
    rows: Alternatives  # those that were used, in the table's order
    is_chosen: np.ndarray  # of those

    @property
    def random_names(self) -> list[str]:
        return self.attributes.random_names

    @property
    def fixed_names(self) -> list[str]:
        return self.attributes.fixed_names

    @property
    def differences(self) -> np.ndarray:
        """(S, J - 1, P + D), in the order of the parameters."""
        return np.concatenate([self.fixed, self.random], axis=2)

    def new_rows(self, table: Table) -> Alternatives:
        """Code new data. Without a column of availability, all their rows are on offer."""
        person, available = (
            name if name and table.has(name) else None
            for name in (self.sets.person, self.sets.available)
        )
        sets = replace(self.sets, person=person, available=available)
        if table.resolve(sets.situation) not in map(table.resolve, self.attributes.columns):
            table = table.with_own_levels(sets.situation)
        is_complete = sets.complete(table, self.attributes.columns, "no prediction for")
        used = table.select(is_complete)
        situations, is_offered = sets.situations(used), sets.offered(used)
        if not is_offered.any():
            raise InputError(f"{table.source}, column {available!r}: no alternative is on offer.")
        values = self.attributes.apply(used.select(is_offered), situations[is_offered])
        attributes = _with_zeros(values, is_offered)
        people = used.groups(person) if person else None
        return Alternatives(
            table.positions, is_complete, situations, is_offered, attributes, people
        )


def build_choice_design(
    table: Table,
    choice: str,
    person: str,
    situation: str,
    random: Sequence[str],
    fixed: Sequence[str],
    available: str | None = None,
) -> ChoiceDesign:
    """Arrange a long table. An attribute is a column, or a term such as `factor(alt)`."""
    from pmhmc.data.attributes import Attributes, sum_of

    random, fixed = attribute_list(random, "random"), attribute_list(fixed, "fixed")
    if not isinstance(available, str | None) or available == "":
        raise InputError(f"'available' must name a yes-or-no column, not {available!r:.60}.")
    sets = ChoiceSets(person, situation, available)
    columns = formula_columns(sum_of(random + fixed, table), table)
    _require_long(table, sets, person, columns)
    if table.resolve(choice) in map(table.resolve, columns):
        raise InputError(f"{choice!r} is the choice, so it cannot also be an attribute.")
    table = table.select(sets.complete(table, [choice, *columns], "dropped"))
    situations, is_offered = sets.situations(table), sets.offered(table)
    is_chosen = says_yes(table, choice, f" {_LONG}")
    _require_one_choice(table, choice, person, situation, situations, is_chosen)
    _require_offers(table, available, situations, is_offered, is_chosen)

    owners, chosen = situations[is_offered], is_chosen[is_offered]
    chosen_rows = np.flatnonzero(chosen)[np.argsort(owners[chosen])]
    values, attributes = Attributes.evaluate(
        table.select(is_offered), random, fixed, chosen_rows[owners]
    )
    dimension = len(attributes.random_names)
    _require_dimension(dimension)

    differences = (values - values[chosen_rows[owners]])[~chosen]
    padded, is_rival = _pad(differences, owners[~chosen], len(chosen_rows))
    people, labels = table.groups(person)
    return ChoiceDesign(
        random=np.ascontiguousarray(padded[..., :dimension]),
        fixed=np.ascontiguousarray(padded[..., dimension:]),
        available=is_rival,
        group_codes=people[is_offered][chosen_rows],
        group_labels=labels,
        sets=sets,
        attributes=attributes,
        rows=Alternatives(
            positions=table.positions,
            is_complete=np.ones(len(table), bool),
            situations=situations,
            is_offered=is_offered,
            attributes=_with_zeros(values, is_offered),
            people=(people, labels),
        ),
        is_chosen=is_chosen,
    )


def attribute_list(attributes: Any, role: str) -> list[str]:
    """Check an argument that lists attributes. One may stand alone."""
    if attributes is None or isinstance(attributes, str):
        return [] if attributes is None else [attributes]
    is_list = isinstance(attributes, Iterable) and not isinstance(attributes, Mapping)
    entries = list(attributes) if is_list else []
    if not is_list or any(isinstance(entry, Mapping | tuple | list) for entry in entries):
        other = {
            "random": " or a mapping to their laws, such as {'price': 'log_normal'},",
            "correlated": " or true or false,",
        }.get(role, "")
        raise InputError(
            f"{role!r} must be a list of attributes, such as ['price', 'time'],{other} "
            f"not {attributes!r}."
        )
    return list(map(str, entries))


def _with_zeros(values: np.ndarray, is_offered: np.ndarray) -> np.ndarray:
    filled = np.zeros((len(is_offered), values.shape[1]))
    filled[is_offered] = values
    return filled


def _require_long(table: Table, sets: ChoiceSets, person: str, attributes: list[str]) -> None:
    for name in attributes:
        if table.resolve(name) in table.columns:
            continue
        variant = re.compile(rf"(?i){re.escape(name)}([\W_].+|\d+|.)|.+[\W_]{re.escape(name)}")
        if len(spread := list(filter(variant.fullmatch, table.columns))) > 1:
            raise InputError(
                f"{table.source} has no column {name!r}, but has {spread[0]!r} and "
                f"{spread[1]!r}. {_LONG}"
            )
    placed = table.select(~table.incomplete([person, sets.situation]))
    if len(placed) and sets.situations(placed).max() + 1 == len(placed):
        raise InputError(
            f"{table.source}: each {sets.situation!r} of each {person!r} has only one row. {_LONG}"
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


def _require_offers(
    table: Table,
    available: str | None,
    situations: np.ndarray,
    is_offered: np.ndarray,
    is_chosen: np.ndarray,
) -> None:
    if (wrong := is_chosen & ~is_offered).any():
        raise InputError(
            f"{table.source}, column {available!r}, {table.row_name(int(np.argmax(wrong)))}: the "
            f"chosen alternative is not available ({wrong.sum()} of {is_chosen.sum()} situations "
            "are like it). Correct it, or check that 1 marks what was on offer."
        )
    largest = np.bincount(situations[is_offered]).max()
    if largest == 1:
        raise InputError(
            f"{table.source}: no situation offers more than the chosen alternative, so the choices "
            "say nothing. Check what marks the alternatives on offer."
        )
    if largest > MOST_ALTERNATIVES:
        raise InputError(
            f"{table.source}: a situation has {largest} alternatives, and the limit is "
            f"{MOST_ALTERNATIVES}. Merge alternatives, or keep fewer of them."
        )


def _require_dimension(dimension: int) -> None:
    if not dimension:
        raise InputError(
            "The model has no random coefficient. The method integrates over tastes that vary "
            "between people, so list an attribute under 'random'; without one this is an "
            "ordinary conditional logit."
        )
    if dimension > MOST_LATENT_DIMENSIONS:
        raise InputError(
            f"The model has {dimension} random coefficients, and the limit is "
            f"{MOST_LATENT_DIMENSIONS} latent dimensions. Move some attributes to 'fixed'."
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
