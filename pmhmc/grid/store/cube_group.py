"""One model's group in the cube: its draws, and its statistics by parameter and by iteration."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from pmhmc.grid.store.cells import Record
from pmhmc.grid.store.folder import GROUP_DIMS

_PER_PARAMETER = ("mean", "sd", "ess_bulk", "ess_tail", "mcse_mean", "error")
_PER_DRAW = ("acceptance_rate", "lp", "energy", "diverging", "n_steps", "jump_rate")
# A budget can make one chain a thousand times as long as the next, which should not pay for it.
_MOST_DRAWS_A_CHUNK = 100_000
_COMPRESSOR: dict[str, Any] = {"id": "zstd", "level": 1}


class ModelGroup:
    """What grows with the draws goes to disk as cells are added. The rest is `dataset()`."""

    def __init__(
        self, path: Path, coords: dict[str, np.ndarray], reference: dict[str, Any]
    ) -> None:
        self._coords, self._density = coords, reference.get("density")
        self._mean, self._sd = (
            np.array([reference[moment].get(name, np.nan) for name in coords["parameter"]])
            for moment in ("mean", "sd")
        )
        cells = tuple(len(coords[dim]) for dim in GROUP_DIMS)
        n_draws, n_parameters = len(coords["draw"]), len(coords["parameter"])
        self.r_hat = np.full((*cells[:2], n_parameters), np.nan)
        self._summaries = {name: np.full((*cells, n_parameters), np.nan) for name in _PER_PARAMETER}
        zarr.open_group(path, mode="w", zarr_format=2)
        self._traces = {name: _Trace(path / name, cells, (n_draws,)) for name in _PER_DRAW}
        self._traces["draws"] = _Trace(path / "draws", cells, (n_draws, n_parameters))

    def add(self, index: tuple[int, ...], record: Record) -> dict[str, np.ndarray]:
        """Returns the cell's statistics by parameter."""
        summary = {name: np.array(values) for name, values in record.facts["summary"].items()}
        with np.errstate(over="ignore"):
            summary["error"] = ((summary["mean"] - self._mean) / self._sd) ** 2
        for name, values in summary.items():
            self._summaries[name][index] = values
        for name in self._traces.keys() & record.arrays.keys():
            self._traces[name].write(index, record.arrays[name])
        return summary

    def dataset(self) -> xr.Dataset:
        dims = (*GROUP_DIMS, "parameter")
        dataset = xr.Dataset(
            {name: (dims, values) for name, values in self._summaries.items()}, self._coords
        )
        dataset["r_hat"] = ("method", "N", "parameter"), self.r_hat
        dataset["reference_mean"] = "parameter", self._mean
        dataset["reference_sd"] = "parameter", self._sd
        if density := self._density:
            dataset["reference_density"] = xr.DataArray(
                density["values"],
                [("density_y", density["y"]), ("density_x", density["x"])],
                attrs={"x": density["x_name"], "y": density["y_name"]},
            )
        return dataset


class _Trace:
    """An array in which no two cells share a chunk. One that is never written reads as NaN."""

    def __init__(self, folder: Path, cells: tuple[int, ...], size: tuple[int, ...]) -> None:
        self._folder, self._size = folder, (min(size[0], _MOST_DRAWS_A_CHUNK), *size[1:])
        array = zarr.create_array(
            folder,
            shape=cells + size,
            chunks=(1, 1, 1, *self._size),
            dtype="<f8",
            fill_value=np.nan,
            compressors=_COMPRESSOR,
            zarr_format=2,
            attributes={"_ARRAY_DIMENSIONS": [*GROUP_DIMS, *("draw", "parameter")[: len(size)]]},
        )
        self._compressor: Any = array.compressors[0]

    def write(self, index: tuple[int, ...], values: np.ndarray) -> None:
        """Write the chunks' files directly: through zarr, this is most of a small cell's cost."""
        length = self._size[0]
        for number, first in enumerate(range(0, len(values), length)):
            padded, part = np.full(self._size, np.nan, dtype="<f8"), values[first : first + length]
            padded[: len(part)] = part
            name = ".".join(map(str, (*index, number) + (0,) * (padded.ndim - 1)))
            (self._folder / name).write_bytes(self._compressor.encode(padded))
