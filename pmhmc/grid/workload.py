"""Expand a config into cells, each with an identity, and refuse what is over the limits.

A cell's identity is its model (data, formulas and priors), method, options, N and seed. Its random
stream comes from that alone. Its key in the store comes from that and from the code.
"""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from dask.utils import format_bytes

from pmhmc.errors import InputError
from pmhmc.grid.config.loading import Config
from pmhmc.grid.config.sweeps import Variant
from pmhmc.grid.given_references import given_reference
from pmhmc.grid.recipes import Recipe, load_recipe
from pmhmc.grid.rows import Row, rows_of
from pmhmc.grid.store import cells as cell_store
from pmhmc.grid.store.files import digest
from pmhmc.grid.store.folder import AUTO_N
from pmhmc.grid.store.manifest import Cell, Manifest, ModelFacts
from pmhmc.grid.studies import plan_studies
from pmhmc.grid.tasks import CellTask, ReferenceTask, Task
from pmhmc.models.base import Model
from pmhmc.numerics.cache import source_hash
from pmhmc.tuning.settings import Settings, resolve_settings

# A budget's draws are cut to fit the memory limit, but to no fewer than this.
_FEWEST_AFFORDABLE_DRAWS = 1000


@dataclass(frozen=True)
class Workload:
    config: Config
    manifest: Manifest
    tasks: dict[str, Task]  # by key


def expand_grid(config: Config) -> Workload:
    rows = [row for label in config.models for row in rows_of(config, label)]
    method_kinds = _method_kinds(config, rows)
    _check_cell_count(config, rows)
    code = source_hash()
    models, cells, described = {}, [], {}
    tasks: dict[str, Task] = {}
    for label in config.models:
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
            for count in row.particle_counts:
                asked = _settings(config, row, model, count)
                settings = _within_memory(config, row, model, asked)
                options, cost = settings.canonical(), settings.estimated_cost(model)
                # What changes the result, but not the stream.
                others = [row.code.digest] if row.code else []
                others += [str(settings.draws)] * (settings.draws != asked.draws)
                position = AUTO_N if count == "auto" else int(count)
                for seed in config.grid.seeds:
                    identity = digest([recipe.fingerprint, options["method"], options, count, seed])
                    key = _key(code, recipe, identity, *others)
                    tasks[key] = CellTask(key, recipe, cost, settings, int(identity, 16), row.code)
                    cells.append(Cell(label, row.method.label, position, seed, key))
            described[label]["methods"][row.method.label] = _described(row, options)
    _warn_of_shared_references(config, models, described)
    resolved_config = {
        "name": config.name,
        "seeds": config.grid.seeds,
        "rank_by": config.grid.rank_by,
        "models": described,
        "limits": config.grid.limits.model_dump(),
        "cluster": {"kind": config.cluster.kind},
    }
    studies, study_tasks = plan_studies(config)
    tasks |= {task.key: task for task in study_tasks}
    sweeps = {
        "model": _origins(config.models.values()),
        "method": _origins(row.method for row in rows),
    }
    manifest = Manifest(
        config.name, resolved_config, code, models, method_kinds, cells, studies, sweeps
    )
    return Workload(config, manifest, tasks)


def _key(code: str, recipe: Recipe, *parts: str) -> str:
    return digest([cell_store.FORMAT_VERSION, code, recipe.user_hash, *parts])


def _described(row: Row, canonical: dict[str, Any]) -> dict[str, Any]:
    """The settings with their defaults filled in, as a config would spell them."""
    common = {key: value for key, value in canonical.items() if key not in ("method", "options")}
    if "auto" in row.particle_counts[:-1] and "particles" not in row.options:
        common["particles"] = None  # the default differs between its values of N
    return {"kind": row.kind, **common, **canonical["options"], "n_particles": row.particle_counts}


def _origins(variants: Iterable[Variant]) -> dict[str, dict[str, Any]]:
    return {
        each.label: {"base": each.base, "values": each.values} for each in variants if each.values
    }


def _warn_of_shared_references(
    config: Config, models: dict[str, ModelFacts], described: dict[str, Any]
) -> None:
    posteriors: dict[tuple[str, str], set[str]] = {}
    for label, facts in models.items():
        if facts.given_reference and facts.given_reference["mean"]:
            use = config.models[label].base, digest(facts.given_reference)
            posteriors.setdefault(use, set()).add(described[label]["fingerprint"])
    for base in {base for (base, _), served in posteriors.items() if len(served) > 1}:
        note = (
            "one reference serves models of this sweep that differ, so right samplers may be "
            "called wrong. Leave it out, or give the file an entry for each swept label."
        )
        place = ("models", base, "reference")
        warnings.warn(str(config.document.mistake(place, note)), stacklevel=2)


def _method_kinds(config: Config, rows: list[Row]) -> dict[str, str]:
    """In the config's order."""
    order = dict.fromkeys([*config.grid.methods, *(row.method.base for row in rows)])
    ranks = {base: rank for rank, base in enumerate(order)}
    first: dict[str, Row] = {}
    for row in sorted(rows, key=lambda row: ranks[row.method.base]):
        label = row.method.label
        if (other := first.setdefault(label, row)).method.base != row.method.base:
            raise row.method.mistake(f"two methods are labelled {label!r}. Rename one.")
        if other.kind != row.kind:
            raise row.method.mistake(
                f"{label!r} is {row.kind} here, but {other.kind} for another model. "
                "Give each its own label."
            )
    return {label: row.kind for label, row in first.items()}


def _check_cell_count(config: Config, rows: list[Row]) -> None:
    count = len(config.grid.seeds) * sum(len(row.particle_counts) for row in rows)
    if count > config.grid.limits.cells:
        raise config.document.mistake(
            ("limits", "cells"),
            f"the grid has {count:,} cells, over the limit of {config.grid.limits.cells:,}. "
            f"Shrink it, or set `limits: {{cells: {count}}}`.",
        )


def _settings(config: Config, row: Row, model: Model, count: int | str) -> Settings:
    particles = {"n_particles": count} if row.has_particles else {}
    try:
        settings = resolve_settings(model, row.located_kind, row.options | particles)
    except InputError as error:
        raise row.method.mistake(f"for model {row.model!r}, {error}") from None
    budget, timeout = settings.budget, config.grid.limits.timeout
    if budget and timeout and budget.unit == "seconds" and budget.amount >= timeout:
        raise config.document.mistake(
            ("limits", "timeout"),
            f"{row.method.label} has a budget of {budget.amount:g} s, so it would always time "
            f"out at {timeout:g} s. Allow the budget, and a minute for a worker to compile.",
        )
    return settings


def _within_memory(config: Config, row: Row, model: Model, settings: Settings) -> Settings:
    limit = config.grid.limits.memory_per_cell
    if settings.budget is not None:
        fixed, with_one = (replace(settings, draws=n).estimated_bytes(model) for n in (0, 1))
        affordable = max((limit - fixed) // (with_one - fixed), _FEWEST_AFFORDABLE_DRAWS)
        settings = replace(settings, draws=min(settings.draws, affordable))
    if (needed := settings.estimated_bytes(model)) > limit:
        count = (
            settings.n_particles if settings.n_particles == "auto" else f"{settings.n_particles:,}"
        )
        raise row.method.mistake(
            f"a cell of model {row.model!r} at N = {count} needs about "
            f"{format_bytes(needed)} of memory, over the limit of {format_bytes(limit)}. "
            "Use fewer particles or draws, or raise `limits: {memory_per_cell: ...}`."
        )
    return settings
