"""Read a result cube. Summaries are loaded whole; draws only one chain at a time."""

import json
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmhmc.errors import InputError
from pmhmc.grid.store.folder import CELL_DIMS
from pmhmc.grid.store.judging import judgements

FORMAT_VERSIONS = (1, 2)
DATA_SEED = "data_seed"


class Cube:
    def __init__(self, path: Path) -> None:
        self.path = Path(path)
        try:
            root = xr.open_zarr(self.path, chunks=None)
        except (OSError, KeyError, ValueError) as error:
            raise InputError(f"{path}: not a result cube. Run the grid to make one.") from error
        version = root.attrs.get("format_version")
        if version not in FORMAT_VERSIONS:
            raise InputError(
                f"{path}: the cube has format version {version}, and this pmhmc reads up to "
                f"{FORMAT_VERSIONS[-1]}. Upgrade pmhmc, or run the grid again."
            )
        self.root = _upgraded(root.load())
        self._groups: dict[str, xr.Dataset] = {}
        self.methods = [str(label) for label in root["method"].values]

    @cached_property
    def cells(self) -> pd.DataFrame:
        """One row for each cell that the config asks for, in the cube's order."""
        positions = np.nonzero(self.root["status"].transpose(*CELL_DIMS).values != "absent")
        columns = {
            dim: self.root[dim].values[position].tolist()
            for dim, position in zip(CELL_DIMS, positions, strict=True)
        }
        for name, variable in self.root.data_vars.items():
            if set(variable.dims) == set(CELL_DIMS):
                columns[str(name)] = variable.transpose(*CELL_DIMS).values[positions].tolist()
        columns["r_hat"] = self.root["r_hat"].transpose(*CELL_DIMS[:3]).values[positions[:3]]
        return pd.DataFrame(columns)

    @cached_property
    def judgements(self) -> pd.DataFrame:
        """`verdict` and `why`, indexed by model, method and N. A stored verdict stands."""
        judged = judgements(self.root, {model: self.group(model) for model in self.models})
        if "verdict" in self.root:
            stored = self.root["verdict"].reset_coords(drop=True)
            judged["why"] = judged["why"].where(judged["verdict"] == stored, "")
            judged["verdict"] = stored
        return judged.to_dataframe(CELL_DIMS[:3])

    def base(self, dim: str, label: str) -> str:
        """The config's name for the model or method that a sweep made this one from."""
        name = f"base_{dim}"
        return str(self.root[name].sel({dim: label}).item()) if name in self.root else label

    def swept(self, dim: str, label: str) -> dict[str, Any]:
        """The values of the swept keys that apply to a model or method."""
        keys = json.loads(self.root.attrs.get(f"swept_{dim}_keys", "[]"))
        values = {key: self.root[key].sel({dim: label}).item() for key in keys}
        return {
            key: int(value) if isinstance(value, float) and value.is_integer() else value
            for key, value in values.items()
            if not (pd.isna(value) or value == "")
        }

    @cached_property
    def problems(self) -> dict[str, str]:
        """Each model's problem: a label shared by those that differ only in their data's seed."""
        labels = {}
        for model in self.models:
            swept = self.swept("model", model)
            if swept.pop(DATA_SEED, None) is None:
                labels[model] = model
            else:
                labels[model] = with_keys(self.base("model", model), swept)
        return labels

    @property
    def models(self) -> list[str]:
        return list(self.cells["model"].unique())

    def reference_source(self, model: str) -> str:
        return str(self.root["reference_source"].sel(model=model).item())

    def reference_note(self, model: str) -> str:
        return str(self.root["reference_note"].sel(model=model).item())

    def group(self, model: str) -> xr.Dataset:
        """The model's draws and per-parameter statistics, not yet loaded."""
        if model not in self._groups:
            self._groups[model] = xr.open_zarr(self.path, group=model, chunks=None)
        return self._groups[model]


def with_keys(label: str, values: dict[str, Any]) -> str:
    """Spelt as a sweep spells its labels."""
    keys = ", ".join(f"{key}={values[key]}" for key in sorted(values))
    return f"{label}({keys})" if keys else label


def is_at_cap(ess: Any, n_draws: Any) -> Any:
    """The estimator halves a chain, and credits n draws with at most n log10(n)."""
    counted = np.maximum(n_draws // 2 * 2, 2)
    return ess >= counted * np.log10(counted) * (1 - 1e-9)


def _upgraded(root: xr.Dataset) -> xr.Dataset:
    """Derive what format 1 does not store."""
    if "least_ess" in root:
        return root
    least = xr.ufuncs.fmin(root["ess_bulk"], root["ess_tail"])
    return root.assign(
        least_ess=least,
        least_ess_per_second=least / root["seconds"].where(root["seconds"] > 0),
        ess_is_capped=is_at_cap(least, root["n_draws"]),
        n_particles_used=root["N"].broadcast_like(least),
    )


def parameter_names(group: xr.Dataset) -> list[str]:
    return [str(name) for name in group["parameter"].values]


def read_chain(group: xr.Dataset, method: str, n_particles: int, seed: int) -> np.ndarray:
    """Return one cell's draws as (draw, parameter), without the padding."""
    cell = group["draws"].sel({"method": method, "N": n_particles, "seed": seed})
    draws = cell.transpose("draw", "parameter").values
    return draws[~np.isnan(draws).all(axis=1)]
