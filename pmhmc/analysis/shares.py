"""`variance_shares`: Nakagawa's R², the intraclass correlation, and each term's share."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.special import polygamma

from pmhmc.analysis.effects import describe
from pmhmc.analysis.pieces import in_pieces
from pmhmc.analysis.posterior import Posterior
from pmhmc.analysis.predicted_effects import GroupEffects
from pmhmc.analysis.predictions import Prediction
from pmhmc.errors import InputError
from pmhmc.models import GLMM, MixtureGLMM
from pmhmc.models.base import Model
from pmhmc.models.families import Row
from pmhmc.models.families.links import Link
from pmhmc.models.mixed.prediction import MixedRows
from pmhmc.models.structures.structure import Structure

_STEP = 1e-5


def _of_the_link(link: Link, mean: Any) -> float:
    return (link.unit * math.pi) ** 2 / 3


def _of_a_share(link: Link, mean: Any, precision: Any) -> Any:
    eta = link.predictor_at(mean)
    slope = (link.value_at(eta + _STEP) - link.value_at(eta - _STEP)) / (2 * _STEP)
    return mean * (1 - mean) / (1 + precision) / slope**2


# A row's own variance on the latent scale, from the link, the average of the predicted parameter
# and the family's own ones. Counts have the log-normal approximation, and shares the delta method.
ROW_VARIANCES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("bernoulli", "binomial", "ordinal"), _of_the_link),
    "beta_binomial": lambda link, mean, precision: _of_the_link(link, mean),
    **dict.fromkeys(("gaussian", "log_normal"), lambda link, mean, sigma: sigma**2),
    "student_t": lambda link, mean, sigma, df: sigma**2 * df / np.maximum(df - 2, 0),
    "poisson": lambda link, mean: np.log1p(1 / mean),
    "negative_binomial": lambda link, mean, dispersion: np.log1p(1 / mean + 1 / dispersion),
    "nbinom1": lambda link, mean, dispersion: np.log1p((1 + dispersion) / mean),
    "gamma": lambda link, mean, shape: polygamma(1, shape),
    "weibull": lambda link, mean, shape: math.pi**2 / 6 / shape**2,
    "beta": _of_a_share,
}


def _mixed_rows(posterior: Posterior) -> MixedRows:
    if not isinstance(model := posterior.model, GLMM | MixtureGLMM):
        raise InputError(
            "Variance shares need one linear predictor and a family, as a GLMM has. "
            f"{type(model).__name__} has no such latent scale."
        )
    rows = model.rows_to_predict(None, True)
    assert isinstance(rows, MixedRows)
    if rows.family.name not in ROW_VARIANCES:
        raise InputError(
            f"The family {rows.family.name} has no variance shares: its zeros and its other "
            "values have a scale each, and no one latent scale holds both."
        )
    return rows


def _design_of(structure: Structure, n_rows: int) -> Any:
    """Return (effect, row), for the main predictor."""
    design = structure.term.design.where(structure.term.design.predictors == 0)
    return sparse.csr_array(
        (design.numbers, (design.positions, design.rows)), (structure.term.size, n_rows)
    )


def share_draws(posterior: Posterior) -> pd.DataFrame:
    """Return a column for each share, and a row for each draw."""
    rows, model, count = _mixed_rows(posterior), posterior.model, len(posterior)
    family, observed = rows.family, Row.observed_in(rows.response)
    weights = observed.weight * (observed.trials if family.response == "binomial" else 1)
    shares, size = weights / weights.sum(), max(weights.sum(), len(weights), 2)
    terms = [
        each
        for each in model.every_structure
        if not each.is_residual and (each.term.design.predictors == 0).any()
    ]
    of_laws = {each.name: each.row_variance(posterior.values, shares) for each in terms}
    if isinstance(model, MixtureGLMM):
        mixture = GroupEffects(posterior, None, 1, "zero")
        of_laws[model.groups_factor().name] = mixture.variances()[:, 0]
    by_law = sum((each for each in of_laws.values() if each is not None), np.zeros(count))
    # Walks and curves have no variance apart from that of their fitted shapes.
    shapes = {each: _design_of(each, len(shares)) for each in terms if of_laws[each.name] is None}
    effects = {}
    if shapes:
        effects = model.effects_by_structure(np.zeros((count, 0, 1)), posterior.joint_effects)
    variances = {name: np.empty(count) if each is None else each for name, each in of_laws.items()}
    fixed, noise = np.empty((2, count))

    linear = Prediction(posterior, model.rows_to_predict(None, False), "linear", "zero")
    with_formulas = {name: Prediction(posterior, rows, name, "fitted") for name in rows.own}
    theta = model.split(model.unordered_report(posterior.values))

    def variance(by_row: np.ndarray) -> np.ndarray:
        return (by_row - by_row @ shares[:, None]) ** 2 @ shares * size / (size - 1)

    def fill(piece: slice, rng: np.random.Generator) -> None:
        eta = linear.at(piece, rng)
        fixed[piece] = variance(eta - rows.fixed.offset)
        for each, design in shapes.items():
            added = effects[each][piece] @ design
            variances[each.name][piece] = variance(added)
            eta += 0 if each.is_curve else added
        eta += by_law[piece, None] / 2 * (family.link.name == "log")
        own = {
            each.name: with_formulas[each.name].at(piece, rng)
            if each.name in with_formulas
            else theta[each.name][piece, None]
            for each in family.own
        }
        mean = family.link.value_at(eta) @ shares[:, None]
        by_row = ROW_VARIANCES[family.name](family.link, mean, **own)
        noise[piece] = np.broadcast_to(by_row, eta.shape) @ shares

    in_pieces(fill, count, linear.piece_size, posterior.stream("averages"), None)
    curves = [each.name for each in terms if each.is_curve]
    random = sum((each for name, each in variances.items() if name not in curves), np.zeros(count))
    total = fixed + random + noise
    whole = [fixed / total, (fixed + random) / total, random / (random + noise)]
    return pd.DataFrame(
        np.column_stack(whole + [each / total for each in variances.values()]),
        columns=["r2_marginal", "r2_conditional", "icc", *variances],
    )


def variance_shares(model: Model, fit: xr.DataTree, *, progress: bool = True) -> pd.DataFrame:
    """Return the shares of the variance that the predictors and each latent term explain.

    These are Nakagawa's, on the scale of the linear predictor (Nakagawa and Schielzeth,
    2013). The total is the variance of the fixed part over the rows, plus that of each latent term,
    plus a row's own: sigma² for a Gaussian response, π²/3 for one trial with a logit link, and
    log(1 + 1/mean) for a Poisson count. Curves belong to the fixed part, and offsets to no part.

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
        The posterior `mean`, `sd`, `q2.5`, `q50` and `q97.5`. The row `r2_marginal` is the fixed
        part's share, and `r2_conditional` adds the latent terms'. `icc` is the latent terms' share
        of what the fixed part leaves. Then each term of the main formula has its share of the
        total, under its name, such as "patient" or "ar1(day)".

    Raises
    ------
    InputError
        If the fit is not one of this model, or the model has no one latent scale: zero-inflated and
        hurdle families, choice models, and models of your own.

    Examples
    --------
    >>> import pmhmc
    >>> model = pmhmc.models.GLMM(formula="y ~ x + (1 | g)", family="poisson", simulate={})
    >>> list(pmhmc.variance_shares(model, pmhmc.sample(model, seed=1, progress=False)).index)
    ['r2_marginal', 'r2_conditional', 'icc', 'g']
    """
    draws = share_draws(Posterior(model, fit, progress))
    return pd.DataFrame(describe(draws.to_numpy()), draws.columns)
