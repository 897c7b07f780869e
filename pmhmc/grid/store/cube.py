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
from pmhmc.grid.store.folder import CELL_DIMS, CELL_NUMBERS, GROUP_DIMS, PHASE_COSTS, ResultsFolder
from pmhmc.grid.store.judging import verdicts
from pmhmc.grid.store.manifest import Cell, Manifest
from pmhmc.grid.store.measures import NO_DRAWS, evaluations_to_accuracy, performance_ratios
from pmhmc.grid.store.provenance import versions
from pmhmc.grid.store.swept import swept_coordinates

FORMAT_VERSION = 3

# R-hat and the median error need all seeds at once. Beyond this many draws they are thinned, to
# bound the memory.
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
        for name in ("status", "reason", "cell_key", "particles", "given"):
            self.cells[name] = np.full(self.shape, "absent" if name == "status" else "", object)
        self.r_hat = np.full(self.shape[:3], np.nan)
        self.to_accuracy = np.full(self.shape[:3], np.nan)
        self.complete = True
        self.cpus: set[str] = set()
        self.versions: dict[str, set[str]] = defaultdict(set)

    def write(self, run: str) -> None:
        zarr.open_group(self.path, mode="w", zarr_format=2)
        references = [self._reference(label) for label in self.manifest.models]
        groups = {
            label: self._write_model(label, reference)
            for label, reference in zip(self.manifest.models, references, strict=True)
        }
        variables: dict[str, Any] = {name: (CELL_DIMS, each) for name, each in self.cells.items()}
        variables |= {
            "r_hat": (CELL_DIMS[:3], self.r_hat),
            "evaluations_to_accuracy": (CELL_DIMS[:3], self.to_accuracy),
            "reference_source": ("model", _text(each["source"] for each in references)),
            "reference_note": ("model", _text(each["note"] for each in references)),
            "method_kind": ("method", _text(self.manifest.method_kinds.values())),
        }
        used = {name: ", ".join(sorted(seen)) for name, seen in self.versions.items()}
        attributes = {
            "format_version": FORMAT_VERSION,
            "name": self.manifest.name,
            "rank_by": self.manifest.rank_by,
            "config": json.dumps(self.manifest.config),
            "versions": json.dumps(versions() | used),
            "cpu": "; ".join(sorted(self.cpus)),
            "source_hash": self.manifest.source_hash,
            # The workflow reruns nothing while this matches the config.
            "digest": self.manifest.digest() if self.complete else "",
            "run": run,
        }
        root = xr.Dataset(variables, self.coords, attributes)
        root["verdict"] = verdicts(root, groups)
        root["performance_ratio"] = performance_ratios(root)
        self._save(self._with_sweeps(root), group=None)
        zarr.consolidate_metadata(self.path, zarr_format=2)

    def _with_sweeps(self, root: xr.Dataset) -> xr.Dataset:
        values = {}
        for dim in ("model", "method"):
            origins = {label: self.manifest.origin(dim, label) for label in self.coords[dim]}
            root.coords[f"base_{dim}"] = dim, _text(each["base"] for each in origins.values())
            values[dim] = {label: each["values"] for label, each in origins.items()}
        swept = swept_coordinates(values)
        for dim in values:
            names = [name for name, coordinate in swept.items() if coordinate.dims == (dim,)]
            root.attrs[f"swept_{dim}_keys"] = json.dumps(names)
        return root.assign_coords(swept)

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

    def _write_model(self, label: str, reference: dict[str, Any]) -> xr.Dataset:
        """Return the model's group, without what grows with the draws."""
        model = self.manifest.models[label]
        lengths = {cell: self._length(cell) for cell in self.manifest.cells if cell.model == label}
        n_draws = max(*lengths.values(), 1)
        coords = {dim: self.coords[dim] for dim in GROUP_DIMS}
        coords |= {"draw": np.arange(n_draws), "parameter": _text(model.parameter_names)}
        group = ModelGroup(self.path / label, coords, reference)
        for replicates in self._replicates(label):
            pooled, curves = [], []
            shortest = min((lengths[cell] for cell in replicates if lengths[cell]), default=1)
            step = math.ceil(shortest * len(replicates) / _MOST_POOLED_DRAWS)
            for cell in replicates:
                index, curve = self._index(cell), NO_DRAWS
                if record := self._read(cell):
                    summary, curve = group.add(index[1:], record)
                    for name, value in _cell_values(cell, record, summary).items():
                        self.cells[name][index] = value
                    pooled.append(record.arrays["draws"][:shortest:step].copy())
                curves.append(curve.thinned(math.ceil(_MOST_POOLED_DRAWS / len(replicates))))
            self.to_accuracy[index[:3]] = evaluations_to_accuracy(curves)
            if len(pooled) > 1:
                group.r_hat[index[1:3]] = r_hat(np.stack(pooled))
                self.r_hat[index[:3]] = _extreme(np.fmax, group.r_hat[index[1:3]])
        dataset = group.dataset()
        self._save(dataset.assign_attrs(kind=model.kind), group=label)
        return dataset.drop_vars("draw")

    def _length(self, cell: Cell) -> int:
        """Under a budget only the cell's record tells, so it is read twice."""
        options = self.manifest.config["models"][cell.model]["methods"][cell.method]
        if "budget" not in options:
            return options["draws"]
        record = self.store.read(cell.key)
        return len(record.arrays["draws"]) if record else 0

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


def _cell_values(cell: Cell, record: Record, summary: dict[str, np.ndarray]) -> dict[str, Any]:
    """A user's sampler reports what it likes, and older records lack the particles and counts."""
    arrays, facts, seconds = record.arrays, record.facts, record.facts["seconds"]
    bulk, tail = (_extreme(np.fmin, summary[name]) for name in ("ess_bulk", "ess_tail"))
    least, n_draws = float(np.fmin(bulk, tail)), len(arrays["draws"])
    costs = facts.get("costs", dict.fromkeys(PHASE_COSTS, np.nan))
    evaluations = sum(cost for name, cost in costs.items() if name.endswith("evaluations"))
    return {
        **costs,
        "evaluations": evaluations,
        "least_ess_per_evaluation": least / evaluations if evaluations else np.nan,
        "given": ", ".join(facts["given"] or ["nothing"]) if "given" in facts else "",
        "acceptance": arrays["acceptance_rate"].mean() if "acceptance_rate" in arrays else np.nan,
        "ess_bulk": bulk,
        "ess_tail": tail,
        "least_ess": least,
        "ess_is_capped": _is_capped(least, n_draws),
        "seconds": seconds,
        "particle_evals": facts["particle_evals"],
        "ess_per_second": bulk / seconds if seconds else np.nan,
        "least_ess_per_second": least / seconds if seconds else np.nan,
        **{
            name: _extreme(np.fmax, summary[name])
            for name in ("error", "square_error", "marginal_distance")
        },
        "divergences": arrays["diverging"].sum() if "diverging" in arrays else np.nan,
        "nonfinite": arrays["nonfinite"].sum() if "nonfinite" in arrays else np.nan,
        "n_draws": n_draws,
        "n_particles_used": facts.get("n_particles", cell.n_particles),
        "particles": facts["tuning"].get("particles", "independent"),
    }


def _is_capped(ess: float, n_draws: int) -> bool:
    counted = n_draws - n_draws % 2  # the estimator halves the chain
    return counted > 0 and math.isclose(ess, counted * math.log10(counted))
