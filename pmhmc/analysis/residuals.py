"""`residuals`: where each response lies in its law, at one draw of the parameters and effects.

If the model is right, a draw from the posterior has the same joint law with the data as the truth
has. So these residuals are independent and uniform, however few rows a group has (Johnson, 2007).
Those from posterior means are too narrow, and those from new effects are correlated within groups.
"""

import warnings
from threading import Lock

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import cholesky_banded
from scipy.special import ndtr

from pmhmc.analysis.pieces import in_pieces
from pmhmc.analysis.posterior import Posterior
from pmhmc.analysis.predictions import Prediction
from pmhmc.errors import DataWarning, InputError
from pmhmc.models import GLMM
from pmhmc.models.arguments import entropy_of
from pmhmc.models.base import FormulaModel, Model
from pmhmc.models.structures.structure import Structure

# A rank among any number of simulations is uniform. More of them only resolve the tails better.
_CELLS, _FEWEST_SIMULATIONS, _MOST_SIMULATIONS = 1e7, 100, 4000

REPEATED_ROWS = (
    "Some rows stand for several equal observations, and have one residual for them all. If the "
    "table counts how often each response occurs, the residuals are not uniform even though the "
    "model is right. Fit a row for each observation to check it."
)


def has_repeated_rows(model: FormulaModel) -> bool:
    repeats = model.observed().repeats
    return repeats is not None and bool((repeats > 1).any())


def _known_ends(model: FormulaModel) -> tuple[np.ndarray, np.ndarray]:
    """Return those between which each response lies. They are equal unless it is censored."""
    observed = model.observed()
    if observed.values is None or not model.can_simulate:
        raise InputError(
            f"{type(model).__name__} does not simulate a response, so it has no residuals. "
            "A LatentModel gets them with `response` and `simulate`."
        )
    if not isinstance(model, GLMM):
        return observed.values, observed.values
    if known := model.design.response.censoring:
        return known.low, known.high
    return observed.values, np.where(observed.beside.get("event", 1), observed.values, np.inf)


def _innovations(series: Structure, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Standardise each row's error given the one before it, where a series is the rows' noise."""
    from pmhmc.estimators.effects.prior import Prior  # SciPy's sparse is slow to load

    prior, design = Prior([series.term], len(values)), series.term.design
    [entries], (rows, columns) = prior.entries_at([values]), prior.precision[:2]
    # With the times reversed, the Cholesky factor ties each to its predecessor.
    bands, ordered = np.zeros((2, prior.size)), np.empty(prior.size)
    np.add.at(bands, (rows - columns, prior.size - 1 - rows), entries)
    own, earlier = cholesky_banded(bands, lower=True)[:, ::-1]
    ordered[design.positions] = errors[design.rows]
    return (own * ordered + earlier * np.roll(ordered, 1))[design.positions]


def residuals_at(posterior: Posterior, draw: int, seed: np.random.SeedSequence) -> np.ndarray:
    model, rng = posterior.model, np.random.default_rng(seed)
    low, high = _known_ends(model)
    rows, one = model.rows_to_predict(None, True), slice(draw, draw + 1)
    if series := next((each for each in model.structures if each.is_residual), None):
        [means] = Prediction(posterior, rows, "mean", "fitted").at(one, rng)
        return ndtr(_innovations(series, posterior.values[draw], low - means))

    prediction = Prediction(posterior, rows, "response", "fitted")
    theta, latents = prediction.given(one, rng)
    (below, not_above), lock = np.zeros((2, len(low))), Lock()

    def rank(piece: slice, rng: np.random.Generator) -> None:
        def repeated(array: np.ndarray) -> np.ndarray:
            return np.broadcast_to(array, (piece.stop - piece.start, *array.shape[1:]))

        same = {name: repeated(each) for name, each in theta.items()}
        simulated = rows.predict("response", same, [*map(repeated, latents)], rng)
        counts = (simulated < low).sum(axis=0), (simulated <= high).sum(axis=0)
        with lock:
            below[:] += counts[0]
            not_above[:] += counts[1]

    count = int(np.clip(_CELLS / len(low), _FEWEST_SIMULATIONS, _MOST_SIMULATIONS))
    in_pieces(rank, count, prediction.piece_size, seed, posterior.title("Simulating responses"))
    return rng.uniform(below, not_above + 1) / (count + 1)


def residuals(
    model: Model, fit: xr.DataTree, seed: int | None = None, *, progress: bool = True
) -> pd.Series:
    """Return a randomised quantile residual for each row: uniform on (0, 1) if the model is right.

    A residual is the chance of a response below the observed one, with ties broken at random (Dunn
    and Smyth, 1996). It is taken at one draw of the parameters and of the random effects, so that
    the residuals are also independent, however few rows a group has. Too many near 0 and 1 mean
    overdispersion. A trend against a column, or a correlation in time, means a missing term.

    They check the rows given their effects, so they say little about a term with an effect for each
    row. A censored row's falls at random within its interval. With `ar()`, each is given the row
    before it. In a choice model each alternative has one, and those of a situation are dependent.

    Parameters
    ----------
    model : Model
        The model that was fitted.
    fit : xarray.DataTree
        The result of `sample`, fresh or reopened from disk.
    seed : int, optional
        Picks the draw and breaks the ties. A pattern that is real shows with any seed.
    progress : bool, default True
        Whether to show a bar on standard error, if the work takes over a second.

    Returns
    -------
    pandas.Series
        Indexed by `row`, the position in the table, counting from 0. For normal scores, apply
        `scipy.special.ndtri`.

    Raises
    ------
    InputError
        If the fit is not one of this model, or the model cannot simulate a response.

    Warns
    -----
    DataWarning
        If rows stand for several equal observations, as with weights.

    Examples
    --------
    >>> import pmhmc
    >>> model = pmhmc.models.GLMM(formula="y ~ x + (1 | g)", family="poisson", simulate={})
    >>> ranks = pmhmc.residuals(model, pmhmc.sample(model, seed=1, progress=False), seed=1)
    >>> print(len(ranks), round(ranks.mean(), 1))
    800 0.5
    """
    whole, (choice, entropy) = Posterior(model, fit, progress), entropy_of(seed).spawn(2)
    if has_repeated_rows(whole.model):
        warnings.warn(REPEATED_ROWS, DataWarning, stacklevel=2)
    chain, draw = np.random.default_rng(choice).integers(whole.shape)
    one = Posterior(model, fit.isel(chain=[chain], draw=[draw]), progress)
    rows = pd.Index(whole.model.observed().positions, name="row")
    return pd.Series(residuals_at(one, 0, entropy), rows, name="residual")
