"""`pmhmc predict`: from a saved fit and a table to a table of predictions."""

import argparse
import json
import os
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from pmhmc.cli import _saved_fits
from pmhmc.cli._reading import READ_OPTIONS, add_read_options, given
from pmhmc.cli._talking import plain_messages, say
from pmhmc.errors import DataWarning, InputError
from pmhmc.grid.store.files import write_atomically
from pmhmc.places import writable_place

if TYPE_CHECKING:
    import xarray as xr

    from pmhmc.models import GLMM

_NOT_CSV = (
    ".xlsx",
    ".xls",
    ".ods",
    ".parquet",
    ".feather",
    ".dta",
    ".sav",
    ".zarr",
    ".html",
    ".tsv",
    ".gz",
    ".zip",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", metavar="FIT.zarr", help="what pmhmc fit --out saved")
    add("table", metavar="TABLE", nargs="?", help="the rows to predict (default: the fitted rows)")
    add("--out", metavar="FILE.csv", help="write here, and not to standard output")
    add(
        "--kind",
        default="mean",
        choices=("mean", "response", "linear", "probabilities"),
        help="the expected value (the default), a simulated response, the linear predictor, or "
        "the chance of each ordered level",
    )
    add(
        "--groups",
        default="fitted",
        choices=("fitted", "new", "zero"),
        help="each level's own random effects (the default), new ones, or none",
    )
    add("--seed", type=int, help="for the same new effects and responses every time")
    add("--data", help="the table that was fitted, for a fit that does not hold its rows")
    add("--quiet", action="store_true", help="show no progress; warnings still appear")
    add_read_options(parser)


def run(arguments: argparse.Namespace) -> int:
    with plain_messages():
        _predict(arguments)
    return 0


def _predict(arguments: argparse.Namespace) -> None:
    folder = Path(os.path.expanduser(arguments.fit))  # noqa: PTH111 (pathlib raises on an unknown user)
    fit = _saved_fits.open_fit(folder)
    out = None if arguments.out is None else _destination(arguments, fit, folder)

    from pmhmc.analysis.posterior import Posterior
    from pmhmc.cli._prediction_table import prediction_table
    from pmhmc.data import read_table

    # A marker such as -999 would otherwise pass for a number. Other options concern one file.
    markers = {"missing": json.loads(fit.attrs.get("read", "{}")).get("missing")}
    reading = markers | given(arguments, READ_OPTIONS)
    table = None if arguments.table is None else read_table(arguments.table, **reading)
    model = _model(fit, folder, arguments.data, reading)
    result = prediction_table(
        Posterior(model, fit, progress=not arguments.quiet),
        read_table(model.design.frame) if table is None else table,
        arguments.kind,
        arguments.groups,
        arguments.seed,
    )
    text = result.to_csv(index=False, lineterminator="\n")
    if out is None:
        _print(text)
        return
    out.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(out, text.encode())
    if not arguments.quiet:
        say(f"the predictions of {len(result)} rows are in {arguments.out}.")


def _model(fit: "xr.DataTree", folder: Path, data: str | None, reading: dict) -> "GLMM":
    from pmhmc.data import read_table

    if _saved_fits.TABLE in fit.children:
        if data is not None:
            raise InputError(
                f"{folder} holds its own rows, so leave out --data. Rows to predict come after "
                "the fit: pmhmc predict FIT.zarr TABLE."
            )
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # given by the fit
            return _saved_fits.model_of_its_rows(fit)
    if data is None:
        path, sheet = _saved_fits.fitted_file(fit, folder)
        if not os.path.isfile(path):  # noqa: PTH113 (pathlib raises on a closed folder)
            raise InputError(
                f"{folder} does not hold its rows, and {path}, which was fitted, is not here. "
                "Name that table with --data."
            )
        data, reading = path, reading | {"sheet": sheet}
    if "data_fingerprint" not in fit.attrs:
        say(f"this fit does not hold its rows. {data} must be unchanged, and be read as it was.")
    return _saved_fits.model_of_a_table(fit, read_table(data, **reading))


def _destination(arguments: argparse.Namespace, fit: "xr.DataTree", folder: Path) -> Path:
    name = arguments.out
    out, inputs = writable_place(name, "--out"), [folder, arguments.table, arguments.data]
    if out.exists():  # only then could the fitted file be replaced
        inputs.append(_saved_fits.fitted_file(fit, folder)[0])
    for path in filter(None, inputs):
        if _is_or_holds(path, out):
            raise InputError(f"--out {name} would change an input, {path}. Choose another name.")
    if out.exists() and not out.is_file():
        raise InputError(f"--out {name} exists and is not a plain file. Choose another name.")
    if out.suffix.lower() in _NOT_CSV:
        raise InputError(f"--out writes CSV, so name it {out.stem}.csv.")
    return out


def _is_or_holds(name: str | Path, out: Path) -> bool:
    try:
        path = Path(name).expanduser().resolve()
        return out.is_relative_to(path) or out.samefile(path)
    except (OSError, RuntimeError, ValueError):  # what cannot be reached cannot be changed
        return False


def _print(text: str) -> None:
    try:
        print(text, end="", flush=True)
    except BrokenPipeError:  # a reader such as head has seen enough; Python flushes again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
