"""A fit on disk, with what rebuilds its model: the spec in its attributes, the rows in `table`."""

import ast
import errno
import json
import re
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pmhmc
from pmhmc.errors import InputError
from pmhmc.grid.store.files import replace_folder
from pmhmc.places import writable_place

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from pmhmc.data import Table
    from pmhmc.models import GLMM

TABLE = "table"
_PARTS = {"posterior", "sample_stats", TABLE, ".zattrs", ".zgroup", ".zmetadata", ".DS_Store"}
_TEXT_IN_A_SPEC, _MAPPINGS_IN_A_SPEC = (
    ("formula", "family", "link", "weights"),
    ("formulas", "priors"),
)


def spec_attributes(spec: dict[str, Any]) -> dict[str, str]:
    """Take the arguments of `GLMM`, apart from its data."""
    texts = {key: spec[key] for key in _TEXT_IN_A_SPEC if spec[key] is not None}
    return texts | {key: json.dumps(spec[key]) for key in _MAPPINGS_IN_A_SPEC}


def table_group(frame: "pd.DataFrame") -> "xr.Dataset":
    """Columns are numbered, since their names need not be names of files."""
    import pandas as pd
    import xarray as xr

    arrays = {}
    for number, (name, column) in enumerate(frame.items()):
        facts: dict[str, Any] = {"name": name}
        if isinstance(column.dtype, pd.CategoricalDtype):
            facts["levels"], values = column.cat.categories.tolist(), column.cat.codes.to_numpy()
        else:
            values = column.to_numpy()
        arrays[f"column_{number}"] = ("row", values, facts)
    return xr.Dataset(arrays, {"row": frame.index.to_numpy()})


def stored_frame(fit: "xr.DataTree") -> "pd.DataFrame":
    import pandas as pd

    group, columns = fit[TABLE].to_dataset(), {}
    for number in range(len(group)):
        array = group[f"column_{number}"]
        values = array.values.astype(object) if array.dtype.kind in "TU" else array.values
        if "levels" in array.attrs:
            values = pd.Categorical.from_codes(values, array.attrs["levels"], ordered=True)
        columns[array.attrs["name"]] = values
    return pd.DataFrame(columns, index=group["row"].values)


def rebuilt_model(fit: "xr.DataTree", data: "pd.DataFrame | Table") -> "GLMM":
    spec = {key: fit.attrs.get(key) for key in _TEXT_IN_A_SPEC}
    spec |= {key: json.loads(fit.attrs.get(key, "{}")) for key in _MAPPINGS_IN_A_SPEC}
    return pmhmc.models.GLMM(data, **spec)


def fitted_file(fit: "xr.DataTree", folder: Path) -> tuple[Path, str | None]:
    """Return the file that was fitted, and any sheet. A relative path may start beside the fit."""
    name, sheet = str(fit.attrs.get("data", "")), None
    if found := re.fullmatch(r"""(.*), sheet ('.*'|".*")""", name):
        name, sheet = found[1], ast.literal_eval(found[2])
    places = [Path(name).expanduser(), folder.parent / name]
    return next(filter(Path.is_file, places), places[0]), sheet


def open_fit(folder: Path) -> "xr.DataTree":
    import xarray as xr

    from pmhmc.fitting.results import FORMAT_VERSION

    if not folder.is_dir():
        problem = "is a file" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {problem}. Name first a folder that pmhmc fit --out wrote.")
    try:
        with xr.open_datatree(folder, engine="zarr", consolidated=True) as opened:
            fit = opened.load()
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"{folder} is not a whole fit of pmhmc fit --out: {error}") from None
    if fit.attrs.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(
            f"{folder} is not a fit of format {FORMAT_VERSION}, which this pmhmc reads."
        )
    if not {"formula", "family"} <= fit.attrs.keys():
        raise InputError(
            f"{folder} was not saved by pmhmc fit --out, so it does not say what its model is. "
            "For a fit made in Python, use pmhmc.predict."
        )
    return fit


def destination(name: str) -> Path:
    """Check, before any long work, that a fit can be saved under this name."""
    out = writable_place(name, "--out")
    _require_replaceable(out)
    return out


def _require_replaceable(out: Path) -> None:
    if out.exists() and not (out.is_dir() and out != Path.cwd() and _holds_a_fit_at_most(out)):
        raise InputError(
            f"--out {out} exists and is not just an earlier fit, so it stays as it is. "
            "Choose another name, or remove it."
        )


def _holds_a_fit_at_most(folder: Path) -> bool:
    try:
        entries = {entry.name for entry in folder.iterdir()}
    except OSError:
        return False
    try:
        attributes = json.loads((folder / "posterior" / ".zattrs").read_bytes())
        return attributes["inference_library"] == "pmhmc" and entries <= _PARTS
    except (OSError, ValueError, KeyError, TypeError):
        return not entries


def save(fit: "xr.DataTree", out: Path) -> None:
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".pmhmc-", dir=out.parent) as scratch:
            new = Path(scratch) / "fit"
            # Format 2, because format 3 has no settled form for consolidated metadata.
            fit.to_zarr(new, zarr_format=2, consolidated=True)
            _require_replaceable(out)  # again, since sampling may have taken hours
            replace_folder(new, out)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            error.filename = str(out)
            raise
        raise InputError(f"--out {out} cannot be written: {error}. Choose another.") from None
