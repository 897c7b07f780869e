"""Load a config, apply what the command line overrides, and say exactly what is wrong with it."""

import os
import unicodedata
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from pmhmc.errors import InputError, suggest
from pmhmc.grid.config import clusters, schema
from pmhmc.grid.config.document import Document, Place, plain_value, read_document
from pmhmc.grid.store.folder import ROOT_NAMES

Schema = TypeVar("Schema", bound=BaseModel)

_TEXT_KEYS = {"name", "kind", "data", "reference", "file", "entry", "model"}
_TEXT_CLUSTER_KEYS = {"walltime", "queue", "account", "project", "job_name"}
_CLOSED_SECTIONS: dict[str | int, type[BaseModel]] = {
    "limits": schema.Limits,
    "studies": schema.Study,
    "reference": schema.ReferenceFile,
}
_EXPECTED = {
    "dict_type": "a mapping (key: value)",
    "model_type": "a mapping (key: value)",
    "string_type": "text",
    "bool_type": "true or false",
    "bool_parsing": "true or false",
}
_LONGEST_LABEL = 120


@dataclass(frozen=True)
class Request:
    """A config file, with the data paths and keys that the command line puts in its place."""

    file: str
    data: dict[str, str] = field(default_factory=dict)
    overrides: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Config:
    name: str
    grid: schema.Grid
    cluster: clusters.ClusterConfig
    document: Document

    def resolve(self, path: str) -> Path:
        """Paths in a config are relative to the config."""
        return self.document.path.absolute().parent / Path(path).expanduser()

    @contextmanager
    def blame(self, *place: str) -> Iterator[None]:
        """Lead any InputError from the block with this place in the file."""
        try:
            yield
        except InputError as error:
            raise self.document.mistake(place, str(error)) from None


def load_config(request: Request) -> Config:
    document = read_document(Path(request.file), _is_text)
    if not isinstance(document.content, dict):
        raise document.mistake((), "a config is a mapping with at least `models` and `methods`.")
    content = _overridden(document.content, _interpreted(request.overrides, ()))
    grid = _validated(schema.Grid, content, document, ())
    name = document.path.stem if grid.name is None else grid.name
    config = Config(name, grid, _cluster(grid.cluster, document), document)
    _check_labels(config)
    _supply_data(config, request.data)
    if "seeds" in content and not isinstance(content["seeds"], list) and grid.seeds[0] > 1:
        note = f"this is the one seed {grid.seeds[0]}. For several, write a list: [1, 2, 3, 4]."
        warnings.warn(str(document.mistake(("seeds",), note)), stacklevel=2)
    return config


def _is_text(place: Place) -> bool:
    return bool(place) and (
        place[-1] in _TEXT_KEYS or (place[0] == "cluster" and place[-1] in _TEXT_CLUSTER_KEYS)
    )


def _interpreted(value: Any, place: Place) -> Any:
    """Snakemake leaves every value inside a list or mapping of `--config` as text."""
    if isinstance(value, dict):
        return {key: _interpreted(item, (*place, key)) for key, item in value.items()}
    if isinstance(value, list):
        return [_interpreted(item, (*place, index)) for index, item in enumerate(value)]
    return plain_value(value, _is_text(place)) if isinstance(value, str) else value


