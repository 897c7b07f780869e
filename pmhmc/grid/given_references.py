"""Reference posteriors that the user gives, in a file or in the config itself."""

import json
import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pmhmc.errors import InputError, suggest
from pmhmc.grid.config.document import read_text
from pmhmc.grid.config.loading import Config
from pmhmc.grid.config.schema import ReferenceFile

_EXAMPLE = '{"theta": {"mean": 1.3, "sd": 0.2}}'
_QUANTILE = re.compile(r"q(\d\d?(?:\.\d+)?)")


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
    file = named.file if isinstance(named, ReferenceFile) else ""
    if file == "none":
        return no_reference("The config asks for no reference.")
    with model.blame("reference"):
        if not isinstance(named, ReferenceFile):
            place, source, content = "the reference", "config", named.model_dump()
        else:
            path = config.resolve(file)
            place, source, content = str(path), "file", _entry(path, named.entry, label, model.base)
        reference = _marginals(content["posterior"], parameter_names, place)
    if content.get("exact") is True:
        source, reference["error"] = "exact", dict.fromkeys(reference["mean"], 0.0)
    notes = [Path(file).name, content.get("method")]
    return reference | {"source": source, "note": ": ".join(str(note) for note in notes if note)}


def _marginals(posterior: dict[str, Any], names: Sequence[str], place: str) -> dict[str, Any]:
    """Files come from other tools too, so keys that are not ours are no mistake."""
    found: dict[str, Any] = {key: {} for key in ("mean", "sd", "square_sd", "error", "quantiles")}
    for name, given in posterior.items():
        if name not in names:
            raise InputError(
                f"{place}: the model has no parameter {name!r}. {suggest(name, names)}"
            )
        items = given.items() if isinstance(given, dict) else ()
        numbers = {key: float(value) for key, value in items if _is_number(value)}
        if "mean" not in numbers or numbers.get("sd", 0) <= 0:
            raise InputError(f"{place}: {name!r} needs a mean and a positive sd: {_EXAMPLE}.")
        found["mean"][name], found["sd"][name] = numbers["mean"], numbers["sd"]
        if numbers.get("square_sd", 0) > 0:
            found["square_sd"][name] = numbers["square_sd"]
        elif "square_sd" in given:
            raise InputError(f"{place}: the square_sd of {name!r} should be a positive number.")
        if "mcse_mean" in numbers:
            found["error"][name] = (numbers["mcse_mean"] / numbers["sd"]) ** 2
        matches = filter(None, map(_QUANTILE.fullmatch, numbers))
        quantiles = sorted((float(match[1]), numbers[match[0]]) for match in matches)
        if (values := [value for _, value in quantiles]) != sorted(values):
            note = f"{place}: the quantiles of {name!r} do not rise, so they are left out."
            warnings.warn(note, stacklevel=2)
        elif quantiles:
            found["quantiles"][name] = quantiles
    return found


def _entry(path: Path, entry: str | None, label: str, base: str) -> dict[str, Any]:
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
    return content


def _has_posterior(content: Any) -> bool:
    return isinstance(content, dict) and "posterior" in content


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)
