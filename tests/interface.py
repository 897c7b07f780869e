"""The public interface of whichever pmhmc is imported, as plain data.

To record a release: `python path/to/interface.py`, with that release first on the path.
"""

import argparse
import inspect
import json

from pydantic import BaseModel

import pmhmc
from pmhmc.cli import build_parser
from pmhmc.grid.config import schema
from pmhmc.grid.config.clusters import CLUSTER_KINDS
from pmhmc.models.families import FAMILIES
from pmhmc.models.loading import KINDS
from pmhmc.samplers.methods import METHODS

# The workflow's own rules call it, and they ship with it.
PRIVATE_COMMAND = "step"
BY_POSITION = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def _arguments(name, item):
    yield name, type(item).__name__ if inspect.ismodule(item) else "present"
    if not callable(item) or (inspect.isclass(item) and issubclass(item, Exception)):
        return
    for position, argument in enumerate(inspect.signature(item).parameters.values()):
        if argument.kind in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL):
            yield f"{name}({argument.kind.description})", "present"
            continue
        yield f"{name}({argument.name})", "present"
        if argument.kind in BY_POSITION:
            yield f"{name}({argument.name}) position", position
        if argument.default is not argument.empty:
            yield f"{name}({argument.name}) default", repr(argument.default)


def _flags():
    actions = build_parser()._actions
    commands = next(each for each in actions if isinstance(each, argparse._SubParsersAction))
    for command in sorted({*commands.choices} - {PRIVATE_COMMAND}):
        for action in commands.choices[command]._actions:
            for flag in action.option_strings or [action.dest]:
                yield f"pmhmc {command} {flag}", repr(action.default)


def _keys(place, record):
    for key, field in record.model_fields.items():
        default = field.default
        yield f"{place}.{key}", "a section" if isinstance(default, BaseModel) else repr(default)


def _config_keys():
    for section in ("Grid", "ModelEntry", "MethodEntry", "ReferenceFile", "Study", "Limits"):
        yield from _keys(f"config {section}", getattr(schema, section))
    for kind, record in CLUSTER_KINDS.items():
        yield from _keys(f"config cluster {kind}", record)


def public_interface():
    """Return one entry for each name, argument, position, default, flag and key."""
    facts = {}
    for module in (pmhmc, pmhmc.models, pmhmc.plots):
        for name in module.__all__:
            facts.update(_arguments(f"{module.__name__}.{name}", getattr(module, name)))
    for kind, model in KINDS.items():
        facts[f"model kind {kind}"] = model.__name__
    facts.update({f"family {name}": "present" for name in FAMILIES})
    for name, method in METHODS.items():
        facts.update(_keys(f"method {name}", method.options))
    return facts | dict(_flags()) | dict(_config_keys())


if __name__ == "__main__":
    print(json.dumps(public_interface(), indent=1))
