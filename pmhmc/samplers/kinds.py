"""From what a user calls a method, a built-in name or code of their own, to its `Method`."""

import copy
import inspect
from collections.abc import Mapping
from typing import Any

from pmhmc.errors import InputError, suggest
from pmhmc.samplers.methods import FRESH_U_NOISE, METHODS, Method
from pmhmc.samplers.options import Arguments
from pmhmc.samplers.own import Sampler
from pmhmc.samplers.own_chain import OwnChain
from pmhmc.user_files import load_object


def method_named(kind: Any) -> Method:
    """Return a built-in method, or one from "path/to/file.py:Name" or "package.module:Name".

    The name is that of a subclass of `Sampler`, or of a `Method`. A path is used as given.
    """
    if isinstance(kind, str) and kind in METHODS:
        return METHODS[kind]
    if _is_sampler_class(kind):
        raise InputError(f"Give an instance of the sampler, as in {kind.__name__}().")
    if not isinstance(kind, str) or ":" not in kind:
        raise InputError(
            f"There is no method {kind!r}. {suggest(kind, METHODS)} "
            "Your own is written as path/to/file.py:Name."
        )
    found = load_object(kind)
    if isinstance(found, Method):
        return found
    if not _is_sampler_class(found):
        raise InputError(f"{kind} is neither a subclass of pmhmc.Sampler nor a Method.")
    if inspect.isabstract(found):
        raise InputError(f"{kind} must define {' and '.join(sorted(found.__abstractmethods__))}.")
    return Method(
        lambda parts, options: OwnChain(_construct(found, options.model_extra), parts),
        Arguments,
        noise=FRESH_U_NOISE,
        sampler=found,
    )


def method_of(sampler: Sampler) -> Method:
    """Each chain gets a copy, so that one which adapts its attributes disturbs no other."""
    return Method(
        lambda parts, _: OwnChain(_copied(sampler), parts),
        Arguments,
        noise=FRESH_U_NOISE,
        sampler=type(sampler),
    )


def without_path(kind: str) -> str:
    """Return a method's name, the same wherever its file lies."""
    place, _, name = kind.rpartition(":")
    return name if place.endswith(".py") else kind


def checked_arguments(
    sampler: type[Sampler], given: Mapping[str, Any], taken: list[str]
) -> dict[str, Any]:
    """Return the constructor's arguments with its plain defaults filled in, having tried them."""
    name, parameters = sampler.__name__, inspect.signature(sampler).parameters.values()
    named = {p.name: p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    takes_any = any(p.kind == p.VAR_KEYWORD for p in parameters)
    for key in given:
        if key not in named and not takes_any:
            raise InputError(f"{name} has no option {key!r}. {suggest(key, [*named, *taken])}")
    for key, parameter in named.items():
        if key in taken:
            raise InputError(
                f"{name} has an argument {key!r}, which is an option of every method. Rename it."
            )
        if parameter.default is parameter.empty and key not in given:
            raise InputError(f"{name} needs the option {key!r}.")
    defaults = {key: p.default for key, p in named.items() if _is_plain(p.default)}
    arguments = dict(sorted((defaults | dict(given)).items()))
    _construct(sampler, arguments)
    return arguments


def _is_sampler_class(found: Any) -> bool:
    return isinstance(found, type) and issubclass(found, Sampler)


def _is_plain(value: Any) -> bool:
    """Whether it can be stored, and sent to a worker that lacks the user's classes."""
    return type(value) in (bool, int, float, str, type(None))


def _construct(sampler: type[Sampler], arguments: Mapping[str, Any]) -> Sampler:
    try:
        return sampler(**copy.deepcopy(arguments))
    except Exception as error:
        raise InputError(
            f"{sampler.__name__} refused its options: {type(error).__name__}: {error}"
        ) from error


def _copied(sampler: Sampler) -> Sampler:
    try:
        return copy.deepcopy(sampler)
    except TypeError:  # it holds a module, a lock or an open file, which the copies then share
        return copy.copy(sampler)