def _overridden(content: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(content)
    for key, value in overrides.items():
        # Another kind of cluster has other keys, so a cluster is replaced whole.
        nested = isinstance(value, dict) and isinstance(merged.get(key), dict) and key != "cluster"
        merged[key] = _overridden(merged[key], value) if nested else value
    return merged


def _validated(form: type[Schema], content: Any, document: Document, at: Place) -> Schema:
    try:
        return form.model_validate(content)
    except ValidationError as errors:
        # A misspelt key is the likely cause of any other complaint.
        error = min(errors.errors(), key=lambda error: error["type"] != "extra_forbidden")
    place, kind = error["loc"], error["type"]
    if kind == "extra_forbidden":
        parent = place[0] if place[0] == "studies" else place[-2] if len(place) > 1 else None
        section = form if parent is None else _CLOSED_SECTIONS[parent]
        message = f"unknown key {place[-1]!r}. {suggest(place[-1], section.model_fields)}"
    elif kind == "missing":
        message = "this key is missing. Add it."
    elif kind == "value_error":
        message = f"{error['ctx']['error']}."
    else:
        expected = "a whole number" if kind.startswith("int_") else _EXPECTED.get(kind)
        expected = expected or error["msg"].replace("Input should be", "a value")
        found = "nothing" if error["input"] is None else repr(error["input"])
        message = f"expected {expected}, but found {found}."
    raise document.mistake((*at, *place), message)


def _cluster(content: Any, document: Document) -> clusters.ClusterConfig:
    content = {"kind": content} if isinstance(content, str) else content or {}
    if not isinstance(content, dict):
        raise document.mistake(("cluster",), "expected a mapping, such as {kind: local}.")
    kind = str(content.get("kind", "local"))
    if kind not in clusters.CLUSTER_KINDS:
        raise document.mistake(
            ("cluster", "kind"), f"unknown kind {kind!r}. {suggest(kind, clusters.CLUSTER_KINDS)}"
        )
    cluster = _validated(clusters.CLUSTER_KINDS[kind], content, document, ("cluster",))
    if isinstance(cluster, clusters.AddressCluster):
        if (cluster.address is None) == (cluster.scheduler_file is None):
            raise document.mistake(("cluster",), "give either `address` or `scheduler_file`.")
        if cluster.scheduler_file is not None:
            path = document.path.absolute().parent / Path(cluster.scheduler_file).expanduser()
            cluster.scheduler_file = str(path)
    if isinstance(cluster, clusters.QueueCluster):
        from pmhmc.grid.cluster.queues import check_queue_options

        check_queue_options(cluster, document)
    return cluster


def _check_labels(config: Config) -> None:
    with config.blame("name"):
        check_folder_name(config.name, forbidden="/\\{}")
    if not config.grid.models:
        raise config.document.mistake(("models",), "the grid is empty. Add at least one model.")
    seen: dict[str, str] = {}
    taken = {name.casefold() for name in ROOT_NAMES}
    for label in config.grid.models:
        with config.blame("models", label):
            check_folder_name(label, forbidden="/\\")
            folded = unicodedata.normalize("NFC", label).casefold()
            if folded in taken or label.startswith("__"):
                raise InputError(f"the cube uses the name {label!r} itself. Choose another label.")
            if seen.setdefault(folded, label) != label:
                raise InputError(
                    f"{label!r} and {seen[folded]!r} differ only in case, so they are one folder "
                    "on macOS and Windows. Rename one of them."
                )


def has_control_characters(text: str) -> bool:
    return any(unicodedata.category(character) in ("Cc", "Cs") for character in text)


def check_folder_name(name: str, forbidden: str) -> None:
    if os.name == "nt":
        forbidden += '<>:"|?*'
    if (
        name != name.strip()
        or name.startswith(".")
        or has_control_characters(name)
        or set(name) & set(forbidden)
        or not 0 < len(name.encode()) <= _LONGEST_LABEL
    ):
        raise InputError(
            f"{name!r} cannot name a folder inside results/. Use 1 to {_LONGEST_LABEL} "
            f"characters, none of {' '.join(forbidden)}, no dot first and no space at either end."
        )


def _supply_data(config: Config, data: Mapping[str, str]) -> None:
    models = config.grid.models
    for label, path in data.items():
        if label not in models:
            raise config.document.mistake(
                ("models",), f"data were given for {label!r}, no model. {suggest(label, models)}"
            )
        models[label].data = str(Path(path).expanduser().absolute())
    for label, entry in models.items():
        if entry.data is None and "data" in entry.model_fields_set:
            raise config.document.mistake(
                ("models", label, "data"),
                f"this model needs a data file from you. Add `--data {label}=PATH` to pmhmc run, "
                f"or `--config data={label}=PATH` to snakemake.",
            )
