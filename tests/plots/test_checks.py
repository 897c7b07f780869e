"""A check must pass a right model, and fail a wrong one."""

import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import signal, stats
from scipy.special import expit

from pmhmc.models import GLMM
from pmhmc.models.families import FAMILIES
from pmhmc.plots import checks, replicates, residual_check, words
from pmhmc.plots.fitted import Fitted
from pmhmc.plots.survival import censoring_times, kaplan_meier
from tests.plots.support import fit_about

SIZE = 2000
X = np.linspace(-2, 2, SIZE)
LINE = {"beta[Intercept]": 0.5, "beta[x]": 0.5}
ETA = 0.5 + 0.5 * X


def panels(data, formula, family, truth, **options):
    model = GLMM({"x": X[: len(data["y"])]} | data, formula, family, **options)
    section = checks.check_panels(Fitted(model, fit_about(model, truth)))
    return {panel.title: panel for panel in section.panels}


def misses(panel):
    return [int(count) for count in re.search(r"(\d+) of (\d+)", panel.caption).groups()]


def is_failed(panel):
    """With known parameters, each bar misses with a chance of about 6% at most."""
    missed, count = misses(panel)
    return stats.binom.sf(missed - 1, count, 0.06) < 1e-4


def drawn(panel):
    panel.draw(axes := Figure().add_subplot())
    return axes


CASES = {
    "bernoulli": (
        "Calibration",
        {},
        lambda rng, off: rng.random(SIZE) < expit(ETA + off * (X**2 - 1)),
    ),
    "poisson": (
        "Rootogram",
        {},
        lambda rng, off: rng.poisson(np.exp(ETA + off * rng.normal(size=SIZE))),
    ),
    "gaussian": (
        "Histogram",
        {"sigma": 1},
        lambda rng, off: (
            ETA + (3 * rng.exponential(size=SIZE) - 3 if off else rng.normal(size=SIZE))
        ),
    ),
    "binomial": (
        "The rows' proportions",
        {},
        lambda rng, off: rng.binomial(10, expit(ETA + off * rng.normal(size=SIZE))),
    ),
    "ordinal": (
        "Calibration",
        {"threshold[0|1]": 0, "threshold[1|2]": 1},
        lambda rng, off: np.digitize(X / 2 + off * (X**2 - 1) + rng.logistic(size=SIZE), [0, 1]),
    ),
}


@pytest.mark.parametrize("is_wrong", [False, True])
@pytest.mark.parametrize("family", CASES)
def test_a_check_tells_a_wrong_model_from_a_right_one(family, is_wrong):
    title, own, simulate = CASES[family]
    line = {"beta[x]": 0.5} if family == "ordinal" else LINE
    response = "cbind(y, 10 - y)" if family == "binomial" else "y"
    data = {"y": simulate(np.random.default_rng(1), is_wrong)}
    assert is_failed(panels(data, f"{response} ~ x", family, line | own)[title]) == is_wrong


@pytest.mark.parametrize("step", [1, 0.1, 0.25])
def test_rounding_alone_does_not_fail_a_histogram(step):
    data = {"y": step * np.round(np.random.default_rng(0).normal(ETA) / step)}
    assert not is_failed(panels(data, "y ~ x", "gaussian", LINE | {"sigma": 1})["Histogram"])


def test_the_groups_totals_show_effects_that_are_not_normal():
    groups = np.arange(SIZE) // 8
    data = {"y": np.arange(SIZE) % 8 < np.where(groups % 2, 2, 6), "g": groups}
    truth = {"beta[Intercept]": 0, "beta[x]": 0, "sd[Intercept]": 0.8}
    panel = panels(data, "y ~ x + (1 | g)", "bernoulli", truth)["Totals by g"]
    assert [bar.get_height() for bar in drawn(panel).patches] == [0, 0, 125, 0, 0, 0, 125, 0, 0]
    assert is_failed(panel)


def test_weighted_rows_are_checked_as_the_rows_that_they_stand_for():
    data = {"y": [0, 1, 2, 3], "w": [400, 300, 200, 100]}
    found = panels(data, "y ~ 1", "poisson", {"beta[Intercept]": 0}, weights="w")
    assert [bar.get_height() for bar in drawn(found["Rootogram"]).patches] == [*data["w"], 0]
    observed, *bounds = map(int, re.findall(r"\d+", found["Zeros"].caption))
    zeros = stats.binom(1000, np.exp(-1))
    # Of 200 draws, the 2.5% point has a standard error of 0.19 sd.
    np.testing.assert_allclose(bounds, zeros.interval(0.95), atol=4.5 * 0.19 * zeros.std())
    assert observed == 400


