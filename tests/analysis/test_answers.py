"""Averages and contrasts against arithmetic on made-up draws, so that little is compiled."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import pmhmc
from pmhmc.models import GLMM, Gaussian, MixedLogit
from tests.plots.support import fit_about
from tests.support import choices

pytestmark = pytest.mark.filterwarnings("error::pmhmc.DataWarning")

RNG, SIZE = np.random.default_rng(0), 90
DATA = pd.DataFrame(
    {
        "y": RNG.poisson(2, SIZE),
        "n": RNG.integers(12, 40, SIZE),
        "x": np.exp(RNG.normal(0, 2, SIZE)),
        "z": RNG.normal(size=SIZE),
        "arm": RNG.choice(["a", "b", "c"], SIZE),
        "is_old": RNG.random(SIZE) < 0.4,
        "dose": RNG.choice([0, 5, 20], SIZE),
        "g": np.arange(SIZE) // 6,
        "t": np.arange(SIZE) % 6,
    }
)


def made_up(formula, family, data=DATA, **options):
    """Return the model, its fit, and each coefficient's draws as a column."""
    model = GLMM(data, formula, family, **options)
    fit = fit_about(model, spread=0.2)
    beta = fit["posterior"]["beta"]
    draws = {str(k): beta.sel(coefficient=k).values.reshape(-1, 1) for k in beta.coefficient.values}
    return model, fit, draws


def assert_describes(table, *draws, rtol=1e-6):
    draws = np.column_stack(draws)
    quantiles = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    expected = np.array([draws.mean(axis=0), draws.std(axis=0, ddof=1), *quantiles]).T
    found = table[["mean", "sd", "q2.5", "q50", "q97.5"]]
    np.testing.assert_allclose(found, expected, rtol, atol=rtol * np.abs(expected).max())


def test_a_gaussian_models_answers_are_linear_in_its_coefficients():
    model, fit, b = made_up("y ~ arm * z", "gaussian")
    z = DATA.z.mean()
    a = b["Intercept"] + b["z"] * z
    to_b, to_c = (b[f"arm[{k}]"] + b[f"arm[{k}]:z"] * z for k in "bc")
    table = pmhmc.averages(model, fit, "arm")
    assert list(table.index) == ["a", "b", "c"] and table.index.name == "arm"
    assert_describes(table, a, a + to_b, a + to_c)

    table = pmhmc.contrasts(model, fit, "arm", pairs="all")
    assert list(table.index) == ["b - a", "c - a", "c - b"]
    assert_describes(table, to_b, to_c, to_c - to_b)
    assert table["probability_positive"]["b - a"] == np.mean(to_b > 0)
    table = pmhmc.contrasts(model, fit, "arm", values=["c", "a"], at={"Z": 2})
    assert_describes(table, -b["arm[c]"] - 2 * b["arm[c]:z"])

    table = pmhmc.contrasts(model, fit, "z", by="arm")
    assert list(table.index) == [("a", "slope"), ("b", "slope"), ("c", "slope")]
    assert_describes(table, b["z"], b["z"] + b["arm[b]:z"], b["z"] + b["arm[c]:z"])


def test_a_slope_passes_through_transforms():
    model, fit, b = made_up("y ~ log(x) + z + I(z^2)", "gaussian")
    assert_describes(pmhmc.contrasts(model, fit, "x"), b["log(x)"] * np.mean(1 / DATA.x), rtol=1e-3)
    assert_describes(pmhmc.contrasts(model, fit, "z", at={"z": 1}), b["z"] + 2 * b["I(z^2)"])

    model, fit, _ = made_up("y ~ poly(z, 2)", "gaussian")
    moved = (pmhmc.predict(model, fit, DATA.assign(z=DATA.z + step)) for step in (-0.5, 0.5))
    expected = np.diff([each.mean("row").values.ravel() for each in moved], axis=0).T
    assert_describes(pmhmc.contrasts(model, fit, "z"), expected, rtol=1e-4)


