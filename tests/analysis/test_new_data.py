"""New rows are coded as the fitted ones were, and every family predicts on its user's scale."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, gamma

import pmhmc
from pmhmc.models import GLMM

pytestmark = pytest.mark.filterwarnings("error::pmhmc.DataWarning")

RNG, N = np.random.default_rng(0), 120
DATA = pd.DataFrame(
    {
        "y": RNG.poisson(3, N),
        "x": RNG.normal(50, 9, N),
        "z": RNG.uniform(1, 4, N),
        "arm": RNG.choice(["low", "high", "none"], N),
        "dose": RNG.choice([1, 2.5, 10], N),
        "flag": RNG.random(N) < 0.5,
        "n": RNG.integers(12, 20, N),
        "g": np.arange(N) % 15,
        "h": RNG.choice(["007", "Ann", "Bob"], N),
    }
)


def made_up_fit(model, **given):
    """Predictions need no real posterior, only draws in the parameters' ranges."""
    starts = np.array([each.start for each in model.parameters])
    values = starts * np.random.default_rng(1).uniform(0.8, 1.2, (40, len(starts)))
    values += 0.01 * (starts == 0)
    arrays = model.split(model.unordered_report(values)[None])
    arrays |= {name: np.broadcast_to(each, arrays[name].shape) for name, each in given.items()}
    variables = {
        v.name: (("chain", "draw", *v.coordinates), arrays[v.name]) for v in model.variables
    }
    labels = {name: each for v in model.variables for name, each in v.coordinates.items()}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables, labels)})


@pytest.fixture(scope="module")
def elaborate():
    formula = (
        "y ~ bs(x, df=4) + poly(z, 2) * relevel(arm, ref='none') + factor(dose) + flag:scale(z^3)"
        " + I(x > median(x)) + I((x - mean(x)) * z / sd(z)) + I((arm == 'low') * n)"
        " + offset(log(n / max(n))) + (1 + center(x) | g)"
    )
    model = GLMM(DATA, formula, "negative_binomial", formulas={"dispersion": "~ scale(x) + arm"})
    fit = made_up_fit(model)
    return pickle.loads(pickle.dumps(model)), fit, pmhmc.predict(model, fit)


@pytest.mark.slow
@given(st.lists(st.integers(0, N - 1), min_size=1, max_size=4))
def test_a_few_rows_alone_get_what_they_got_among_all(elaborate, rows):
    model, fit, whole = elaborate
    found = pmhmc.predict(model, fit, DATA.drop(columns="y").iloc[rows])
    np.testing.assert_allclose(found, whole.isel(row=rows), rtol=1e-9)


def test_a_file_gives_what_a_frame_does(elaborate, tmp_path):
    model, fit, whole = elaborate
    new = DATA[:5].assign(
        flag=DATA.flag[:5].map({True: "TRUE", False: "FALSE"}), g=DATA.g[:5] * 1.0
    )
    new.rename(columns=str.upper).to_csv(tmp_path / "new.csv", sep=";", decimal=",", index=False)
    np.testing.assert_allclose(pmhmc.predict(model, fit, tmp_path / "new.csv"), whole[..., :5])


def test_a_row_with_a_gap_keeps_its_place(elaborate):
    model, fit, whole = elaborate
    with pytest.warns(pmhmc.DataWarning, match="1 of 3 rows get no prediction"):
        found = pmhmc.predict(model, fit, DATA[:3].assign(z=[DATA.z[0], None, DATA.z[2]], y=None))
    np.testing.assert_allclose(found, whole[..., :3] * np.array([1, np.nan, 1]))


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda t: t.assign(arm="hihg"), {}, "level that the fit did not see. Did you mean 'high'"),
        (lambda t: t.assign(dose=3), {}, "level that the fit did not see"),
        (lambda t: t.assign(flag=2), {}, "neither true nor false"),
        (lambda t: t.assign(x="old"), {}, "is not a number"),
        (lambda t: t.drop(columns="z"), {}, "no column 'z'"),
        (lambda t: t.drop(columns="g"), {}, "which g each row belongs to"),
        (lambda t: t, {"groups": "nwe"}, "Did you mean 'new'"),
        (lambda t: t, {"kind": "probabilities"}, "no predictions of the kind"),
    ],
)
def test_mistakes(elaborate, change, options, words):
    with pytest.raises(pmhmc.InputError, match=words):
        pmhmc.predict(*elaborate[:2], change(DATA[:3]), **options)


def test_the_fitted_rows_say_where_they_stood():
    with pytest.warns(pmhmc.DataWarning, match="dropped 1"):
        model = GLMM(DATA.assign(x=DATA.x.mask(DATA.index == 1)), "y ~ x + (1 | g)", "poisson")
    assert pmhmc.predict(model, made_up_fit(model))["row"][:3].values.tolist() == [0, 2, 3]


