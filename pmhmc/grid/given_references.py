"""Reference posteriors from a file that the user names."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pmhmc.errors import InputError, suggest
from pmhmc.grid.config.document import read_text
from pmhmc.grid.config.loading import Config

_EXAMPLE = '{"theta": {"mean": 1.3, "sd": 0.2}}'


def no_reference(note: str) -> dict[str, Any]:
    return {"mean": {}, "sd": {}, "source": "none", "note": note}


def given_reference(
    config: Config, label: str, parameter_names: Sequence[str]
) -> dict[str, Any] | None:
    """What the config says the model's reference is, or None where it is to be computed."""
    model = config.models[label]
    named = model.entry.reference
    if named is None:
        return None
    if named.file == "none":
        return no_reference("The config asks for no reference.")
    path = config.resolve(named.file)
    with model.blame("reference"):
        posterior, method = _entry(path, named.entry, label, model.base)
        for name, moments in posterior.items():
            if name not in parameter_names:
                raise InputError(
                    f"{path}: the model has no parameter {name!r}. {suggest(name, parameter_names)}"
                )
            if not _are_moments(moments):
                raise InputError(f"{path}: {name!r} needs a mean and a positive sd: {_EXAMPLE}.")
    return {
        "mean": {name: float(moments["mean"]) for name, moments in posterior.items()},
        "sd": {name: float(moments["sd"]) for name, moments in posterior.items()},
        "source": "file",
        "note": f"{path.name}: {method}" if method else path.name,
    }


def _entry(path: Path, entry: str | None, label: str, base: str) -> tuple[dict[str, Any], Any]:
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: this is not JSON ({error.msg}). Write it as {_EXAMPLE}."
        ) from None
    items = content.items() if isinstance(content, dict) else ()
    entries = {key: value for key, value in items if _has_posterior(value)}
    if entries or entry is not None:
        wanted = (label if label in entries else base) if entry is None else entry
        if wanted not in entries:
            raise InputError(
                f"{path} has no entry {wanted!r}. {suggest(wanted, entries)} "
                "Name one with `reference: {file: ..., entry: ...}`."
            )
        content = entries[wanted]
    if not _has_posterior(content):
        content = {"posterior": content}
    if not isinstance(content["posterior"], dict) or not content["posterior"]:
        raise InputError(f"{path} holds no parameters. Write it as {_EXAMPLE}.")
    return content["posterior"], content.get("method")


def _has_posterior(content: Any) -> bool:
    return isinstance(content, dict) and "posterior" in content


def _are_moments(moments: Any) -> bool:
    values = [moments.get("mean"), moments.get("sd")] if isinstance(moments, dict) else [None]
    numbers = all(type(value) in (int, float) and math.isfinite(value or 0) for value in values)
    return numbers and moments["sd"] > 0