def test_rates_keep_their_offsets_unless_those_are_fixed():
    model, fit, b = made_up("y ~ is_old + z + offset(log(n))", "poisson")
    young = np.exp(b["Intercept"] + b["z"] * DATA.z.values)
    averages = partial(pmhmc.averages, model, fit, "is_old", values=[False])
    assert_describes(averages(), young @ DATA.n / SIZE)
    assert_describes(averages(at={"n": 1}), young.mean(axis=1))
    table = pmhmc.contrasts(model, fit, "is_old", scale="ratio")
    assert list(table.index) == ["True / False"]
    assert_describes(table, np.exp(b["is_old"]))
    assert table["probability_positive"].item() == np.mean(b["is_old"] > 0)
    assert_describes(pmhmc.contrasts(model, fit, "z", scale="ratio"), np.exp(b["z"]), rtol=1e-4)


@pytest.mark.parametrize(
    ("left", "family", "weights"),
    [
        ("cbind(y, n - y)", "binomial", None),
        ("I(y / n)", "binomial", "n"),
        ("is_old", "bernoulli", "n"),
    ],
)
@pytest.mark.parametrize("data", [None, DATA], ids=["fitted", "given"])
def test_chances_count_each_trial_once(left, family, weights, data):
    model, fit, b = made_up(f"{left} ~ factor(dose) + z", family, weights=weights)
    eta, shares = b["Intercept"] + b["z"] * DATA.z.values, DATA.n / DATA.n.sum()
    chances = [expit(eta + b.get(f"factor(dose)[{k}]", 0)) @ shares for k in (0, 5, 20)]
    table = pmhmc.averages(model, fit, "dose", data=data)
    assert list(table.index) == [0, 5, 20]
    assert_describes(table, *chances)
    table = pmhmc.contrasts(model, fit, "dose", scale="odds_ratio", data=data)
    assert list(table.index) == ["5 / 0", "20 / 0"]
    assert_describes(table, *(np.exp(logit(each) - logit(chances[0])) for each in chances[1:]))


def test_a_slopes_odds_ratio_is_that_of_one_unit():
    model, fit, b = made_up("is_old ~ z", "bernoulli")
    table = pmhmc.contrasts(model, fit, "z", scale="odds_ratio", data={"z": [0.3]})
    assert_describes(table, np.exp(b["z"]))


def test_default_values_and_references():
    model, fit, _ = made_up("y ~ relevel(arm, 'b') + dose + z", "poisson")
    assert list(pmhmc.contrasts(model, fit, "arm").index) == ["a - b", "c - b"]
    assert list(pmhmc.averages(model, fit, "dose").index) == [0, 5, 20]
    assert list(pmhmc.contrasts(model, fit, "dose").index) == ["slope"]
    percentiles = np.quantile(DATA.z, [0.1, 0.25, 0.5, 0.75, 0.9], method="inverted_cdf")
    assert list(pmhmc.averages(model, fit, "z").index) == list(percentiles)


def test_new_rows_need_neither_the_column_nor_a_part_in_the_model():
    model, fit, b = made_up("y ~ arm + z", "gaussian")
    new = {"z": [1, 3, None, 10], "t": [2, 2, 1, 1], "is_old": [True] * 4}
    with pytest.warns(pmhmc.DataWarning, match="1 of 4 rows"):
        table = pmhmc.averages(model, fit, "arm", values="a", by=["t", "is_old"], data=new)
    assert list(table.index) == [(1, True, "a"), (2, True, "a")]
    assert_describes(table, b["Intercept"] + 10 * b["z"], b["Intercept"] + 2 * b["z"])


def test_ordered_levels_give_their_mean_or_their_chances():
    data = DATA.assign(grade=DATA.y.clip(1, 3))
    model, fit, _ = made_up("grade ~ is_old + z", "ordinal", data)
    averages = partial(pmhmc.averages, model, fit, "is_old", by="arm", data=data)
    chances = averages(kind="probabilities")["mean"].unstack("level")
    np.testing.assert_allclose(chances @ [1, 2, 3], averages()["mean"])
    table = pmhmc.contrasts(model, fit, "z", kind="probabilities")
    assert len(table) == 3 and table["mean"].sum() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "family", "formulas"),
    [
        ("y ~ z", "hurdle_negative_binomial", {"zero": "~ is_old"}),
        ("y ~ is_old", "zero_inflated_poisson", {"zero": "~ is_old + z"}),
        ("x | cens(t == 0) + trunc(lb=x / 2) ~ is_old", "log_normal", {"sigma": "~ is_old"}),
    ],
)
def test_an_average_is_that_of_predict(formula, family, formulas):
    model, fit, _ = made_up(formula, family, formulas=formulas)
    for kind in ("mean", *formulas):
        means = pmhmc.predict(model, fit, DATA.assign(is_old=True), kind=kind).mean("row")
        table = pmhmc.averages(model, fit, "is_old", values=[True], kind=kind)
        assert_describes(table, means.values.ravel())