def test_doubtful_new_rows_are_warned_of():
    model = GLMM(DATA, "y ~ x + (1 | h)", "poisson")
    for label in (7, "ann"):
        with pytest.warns(pmhmc.DataWarning, match="counts as a new level of h"):
            pmhmc.predict(model, made_up_fit(model), {"x": [50], "h": [label]})
    with pytest.warns(pmhmc.DataWarning, match="dropped 1 of 6 columns"):
        model = GLMM(DATA[(DATA.arm != "low") | DATA.flag], "y ~ arm * flag + (1 | h)", "poisson")
    fit = made_up_fit(model)
    pmhmc.predict(model, fit, {"arm": ["low", "high"], "flag": [True, False]}, groups="zero")
    with pytest.warns(pmhmc.DataWarning, match="could not estimate an effect that 1 row"):
        pmhmc.predict(model, fit, {"arm": ["low"], "flag": [False]}, groups="zero")


@pytest.mark.slow
def test_a_spline_that_version_0_1_fitted_is_refused():
    model = GLMM(DATA, "flag ~ bs(x, df=3) + (1 | g)", "bernoulli")
    fit = pmhmc.sample(model, seed=1, progress=False)
    pmhmc.predict(model, fit)
    del fit.attrs["data_fingerprint"]
    with pytest.raises(pmhmc.InputError, match="columns were centred"):
        pmhmc.predict(model, fit)


def test_a_fit_of_another_model_is_refused():
    model = GLMM(DATA, "flag ~ x + (1 | g)", "bernoulli")
    fit = pmhmc.sample(model, seed=1, chains=2, progress=False)
    for other, words in (
        (GLMM(DATA, "flag ~ x + z + (1 | g)", "bernoulli"), r"lacks beta\[z\]"),
        (GLMM(DATA, "flag ~ (1 | g)", "bernoulli"), r"has no beta\[x\]"),
        (GLMM(DATA, "flag ~ x", "bernoulli"), r"has no sd\[Intercept\]"),
        (GLMM(DATA, "flag ~ x + (1 | g)", "bernoulli", link="probit"), "logit link"),
        (GLMM(DATA.assign(x=DATA.x / 10), "flag ~ x + (1 | g)", "bernoulli"), "other data"),
    ):
        with pytest.raises(pmhmc.InputError, match=words):
            pmhmc.predict(other, fit)
    first, second = (pmhmc.models.Gaussian(simulate={"seed": seed}) for seed in (1, 2))
    with pytest.raises(pmhmc.InputError, match="other data"):
        pmhmc.predict(second, pmhmc.sample(first, seed=1, chains=2, progress=False))
    with pytest.raises(pmhmc.InputError, match="model first"):
        pmhmc.effects(fit, model)


def at_one_row(model, new, kind="mean", **given):
    return pmhmc.predict(model, made_up_fit(model, **given), new, kind=kind, groups="zero", seed=1)


@pytest.mark.parametrize(
    ("left", "weights", "new", "factor"),
    [
        ("cbind(y, n - y)", None, {"n": [8]}, 8),
        ("prop(y, n)", None, {"n": [8]}, 8),
        ("prop(y, 30)", None, {}, 30),
        ("cbind(y, n)", None, {"n": [8], "y": [1]}, 9),
        ("cbind(y, n - y)", None, {}, 1),
        ("I(y / n)", "n", {"n": [8]}, 1),
    ],
)
def test_binomial_rows_predict_what_was_given(left, weights, new, factor):
    model = GLMM(DATA, f"{left} ~ z + (1 | g)", "binomial", weights=weights)
    np.testing.assert_allclose(
        at_one_row(model, new | {"z": [2]}, beta=[1, -1]), factor * expit(-1)
    )
    responses = at_one_row(model, new | {"z": [2]}, "response", beta=[50, 0])
    np.testing.assert_array_equal(responses, factor)


@pytest.mark.parametrize(
    ("labels", "scores"), [([0, 5, 20], [0, 5, 20]), (["b", "c", "d"], [1, 2, 3])]
)
def test_ordered_levels(labels, scores):
    model = GLMM(DATA.assign(y=np.take(labels, DATA.y % 3)), "y ~ z + (1 | g)", "ordinal")
    given, chances = {"beta": 0.5, "threshold": [0, 3]}, np.diff([0, expit(-1), expit(2), 1])
    found = at_one_row(model, {"z": [2]}, "probabilities", **given)
    assert found["level"].values.tolist() == list(map(str, labels))
    np.testing.assert_allclose(found[0, 0, 0], chances)
    np.testing.assert_allclose(at_one_row(model, {"z": [2]}, **given), chances @ scores)
    assert set(np.unique(at_one_row(model, {"z": [2] * 20}, "response", **given))) == set(scores)


def test_own_parameters_follow_their_formulas():
    own = {"zero": "~ z + offset(log(n))"}
    model = GLMM(DATA, "y ~ z + (1 | g)", "zero_inflated_poisson", formulas=own)
    found = at_one_row(model, {"z": [2], "n": [3]}, beta=[1, 0.5], beta_zero=[-1, 0.1])
    np.testing.assert_allclose(found, np.exp(2) * expit(0.8 - np.log(3)))
    model = GLMM(DATA, "Surv(x, flag) ~ z + (1 | g)", "weibull")
    found = at_one_row(model, {"z": [2]}, beta=[1, 0.5], shape=2)
    np.testing.assert_allclose(found, np.exp(2) * gamma(1.5))
