"""`pmhmc fit`: one mixed model, from a data file to a posterior summary."""

import argparse
import atexit
import errno
import gc
import io
import json
import re
import sys
import tempfile
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import pmhmc
from pmhmc.cli import EXIT_INTERRUPTED
from pmhmc.errors import DataWarning, InputError, SamplingWarning
from pmhmc.fitting.summary_text import format_summary
from pmhmc.grid.store.files import replace_folder
from pmhmc.models.families import FAMILIES

if TYPE_CHECKING:
    import xarray as xr

_READ_OPTIONS = ("sep", "decimal", "encoding", "sheet", "missing")
_SAMPLE_OPTIONS = ("seed", "draws", "warmup", "chains", "cores", "n_particles", "target_acceptance")
_PARTS_OF_A_FIT = {"posterior", "sample_stats", ".zattrs", ".zgroup", ".zmetadata", ".DS_Store"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", help="a table: CSV, TSV, xlsx or parquet")
    add("--formula", required=True, help="in lme4's style: 'y ~ dose * time + (1 | patient)'")
    add("--family", required=True, help=f"the response's law: {', '.join(FAMILIES)}")
    add(
        "--prior",
        action="append",
        default=[],
        metavar="NAME=LAW",
        help="such as 'beta=normal(0, 10)' or 'sd=half_normal(5)'; may be repeated",
    )
    add("--out", metavar="FIT.zarr", help="save the draws here, replacing only an earlier fit")
    add("--quiet", action="store_true", help="show no progress; warnings still appear")

    add = parser.add_argument_group("sampling").add_argument
    add("--seed", type=int, help="for the same draws every time")
    add("--draws", type=int, help="kept from each chain (default 1000)")
    add("--warmup", type=int, help="tuning iterations of each chain (default 500)")
    add("--chains", type=int, help="default 4")
    add("--cores", type=int, help="chains that run at once (default: one a core)")
    add("--n-particles", type=_count_or_word, metavar="N", help="a number, or auto (the default)")
    add("--target-acceptance", type=float, metavar="P", help="raise it to avoid divergences")

    add = parser.add_argument_group("reading, where the file leaves a doubt").add_argument
    add("--sep", help="the separator: one character, tab or space")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="such as cp1250")
    add("--sheet", help="a workbook's sheet: its name, or its number from 1")
    add(
        "--missing",
        action="append",
        metavar="TEXT",
        help="a further marker of missing values, or '' to turn NA and the like off; repeatable",
    )


def run(arguments: argparse.Namespace) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # labels need not fit the locale
    # Most of a small fit is imports, which the collector would scan many times, and again at exit.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    with warnings.catch_warnings():
        warnings.simplefilter("default", DataWarning)
        warnings.simplefilter("default", SamplingWarning)
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {_with_flags(message)}")
        try:
            return _fit(arguments)
        except InputError as error:
            raise InputError(_with_flags(error)) from None


def _fit(arguments: argparse.Namespace) -> int:
    priors = _priors(arguments.prior)
    out = None if arguments.out is None else _destination(arguments.out)

    from pmhmc.data import read_table

    table = read_table(arguments.data, **_given(arguments, _READ_OPTIONS))
    model = pmhmc.models.GLMM(table, arguments.formula, arguments.family, priors=priors)

    from pmhmc.fitting.results import build_tree, stacked_draws, summary_of_draws
    from pmhmc.fitting.sampling import run_sampler

    options = _given(arguments, _SAMPLE_OPTIONS)
    chains, attributes = run_sampler(model, progress=not arguments.quiet, **options)
    draws = stacked_draws(model, chains)
    if not draws.size:
        _say("interrupted before the first draw, so there is nothing to keep.")
        return EXIT_INTERRUPTED
    if not arguments.quiet:
        whose = f" for each {model.particle_factor}" if model.has_further_factors else ""
        _say(
            f"{model.describe_size()}, seed {attributes['seed']}. "
            f"N = {attributes['n_particles']}{whose} ({attributes['n_particles_reason']})."
        )
    attributes.update(
        data=table.source,
        formula=arguments.formula,
        family=arguments.family,
        priors=json.dumps(priors),
    )
    try:
        if out is not None:
            _save(build_tree(model, chains, attributes), out)
    finally:  # a full disk must not cost the summary too
        print(format_summary(summary_of_draws(model.parameter_names, draws)), flush=True)
    if out is not None and not arguments.quiet:
        _say(f"the draws are in {arguments.out}.")
    return EXIT_INTERRUPTED if attributes["interrupted"] else 0


def _count_or_word(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _given(arguments: argparse.Namespace, names: Iterable[str]) -> dict:
    """Pass on only what was typed, so that each default has one home."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _priors(pairs: Iterable[str]) -> dict[str, str]:
    priors: dict[str, str] = {}
    for pair in pairs:
        # A name such as beta[I(x == 1)] may hold an equals sign of its own.
        if not (found := re.fullmatch(r"\s*(\w+(?:\[.*\])?)\s*=(.+)", pair)):
            raise InputError(f"Write --prior as NAME=LAW, like 'beta=normal(0, 10)', not {pair!r}.")
        if found[1] in priors:
            raise InputError(f"--prior gives {found[1]!r} twice. Keep one.")
        priors[found[1]] = found[2].strip()
    return priors


def _say(sentence: str) -> None:
    print(f"pmhmc: {sentence}", file=sys.stderr)


def _with_flags(message: object) -> str:
    """Make the library's advice name this command's flags."""
    text = re.sub(r"(?:the|The) read option '(\w+)'", r"--\1", str(message))
    return re.sub(
        r'\b(n_particles|target_acceptance|(?:draws|warmup)(?==))(?:="?([\w.]*\w)"?)?',
        lambda found: f"--{found[1].replace('_', '-')} {found[2] or ''}".rstrip(),
        text,
    )


def _destination(name: str) -> Path:
    """Check, before any long work, that a fit can be saved under this name."""
    try:
        out = Path(name).expanduser().resolve()
        _require_replaceable(out)
        tempfile.TemporaryDirectory(dir=next(filter(Path.exists, out.parents))).cleanup()
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"--out {name} cannot be written: {reason}. Choose another.") from None
    return out


def _require_replaceable(out: Path) -> None:
    if out.exists() and not (out.is_dir() and out != Path.cwd() and _holds_a_fit_at_most(out)):
        raise InputError(
            f"--out {out} exists and is not just an earlier fit, so it stays as it is. "
            "Choose another name, or remove it."
        )


def _holds_a_fit_at_most(folder: Path) -> bool:
    entries = {entry.name for entry in folder.iterdir()}
    try:
        attributes = json.loads((folder / "posterior" / ".zattrs").read_bytes())
        return attributes["inference_library"] == "pmhmc" and entries <= _PARTS_OF_A_FIT
    except (OSError, ValueError, KeyError, TypeError):
        return not entries


def _save(fit: "xr.DataTree", out: Path) -> None:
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
