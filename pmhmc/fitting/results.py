"""Chains' results as a tree in ArviZ's schema, and its summary."""

import json
import re
from collections.abc import Container
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pmhmc.errors import InputError
from pmhmc.fitting import diagnostics
from pmhmc.fitting.chains import ChainResult
from pmhmc.fitting.summary_text import format_summary
from pmhmc.models.base import LatentDraws, Model
from pmhmc.models.declarations import scalar_names

if TYPE_CHECKING:  # it loads Dask, which a command that saves nothing can do without
    import xarray as xr

FORMAT_VERSION = 1
QUANTILES = {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}
SAMPLE = ("chain", "draw")


def as_labels(labels: list) -> np.ndarray:
    """Text is held as objects, since fixed-width strings have no place in the zarr format."""
    return np.array(labels, object if labels and isinstance(labels[0], str) else int)


def storable_name(text: str, taken: Container[str]) -> str:
    """Return a name for a variable, in letters that any file name can hold."""
    name = re.sub(r"\W", "_", text)
    while name in taken:
        name += "_"
    return name


def _latent_group(chains: list[list[LatentDraws]], sample: dict[str, np.ndarray]) -> "xr.Dataset":
    """With several factors, names end on each one's."""
    import xarray as xr

    group = xr.Dataset(coords=sample)
    for by_chain in zip(*chains, strict=True):
        _, labels, effects, factor = by_chain[0]
        end = storable_name(f"x_{factor}" if factor else "x", set(map(str, group))).removeprefix(
            "x"
        )
        cells = {f"group{end}": as_labels(labels), f"effect{end}": as_labels(effects)}
        draws = np.array([each.draws[: len(sample["draw"])] for each in by_chain])
        group = group.assign_coords(cells).assign({f"x{end}": ((*SAMPLE, *cells), draws)})
    return group


def stacked_draws(model: Model, results: list[ChainResult]) -> np.ndarray:
    """Return (chain, draw, scalar), with the chains cut to the shortest's length."""
    count = min((len(result.draws) for result in results), default=0)
    shape = (len(results), count, len(model.parameter_names))
    return np.reshape([result.draws[:count] for result in results], shape)


def build_tree(
    model: Model, results: list[ChainResult], attributes: dict[str, Any]
) -> "xr.DataTree":
    """Chains that an interruption left longer than the others are cut to the same length."""
    import xarray as xr

    scalars = stacked_draws(model, results)
    count = scalars.shape[1]
    sample = {"chain": np.arange(len(results)), "draw": np.arange(count)}

    arrays = model.split(scalars)
    labels = {
        dim: as_labels(items) for v in model.variables for dim, items in v.coordinates.items()
    }
    posterior = {v.name: ((*SAMPLE, *v.coordinates), arrays[v.name]) for v in model.variables}
    statistics = {
        name: (SAMPLE, np.array([result.stats[name][:count] for result in results]))
        for name in (results[0].stats if results else ())
    }
    groups = {
        "posterior": xr.Dataset(posterior, sample | labels, {"inference_library": "pmhmc"}),
        "sample_stats": xr.Dataset(statistics, sample),
    }
    if results and all(result.latents for result in results):
        groups["latent"] = _latent_group([result.latents for result in results], sample)
    of_model = {
        "response_law": model.response_law,
        "data_fingerprint": model.data_fingerprint,
        "reference_levels": json.dumps(model.reference_levels),
    }
    root = xr.Dataset(attrs={"format_version": FORMAT_VERSION, **attributes, **of_model})
    return xr.DataTree(root, {name: xr.DataTree(group) for name, group in groups.items()})


def scalar_draws(posterior: Any) -> tuple[list[str], np.ndarray]:
    """Return the scalars' names, and their draws as (chain, draw, scalar)."""
    names, parts = [], []
    for name, variable in posterior.data_vars.items():
        array = variable.transpose(*SAMPLE, ...)
        cells = scalar_names(name, {dim: array[dim].values.tolist() for dim in array.dims[2:]})
        names += cells
        parts.append(array.values.reshape(*array.shape[:2], len(cells)))
    return names, np.concatenate(parts, axis=2)


class Summary(pd.DataFrame):
    """A DataFrame that prints in full, however narrow the terminal."""

    @property
    def _constructor(self) -> type["Summary"]:
        return Summary

    def __repr__(self) -> str:
        return format_summary(self)


def summary(fit: "xr.DataTree") -> pd.DataFrame:
    """Return each scalar's posterior mean, sd and quantiles, with convergence diagnostics.

    Parameters
    ----------
    fit : xarray.DataTree
        The result of `sample`, fresh or reopened from disk.

    Returns
    -------
    pandas.DataFrame
        A row for each scalar, with `mean`, `sd`, the quantiles `q2.5`, `q50` and `q97.5`, the
        mean's Monte Carlo error `mcse_mean`, the effective numbers of draws `ess_bulk` and
        `ess_tail`, and `r_hat`, which is near 1 when the chains agree.

    Raises
    ------
    InputError
        If `fit` is not a tree with a posterior.

    Examples
    --------
    >>> import pmhmc
    >>> model = pmhmc.models.Gaussian({"y": [0.4, 1.9, 1.1, 2.3]})
    >>> table = pmhmc.summary(pmhmc.sample(model, seed=1, progress=False))
    >>> list(table.columns)
    ['mean', 'sd', 'q2.5', 'q50', 'q97.5', 'mcse_mean', 'ess_bulk', 'ess_tail', 'r_hat']
    >>> print(table.loc["theta", "q2.5"] > 0)
    True
    """
    import xarray as xr

    if not isinstance(fit, xr.DataTree) or "posterior" not in fit.children:
        raise InputError("summary takes the result of pmhmc.sample.")
    return summary_of_draws(*scalar_draws(fit["posterior"]))


def summary_of_draws(names: list[str], draws: np.ndarray) -> pd.DataFrame:
    pooled = pd.DataFrame(draws.reshape(-1, len(names)), columns=names)
    with np.errstate(over="ignore", invalid="ignore"):
        columns = {"mean": pooled.mean(), "sd": pooled.std()}
    columns |= {name: pooled.quantile(level) for name, level in QUANTILES.items()}
    measures = ("mcse_mean", "ess_bulk", "ess_tail", "r_hat")
    columns |= dict(zip(measures, diagnostics.measure(draws, *measures), strict=True))
    return Summary(columns, index=names)
