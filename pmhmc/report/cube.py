"""Read a result cube. Summaries are loaded whole; draws only one chain at a time."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmhmc.errors import InputError
from pmhmc.grid.store.folder import CELL_DIMS, CELL_NUMBERS
from pmhmc.grid.store.judging import judgements
from pmhmc.stores import require_own_codecs

FORMAT_VERSIONS = (1, 2, 3)
DATA_SEED = "data_seed"


@dataclass(frozen=True)
class Ranking:
    """What efficiency is: the least ESS per unit of one cost."""

    cost: str
    measure: str
    per: str
    short: str


RANKINGS = {
    "seconds": Ranking("seconds", "least_ess_per_second", "second", "s"),
    "evaluations": Ranking(
        "evaluations", "least_ess_per_1000_evaluations", "1,000 evaluations", "1k evals"
    ),
}


class Cube:
    def __init__(self, path: Path) -> None:
        self.path = Path(path)
        require_own_codecs(self.path)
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
        self.has_counts = "evaluations" in root
        self.ranking = RANKINGS[root.attrs.get("rank_by", "seconds")]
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
        for name in ("r_hat", "evaluations_to_accuracy"):
            columns[name] = self.root[name].transpose(*CELL_DIMS[:3]).values[positions[:3]]
        return pd.DataFrame(columns)

    @cached_property
    def judgements(self) -> pd.DataFrame:
        """`verdict` and `why`, indexed by model, method and N.

        A stored verdict stands, unless a seed crashed: format 2 judged the survivors.
        """
        judged = judgements(self.root, {model: self.group(model) for model in self.models})
        if "verdict" in self.root:
            stored = self.root["verdict"].reset_coords(drop=True)
            stored = stored.where(judged["verdict"] != "failed", "failed")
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

    def reference_error(self, model: str) -> float:
        """The reference's own error, the largest over parameters; NaN if it is not known."""
        return float(np.fmax.reduce(np.ravel(self.group(model).get("reference_error", np.nan))))

    def lacks_square_sd(self, model: str) -> bool:
        """Whether a normal law's stood in for it."""
        group = self.group(model)
        return self.has_counts and bool(
            (group["reference_mean"].notnull() & group["reference_square_sd"].isnull()).any()
        )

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
    """Derive what format 1 does not store. What formats 1 and 2 did not measure is NaN."""
    if "least_ess" not in root:
        least = xr.ufuncs.fmin(root["ess_bulk"], root["ess_tail"])
        root = root.assign(
            least_ess=least,
            least_ess_per_second=least / root["seconds"].where(root["seconds"] > 0),
            ess_is_capped=is_at_cap(least, root["n_draws"]),
            n_particles_used=root["N"].broadcast_like(least),
        )
    if "evaluations" not in root:
        unknown = xr.full_like(root["seconds"], np.nan)
        root = root.assign({name: unknown for name in CELL_NUMBERS if name not in root}).assign(
            given=xr.full_like(root["status"], ""),
            evaluations_to_accuracy=unknown.isel(seed=0, drop=True),
            performance_ratio=unknown.isel(N=0, seed=0, drop=True),
        )
    return root


def parameter_names(group: xr.Dataset) -> list[str]:
    return [str(name) for name in group["parameter"].values]


def read_chain(group: xr.Dataset, method: str, n_particles: int, seed: int) -> np.ndarray:
    """Return one cell's draws as (draw, parameter), without the padding."""
    cell = group["draws"].sel({"method": method, "N": n_particles, "seed": seed})
    draws = cell.transpose("draw", "parameter").values
    return draws[~np.isnan(draws).all(axis=1)]
