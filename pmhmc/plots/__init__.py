"""Plots of a fit, and the page that holds them all.

Each plot returns a Matplotlib figure that pyplot does not know of. Save it with `savefig`, change
it through `axes`, and read what it shows in `get_label()`.

Examples
--------
>>> import pmhmc
>>> model = pmhmc.models.GLMM(formula="y ~ x + (1 | g)", family="poisson", simulate={})
>>> figure = pmhmc.plots.predictor_effects(model, pmhmc.sample(model, seed=1, progress=False))
>>> [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes]
[('x', 'mean y')]
"""

from collections.abc import Mapping
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from pmhmc.models.base import Model
from pmhmc.plots.checks import check_panels
from pmhmc.plots.fitted import Fitted
from pmhmc.plots.groups import group_panels
from pmhmc.plots.page import write_page
from pmhmc.plots.panels import figure_of
from pmhmc.plots.parameters import chain_panels, estimate_panels
from pmhmc.plots.predictors import predictor_panels
from pmhmc.plots.residuals import residual_panels

__all__ = [
    "chains",
    "estimates",
    "group_effects",
    "predictive_check",
    "predictor_effects",
    "residual_check",
    "write_page",
]

_Names = str | list[str] | None


def estimates(model: Model, fit: xr.DataTree, parameters: _Names = None) -> Figure:
    """Draw the parameters' posterior medians and 95% intervals.

    Parameters
    ----------
    model : Model
        The model that was fitted.
    fit : xarray.DataTree
        The result of `sample`, fresh or reopened from disk.
    parameters : str or list of str, optional
        Rows of `summary`, or whole variables such as "beta". By default the first 350.

    Returns
    -------
    matplotlib.figure.Figure
        With axes for each variable, and further ones after 35 rows.

    Raises
    ------
    InputError
        If the fit is not one of this model, or has no such parameter.
    """
    return figure_of(estimate_panels(Fitted(model, fit), parameters))


def predictor_effects(
    model: Model,
    fit: xr.DataTree,
    predictors: _Names = None,
    *,
    at: Mapping[str, Any] | None = None,
) -> Figure:
    """Draw how a mixed model's expected response changes with each predictor.

    The other predictors and offsets are held at their medians or commonest levels, and the random
    effects at 0. So a curve is that of a typical group, not the average over groups. A predictor in
    an interaction gets a line for some values of its first partner.

    Parameters
    ----------
    model : Model
        The model that was fitted.
    fit : xarray.DataTree
        The result of `sample`, fresh or reopened from disk.
    predictors : str or list of str, optional
        Columns in the formulas' fixed terms. By default the first 12.
    at : mapping, optional
        Other values at which to hold columns, as in `{"age": 40, "arm": "placebo"}`.

    Returns
    -------
    matplotlib.figure.Figure
        Medians and 95% intervals, with axes for each predictor. One in the formula of an own
        parameter also gets axes for that. Up to seven ordered levels are drawn as their chances.

    Raises
    ------
    InputError
        If the fit is not one of this model, or the model has no formula or no such predictor.
    """
    return figure_of(predictor_panels(Fitted(model, fit), predictors, at))


def group_effects(
    model: Model, fit: xr.DataTree, factors: _Names = None, *, progress: bool = True
) -> Figure:
    """Draw each level's random effects in order of size, as medians and 95% intervals.

    A series is drawn against time, and a curve against its covariate, each with its band.

    Parameters
    ----------
    model : Model
        The model that was fitted.
    fit : xarray.DataTree
        The result of `sample`, fresh or reopened from disk.
    factors : str or list of str, optional
        Grouping factors, or terms such as "ar1(day)". By default all, as far as they fill 12 axes.
    progress : bool, default True
        Whether to show a bar on standard error, if the work takes over a second.

    Returns
    -------
    matplotlib.figure.Figure
        With axes for each factor and effect. Up to 40 levels are named; `effects` has them all.

    Raises
    ------
    InputError
        If the fit is not one of this model, or the model has no random effects or no such factor.
    """
    return figure_of(group_panels(Fitted(model, fit, progress), factors))


def predictive_check(model: Model, fit: xr.DataTree, *, progress: bool = True) -> Figure:
    """Draw the data beside data sets that the fitted model simulates.

    Counts get a rootogram and their zeros, ordered levels their shares, times to an event
    Kaplan-Meier curves, and other numbers a histogram and a cumulative distribution. All but times
    also get mean responses in bins of the linear predictor, and the spread between groups.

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
    matplotlib.figure.Figure
        Grey and black are observed. Blue covers 95% of the simulated data sets.

    Raises
    ------
    InputError
        If the fit is not one of this model, or the model cannot simulate a response.
    """
    return figure_of(check_panels(Fitted(model, fit, progress)))


def residual_check(model: Model, fit: xr.DataTree, *, progress: bool = True) -> Figure:
    """Draw the quantile residuals: their histogram, and their course along the predictions.

    Where the model has a series, they are also drawn against its time, with their autocorrelation.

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
    matplotlib.figure.Figure
        If the model is right, about 95% of what is black lies in the blue bands.

    Raises
    ------
    InputError
        If the fit is not one of this model, the model cannot simulate a response, or its rows
        stand for several equal observations.
    """
    return figure_of(residual_panels(Fitted(model, fit, progress)))


def chains(model: Model, fit: xr.DataTree, parameters: _Names = None) -> Figure:
    """Draw the chains end to end, with ticks at divergent trajectories.

    Parameters
    ----------
    model : Model
        The model that was fitted.
    fit : xarray.DataTree
        The result of `sample`, fresh or reopened from disk.
    parameters : str or list of str, optional
        Rows of `summary`, or whole variables such as "beta". By default the nine that have
        the fewest effective draws.

    Returns
    -------
    matplotlib.figure.Figure
        With axes for each parameter.

    Raises
    ------
    InputError
        If the fit is not one of this model, or has no such parameter.
    """
    return figure_of(chain_panels(Fitted(model, fit), parameters))
