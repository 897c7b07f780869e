"""Convergence studies: planned as tasks beside the cells, and gathered in their own store."""

import shutil
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from pmhmc.errors import InputError, suggest
from pmhmc.grid.config.loading import Config, check_folder_name
from pmhmc.grid.convergence import STUDIES, Design
from pmhmc.grid.recipes import Recipe, load_recipe
from pmhmc.grid.store.cells import FORMAT_VERSION as STORE_VERSION
from pmhmc.grid.store.cells import CellStore
from pmhmc.grid.store.files import digest, replace_folder
from pmhmc.grid.store.folder import ResultsFolder
from pmhmc.grid.store.manifest import Manifest
from pmhmc.grid.tasks import StudyTask
from pmhmc.models.gaussian import Gaussian
from pmhmc.numerics.cache import source_hash

FORMAT_VERSION = 1
_BYTES_PER_PARTICLE = 48


def _recipe(config: Config, label: str) -> tuple[Recipe, Gaussian]:
    if label not in config.models:
        raise InputError(f"there is no model {label!r}. {suggest(label, config.models)}")
    recipe, model = load_recipe(config, label)
    if not isinstance(model, Gaussian) or model.exact_moments() is None:
        raise InputError(f"a study needs a gaussian model with a normal prior; {label!r} is not.")
    return recipe, model


def plan_studies(config: Config) -> tuple[dict[str, dict[str, Any]], list[StudyTask]]:
    """Return each study's entry in the manifest, and a task for each of its N."""
    entries: dict[str, dict[str, Any]] = {}
    tasks = []
    for label, study in config.grid.studies.items():
        with config.blame("studies", label):
            check_folder_name(label, forbidden="/\\")
            if label.casefold() in (other.casefold() for other in entries):
                raise InputError("another study's label differs only in case. Rename one.")
            if (kind := study.kind or label) not in STUDIES:
                raise InputError(f"unknown study {kind!r}. {suggest(kind, STUDIES)}")
            recipe, model = _recipe(config, study.model)
            needed = _BYTES_PER_PARTICLE * model.n_groups * max(study.n_particles)
            if needed + 8 * study.repeats > config.grid.limits.memory_per_cell:
                raise InputError("it needs more memory than `limits: {memory_per_cell: ...}`.")
        keys = []
        for count in study.n_particles:
            design = Design(kind, count, study.repeats, study.step_size, study.n_steps)
            identity = digest([recipe.fingerprint, asdict(design), study.seed])
            keys.append(digest([STORE_VERSION, source_hash(), identity]))
            cost = float(model.n_groups * count * study.repeats * study.n_steps)
            tasks.append(StudyTask(keys[-1], recipe, cost, design, int(identity, 16)))
        entries[label] = study.model_dump() | {"kind": kind, "keys": keys}
    return entries, tasks


def assemble_studies(folder: ResultsFolder) -> None:
    """Write a group for each study. Where a task failed, its values are NaN."""
    manifest, store = Manifest.load(folder.manifest), CellStore(folder.cells)
    attributes = {"format_version": FORMAT_VERSION, "source_hash": manifest.source_hash}
    groups = {"/": xr.Dataset(attrs=attributes)}
    for label, study in manifest.studies.items():
        values = np.full((len(study["keys"]), study["repeats"]), np.nan)
        theory = np.full(len(values), np.nan)
        for index, key in enumerate(study["keys"]):
            if record := store.read(key):
                values[index], theory[index] = record.arrays["values"], record.facts["theory"]
        variables = {"value": (("N", "repeat"), values), "theory": ("N", theory)}
        settings = {name: study[name] for name in ("kind", "model", "step_size", "n_steps", "seed")}
        groups[label] = xr.Dataset(variables, {"N": study["n_particles"]}, settings)
    draft = folder.state / "studies.draft"
    shutil.rmtree(draft, ignore_errors=True)
    xr.DataTree.from_dict(groups).to_zarr(draft, zarr_format=2)
    replace_folder(draft, folder.study_store)
