"""`log_likelihood`, and `complete`, which adds it and simulated data to a fit for ArviZ."""

import numpy as np
import xarray as xr

from pmhmc.analysis.integration import FOR_LIKELIHOODS, choose_rule, group_log_likelihoods
from pmhmc.analysis.posterior import Posterior
from pmhmc.analysis.predictions import predictions
from pmhmc.errors import InputError, suggest
from pmhmc.fitting.results import as_labels, storable_name
from pmhmc.models.base import Model

_WHOLE_UP_TO = 2.0**53


def by_group(posterior: Posterior, factor: str | None = None) -> xr.DataArray:
    fitted = posterior.model
    names = [each.name for each in (fitted.rows_factor(), *fitted.latent_factors()) if each]
    if factor is not None and factor not in names:
        raise InputError(f"The model has no grouping factor {factor!r}. {suggest(factor, names)}")
    model = fitted.grouped_by(left_out := factor or names[-1])
    given = [each.name for each in fitted.every_structure if each.name != left_out]
    others = [posterior.joint_effects] if model is fitted else []
    if model is not fitted and model.structures:
        effects = fitted.effects_by_structure(posterior.latents, posterior.joint_effects)
        others = [each.held(posterior.values, effects) for each in model.structures]
    values = np.hstack([posterior.values, *others])
    rule, title = choose_rule(model, values, FOR_LIKELIHOODS), "Integrating over the effects"
    logs = group_log_likelihoods(
        rule, values, posterior.stream("likelihoods"), posterior.title(title)
    )
    array = posterior.as_array(logs, "log_likelihood", group=as_labels(model.group_labels))
    return array.assign_attrs(left_out=left_out, conditioned_on=", ".join(given), error=rule.error)


def log_likelihood(
    model: Model, fit: xr.DataTree, *, by: str | None = None, progress: bool = True
) -> xr.DataArray:
    """Return each group's log likelihood at each draw, with the group's effects integrated out.

    Cross-validation with these says how well a new group is predicted. With several terms, the
    groups are the levels of one, and all other effects are conditioned on, draw by draw. The times
    of an `ar1`, `ou` or `ar`, the areas of a `bym2` and the ids of a `gr` are levels too. Without
    any levels each row is a group. The built-in models include every constant; a model of your own
    has those that its `log_density` has.

    Parameters
    ----------
    model : Model
        The model that was fitted. A `GLMM` with at most one factor, or a `LatentModel`, can also be
        built on other rows, to score groups that were held out; but not if its formulas take
        numbers from the rows, as `scale`, `poly` and `bs` do. Its fixed factors need the fit's
        levels.
    fit : xarray.DataTree
        The result of `sample`, fresh or reopened from disk.
    by : str, optional
        The factor or term whose levels are the groups, or "row"; by default the one with the most.
    progress : bool, default True
        Whether to show a bar on standard error, if the work takes over a second.

    Returns
    -------
    xarray.DataArray
        `(chain, draw, group)`, with the groups in natural order. Its attributes name the factor
        that is `left_out` and those `conditioned_on`, and give the integration's typical `error`.

    Raises
    ------
    InputError
        If the fit is not one of this model, or the model has no formulas.

    Examples
    --------
    >>> import pmhmc
    >>> model = pmhmc.models.GLMM(formula="y ~ x + (1 | g)", family="poisson", simulate={})
    >>> logs = pmhmc.log_likelihood(model, pmhmc.sample(model, seed=1, progress=False))
    >>> logs.shape, logs.attrs["left_out"]
    ((4, 1000, 100), 'g')
    """
    needs_same_data = not getattr(model, "suits_other_rows", False)
    return by_group(Posterior(model, fit, progress, needs_same_data), by)


def _whole_if_possible(array: xr.DataArray) -> xr.DataArray:
    """ArviZ tells counts from measurements by their type."""
    is_whole = (array.values == array.values.round()).all() and array.max() < _WHOLE_UP_TO
    return array.astype(np.int64) if is_whole else array


def complete(
    model: Model, fit: xr.DataTree, *, seed: int | None = None, progress: bool = True
) -> xr.DataTree:
    """Return a copy of the fit with the groups that ArviZ needs to check and compare models.

    Parameters
    ----------
    model : Model
        The model that was fitted.
    fit : xarray.DataTree
        The result of `sample`, fresh or reopened from disk.
    seed : int, optional
        The same seed gives the same simulated responses.
    progress : bool, default True
        Whether to show a bar on standard error, if the work takes over a second.

    Returns
    -------
    xarray.DataTree
        With `observed_data` and `posterior_predictive` by row, and `log_likelihood` by group, each
        named after the response. Trials, events and weights are in `constant_data`. A model that
        cannot simulate gets no `posterior_predictive`. ArviZ 0.23 needs `arviz.from_datatree`.

    Raises
    ------
    InputError
        If the fit is not one of this model, or the model has no formulas.

    Examples
    --------
    >>> import arviz_stats, pmhmc
    >>> model = pmhmc.models.GLMM(formula="y ~ x + (1 | g)", family="poisson", simulate={})
    >>> whole = pmhmc.complete(model, pmhmc.sample(model, seed=1, progress=False))
    >>> print(arviz_stats.loo(whole).n_data_points)
    100
    """
    posterior = Posterior(model, fit, progress)
    observed, logs = posterior.model.observed(), by_group(posterior)
    name = storable_name(observed.response or "y", {"chain", "draw", "row", "group"})

    def by_row(values: np.ndarray) -> xr.DataArray:
        return xr.DataArray(values, {"row": observed.positions})

    beside = {storable_name(key, {"row"}): by_row(each) for key, each in observed.beside.items()}
    groups = {"log_likelihood": {name: logs}, "observed_data": beside}
    if observed.values is not None:
        data = {"observed_data": by_row(observed.values)}
        if posterior.model.can_simulate:
            data["posterior_predictive"] = predictions(posterior, None, "response", "fitted", seed)
        if observed.is_discrete is not False:
            data = {group: _whole_if_possible(array) for group, array in data.items()}
        groups |= {group: {name: array} for group, array in data.items()}
        groups["constant_data"] = beside
    whole = fit.copy()
    for group, arrays in groups.items():
        if arrays:
            whole[group] = xr.DataTree(xr.Dataset(arrays))
    return whole
