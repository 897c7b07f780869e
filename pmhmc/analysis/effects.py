"""`effects`: a table of the random effects."""

from collections.abc import Container

import numpy as np
import pandas as pd
import xarray as xr

from pmhmc.analysis.posterior import Posterior
from pmhmc.errors import InputError
from pmhmc.fitting.results import QUANTILES
from pmhmc.models.base import Model


def describe(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Return the mean, sd and quantiles over the first axis, named as in `summary`."""
    with np.errstate(all="ignore"):
        spread = draws.std(axis=0, ddof=min(1, len(draws) - 1))
        quantiles = np.quantile(draws, list(QUANTILES.values()), axis=0)
        return {
            "mean": draws.mean(axis=0),
            "sd": spread,
            **dict(zip(QUANTILES, quantiles, strict=True)),
        }


def effects_table(posterior: Posterior, centred: Container[str | None] = ()) -> pd.DataFrame:
    """Each draw of a `centred` term is taken about its own mean."""
    model, tables = posterior.model, []
    if not model.has_latents:
        raise InputError("This model has no random term, and so no random effects.")
    for draws, levels, names, factor in model.report_latents(
        posterior.latents, posterior.joint_effects
    ):
        if factor in centred:
            draws = draws - draws.mean(axis=1, keepdims=True)
        cells = [[factor or model.groups_factor().name], levels, names]
        labels = pd.MultiIndex.from_product(cells, names=["factor", "level", "effect"])
        tables.append(pd.DataFrame(describe(draws.reshape(len(draws), -1)), labels))
    return pd.concat(tables).reset_index()


def effects(model: Model, fit: xr.DataTree, *, progress: bool = True) -> pd.DataFrame:
    """Return each level's random effects, as lme4's `ranef` does, with their uncertainty.

    They are drawn now, once for each of the fit's draws, so the fit needs no `latents`. The same
    fit always gives the same table, and `predict` uses the same draws.

    Parameters
    ----------
    model : Model
        The model that was fitted.
    fit : xarray.DataTree
        The result of `sample`, fresh or reopened from disk.
    progress : bool, default True
        Whether to show a bar on standard error, if the work takes over a second.

    Returns
    -------
    pandas.DataFrame
        A row for each `factor`, `level` and `effect`, with the posterior `mean`, `sd` and the
        quantiles `q2.5`, `q50` and `q97.5`. A mixed model's effects are deviations from `beta`. For
        other models they are the groups' latent variables. A series has a level for each time, and
        a curve one for each of up to 200 values of its covariates.

    Raises
    ------
    InputError
        If the fit is not one of this model, or the model has no random effects.

    Examples
    --------
    >>> import pmhmc
    >>> model = pmhmc.models.GLMM(formula="y ~ x + (1 | g)", family="poisson", simulate={})
    >>> table = pmhmc.effects(model, pmhmc.sample(model, seed=1, progress=False))
    >>> list(table.columns), len(table)
    (['factor', 'level', 'effect', 'mean', 'sd', 'q2.5', 'q50', 'q97.5'], 100)
    """
    return effects_table(Posterior(model, fit, progress))
