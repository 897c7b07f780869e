"""Panels of the quantile residuals: their law, and their course along predictions and time."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from scipy import stats
from scipy.special import ndtri

from pmhmc.analysis.predictions import Prediction
from pmhmc.analysis.residuals import REPEATED_ROWS, has_repeated_rows, residuals_at
from pmhmc.errors import InputError
from pmhmc.models.structures.structure import Structure
from pmhmc.plots.fitted import Fitted
from pmhmc.plots.panels import BLUE, TITLE_LENGTH, Panel, Section, label
from pmhmc.plots.terms import label_axis
from pmhmc.report.style import INK, tint

_MOST_POINTS, _MOST_BINS, _ROWS_IN_A_BIN = 500, 12, 40
_MOST_SERIES, _MOST_LAGS, _FEWEST_PAIRS = 3, 12, 20
_SHARES, _ENDS = np.array([0.1, 0.5, 0.9]), np.array([[0.025], [0.975]])
_BAND, _POINT = tint(BLUE, 0.78), "#9a9a9a"
_TAIL = 1e-16


def _scores(residuals: np.ndarray) -> np.ndarray:
    return ndtri(residuals.clip(_TAIL, 1 - _TAIL))


def _n_bins(n_rows: int) -> int:
    return int(np.clip(n_rows // _ROWS_IN_A_BIN, 1, _MOST_BINS))


def _law(residuals: np.ndarray) -> Panel:
    size, count = len(residuals), max(_n_bins(2 * len(residuals)), 4)

    def draw(axes: Axes) -> None:
        axes.axhspan(*stats.binom.interval(0.95, size, 1 / count), color=_BAND, linewidth=0)
        axes.stairs(*np.histogram(residuals, count, (0, 1)), color=INK, linewidth=1.3, zorder=2)
        axes.set(xlabel="residual", ylabel="rows", xlim=(0, 1))

    low, high = np.sqrt(stats.chi2.interval(0.95, size)) / np.sqrt(size)
    spread = np.sqrt(np.mean(_scores(residuals) ** 2))
    caption = (
        "A U means overdispersion, and a hump the opposite. As normal scores they have the spread "
        f"{spread:.2f}, where {low:.2f} to {high:.2f} is expected."
    )
    return Panel("Distribution", draw, caption)


def _draw_along(x: np.ndarray, residuals: np.ndarray, name: str, axes: Axes) -> None:
    """The bins have equal numbers of rows, and part equal values at random."""
    shuffled = np.random.default_rng(0).permutation(len(x))
    bins = np.array_split(shuffled[np.argsort(x[shuffled], kind="stable")], _n_bins(len(x)))
    edges = x[[*(rows[0] for rows in bins), bins[-1][-1]]]
    quantiles = np.array([np.quantile(residuals[rows], _SHARES) for rows in bins])
    ranks = _SHARES * (len(bins[0]) + 1)
    for low, high in stats.beta.ppf(_ENDS, ranks, len(bins[0]) + 1 - ranks).T:
        axes.axhspan(low, high, color=_BAND, linewidth=0, zorder=0)
    some = shuffled[:_MOST_POINTS]
    axes.plot(x[some], residuals[some], ".", color=_POINT, markersize=2, zorder=1)
    middles = edges[:-1] + (edges[1:] - edges[:-1]) / 2
    axes.plot(middles, quantiles, "o-", color=INK, linewidth=1, markersize=2.5)
    axes.set(ylabel="residual", ylim=(-0.02, 1.02), yticks=_SHARES)
    label_axis(axes, name, x)


def _along_predictions(fitted: Fitted, draw: int, residuals: np.ndarray) -> Iterator[Panel]:
    rows = fitted.posterior.model.rows_to_predict(None, False)
    if (kind := "mean" if fitted.design is None else "linear") not in rows.kinds:
        return
    prediction = Prediction(fitted.posterior, rows, kind, "zero")
    [predicted] = prediction.at(slice(draw, draw + 1), np.random.default_rng(0))
    if np.ptp(predicted) > 0:
        name = "prediction" if fitted.design is None else "linear predictor"
        yield Panel(
            "Against the predictions",
            partial(_draw_along, predicted, residuals, f"{name}, without random effects"),
            "Lines join the 10%, 50% and 90% points in bins of rows. A bend means a missing curve, "
            "and a funnel a changing spread.",
        )


def autocorrelations(
    series: np.ndarray, times: np.ndarray, residuals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return those at each lag that has pairs enough, and the numbers of pairs.

    The rows of one time are pooled, and a lag counts the times that their series has.
    """
    steps = np.unique(times, return_inverse=True)[1]
    points, codes = np.unique(series + 1j * steps, return_inverse=True)
    z = np.bincount(codes, _scores(residuals)) / np.sqrt(np.bincount(codes))
    z = (z - z.mean()) / z.std()
    lags = range(1, _MOST_LAGS + 1)
    products = [(z[k:] * z[:-k])[points.real[k:] == points.real[:-k]] for k in lags]
    products = [each for each in products if len(each) >= _FEWEST_PAIRS]
    return np.array([each.mean() for each in products]), np.array([*map(len, products)])


def _draw_lags(correlations: np.ndarray, pairs: np.ndarray, axes: Axes) -> None:
    lags, reach = np.arange(1, len(pairs) + 1), ndtri(0.975) / np.sqrt(pairs)
    axes.stairs(reach, np.append(0, lags) + 0.5, baseline=-reach, fill=True, color=_BAND)
    axes.vlines(lags, 0, correlations, INK, linewidth=1.2)
    axes.plot(lags, correlations, "o", color=INK, markersize=3.5)
    top = 1.5 * max(reach.max(), np.abs(correlations).max())
    axes.set(xticks=lags, xlabel="lag", ylabel="correlation", ylim=(-top, top))


def _in_time(structure: Structure, residuals: np.ndarray) -> Iterator[Panel]:
    found, axis = structure.row_times(), structure.axis()
    assert found and axis
    name = label(axis.names[0], TITLE_LENGTH)
    yield Panel(f"Against {name}", partial(_draw_along, found[1], residuals, name))
    correlations, pairs = autocorrelations(*found, residuals)
    if len(pairs):
        caption = f"This is what {structure.name} leaves. A lag counts the times that have rows."
        yield Panel("Autocorrelation", partial(_draw_lags, correlations, pairs), caption)


def residual_panels(fitted: Fitted) -> Section:
    model, values = fitted.posterior.model, fitted.posterior.values
    # An unusual draw would raise a false alarm, and a reader cannot ask a page for another.
    draw = int(np.square(stats.rankdata(values, axis=0) - len(values) / 2).sum(axis=1).argmin())
    if has_repeated_rows(model):
        raise InputError(REPEATED_ROWS)
    residuals = residuals_at(fitted.posterior, draw, np.random.SeedSequence(0))
    panels = [_law(residuals), *_along_predictions(fitted, draw, residuals)]
    for structure in [each for each in model.structures if each.row_times()][:_MOST_SERIES]:
        panels += _in_time(structure, residuals)
    notes = [
        "A row's residual is the chance of a lower response, at a central draw of the parameters. "
        "If the model is right, they are uniform and independent, and about 95% of what is black "
        "lies in the blue bands."
    ]
    return Section(panels, notes)
