"""Choice models: the coefficients' laws, availability, and the calls that follow a fit."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import softmax

import pmhmc
from pmhmc.data import read_table
from pmhmc.errors import DataWarning, InputError
from pmhmc.fitting.results import scalar_draws
from pmhmc.models import MixedLogit
from tests.support import STANDARD_ERRORS, assert_mean_and_sd, importance_moments

ROLES = {"choice": "chosen", "person": "who", "situation": "trip", "available": "runs"}
LAWS = {"price": "negative_log_normal", "time": "n"}
PRIORS = {
    "beta": "normal(0, 1)",
    "mean": "normal(0, 0.7)",
    "sd": "log_normal(-0.5, 0.3)",
    "corr": "lkj(3)",
}
SHAPE = 24, 4, 3  # people, trips and modes


def trips(shape=SHAPE, seed=0):
    rng = np.random.default_rng(seed)
    who, trip, mode = np.indices(shape)
    price, time, seats = rng.normal(size=(3, *shape))
    x = rng.multivariate_normal([0.2, -0.5], [[0.4, 0.3], [0.3, 0.4]], shape[0])[who]
    runs = (mode == 0) | (rng.random(shape) < 0.85)
    utility = -np.exp(x[..., 0]) * price + x[..., 1] * time + seats / 2 + rng.gumbel(size=shape)
    chosen = mode == np.where(runs, utility, -np.inf).argmax(axis=2)[..., None]
    columns = {"who": who, "trip": trip, "mode": mode, "runs": runs, "chosen": chosen}
    for name, values in {"price": price, "time": time, "seats": seats}.items():
        columns[name] = np.where(runs, values, np.nan)
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


TRIPS = trips()
ATTRIBUTES = TRIPS[["price", "time", "seats"]].to_numpy()
RUNS, CHOSEN = TRIPS[["runs"]].to_numpy(), TRIPS["chosen"].to_numpy().reshape(SHAPE)


def build(data=TRIPS, **options):
    return MixedLogit(data, **ROLES | {"random": LAWS, "fixed": ["seats"]} | options)


@pytest.fixture(scope="module")
def model():
    return build(correlated=True, priors=PRIORS)


@pytest.fixture(scope="module")
def fit(model):
    return pmhmc.sample(model, seed=1, progress=False, latents=True)


def natural(theta):
    return np.concatenate([theta[..., :3], np.exp(theta[..., 3:5]), np.tanh(theta[..., 5:])], -1)


def quadrature(values, n_nodes=10):
    """Return each node's coefficients, and its share of each person's likelihood."""
    beta, price_mean, time_mean, price_sd, time_sd, rho = values
    nodes, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    first, second = (each.ravel() for each in np.meshgrid(nodes, nodes))
    price = -np.exp(price_mean + price_sd * first)
    time = time_mean + time_sd * (rho * first + np.sqrt(1 - rho**2) * second)
    utilities = np.where(RUNS, ATTRIBUTES @ [price, time, np.full_like(time, beta)], -np.inf)
    chances = softmax(utilities.reshape(*SHAPE, -1), axis=2)[CHOSEN].reshape(*SHAPE[:2], -1)
    shares = chances.prod(axis=1) * np.outer(weights, weights).ravel() / (2 * np.pi)
    return np.column_stack([price, time]), shares


def log_posterior(theta):
    """With all constants."""
    log_prior = stats.norm.logpdf(theta[:5], [0, 0, 0, -0.5, -0.5], [1, 0.7, 0.7, 0.3, 0.3]).sum()
    log_prior += np.log(15 / 16 * (1 - np.tanh(theta[5]) ** 2) ** 3)
    return log_prior + np.log(quadrature(natural(theta))[1].sum(axis=1)).sum()


@pytest.mark.slow
def test_the_posterior_is_that_of_quadrature(fit):
    names, draws = scalar_draws(fit["posterior"])
    assert names[1::2] == ["mean[price]", "sd[price]", "corr[price, time]"]
    assert_mean_and_sd(draws, *importance_moments(log_posterior, np.zeros(6), natural, 2000))


@pytest.mark.slow
def test_the_evidence_is_that_of_quadrature(model, fit):
    values = scalar_draws(fit["posterior"])[1].reshape(-1, 6)
    theta = np.hstack([values[:, :3], np.log(values[:, 3:5]), np.arctanh(values[:, 5:])])
    source = stats.multivariate_t(theta.mean(axis=0), np.cov(theta.T), df=8, seed=0)
    points = source.rvs(500)
    found = pmhmc.evidence(model, fit)
    ratios = np.exp([log_posterior(x) - source.logpdf(x) - found.log_evidence for x in points])
    assert abs(ratios.mean() - 1) < STANDARD_ERRORS * np.hypot(stats.sem(ratios), found.error)


def test_peoples_likelihoods_and_coefficients_are_those_of_quadrature(model, fit):
    some = fit.isel(draw=slice(None, None, 20), missing_dims="ignore")
    values = scalar_draws(some["posterior"])[1].reshape(-1, 6)
    nodes, shares = map(np.array, zip(*(quadrature(each, 20) for each in values), strict=True))
    likelihoods = shares.sum(axis=2)
    found = pmhmc.log_likelihood(model, some).values.reshape(likelihoods.shape)
    assert_allclose(found, np.log(likelihoods), atol=0.03)
    means = np.mean(shares @ nodes / likelihoods[..., None], axis=0).ravel()
    effects = pmhmc.effects(model, some)
    assert (
        abs(effects["mean"] - means) < STANDARD_ERRORS * effects["sd"] / len(values) ** 0.5
    ).all()


def test_a_completed_fit_has_one_choice_in_each_situation(model, fit):
    whole = pmhmc.complete(model, fit.isel(draw=slice(20), missing_dims="ignore"))
    assert_array_equal(whole["observed_data"]["chosen"], TRIPS["chosen"])
    simulated = whole["posterior_predictive"]["chosen"].values.reshape(-1, *SHAPE)
    assert (simulated.sum(axis=-1) == 1).all()


def test_a_stranger_has_the_same_coefficients_for_all_alternatives(model, fit):
    twins = {"trip": [1, 1], "price": [3, 3], "time": [2, 2], "seats": [1, 1]}
    assert_allclose(pmhmc.predict(model, fit, twins, groups="new"), 0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*unreliable")
def test_a_comparison_leaves_out_the_coarser_groups(model, fit):
    fit = fit.isel(draw=slice(200), missing_dims="ignore")
    homes = TRIPS.assign(home=TRIPS["who"] % 12, trip=TRIPS.index // SHAPE[2])
    by_home = build(homes, person="home", correlated=True, priors=PRIORS)
    fits = {"who": (model, fit), "home": (by_home, pmhmc.sample(by_home, seed=1, chains=2))}
    table = pmhmc.compare(fits)
    assert table.attrs["left_out"] == "home"
    assert np.isfinite(table["elpd"]).all()


def test_latent_draws_are_the_coefficients(fit):
    draws = fit["latent"]["x"]
    assert (draws.sel(effect="price") < 0).all()
    assert (draws.sel(effect="time") > 0).any()


def test_only_normal_coefficients_promise_one_mode(model):
    assert not model.is_log_concave
    assert build(random=["price", "time"], correlated=True).is_log_concave


def test_a_spec_with_normal_laws_is_the_model_with_a_list():
    laws = {"price": "n", "time": "normal"}
    spec = {"kind": "mixed_logit", "data": TRIPS, "random": laws, "fixed": ["seats"], **ROLES}
    assert pmhmc.load_model(spec).fingerprint == build(random=list(laws)).fingerprint


def test_each_law_and_correlation_makes_another_model():
    flipped = TRIPS.assign(price=-TRIPS["price"])
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        models = [
            build(flipped, random=LAWS | {"price": law}) for law in ("n", "ln", LAWS["price"])
        ]
    assert len({each.response_law for each in models}) == 3
    models.append(build(flipped, random=list(LAWS), correlated=True))
    assert len({each.fingerprint for each in models}) == 4


def test_a_law_and_a_correlation_cover_all_columns_of_a_term():
    laws = {"price": "negative_log_normal", "factor(mode)": "n"}
    model = build(random=laws, correlated=["factor(mode)"])
    assert model.parameter_names[-2:] == [
        "sd[factor(mode)[2]]",
        "corr[factor(mode)[1], factor(mode)[2]]",
    ]
    (latents,) = model.report_latents(np.zeros((1, 1, 3)), np.zeros((1, 0)))
    assert latents.draws.ravel().tolist() == [-1, 0, 0]


def test_components_share_their_correlations_and_the_report_can_be_inverted():
    model = build(random=LAWS | {"seats": "ln"}, fixed=[], correlated=True, components=2)
    assert [each.shape for each in model.variables] == [(2, 3), (2, 3), (3,), (2,)]
    values = np.random.default_rng(0).uniform(0.1, 0.9, len(model.parameters))
    reported = dict(zip(model.parameter_names, model.unordered_report(values), strict=True))
    assert_allclose(model.values_reporting(reported), values)


def test_the_default_priors_of_a_log_follow_the_unit():
    in_cents = build(TRIPS.assign(price=100 * TRIPS["price"])).parameters
    for before, after in zip(build().parameters, in_cents, strict=True):
        shift = np.log(100) * (before.name == "mean[price]")
        assert after.prior.location == pytest.approx(before.prior.location - shift, abs=2e-3)
        assert after.prior.scale == before.prior.scale


@pytest.mark.parametrize(
    ("sign", "law", "cure"), [(1, "ln", "negative_log_normal"), (-1, LAWS["price"], "log_normal")]
)
def test_the_wrong_sign_is_named_with_its_cure(sign, law, cure):
    with pytest.warns(DataWarning, match=f"coefficient of 'price'.*the law '{cure}'"):
        build(TRIPS.assign(price=sign * TRIPS["price"]), random=LAWS | {"price": law})


def test_the_wrong_sign_is_seen_where_the_attribute_decides_every_choice():
    with pytest.warns(DataWarning, match="clearly want it negative"):
        build(TRIPS.assign(price=1.0 - TRIPS["chosen"]), random={"price": "ln"})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("law", ["log_normal", "negative_log_normal"])
def test_an_attribute_without_effect_has_no_wrong_sign(law):
    build(TRIPS.assign(noise=np.sin(np.arange(len(TRIPS)) ** 2)), random=LAWS | {"noise": law})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random": {"price": "t"}}, "'price' the law 't'. Choose from"),
        ({"random": {"price": None}}, "the law None"),
        ({"random": {"price": "ln", "price * time": "n"}}, "'price' both log_normal and normal"),
        ({"random": {}, "fixed": []}, "no random coefficient"),
        ({"correlated": ["price", "seats"]}, "'seats', which is not random"),
        ({"correlated": ["price", "price"]}, "takes two"),
        ({"correlated": 1}, "must be a list.*true or false"),
        ({"priors": {"corr": "lkj(2)"}}, "not a parameter"),
    ],
)
def test_arguments_that_cannot_be_used(options, message):
    with pytest.raises(InputError, match=message):
        build(**options)


def predicted(model, data, kind, n_draws=1):
    """Predict for people whose coefficients are -2 and 0.5, with a shared one of 0.3."""
    rows = model.rows_to_predict(None if data is None else read_table(data), True)
    x = np.tile([np.log(2), 0.5], (n_draws, rows.is_complete.sum(), 1))
    theta = {"beta": np.full((n_draws, 1), 0.3)}
    return rows.predict(kind, theta, [x], np.random.default_rng(0))


def by_hand(table):
    utility = table[["price", "time", "seats"]] @ [-2, 0.5, 0.3]
    odds = np.exp(utility).fillna(0)
    return utility, odds / odds.groupby([table["who"], table["trip"]]).transform("sum")


def test_predictions_for_the_fitted_rows_in_any_order():
    table = TRIPS.sample(frac=1, random_state=0)
    model, (utility, chances) = build(table), by_hand(table)
    assert_allclose(predicted(model, None, "linear")[0], utility)
    assert_allclose(predicted(model, None, "mean")[0], chances)
    choices = pd.DataFrame(predicted(model, None, "response", 2000).T, table.index)
    assert (choices.groupby([table["who"], table["trip"]]).sum() == 1).all(axis=None)
    error = np.sqrt(chances * (1 - chances) / 2000) + (chances > 0) / 2000
    assert (np.abs(choices.mean(axis=1) - chances) <= STANDARD_ERRORS * error).all()
    assert_array_equal(model.observed().values, table["chosen"])


def test_new_data_get_the_fits_coding_and_need_no_choice():
    model = build(fixed=["scale(seats)"])
    new = TRIPS[:6].drop(columns="chosen")
    assert_allclose(predicted(model, new, "mean"), predicted(model, None, "mean")[:, :6])


def test_a_situation_with_a_gap_gets_no_prediction(model):
    new = TRIPS[:9].assign(time=TRIPS["time"].mask(TRIPS.index == 3))
    with pytest.warns(DataWarning, match="no prediction for 1 of 3 situations"):
        rows = model.rows_to_predict(read_table(new), True)
    assert rows.is_complete.tolist() == [True] * 3 + [False] * 3 + [True] * 3


def test_an_effect_that_the_fit_dropped_is_not_passed_over_in_silence():
    table = TRIPS.assign(fare=2 * TRIPS["price"] + TRIPS["who"])
    with pytest.warns(DataWarning, match="cannot be estimated"):
        model = build(table, fixed=["seats", "fare"])
    with warnings.catch_warnings(action="error"):
        predicted(model, table.assign(fare=table["fare"] + 7), "mean")
    with pytest.warns(DataWarning, match="take it as 0"):
        predicted(model, table.assign(fare=table["mode"]), "mean")


@pytest.mark.filterwarnings("error")
def test_the_manuals_example_finds_its_truth():
    page, names = (Path(__file__).parents[2] / "docs" / "choice.md").read_text("utf-8"), {}
    exec("".join(re.findall("```python\n(.*?)```", page, re.DOTALL)), names)
    table = pmhmc.summary(names["fit"])
    assert (abs(table["mean"] - [0, -0.5, 0.5, 0.4, 0]) < STANDARD_ERRORS * table["sd"]).all()
    assert names["shares"].sum() == pytest.approx(1)
    assert names["shares"][0] > 0.5
