"""One model's group in the cube: its draws, and its statistics by parameter and by iteration."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from pmhmc.grid.store.cells import COST, Record
from pmhmc.grid.store.folder import CELL_DIMS, GROUP_DIMS
from pmhmc.grid.store.measures import NO_DRAWS, Curve, Marginals, checkpoint_cost

_PER_PARAMETER = (
    *("mean", "sd", "ess_bulk", "ess_tail", "mcse_mean"),
    *("error", "square_error", "marginal_distance"),
)
_PER_CHECKPOINT = ("running_error", "running_square_error")
# Every group has these, whether or not its methods do.
_PER_DRAW = ("acceptance_rate", "lp", "energy", "diverging", "n_steps", "jump_rate")
_OWN_NAMES = (
    *(*CELL_DIMS, "draw", "parameter", "checkpoint", "level", "density_x", "density_y"),
    *(*_PER_PARAMETER, *_PER_CHECKPOINT, *_PER_DRAW, "draws", "cost", "r_hat"),
    *(f"reference_{each}" for each in ("mean", "sd", "square_sd", "error", "quantiles", "density")),
)
# A budget can make one chain a thousand times as long as the next, which should not pay for it.
_MOST_DRAWS_A_CHUNK = 100_000
_COMPRESSOR: dict[str, Any] = {"id": "zstd", "level": 1}


class ModelGroup:
    """What grows with the draws goes to disk as cells are added. The rest is `dataset()`."""

    def __init__(
        self, path: Path, coords: dict[str, np.ndarray], reference: dict[str, Any]
    ) -> None:
        self._path, self._coords, self._density = path, coords, reference.get("density")
        self._reference = Marginals(reference, coords["parameter"].tolist())
        self._cells = cells = tuple(len(coords[dim]) for dim in GROUP_DIMS)
        n_draws, n_parameters = len(coords["draw"]), len(coords["parameter"])
        self.r_hat = np.full((*cells[:2], n_parameters), np.nan)
        self._summaries = {name: np.full((*cells, n_parameters), np.nan) for name in _PER_PARAMETER}
        self._running: dict[str, dict[tuple[int, ...], dict[int, float]]] = {
            name: {} for name in _PER_CHECKPOINT
        }
        self._taken = {name.casefold() for name in _OWN_NAMES}
        zarr.open_group(path, mode="w", zarr_format=2)
        self._traces = {name: _Trace(path / name, cells, (n_draws,)) for name in _PER_DRAW}
        self._traces["draws"] = _Trace(path / "draws", cells, (n_draws, n_parameters))
        self._traces[COST] = _Trace(path / "cost", cells, (n_draws,))

    def add(self, index: tuple[int, ...], record: Record) -> tuple[dict[str, np.ndarray], Curve]:
        """Returns the cell's statistics by parameter, and its error along the chain."""
        draws, cost = record.arrays["draws"], record.arrays.get(COST)
        summary = {name: np.array(values) for name, values in record.facts["summary"].items()}
        with np.errstate(over="ignore"):
            summary["error"] = ((summary["mean"] - self._reference.mean) / self._reference.sd) ** 2
        running, (_, summary["square_error"]) = self._reference.running_errors(draws)
        summary["marginal_distance"] = self._reference.distances(draws)
        for name, values in summary.items():
            self._summaries[name][index] = values
        for name, values in record.arrays.items():
            self._trace(name).write(index, values)
        if cost is None or np.isnan(running).all():
            return summary, NO_DRAWS
        for name, errors in zip(_PER_CHECKPOINT, running, strict=True):
            self._running[name][index] = Curve(cost, errors).at_checkpoints()
        return summary, Curve(cost, running.max(axis=0))

    def _trace(self, statistic: str) -> "_Trace":
        """A name in use gets a prefix. Each is a folder, and some file systems ignore case."""
        if statistic not in self._traces:
            name = statistic
            while name.casefold() in self._taken or name.startswith("__"):
                name = f"sampler_{name}"
            self._taken.add(name.casefold())
            size = (len(self._coords["draw"]),)
            self._traces[statistic] = _Trace(self._path / name, self._cells, size)
        return self._traces[statistic]

    def _running_errors(self) -> xr.Dataset:
        numbers = {n for cells in self._running.values() for own in cells.values() for n in own}
        axis = np.arange(min(numbers, default=0), max(numbers, default=0) + 1)
        dataset = xr.Dataset(coords={"checkpoint": checkpoint_cost(axis)})
        for name, cells in self._running.items():
            errors = np.full((*self._cells, len(axis)), np.nan)
            for index, own in cells.items():
                errors[index][np.array(list(own)) - axis[0]] = list(own.values())
            dataset[name] = (*GROUP_DIMS, "checkpoint"), errors
        return dataset

    def dataset(self) -> xr.Dataset:
        dims, reference = (*GROUP_DIMS, "parameter"), self._reference
        dataset = xr.Dataset(
            {name: (dims, values) for name, values in self._summaries.items()}, self._coords
        )
        dataset.update(self._running_errors())
        dataset["r_hat"] = ("method", "N", "parameter"), self.r_hat
        for name in ("mean", "sd", "square_sd", "error"):
            dataset[f"reference_{name}"] = "parameter", getattr(reference, name)
        if reference.levels.size:
            dataset.coords["level"] = reference.levels
            dataset["reference_quantiles"] = ("parameter", "level"), reference.quantiles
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
