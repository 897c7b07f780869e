"""Assemble the cube from the manifest and the cell store, one cell in memory at a time.

The cube is in Zarr format 2, where text of any length and consolidated metadata are standard, so
that xarray opens it without a warning.
"""

import json
import math
import shutil
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from pmhmc.fitting.diagnostics import r_hat
from pmhmc.grid.given_references import no_reference
from pmhmc.grid.store.cells import CellStore, Record
from pmhmc.grid.store.cube_group import ModelGroup
from pmhmc.grid.store.files import replace_folder
from pmhmc.grid.store.folder import CELL_DIMS, CELL_NUMBERS, GROUP_DIMS, ResultsFolder
from pmhmc.grid.store.manifest import Cell, Manifest
from pmhmc.grid.store.provenance import versions

FORMAT_VERSION = 1

# R-hat needs all seeds at once. Beyond this many draws they are thinned, to bound the memory.
_MOST_POOLED_DRAWS = 250_000


def assemble_cube(folder: ResultsFolder, run: str) -> None:
    """Write a new cube out of sight, and only then put it in the place of the earlier one."""
    draft = folder.state / "cube.draft"
    shutil.rmtree(draft, ignore_errors=True)
    try:
        _Assembly(Manifest.load(folder.manifest), CellStore(folder.cells), draft).write(run)
        replace_folder(draft, folder.cube)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _text(values: Any) -> np.ndarray:
    return np.array(list(values), dtype=object)


def _extreme(reduce: np.ufunc, values: np.ndarray) -> float:
    """With np.fmin or np.fmax: the extreme of the values that are not NaN, or NaN."""
    return float(reduce.reduce(values))


