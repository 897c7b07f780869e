"""A fit on disk, with what rebuilds its model: the spec in its attributes, the rows in `table`."""

import ast
import errno
import json
import os
import re
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pmhmc
from pmhmc.errors import InputError
from pmhmc.grid.store.files import replace_folder
from pmhmc.places import writable_place
from pmhmc.stores import require_own_codecs

if TYPE_CHECKING:
    import pyarrow as pa
    import xarray as xr

    from pmhmc.data import Table
    from pmhmc.models import GLMM

TABLE, MATRICES = "table", "matrices"
_PARTS = {
    "posterior",
    "sample_stats",
    TABLE,
    MATRICES,
    ".zattrs",
    ".zgroup",
    ".zmetadata",
    ".DS_Store",
}
_DOT = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')|(?<![\w.])\.(?![\w.])""")  # or else what is quoted
_TEXT_IN_A_SPEC, _MAPPINGS_IN_A_SPEC = (
    ("formula", "family", "link", "weights"),
    ("formulas", "priors"),
)


def spec_attributes(spec: dict[str, Any]) -> dict[str, str]:
    """Take the arguments of `GLMM`, apart from its data."""
    texts = {key: spec[key] for key in _TEXT_IN_A_SPEC if spec[key] is not None}
    return texts | {key: json.dumps(spec[key]) for key in _MAPPINGS_IN_A_SPEC}


def table_group(model: "GLMM", columns: list[str]) -> "xr.Dataset":
    """Keep the file's order of `columns`, which a dot in a formula follows.

    They are numbered, since their names need not be names of files.
    """
    import pandas as pd
    import xarray as xr

    from pmhmc.models.prediction import fitted_levels

    frame, arrays = model.design.frame, {}
    frame = frame[[name for name in columns if name in frame]]
    for number, (name, column) in enumerate(frame.items()):
        facts: dict[str, Any] = {"name": name}
        if isinstance(column.dtype, pd.CategoricalDtype):
            facts["levels"], values = column.cat.categories.tolist(), column.cat.codes.to_numpy()
            facts["ordered"] = int(column.cat.ordered)
        else:
            values = column.to_numpy()
        arrays[f"column_{number}"] = ("row", values, facts)
    labels = {each.column: [each.cell_type, each.spellings] for each in fitted_levels(model)}
    return xr.Dataset(arrays, {"row": frame.index.to_numpy()}, {"labels": json.dumps(labels)})


def matrices_group(files: dict[str, str]) -> "xr.Dataset":
    """Keep each file's bytes, so that it is read again just as it was."""
    import numpy as np
    import xarray as xr

    return xr.Dataset(
        {
            f"matrix_{k}": (
                f"byte_{k}",
                np.fromfile(Path(file).expanduser(), np.uint8),
                {"name": name},
            )
            for k, (name, file) in enumerate(files.items())
        }
    )


def _stored_matrices(fit: "xr.DataTree", folder: Path) -> dict[str, Path]:
    files = {}
    for number, array in enumerate(
        fit[MATRICES].data_vars.values() if MATRICES in fit.children else ()
    ):
        files[array.attrs["name"]] = file = folder / f"matrix_{number}"
        file.write_bytes(array.values.tobytes())
    return files


def _stored_rows(fit: "xr.DataTree") -> "pa.Table":
    """As Arrow's, in which only categories that are marked as ordered have an order."""
    import pandas as pd
    import pyarrow as pa

    group, columns = fit[TABLE].to_dataset(), {}
    for number in range(len(group)):
        array = group[f"column_{number}"]
        values = array.values.astype(object) if array.dtype.kind in "TU" else array.values
        if "levels" in array.attrs:
            is_ordered = bool(array.attrs.get("ordered", True))
            values = pd.Categorical.from_codes(values, array.attrs["levels"], ordered=is_ordered)
        columns[array.attrs["name"]] = values
    return pa.Table.from_pandas(pd.DataFrame(columns, index=group["row"].values))


def _spec(fit: "xr.DataTree") -> dict[str, Any]:
    spec = {key: fit.attrs.get(key) for key in _TEXT_IN_A_SPEC}
    return spec | {key: json.loads(fit.attrs.get(key, "{}")) for key in _MAPPINGS_IN_A_SPEC}


def model_of_a_table(fit: "xr.DataTree", table: "Table") -> "GLMM":
    return pmhmc.models.GLMM(table, **_spec(fit))


def model_of_its_rows(fit: "xr.DataTree") -> "GLMM":
    from pmhmc.data import read_table
    from pmhmc.data.syntax import columns_in
    from pmhmc.data.terms import Formula
    from pmhmc.models.prediction import fitted_levels

    table, spec, facts = read_table(_stored_rows(fit)), _spec(fit), fit[TABLE].attrs
    if "labels" not in facts:
        # In fits without it, a dot in an own formula stood for all columns but the response's.
        response = {*map(table.resolve, columns_in(Formula(spec["formula"], table).response))}
        others = " + ".join(f"`{name}`" for name in table.columns if name not in response)
        for name, terms in spec["formulas"].items():
            spec["formulas"][name] = _DOT.sub(lambda found: found[1] or f"({others})", terms)
    with tempfile.TemporaryDirectory() as folder:
        model = pmhmc.models.GLMM(table, **spec, matrices=_stored_matrices(fit, Path(folder)))
    labels = json.loads(facts.get("labels", "{}"))
    for levels in fitted_levels(model):
        levels.cell_type, levels.spellings = labels.get(levels.column, (None, {}))
    return model


def fitted_file(fit: "xr.DataTree", folder: Path) -> tuple[str, str | None]:
    """Return the file that was fitted, and any sheet. A relative path may start beside the fit."""
    name, sheet = str(fit.attrs.get("data", "")), None
    if found := re.fullmatch(r"""(.*), sheet ('.*'|".*")""", name):
        with suppress(SyntaxError, ValueError):
            name, sheet = found[1], ast.literal_eval(found[2])
    # Unlike pathlib, os.path raises nothing for an unknown user or a closed folder.
    places = [name, str(folder.parent / name)]
    with suppress(ValueError):
        places[0] = os.path.expanduser(name)  # noqa: PTH111
    return next(filter(os.path.isfile, places), places[0]), sheet


def open_fit(folder: Path) -> "xr.DataTree":
    import xarray as xr

    from pmhmc.fitting.results import FORMAT_VERSION

    if not folder.is_dir():
        problem = "is a file" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {problem}. Name first a folder that pmhmc fit --out wrote.")
    require_own_codecs(folder)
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