@pytest.mark.parametrize(
    "terms", ["(1 | g)", "(1 | g) + (1 | t)", "(1 | g) + ar(t | g)", "ou(t)", "rw1(t)"]
)
def test_new_effects_cancel_and_a_slope_holds_its_times(terms):
    model, fit, b = made_up(f"y ~ t + is_old + {terms}", "gaussian")
    assert_describes(pmhmc.contrasts(model, fit, "is_old", groups="new"), b["is_old"])
    assert_describes(pmhmc.contrasts(model, fit, "t", groups="new"), b["t"], rtol=1e-4)


def test_new_intercepts_cancel_where_a_value_needs_no_slopes():
    model = GLMM(DATA, "y ~ dose + (1 | g) + (1 + dose || t)", "gaussian")
    fit = fit_about(model, {"beta[dose]": 2, "sd[dose|t]": 1e-9})
    table = pmhmc.contrasts(model, fit, "dose", values=[0, 1], groups="new")
    assert table[["q2.5", "q97.5"]].values == pytest.approx(2)


def test_memory_does_not_grow_with_rows_times_draws():
    model = GLMM(DATA, "y ~ z", "gaussian")
    fit, rows = fit_about(model, draws=1000), {"z": np.zeros(30_000)}
    tracemalloc.start()
    pmhmc.averages(model, fit, "z", values=[1], data=rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000 * 30_000 / 2


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        ("arms", {}, "Did you mean 'arm'"),
        ("y", {}, "no predictor 'y'"),
        ("arm", {"values": ["a", "d"]}, "level that the fit did not see"),
        ("arm", {"values": ["a"]}, "needs two values"),
        ("arm", {"values": ["a", None]}, "none missing"),
        ("arm", {"at": {"arm": "a"}}, "at cannot fix it"),
        ("arm", {"at": {"n": 1}}, "at names no predictor"),
        ("arm", {"at": {"z": [1, 2]}}, "one value"),
        ("arm", {"by": "n"}, "give the table as data"),
        ("arm", {"by": "dose", "at": {"dose": 0}}, "both split"),
        ("arm", {"scale": "odds"}, "scale cannot be"),
        ("arm", {"pairs": "each"}, "pairs cannot be"),
        ("arm", {"groups": "all"}, "groups cannot be"),
        ("arm", {"kind": "response"}, "expected values"),
        ("arm", {"scale": "odds_ratio"}, "Only a chance has odds"),
        ("arm", {"scale": "ratio", "at": {"dose": 1e6}}, "needs averages above 0"),
        ("z", {}, "no slope"),
        ("dose", {}, "infinite where it is 0"),
    ],
)
def test_a_question_without_a_meaning_is_refused(column, options, message):
    model, fit, _ = made_up("y ~ arm + I(z > 0) + sqrt(dose)", "gaussian")
    with pytest.raises(pmhmc.InputError, match=message):
        pmhmc.contrasts(model, fit, column, **options)


def test_models_without_such_answers_say_so():
    columns = {"choice": "choice", "person": "person", "situation": "situation"}
    choice, plain = MixedLogit(choices(), random=["a"], **columns), Gaussian({"y": [1, 2]})
    for model, message in ((choice, "between its alternatives"), (plain, "no predictors")):
        with pytest.raises(pmhmc.InputError, match=message):
            pmhmc.averages(model, fit_about(model), "a")
        with pytest.raises(pmhmc.InputError, match="no such latent scale"):
            pmhmc.variance_shares(model, fit_about(model))
