"""`pmhmc fit`: one mixed model, from a data file to a posterior summary."""

import argparse
import json
import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pmhmc
from pmhmc.cli import EXIT_FAILURE, EXIT_INTERRUPTED, _saved_fits
from pmhmc.cli._reading import READ_OPTIONS, add_read_options, given
from pmhmc.cli._talking import plain_messages, say
from pmhmc.errors import DataWarning, InputError, SamplingWarning
from pmhmc.fitting.summary_text import format_summary
from pmhmc.models.families import FAMILIES

if TYPE_CHECKING:
    import xarray as xr

    from pmhmc.models import GLMM

_SAMPLE_OPTIONS = ("seed", "draws", "warmup", "chains", "cores", "n_particles", "target_acceptance")
_KEPT_WARNINGS = {"data_warnings": DataWarning, "sampling_warnings": SamplingWarning}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "data", metavar="DATA", help="a table: CSV, TSV, xlsx, parquet, feather, Stata, SPSS or SAS"
    )
    _add_with_short_forms(
        parser,
        "--formula",
        "--fo",
        required=True,
        help="in lme4's style: 'y ~ dose * time + (1 | patient)'",
    )
    add("--family", required=True, help=f"the response's law: {', '.join(FAMILIES)}")
    add("--link", help="logit (the default), probit or cloglog, where the family has a choice")
    add(
        "--formulas",
        action="append",
        default=[],
        metavar="NAME=~TERMS",
        help="for one of the family's own parameters, such as 'zero=~ site'; may be repeated",
    )
    add(
        "--weights",
        metavar="COLUMN",
        help="how many equal rows each row counts as; for a proportion, its trials",
    )
    add(
        "--matrices",
        action="append",
        default=[],
        metavar="NAME=FILE",
        help="a graph, covariance or pedigree that a term names, as 'W=pairs.csv'; may be repeated",
    )
    add(
        "--prior",
        action="append",
        default=[],
        metavar="NAME=LAW",
        help="such as 'beta=normal(0, 10)' or 'sd=half_normal(5)'; may be repeated",
    )
    add("--out", metavar="FIT.zarr", help="save the fit here, replacing only an earlier fit")
    add("--report", metavar="FIT.html", help="write a page here, replacing only an earlier one")
    add("--quiet", action="store_true", help="show no progress; warnings still appear")
    add("--verbose", action="store_true", help="say what the sampler chooses, and why")

    sampling = parser.add_argument_group("sampling")
    add = sampling.add_argument
    add("--seed", type=int, help="for the same draws every time")
    add("--draws", type=int, help="kept from each chain (default 1000)")
    _add_with_short_forms(
        sampling, "--warmup", "--w", type=int, help="tuning iterations of each chain (default 500)"
    )
    add("--chains", type=int, help="default 4")
    add("--cores", type=int, help="chains that run at once (default: one a core)")
    add("--n-particles", type=_count_or_word, metavar="N", help="a number, or auto (the default)")
    add("--target-acceptance", type=float, metavar="P", help="raise it to avoid divergences")
    add_read_options(parser)


def _add_with_short_forms(group: Any, flag: str, shortest: str, **options: Any) -> None:
    """Keep for a flag the abbreviations that a newer one would make ambiguous, out of the help."""
    short_forms = [flag[:end] for end in range(len(shortest), len(flag))]
    group.add_argument(flag, *short_forms, **options).option_strings = [flag]


def run(arguments: argparse.Namespace) -> int:
    with plain_messages() as warned, _log_shown() if arguments.verbose else nullcontext():
        return _fit(arguments, warned)


@contextmanager
def _log_shown() -> Iterator[None]:
    logger, handler = logging.getLogger("pmhmc"), _Saying()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class _Saying(logging.Handler):
    """Looks standard error up for each record, since a progress bar redirects it."""

    def emit(self, record: logging.LogRecord) -> None:
        say(self.format(record))