class _Assembly:
    def __init__(self, manifest: Manifest, store: CellStore, path: Path) -> None:
        self.manifest, self.store, self.path = manifest, store, path
        self.coords = {
            "model": _text(manifest.models),
            "method": _text(manifest.method_kinds),
            "N": np.unique(np.array([cell.n_particles for cell in manifest.cells], np.int64)),
            "seed": np.unique(np.array([cell.seed for cell in manifest.cells], np.int64)),
        }
        self.positions = [
            {value: position for position, value in enumerate(values.tolist())}
            for values in self.coords.values()
        ]
        self.shape = tuple(len(values) for values in self.coords.values())
        self.cells = {name: np.full(self.shape, np.nan) for name in CELL_NUMBERS}
        for name, blank in (("status", "absent"), ("reason", ""), ("cell_key", "")):
            self.cells[name] = np.full(self.shape, blank, dtype=object)
        self.r_hat = np.full(self.shape[:3], np.nan)
        self.complete = True
        self.cpus: set[str] = set()
        self.versions: dict[str, set[str]] = defaultdict(set)

    def write(self, run: str) -> None:
        zarr.open_group(self.path, mode="w", zarr_format=2)
        references = [self._reference(label) for label in self.manifest.models]
        for label, reference in zip(self.manifest.models, references, strict=True):
            self._write_model(label, reference)
        variables: dict[str, Any] = {name: (CELL_DIMS, each) for name, each in self.cells.items()}
        variables |= {
            "r_hat": (CELL_DIMS[:3], self.r_hat),
            "reference_source": ("model", _text(each["source"] for each in references)),
            "reference_note": ("model", _text(each["note"] for each in references)),
            "method_kind": ("method", _text(self.manifest.method_kinds.values())),
        }
        used = {name: ", ".join(sorted(seen)) for name, seen in self.versions.items()}
        attributes = {
            "format_version": FORMAT_VERSION,
            "name": self.manifest.name,
            "config": json.dumps(self.manifest.config),
            "versions": json.dumps(versions() | used),
            "cpu": "; ".join(sorted(self.cpus)),
            "source_hash": self.manifest.source_hash,
            # The workflow reruns nothing while this matches the config.
            "digest": self.manifest.digest() if self.complete else "",
            "run": run,
        }
        self._save(xr.Dataset(variables, self.coords, attributes), group=None)
        zarr.consolidate_metadata(self.path, zarr_format=2)

    def _save(self, dataset: xr.Dataset, group: str | None) -> None:
        dataset.to_zarr(self.path, group=group, mode="a", zarr_format=2, consolidated=False)

    def _reference(self, label: str) -> dict[str, Any]:
        model = self.manifest.models[label]
        if model.reference_key is None:
            return model.given_reference or no_reference("")
        if record := self.store.read(model.reference_key):
            return record.facts["reference"]
        return no_reference(f"Computing the reference failed: {self._gap(model.reference_key)}")

    def _gap(self, key: str) -> str:
        """Note that a record is lacking, and say why it is."""
        self.complete = False
        return self.store.failure(key) or "its file is missing or damaged"

    def _write_model(self, label: str, reference: dict[str, Any]) -> None:
        model = self.manifest.models[label]
        methods = self.manifest.config["models"][label]["methods"]
        n_draws = max(options["draws"] for options in methods.values())
        coords = {dim: self.coords[dim] for dim in GROUP_DIMS}
        coords |= {"draw": np.arange(n_draws), "parameter": _text(model.parameter_names)}
        group = ModelGroup(self.path / label, coords, reference)
        for replicates in self._replicates(label):
            pooled = []
            for cell in replicates:
                index = self._index(cell)
                if record := self._read(cell):
                    summary = group.add(index[1:], record)
                    for name, value in _cell_numbers(record, summary).items():
                        self.cells[name][index] = value
                    draws = record.arrays["draws"]
                    step = math.ceil(len(draws) * len(replicates) / _MOST_POOLED_DRAWS)
                    pooled.append(draws[::step].copy())
            if len(pooled) > 1:
                group.r_hat[index[1:3]] = r_hat(np.stack(pooled))
                self.r_hat[index[:3]] = _extreme(np.fmax, group.r_hat[index[1:3]])
        self._save(group.dataset().assign_attrs(kind=model.kind), group=label)

    def _replicates(self, label: str) -> list[list[Cell]]:
        """The model's cells, grouped into those that differ only in their seed."""
        groups = defaultdict(list)
        for cell in self.manifest.cells:
            if cell.model == label:
                groups[cell.method, cell.n_particles].append(cell)
        return list(groups.values())

    def _index(self, cell: Cell) -> tuple[int, ...]:
        return tuple(each[value] for each, value in zip(self.positions, cell, strict=False))

    def _read(self, cell: Cell) -> Record | None:
        """The cell's record, if there is one. Either way its status is noted."""
        index, record = self._index(cell), self.store.read(cell.key)
        self.cells["cell_key"][index] = cell.key
        self.cells["status"][index] = record.facts["status"] if record else "failed"
        if record is None:
            self.cells["reason"][index] = self._gap(cell.key)
            return None
        self.cpus.add(record.facts["cpu"])
        for name, version in record.facts["versions"].items():
            self.versions[name].add(version)
        return record


def _cell_numbers(record: Record, summary: dict[str, np.ndarray]) -> dict[str, float]:
    arrays, seconds = record.arrays, record.facts["seconds"]
    ess_bulk = _extreme(np.fmin, summary["ess_bulk"])
    return {
        "acceptance": arrays["acceptance_rate"].mean(),
        "ess_bulk": ess_bulk,
        "ess_tail": _extreme(np.fmin, summary["ess_tail"]),
        "seconds": seconds,
        "particle_evals": record.facts["particle_evals"],
        "ess_per_second": ess_bulk / seconds if seconds else np.nan,
        "error": _extreme(np.fmax, summary["error"]),
        "divergences": arrays["diverging"].sum() if "diverging" in arrays else np.nan,
        "nonfinite": arrays["nonfinite"].sum(),
        "n_draws": len(arrays["draws"]),
    }