def test_huge_and_fractional_weights_keep_their_totals():
    weights = [0.25, 2.5, 1e9]
    model = GLMM({"y": [0, 1, 2], "w": weights}, "y ~ 1", "poisson", weights="w")
    data = replicates.Replicates(Fitted(model, fit_about(model)))
    np.testing.assert_allclose(np.bincount(data.rows, data.weights), weights)
    assert data.is_crowded and len(data.rows) < 21_000


def test_kaplan_meier_equals_scipys_with_ties_and_weights():
    rng = np.random.default_rng(0)
    times, events, weights = rng.integers(1, [[15], [3], [4]], (3, 50)) - [[0], [1], [0]]
    at = np.arange(0, 16, 0.5)
    sample = stats.CensoredData.right_censored(times.repeat(weights), 1 - events.repeat(weights))
    expected = stats.ecdf(sample).sf.evaluate(at)
    np.testing.assert_allclose(kaplan_meier(times, events, weights, at), expected, atol=1e-12)


def test_drawn_censoring_follows_the_datas_own():
    rng = np.random.default_rng(0)
    lives, ends = rng.exponential(2, SIZE), rng.uniform(0, 2, SIZE)
    times, events = np.minimum(lives, ends), 1.0 * (lives < ends)
    [found] = censoring_times(times, events, np.ones(SIZE), 1, rng)
    assert (found >= times).all() and (found == times)[events == 0].all()
    # Kolmogorov's 1e-6 point, for a sample that censoring has at most halved.
    assert stats.kstest(found, stats.uniform(0, 2).cdf).statistic < 2.7 / np.sqrt(SIZE / 2)


@pytest.mark.parametrize("shape", [1.5, 0.7])
def test_the_survival_curve_leaves_its_band_under_a_wrong_shape(shape):
    rng = np.random.default_rng(0)
    lives, ends = np.exp(ETA) * rng.weibull(1.5, SIZE), rng.uniform(0, 5, SIZE)
    data = {"y": np.minimum(lives, ends), "event": lives < ends}
    found = panels(data, "Surv(y, event) ~ x", "weibull", LINE | {"shape": shape})
    *simulated, observed = (line.get_ydata() for line in drawn(found["Kaplan-Meier curve"]).lines)
    # The same point, here for the first half of the follow-up.
    gap = np.abs(np.mean(simulated, axis=0) - observed)[: len(observed) // 2].max()
    assert (gap > 2.7 / np.sqrt(SIZE / 2)) == (shape != 1.5)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_has_a_check_and_words_for_its_parameters(name):
    family = FAMILIES[name]
    response = {"binomial": "prop(y, n)", "survival": "Surv(y, event)"}.get(family.response, "y")
    y = {"binary": X > 0.5, "count": np.floor(X**4), "binomial": np.floor(X**2)}
    y |= {"ordinal": np.floor(X**2), "unit": expit(X)}
    data = {"y": y.get(family.response, np.exp(X))[::20], "n": 5, "event": 1}
    model = GLMM(data | {"x": np.sin(np.arange(100))}, f"{response} ~ x", name)
    fitted = Fitted(model, fit_about(model, draws=20))
    assert checks.check_panels(fitted).panels
    terms = [line.term for line in words.model_lines(fitted)]
    assert terms[: 2 + len(family.own)] == ["Family", "Link", *(own.name for own in family.own)]


def test_residuals_are_drawn_against_a_series_time_with_their_lags():
    rng, times = np.random.default_rng(0), np.arange(1200) % 40
    y = signal.lfilter([1], [1, -0.6], rng.normal(size=(30, 60)))[:, 20:].ravel()
    rows = rng.permutation(1200)
    model = GLMM({"y": y[rows], "day": times[rows], "g": rows // 40}, "y ~ ar(day | g)", "gaussian")
    for rho, left in ((0.01, 0.6), (0.6, 0)):
        fit = fit_about(model, {"rho[ar(day|g)]": rho, "sigma": 1.25, "beta[Intercept]": 0})
        axes = residual_check(model, fit).axes
        assert [each.get_xlabel() for each in axes] == ["residual", "day", "lag"]
        assert axes[2].lines[0].get_ydata()[0] == pytest.approx(left, abs=4.5 / 1200**0.5)
