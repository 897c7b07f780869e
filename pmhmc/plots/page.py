"""A fit as one offline page."""

import base64
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

import pmhmc
from pmhmc.errors import DataWarning, InputError, SamplingWarning
from pmhmc.fitting.summary_text import format_summary
from pmhmc.grid.store.files import write_atomically
from pmhmc.models import GLMM
from pmhmc.models.base import Model
from pmhmc.places import writable_place
from pmhmc.plots import words
from pmhmc.plots.answers import answers
from pmhmc.plots.checks import check_panels
from pmhmc.plots.concerns import concerns
from pmhmc.plots.fitted import Fitted
from pmhmc.plots.groups import group_panels
from pmhmc.plots.panels import Section, as_svg
from pmhmc.plots.parameters import chain_panels, estimate_panels
from pmhmc.plots.predictors import predictor_panels
from pmhmc.plots.residuals import residual_panels
from pmhmc.report.templates import templates_of

# Every such page starts with this, and no other file is replaced.
_OPENING = b'<!doctype html>\n<html lang="en" data-written-by="pmhmc fit">\n'
_MOST_UNFOLDED_ROWS, _MOST_UNFOLDED_PRIORS = 30, 12


class _Picture(NamedTuple):
    title: str
    caption: str
    base64_svg: str


class _Drawn(NamedTuple):
    notes: list[str]
    pictures: list[_Picture]


def place_of_page(name: str | os.PathLike[str], option: str) -> Path:
    place = writable_place(name, option)
    if place.exists() and not _is_a_page(place):
        raise InputError(
            f"{option} {name} exists and is not an earlier page of a fit, so it stays as it is. "
            "Choose another name, or remove it."
        )
    return place


def _is_a_page(place: Path) -> bool:
    if not (place.is_file() and os.access(place, os.R_OK)):
        return False
    with place.open("rb") as file:
        return file.read(len(_OPENING)) == _OPENING


def _drawn(panels_of: Callable[[Fitted], Section], fitted: Fitted) -> _Drawn:
    """Where a model has no such plots, the page says why."""
    try:
        section = panels_of(fitted)
    except InputError as error:
        return _Drawn([str(error)], [])
    pictures = [
        _Picture(panel.title, panel.caption, base64.b64encode(as_svg(panel)).decode())
        for panel in section.panels
    ]
    return _Drawn(section.notes, pictures)


def _as_printed(summary: pd.DataFrame) -> dict[str, dict[str, str]]:
    """Return the cells by row and column, with the digits that the terminal shows."""
    header, *lines = format_summary(summary.reset_index(drop=True)).splitlines()
    return {
        name: dict(zip(header.split(), line.split()[1:], strict=True))
        for name, line in zip(summary.index, lines, strict=True)
    }


def _page(fitted: Fitted) -> str:
    model = fitted.model
    makers: dict[str, Any] = {
        "predictors": predictor_panels if fitted.design else None,
        "residuals": residual_panels if getattr(model, "can_simulate", False) else None,
        "estimates": estimate_panels,
        "groups": group_panels if model.has_latents else None,
        "check": check_panels,
        "chains": chain_panels,
    }
    with warnings.catch_warnings(record=True) as caught:
        for category in (DataWarning, SamplingWarning):
            warnings.simplefilter("always", category)
        tables = answers(fitted)
        sections = {name: _drawn(make, fitted) for name, make in makers.items() if make}
    own = [str(each.message) for each in caught if each.category in (DataWarning, SamplingWarning)]
    template = templates_of(__package__).get_template("fit.html")
    return template.render(
        title=model.formula if isinstance(model, GLMM) else type(model).__name__,
        size=model.describe_size(),
        attributes=fitted.fit.attrs,
        concerns=list(dict.fromkeys(concerns(fitted) + own)),
        model_lines=words.model_lines(fitted),
        prior_lines=words.prior_lines(model),
        prior_notes=words.prior_notes(model),
        estimates=_as_printed(fitted.summary),
        answers=tables,
        sections=sections,
        shape=fitted.draws.shape,
        draws_in_use=len(fitted.posterior),
        draws_in_answers=len(fitted.for_answers),
        most_unfolded_rows=_MOST_UNFOLDED_ROWS,
        most_unfolded_priors=_MOST_UNFOLDED_PRIORS,
        version=pmhmc.__version__,
    )


def write_page(
    model: Model, fit: xr.DataTree, path: str | os.PathLike[str], *, progress: bool = True
) -> Path:
    """Write the page of `pmhmc fit --report`: one HTML file that needs no network.

    After any warnings it gives the answers: each predictor's average effect, odds or rate ratios,
    and the shares of the variance. Then come the model and its priors in words, the estimates, and
    those plots of this module that the model allows.

    Parameters
    ----------
    model : Model
        The model that was fitted.
    fit : xarray.DataTree
        The result of `sample`, fresh or reopened from disk.
    path : str or path
        The file to write. Only an earlier such page is replaced.
    progress : bool, default True
        Whether to show a bar on standard error, if a part of the work takes over a second.

    Returns
    -------
    pathlib.Path
        The file's full path.

    Raises
    ------
    InputError
        If the fit is not one of this model, or `path` cannot be written or is another file.

    Examples
    --------
    >>> import pathlib, tempfile, pmhmc
    >>> model = pmhmc.models.Gaussian({"y": [0.4, 1.9, 1.1, 2.3]})
    >>> fit = pmhmc.sample(model, seed=1, progress=False)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pmhmc.plots.write_page(model, fit, pathlib.Path(folder, "fit.html")).name
    'fit.html'
    """
    place_of_page(path, "The path")
    page = _page(Fitted(model, fit, progress))
    place = place_of_page(path, "The path")  # again, since that took a while
    place.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(place, _OPENING + page.encode(errors="replace"))
    return place