def _fit(arguments: argparse.Namespace, warned: dict[str, type[Warning]]) -> int:
    spec = {key: getattr(arguments, key) for key in ("formula", "family", "link", "weights")}
    spec |= {"formulas": _own_formulas(arguments.formulas), "priors": _priors(arguments.prior)}
    out = None if arguments.out is None else _saved_fits.destination(arguments.out)
    page = None if arguments.report is None else _place_of_page(arguments.report, out)

    from pmhmc.fitting.running import progress_bar

    reading = given(arguments, READ_OPTIONS)
    files = _by_name(arguments.matrices, r"\s*([\w.]+)\s*=(.+)", "--matrices", "NAME=FILE")
    with progress_bar(not arguments.quiet, "Reading", stays=False):
        from pmhmc.data import read_table

        table = read_table(arguments.data, **reading)
        model = pmhmc.models.GLMM(table, **spec, matrices=files)
    source, columns = table.source, table.columns
    del table  # a large one takes as much memory as the model
    stored = _saved_fits.matrices_group(files) if files and out is not None else None
    if (response := model.design.response).levels and not arguments.quiet:
        say(f"the order of {response.name} is {' < '.join(response.levels)}.")

    from pmhmc.fitting.results import build_tree, stacked_draws, summary_of_draws
    from pmhmc.fitting.sampling import run_sampler

    options = given(arguments, _SAMPLE_OPTIONS)
    chains, attributes = run_sampler(model, progress=not arguments.quiet, **options)
    draws = stacked_draws(model, chains)
    if not draws.size:
        say("interrupted before the first draw, so there is nothing to keep.")
        return EXIT_INTERRUPTED
    if not arguments.quiet:
        whose = (
            f" for each {model.particle_factor}" if model.structures and model.has_groups else ""
        )
        say(
            f"{model.describe_size()}, seed {attributes['seed']}. "
            f"N = {attributes['n_particles']}{whose} ({attributes['n_particles_reason']})."
        )
    attributes.update(_saved_fits.spec_attributes(spec), data=source, read=json.dumps(reading))
    for key, category in _KEPT_WARNINGS.items():
        attributes[key] = json.dumps([text for text in warned if warned[text] is category])
    try:
        if out is not None:
            fit = build_tree(model, chains, attributes)
            fit[_saved_fits.TABLE] = _saved_fits.table_group(model, columns)
            if stored is not None:
                fit[_saved_fits.MATRICES] = stored
            _saved_fits.save(fit, out)
    finally:  # a full disk must not cost the summary too
        print(format_summary(summary_of_draws(model.parameter_names, draws)), flush=True)
    if out is not None and not arguments.quiet:
        say(f"the draws are in {arguments.out}.")
    if page and not _try_page(model, build_tree(model, chains, attributes), page, arguments):
        return EXIT_FAILURE
    return EXIT_INTERRUPTED if attributes["interrupted"] else 0


def _count_or_word(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _by_name(pairs: Iterable[str], pattern: str, flag: str, form: str) -> dict[str, str]:
    values: dict[str, str] = {}
    for pair in pairs:
        if not (found := re.fullmatch(pattern, pair, re.DOTALL)):
            raise InputError(f"Write {flag} as {form}, not {pair!r}.")
        if found[1] in values:
            raise InputError(f"{flag} gives {found[1]!r} twice. Keep one.")
        values[found[1]] = found[2].strip()
    return values


def _priors(pairs: Iterable[str]) -> dict[str, str]:
    # A name such as beta[I(x == 1)] may hold an equals sign of its own.
    pattern = r"\s*(\w+(?:\[.*\])?)\s*=(.+)"
    return _by_name(pairs, pattern, "--prior", "NAME=LAW, like 'beta=normal(0, 10)'")


def _own_formulas(pairs: Iterable[str]) -> dict[str, str]:
    pattern = r"\s*(\w+)\s*(?:=|(?=~))(.+)"
    return _by_name(pairs, pattern, "--formulas", "NAME=~TERMS, like 'zero=~ site'")


def _place_of_page(name: str, out: Path | None) -> Path:
    from pmhmc.plots.page import place_of_page

    page = place_of_page(name, "--report")
    if out is not None and (page.is_relative_to(out) or out.is_relative_to(page)):
        raise InputError("--report and --out need places of their own, neither inside the other.")
    return page


def _try_page(model: "GLMM", fit: "xr.DataTree", page: Path, arguments: argparse.Namespace) -> bool:
    try:
        pmhmc.plots.write_page(model, fit, page, progress=not arguments.quiet)
    except Exception as error:  # whatever it is, the user should know that the rest stands
        cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        say(f"the fit is done, but its page could not be written. {cause}")
        return False
    if not arguments.quiet:
        say(f"the page is {arguments.report}.")
    return True
