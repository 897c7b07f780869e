"""Misspelt members of a user's model, which Python would accept and pmhmc never read."""

import dis
import inspect
from collections.abc import Iterator, Mapping, Sequence
from difflib import SequenceMatcher
from types import CodeType
from typing import Any

from pmhmc.errors import InputError

_SYNONYMS = {
    "group": "grouping groupby groupcol groupcolumn groupvar groupname groupid cluster",
    "start": "init inits initial initialvalues startvalues startingvalues",
    "columns": "col cols",
    "size": "dim ndim dimension",
}


def _resembles(name: str, member: str) -> bool:
    plain = name.lower().replace("_", "")
    if plain in _SYNONYMS.get(member, "").split() or sorted(plain) == sorted(member):
        return True
    return abs(len(name) - len(member)) < 2 and SequenceMatcher(None, plain, member).ratio() >= 0.8


def _could_be(member: str, item: Any) -> bool:
    """Tell whether a value is of a sort that someone might give for the member."""
    names = [item] if isinstance(item, str) else item if isinstance(item, (list, tuple)) else []
    are_names = bool(names) and all(isinstance(name, str) for name in names)
    if member == "group":
        return are_names and len(names) == 1
    if member == "columns":
        return are_names
    if member == "size":
        return isinstance(item, int)
    return isinstance(item, Mapping) or (member != "start" and are_names)


def _attributes_read(code: CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            yield instruction.argval
        elif isinstance(instruction.argval, CodeType):
            yield from _attributes_read(instruction.argval)


def _is_read(name: str, scopes: Sequence[Mapping[str, Any]]) -> bool:
    for item in (item for scope in scopes for item in scope.values()):
        function = item.fget if isinstance(item, property) else getattr(item, "__func__", item)
        if inspect.isfunction(function) and name in _attributes_read(
            inspect.unwrap(function).__code__
        ):
            return True
    return False


def check_members(model: Any, base: type, members: Sequence[str]) -> None:
    """Refuse a name close to a member's, unless that member is set too or the model reads it."""
    classes = [kind for kind in type(model).__mro__ if kind not in base.__mro__]
    scopes = [vars(model), *map(vars, classes)]
    given: set[str] = set()
    for scope in scopes:
        given.update(scope)
        for name, item in scope.items():
            if name.startswith("_") or name in members:
                continue
            for member in (member for member in members if member not in given):
                is_near = _resembles(name, member) and _could_be(member, item)
                if is_near and not _is_read(name, scopes):
                    raise InputError(
                        f"{type(model).__name__} sets {name!r}, which pmhmc does not read. Did you "
                        f"mean {member!r}? If it is your own, call it {'_' + name!r}."
                    )
