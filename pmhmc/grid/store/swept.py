"""Swept keys as the cube's coordinates: their names, and their values with gaps."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from pmhmc.grid.store.folder import ROOT_NAMES

_DATA_SEED_KEY = "simulate.seed"
_GROUP_DIMS = ("draw", "parameter", "density_x", "density_y")
_LARGEST_EXACT = 2**53


def key_parts(key: str) -> list[str]:
    """Split at dots, except for those in a name such as `beta[log.dose]`."""
    return re.split(r"\.(?![^\[]*\])", key)


def short_names(keys: Iterable[str]) -> dict[str, str]:
    """Each key's last part, or all of its parts where another key ends in the same."""
    last = {key: "data_seed" if key == _DATA_SEED_KEY else key_parts(key)[-1] for key in keys}
    uses = Counter(last.values())
    names = {
        key: name if uses[name] == 1 or key == _DATA_SEED_KEY else "_".join(key_parts(key))
        for key, name in last.items()
    }
    return {key: re.sub(r'[/\\<>:"|?*]', "_", name) for key, name in names.items()}


def swept_coordinates(
    values: Mapping[str, Mapping[str, Mapping[str, Any]]],
) -> dict[str, xr.Variable]:
    """`values` is by dimension, then label, then swept key. A name in use gets a prefix."""
    names = {
        dim: short_names(key for each in by_label.values() for key in each)
        for dim, by_label in values.items()
    }
    # Each is a folder in the cube, and some file systems ignore case.
    taken = {name.casefold() for name in (*ROOT_NAMES, *_GROUP_DIMS, *values["model"])}
    coordinates = {}
    for dim, by_label in values.items():
        for key, name in names[dim].items():
            while name.casefold() in taken or name.startswith("__"):
                name = f"{dim}_{name}"
            taken.add(name.casefold())
            coordinates[name] = _coordinate(dim, key, [each.get(key) for each in by_label.values()])
    return coordinates


def _coordinate(dim: str, key: str, values: list[Any]) -> xr.Variable:
    given, attributes = [value for value in values if value is not None], {"key": key}
    if all(type(value) is int and abs(value) < 2**63 for value in values):
        return xr.Variable(dim, np.array(values, np.int64), attributes)
    if all(type(v) is float or (type(v) is int and abs(v) <= _LARGEST_EXACT) for v in given):
        return xr.Variable(dim, np.array(values, float), attributes)
    texts = ["" if v is None else v if v and isinstance(v, str) else json.dumps(v) for v in values]
    # xarray reads the fill value back as null.
    return xr.Variable(dim, np.array(texts, object), attributes, {"_FillValue": ""})
