"""Expand an entry's `sweep` into the product of its lists, and name what comes of it."""

import copy
import itertools
import json
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from pmhmc.errors import InputError
from pmhmc.grid.config.document import Document, Place
from pmhmc.grid.config.schema import SweptEntry
from pmhmc.grid.config.validation import validated
from pmhmc.grid.store.files import digest
from pmhmc.grid.store.folder import LONGEST_LABEL
from pmhmc.grid.store.swept import key_parts, short_names
from pmhmc.samplers.budget import counted_evaluations

Entry = TypeVar("Entry", bound=SweptEntry)

_NEVER_SWEPT = ("sweep", "skip", "methods")
_UNFIT_FOR_A_FOLDER = re.compile(r'[/\\<>:"|?*\x00-\x1f\x7f-\x9f]')
_LONGEST_VALUE = 40
_HASH_LENGTH = 6


@dataclass(frozen=True)
class Variant(Generic[Entry]):
    """A model or a method with one value for each swept key. Without a sweep, itself."""

    label: str
    base: str  # its label in the config
    entry: Entry
    values: dict[str, Any]  # by swept key
    document: Document
    place: Place
    value_places: dict[str, Place]

    def mistake(self, message: str, *keys: str) -> InputError:
        """The error, at the swept value that it speaks of, or else at these keys of the entry."""
        if not self.values:
            return self.document.mistake((*self.place, *keys), message)
        named = [key for key in self.values if key in keys or _mentions(message, key)]
        place = self.value_places[named[0]] if named else (*self.place, *keys)
        return self.document.mistake(place, f"in {self.label}, {message}")

    @contextmanager
    def blame(self, *keys: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise self.mistake(str(error), *keys) from None


def _mentions(message: str, key: str) -> bool:
    return bool(re.search(rf"(?<!\w){re.escape(key_parts(key)[-1])}(?!\w)", message))


def expand(
    label: str,
    entry: Entry,
    document: Document,
    place: Place,
    most: int,
    written_at: Mapping[str, Place] | None = None,
) -> list[Variant[Entry]]:
    """`written_at` has the place of each swept key that stands in another entry than this."""
    sweep = entry.sweep or {}
    places = {key: (*(written_at or {}).get(key, place), "sweep", key) for key in sweep}
    for key in sweep:
        if complaint := _complaint(key, sweep):
            raise document.mistake(places[key], complaint)
    if (count := math.prod(map(len, sweep.values()))) > most:
        raise document.mistake(
            (*place, "sweep"),
            f"this sweep has {count:,} combinations, and the limit is {most:,} cells. "
            "Shrink it, or raise `limits: {cells: ...}`.",
        )
    variants = []
    for indices in itertools.product(*(range(len(values)) for values in sweep.values())):
        chosen = dict(zip(sweep, indices, strict=True))
        written = {key: sweep[key][index] for key, index in chosen.items()}
        at = {key: (*places[key], index) for key, index in chosen.items()}
        filled = entry.model_copy(update={"sweep": None})
        for key, value in written.items():
            filled = _with_value(filled, key, value, document, at[key])
        values = written | ({"budget": _amount(filled.budget, sweep)} if "budget" in sweep else {})
        variants.append(Variant(_label(label, written), label, filled, values, document, place, at))
    return variants


def _amount(budget: Any, sweep: Mapping[str, Any]) -> Any:
    """A number, unless seconds and evaluations share the sweep."""
    is_counted = all("eval" in str(each).lower() for each in sweep["budget"])
    return counted_evaluations(budget) if is_counted else budget


def _complaint(key: str, sweep: Mapping[str, Any]) -> str | None:
    values, parts = sweep[key], key_parts(key)
    if not all(parts):
        return "a swept key is a name, or names joined by dots, such as simulate.n_groups."
    if parts[0] in _NEVER_SWEPT:
        return f"`{parts[0]}` cannot be swept. A method's options are swept in its own entry."
    if not isinstance(values, list):
        example = f"{key}.{next(iter(values))}" if isinstance(values, dict) and values else key
        return f"expected a list of values, as in `{example}: [1, 2]`."
    if not values:
        return "the list is empty, and so the grid would be. Give at least one value."
    for index, value in enumerate(values):
        if value in values[:index]:
            return f"{value!r} is listed twice. Keep one."
    for other in sweep:
        if other != key and key_parts(other)[: len(parts)] == parts:
            return f"{other} is swept too, and is a part of this. Keep one of them."
    return None


def _with_value(entry: Entry, key: str, value: Any, document: Document, place: Place) -> Entry:
    content = inner = copy.deepcopy(entry.model_dump(exclude_unset=True))
    *outer, last = key_parts(key)
    for part in outer:
        if inner.get(part) is None:
            inner[part] = {}
        if not isinstance(inner := inner[part], dict):
            raise document.mistake(place, f"`{part}` is not a mapping, so it has no keys to sweep.")
    inner[last] = copy.deepcopy(value)
    return validated(type(entry), content, document, place, is_one_value=True)


def _label(base: str, values: Mapping[str, Any]) -> str:
    """It depends on its own values alone, so a longer or reordered sweep renames nothing."""
    if not values:
        return base
    names = short_names(values)
    settings = ", ".join(f"{names[key]}={_fit(_spelt(values[key]))}" for key in sorted(values))
    label = f"{base}({settings})"
    if len(label.encode()) > LONGEST_LABEL:
        room = LONGEST_LABEL - len(f"#{'0' * _HASH_LENGTH})")
        label = f"{label.encode()[:room].decode(errors='ignore')}#{_hash(label)})"
    return label


def _spelt(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _fit(text: str) -> str:
    """A hash keeps apart the values that lose characters on the way."""
    fitted = _UNFIT_FOR_A_FOLDER.sub("_", text.replace('"', ""))[:_LONGEST_VALUE]
    return text if fitted == text else f"{fitted}#{_hash(text)}"


def _hash(text: str) -> str:
    return digest(text)[:_HASH_LENGTH]
