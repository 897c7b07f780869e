"""A model with its fit, as the plots and the page read them."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmhmc.analysis.posterior import Posterior
from pmhmc.analysis.predictions import predictions
from pmhmc.data import FormulaDesign, read_table
from pmhmc.errors import DataWarning, InputError, suggest
from pmhmc.fitting.results import scalar_draws, summary_of_draws
from pmhmc.models import GLMM, MixtureGLMM
from pmhmc.models.base import Model

# Effects and predictions get as many draws as keep draws times rows to this, within the bounds.
_CELLS, _FEWEST_DRAWS, _MOST_DRAWS = 1e7, 200, 1000


class Fitted:
    """`draws` and `summary` have all the draws. `posterior` has enough of them for a picture."""

    def __init__(self, model: Model, fit: xr.DataTree, progress: bool = False) -> None:
        whole = Posterior(model, fit, progress)
        wanted = min(max(_CELLS / max(model.n_rows, 1), _FEWEST_DRAWS), _MOST_DRAWS)
        thinned = fit.isel(draw=slice(None, None, max(1, round(len(whole) / wanted))))
        self.model, self.fit, self.posterior = model, fit, Posterior(model, thinned, progress)
        # Where it is cheap, the page's answers are exactly those of the calls.
        is_small = len(whole) * model.n_rows <= _CELLS / 2 and not model.structures
        self.for_answers = whole if is_small else self.posterior
        names, draws = scalar_draws(fit["posterior"])
        self.draws = draws[..., [names.index(name) for name in model.parameter_names]]

    @cached_property
    def summary(self) -> pd.DataFrame:
        return summary_of_draws(self.model.parameter_names, self.draws)

    @property
    def design(self) -> FormulaDesign | None:
        return self.model.design if isinstance(self.model, GLMM | MixtureGLMM) else None

    @property
    def response_kind(self) -> str | None:
        if isinstance(self.model, GLMM):
            return self.model.family.response
        return "binary" if isinstance(self.model, MixtureGLMM) else None

    @property
    def has_random_effects(self) -> bool:
        return self.model.has_groups or not all(each.is_curve for each in self.model.structures)

    @property
    def mean_in_words(self) -> str:
        name, kind = self.posterior.model.observed().response or "response", self.response_kind
        if kind == "binomial":
            return "chance of a success"
        return {"binary": "chance of", "ordinal": "mean level of"}.get(
            str(kind), "mean"
        ) + f" {name}"

    @cached_property
    def diverging(self) -> np.ndarray:
        """As (chain, draw)."""
        if "sample_stats" in self.fit.children and "diverging" in self.fit["sample_stats"]:
            return np.asarray(self.fit["sample_stats"]["diverging"], bool)
        return np.zeros(self.draws.shape[:2], bool)

    def predicted(self, rows: pd.DataFrame | None, kind: str, groups: str) -> np.ndarray:
        """Return (draw, row, ...), the same every time. No `rows` means the fitted ones."""
        with warnings.catch_warnings():
            # The rows are the fit's own, so what their cells look like has been said.
            warnings.filterwarnings("ignore", "the data frame, column", DataWarning)
            table = None if rows is None else read_table(rows)
            drawn = predictions(self.posterior, table, kind, groups, seed=0).values
        return drawn.reshape(-1, *drawn.shape[2:])


def chosen(wanted: Any, known: Sequence[str], what: str) -> list[str]:
    """Check one name or several. That of an array, such as "beta", stands for its cells."""
    names = []
    for name in wanted if isinstance(wanted, list | tuple) else [wanted]:
        if not (found := [each for each in known if name in (each, each.partition("[")[0])]):
            raise InputError(f"There is no {what} {name!r} to draw. {suggest(name, known[:50])}")
        names += found
    if not names:
        raise InputError(f"Name at least one {what}.")
    return list(dict.fromkeys(names))
