"""Read a result cube. Summaries are loaded whole; draws only one chain at a time."""

from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from pmhmc.errors import InputError

FORMAT_VERSION = 1
CELL_DIMS = ["model", "method", "N", "seed"]


class Cube:
    def __init__(self, path: Path) -> None:
        self.path = Path(path)
        try:
            root = xr.open_zarr(self.path, chunks=None)
        except (OSError, KeyError, ValueError) as error:
            raise InputError(f"{path}: not a result cube. Run the grid to make one.") from error
        version = root.attrs.get("format_version")
        if version != FORMAT_VERSION:
            raise InputError(
                f"{path}: the cube has format version {version}, and this pmhmc reads version "
                f"{FORMAT_VERSION}. Upgrade pmhmc, or run the grid again."
            )
        self.root = root.load()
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

    @property
    def models(self) -> list[str]:
        return list(self.cells["model"].unique())

    def reference_source(self, model: str) -> str:
        return str(self.root["reference_source"].sel(model=model).item())

    def reference_note(self, model: str) -> str:
        return str(self.root["reference_note"].sel(model=model).item())

    def group(self, model: str) -> xr.Dataset:
        """The model's draws and per-parameter statistics, not yet loaded."""
        return xr.open_zarr(self.path, group=model, chunks=None)


def parameter_names(group: xr.Dataset) -> list[str]:
    return [str(name) for name in group["parameter"].values]


def read_chain(group: xr.Dataset, method: str, n_particles: int, seed: int) -> np.ndarray:
    """Return one cell's draws as (draw, parameter), without the padding."""
    cell = group["draws"].sel({"method": method, "N": n_particles, "seed": seed})
    draws = cell.transpose("draw", "parameter").values
    return draws[~np.isnan(draws).all(axis=1)]
