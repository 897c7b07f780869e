"""Load a config, apply what the command line overrides, and say exactly what is wrong with it."""

import os
import unicodedata
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pmhmc.errors import InputError, suggest
from pmhmc.grid.config import clusters, schema
from pmhmc.grid.config.document import Document, Place, plain_value, read_document
from pmhmc.grid.config.sweeps import Variant, expand
from pmhmc.grid.config.validation import validated
from pmhmc.grid.store.folder import LONGEST_LABEL, ROOT_NAMES

_TEXT_KEYS = {"name", "kind", "data", "reference", "file", "entry", "model"}
_TEXT_CLUSTER_KEYS = {"walltime", "queue", "account", "project", "job_name"}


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
    models: dict[str, Variant[schema.ModelEntry]]  # those of `grid`, with their sweeps expanded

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
    grid = validated(schema.Grid, content, document, ())
    name = document.path.stem if grid.name is None else grid.name
    _supply_data(grid, document, request.data)
    config = Config(name, grid, _cluster(grid.cluster, document), document, _models(grid, document))
    _check_labels(config)
    if "seeds" in content and not isinstance(content["seeds"], list) and grid.seeds[0] > 1:
        note = f"this is the one seed {grid.seeds[0]}. For several, write a list: [1, 2, 3, 4]."
        warnings.warn(str(document.mistake(("seeds",), note)), stacklevel=2)
    return config


def _is_text(place: Place) -> bool:
    if place[-3:-2] == ("sweep",):
        place = place[:-1]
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
    merged = schema.without_rivals(content, overrides)
    for key, value in overrides.items():
        # Another kind of cluster has other keys, so a cluster is replaced whole.
        nested = isinstance(value, dict) and isinstance(merged.get(key), dict) and key != "cluster"
        merged[key] = _overridden(merged[key], value) if nested else value
    return merged


def _cluster(content: Any, document: Document) -> clusters.ClusterConfig:
    content = {"kind": content} if isinstance(content, str) else content or {}
    if not isinstance(content, dict):
        raise document.mistake(("cluster",), "expected a mapping, such as {kind: local}.")
    kind = str(content.get("kind", "local"))
    if kind not in clusters.CLUSTER_KINDS:
        raise document.mistake(
            ("cluster", "kind"), f"unknown kind {kind!r}. {suggest(kind, clusters.CLUSTER_KINDS)}"
        )
    cluster = validated(clusters.CLUSTER_KINDS[kind], content, document, ("cluster",))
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


def _models(grid: schema.Grid, document: Document) -> dict[str, Variant[schema.ModelEntry]]:
    models: dict[str, Variant[schema.ModelEntry]] = {}
    for label, entry in grid.models.items():
        for model in expand(label, entry, document, ("models", label), grid.limits.cells):
            if models.setdefault(model.label, model) is not model:
                raise model.mistake(f"two models are labelled {model.label!r}. Rename one.")
    return models


def _check_labels(config: Config) -> None:
    with config.blame("name"):
        check_folder_name(config.name, forbidden="/\\{}")
    if not config.grid.models:
        raise config.document.mistake(("models",), "the grid is empty. Add at least one model.")
    seen: dict[str, str] = {}
    taken = {name.casefold() for name in ROOT_NAMES}
    for label, model in config.models.items():
        with model.blame():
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
        or not 0 < len(name.encode()) <= LONGEST_LABEL
    ):
        raise InputError(
            f"{name!r} cannot name a folder inside results/. Use 1 to {LONGEST_LABEL} "
            f"characters, none of {' '.join(forbidden)}, no dot first and no space at either end."
        )


def _supply_data(grid: schema.Grid, document: Document, data: Mapping[str, str]) -> None:
    models = grid.models
    for label, path in data.items():
        if label not in models:
            raise document.mistake(
                ("models",), f"data were given for {label!r}, no model. {suggest(label, models)}"
            )
        models[label].data = str(Path(path).expanduser().absolute())
        (models[label].sweep or {}).pop("data", None)
    for label, entry in models.items():
        is_swept = "data" in (entry.sweep or {})
        if entry.data is None and "data" in entry.model_fields_set and not is_swept:
            raise document.mistake(
                ("models", label, "data"),
                f"this model needs a data file from you. Add `--data {label}=PATH` to pmhmc run, "
                f"or `--config data={label}=PATH` to snakemake.",
            )
