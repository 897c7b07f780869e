"""Expand a config into cells, each with an identity, and refuse what is over the limits.

A cell's identity is its model (data, formulas and priors), method, options, N and seed. Its random
stream comes from that alone. Its key in the store comes from that and from the code.
"""

import math
from dataclasses import dataclass
from typing import Any

from dask.utils import format_bytes

from pmhmc.errors import InputError, suggest
from pmhmc.grid.config.loading import Config, has_control_characters
from pmhmc.grid.config.schema import MethodEntry
from pmhmc.grid.given_references import given_reference
from pmhmc.grid.recipes import Recipe, load_recipe
from pmhmc.grid.store import cells as cell_store
from pmhmc.grid.store.files import digest
from pmhmc.grid.store.manifest import Cell, Manifest, ModelFacts
from pmhmc.grid.studies import plan_studies
from pmhmc.grid.tasks import CellTask, ReferenceTask, Task
from pmhmc.models.base import Model
from pmhmc.numerics.cache import source_hash
from pmhmc.samplers.methods import METHODS
from pmhmc.tuning.settings import Settings, resolve_settings


@dataclass(frozen=True)
class Workload:
    config: Config
    manifest: Manifest
    tasks: dict[str, Task]  # by key


@dataclass(frozen=True)
class _Row:
    """One method on one model: a cell for each N and seed."""

    model: str
    method: str
    kind: str
    particle_counts: list[int]
    options: dict[str, Any]
    place: tuple[str, ...]


def expand_grid(config: Config) -> Workload:
    rows = [row for label in config.grid.models for row in _rows(config, label)]
    method_kinds = _method_kinds(config, rows)
    _check_cell_count(config, rows)
    code = source_hash()
    models, cells, described = {}, [], {}
    tasks: dict[str, Task] = {}
    for label in config.grid.models:
        recipe, model = load_recipe(config, label)
        given = given_reference(config, label, model.parameter_names)
        reference_key = None
        if given is None:
            reference_key = _key(code, recipe, digest(["reference", recipe.fingerprint]))
            tasks[reference_key] = ReferenceTask(reference_key, recipe, math.inf)
        names = list(model.parameter_names)
        models[label] = ModelFacts(recipe.spec["kind"], names, reference_key, given)
        described[label] = {**recipe.spec, "fingerprint": recipe.fingerprint, "methods": {}}
        for row in (row for row in rows if row.model == label):
            for n_particles in row.particle_counts:
                settings = _settings(config, row, model, n_particles)
                options, cost = settings.canonical(), settings.estimated_cost(model)
                for seed in config.grid.seeds:
                    identity = digest([recipe.fingerprint, row.kind, options, n_particles, seed])
                    key = _key(code, recipe, identity)
                    tasks[key] = CellTask(key, recipe, cost, settings, int(identity, 16))
                    cells.append(Cell(label, row.method, n_particles, seed, key))
            described[label]["methods"][row.method] = _described(row, options)
    resolved_config = {
        "name": config.name,
        "seeds": config.grid.seeds,
        "models": described,
        "limits": config.grid.limits.model_dump(),
        "cluster": {"kind": config.cluster.kind},
    }
    studies, study_tasks = plan_studies(config)
    tasks |= {task.key: task for task in study_tasks}
    manifest = Manifest(config.name, resolved_config, code, models, method_kinds, cells, studies)
    return Workload(config, manifest, tasks)


def _key(code: str, recipe: Recipe, identity: str) -> str:
    return digest([cell_store.FORMAT_VERSION, code, recipe.user_hash, identity])


def _described(row: _Row, canonical: dict[str, Any]) -> dict[str, Any]:
    """The settings with their defaults filled in, as a config would spell them."""
    common = {key: value for key, value in canonical.items() if key not in ("method", "options")}
    return {"kind": row.kind, **common, **canonical["options"], "n_particles": row.particle_counts}


def _rows(config: Config, model: str) -> list[_Row]:
    grid, entry = config.grid, config.grid.models[model]
    rows = []
    for method in grid.methods | entry.methods:
        general = grid.methods.get(method, MethodEntry())
        special = entry.methods.get(method, MethodEntry())
        place = ("models", model) * (method in entry.methods) + ("methods", method)
        kind = special.kind or general.kind or method
        own = general.options() | special.options()
        options = grid.chain_options() | entry.chain_options() | own
        with config.blame(*place):
            _check_method(config, method, kind)
            if general.skip if special.skip is None else special.skip:
                continue
            counts = options.pop("n_particles", None)
            if not METHODS[kind].has_particles:
                if own.get("n_particles", [1]) != [1]:
                    raise InputError(f"{kind} has no particles. Remove its `n_particles`.")
                counts = [1]
            if counts is None:
                raise InputError("no N is given. Add a line such as `n_particles: [1, 16, 64]`.")
        rows.append(_Row(model, method, kind, counts, options, place))
    if not rows:
        raise config.document.mistake(
            ("models", model), "the grid is empty for this model. Add a method under `methods`."
        )
    return rows


def _check_method(config: Config, label: str, kind: str) -> None:
    if not label.strip() or has_control_characters(label):
        raise InputError(f"{label!r} cannot label a method. Use printable text.")
    if kind not in METHODS:
        labels = [other for other in config.grid.methods if kind == label != other]
        hint = " A label of your own needs a `kind`." if kind == label else ""
        known = dict.fromkeys([*METHODS, *labels])
        raise InputError(f"unknown method {kind!r}. {suggest(kind, known)}{hint}")


def _method_kinds(config: Config, rows: list[_Row]) -> dict[str, str]:
    kinds: dict[str, str] = {}
    for row in rows:
        if kinds.setdefault(row.method, row.kind) != row.kind:
            raise config.document.mistake(
                row.place,
                f"{row.method!r} is {row.kind} here, but {kinds[row.method]} for another model. "
                "Give each its own label.",
            )
    return {label: kinds[label] for label in config.grid.methods | kinds if label in kinds}


def _check_cell_count(config: Config, rows: list[_Row]) -> None:
    count = len(config.grid.seeds) * sum(len(row.particle_counts) for row in rows)
    if count > config.grid.limits.cells:
        raise config.document.mistake(
            ("limits", "cells"),
            f"the grid has {count:,} cells, over the limit of {config.grid.limits.cells:,}. "
            f"Shrink it, or set `limits: {{cells: {count}}}`.",
        )


def _settings(config: Config, row: _Row, model: Model, n_particles: int) -> Settings:
    particles = {"n_particles": n_particles} if METHODS[row.kind].has_particles else {}
    try:
        settings = resolve_settings(model, row.kind, row.options | particles)
    except InputError as error:
        raise config.document.mistake(row.place, f"for model {row.model!r}, {error}") from None
    needed, limit = settings.estimated_bytes(model), config.grid.limits.memory_per_cell
    if needed > limit:
        raise config.document.mistake(
            row.place,
            f"a cell of model {row.model!r} at N = {n_particles:,} needs about "
            f"{format_bytes(needed)} of memory, over the limit of {format_bytes(limit)}. "
            "Use fewer particles or draws, or raise `limits: {memory_per_cell: ...}`.",
        )
    return settings
