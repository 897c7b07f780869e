"""Weights, ordered levels, censored times, and formulas for a family's own parameters."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import log_expit, logsumexp, ndtr

import pmhmc
from pmhmc.estimators.nodes import gauss_hermite
from pmhmc.estimators.target import GRADIENT, build_target, new_tally
from pmhmc.fitting.results import scalar_draws
from pmhmc.models import GLMM
from pmhmc.parameters.scalars import to_theta
from tests.support import assert_mean_and_sd, importance_moments, panel

pytestmark = pytest.mark.filterwarnings("error::pmhmc.DataWarning")

DATA = panel(30, 9).assign(
    grade=lambda t: np.digitize(t.level, [-1, 0, 1.5]) + 1,
    time=lambda t: np.exp(t.level),
    repeats=lambda t: t.trials % 4,
)
MEMBERS = pd.get_dummies(DATA.subject, dtype=float).to_numpy().T


def log_posterior(model, theta):
    """Return it and its gradient, with the groups integrated by one fixed rule."""
    estimators = model.estimators
    likelihood = estimators.quadrature(estimators.flat_sites(), *gauss_hermite(5, model.dimension))
    target = build_target(model.parameters, likelihood, new_tally())
    target.theta[:] = theta
    return [target.evaluate(GRADIENT), *target.grad_theta]


def assert_same_posterior(first, second):
    assert first.parameter_names == second.parameter_names
    theta = to_theta(first.parameters, np.array([each.start for each in first.parameters])) + 0.2
    np.testing.assert_allclose(log_posterior(first, theta), log_posterior(second, theta), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family", "own"),
    [
        ("level ~ z + (w | subject)", "gaussian", {"sigma": "~ w"}),
        ("grade ~ z + offset(w) + (1 | subject)", "ordinal", None),
        ("events ~ z + offset(w) + (1 | subject)", "poisson", None),
        ("Surv(time, y) ~ z + (1 | subject)", "weibull", None),
    ],
)
def test_a_weight_is_a_number_of_repeats_in_the_default_priors_too(formula, family, own):
    repeated = GLMM(DATA.loc[DATA.index.repeat(DATA.repeats)], formula, family, formulas=own)
    for weights in ("repeats", DATA.repeats, "2 * repeats / 2"):
        weighted = GLMM(DATA, formula, family, formulas=own, weights=weights)
        assert_same_posterior(weighted, repeated)


@pytest.mark.parametrize("decimals", [2, 3, 16])
def test_a_proportion_with_its_trials_as_weights(decimals):
    table = DATA.assign(share=(DATA.successes / DATA.trials).round(decimals))
    assert_same_posterior(
        GLMM(table, "share ~ z + (1 | subject)", "binomial", weights="trials"),
        GLMM(table, "prop(successes, trials) ~ z + (1 | subject)", "binomial"),
    )


WORDS = np.array(["poor", "fair", "good", "best"])[DATA.grade - 1]
LISTED = "c('none', 'poor', 'fair', 'good', 'best')"


@pytest.mark.parametrize(
    ("column", "left", "first_cut"),
    [
        (pd.Categorical(WORDS, ["poor", "fair", "good", "best"]), "r", "poor|fair"),
        (WORDS, f"ordered(r, levels={LISTED})", "poor|fair"),
        (WORDS, f"factor(r, {LISTED}, ordered=TRUE)", "poor|fair"),
        (np.array([-10, -2, 0.5, 30])[DATA.grade - 1], "r", "-10|-2"),
        (np.array(["2 = low", "9 = mid", "10 = high", "11"])[DATA.grade - 1] + "!", "r", None),
        (DATA.grade.map("stage {}".format), "r", "stage 1|stage 2"),
    ],
)
def test_ways_to_give_ordered_levels(column, left, first_cut):
    model = GLMM(DATA.assign(r=column), f"{left} ~ z + (1 | subject)", "ordinal")
    np.testing.assert_array_equal(model.design.response.y + 1, DATA.grade)
    assert first_cut is None or model.parameter_names[:2] == ["beta[z]", f"threshold[{first_cut}]"]


def test_the_default_prior_of_thresholds_ignores_a_covariates_origin():
    models = [
        GLMM(DATA.assign(z=DATA.z + k), "grade ~ z + (1 | subject)", "ordinal") for k in (0, 2e3)
    ]
    reported = dict(zip(models[0].parameter_names, [0.7, -1, 0.1, 2, 0.9], strict=True))
    moved = {name: each + 0.7 * 2e3 * ("|" in name) for name, each in reported.items()}
    heights = [
        log_posterior(model, to_theta(model.parameters, model.values_reporting(cells)))[0]
        for model, cells in zip(models, (reported, moved), strict=True)
    ]
    assert heights[0] == pytest.approx(heights[1], abs=1e-7)


def integrated(log_rows, sd):
    """`log_rows` takes each row's random intercept at each node."""
    nodes, weights = gauss_hermite(60, 1)
    by_group = MEMBERS @ log_rows(sd * nodes.T)
    return logsumexp(by_group, b=weights, axis=1).sum()


@pytest.mark.slow
def test_an_ordinal_posterior_with_firm_priors_on_the_thresholds():
    z, grade = DATA.z.to_numpy()[:, None], DATA.grade.to_numpy()

    def natural(theta):
        steps = np.concatenate([theta[..., 1:2], np.exp(theta[..., 2:4])], axis=-1)
        return np.concatenate([theta[..., :1], steps.cumsum(axis=-1), np.exp(theta[..., 4:])], -1)

    def log_density(theta):
        beta, *cuts, sd = natural(theta)
        ends = np.array([-np.inf, *cuts, np.inf])[[grade - 1, grade], None] - beta * z
        total = integrated(lambda x: np.log(np.diff(ndtr(ends - x), axis=0)[0] + 1e-99), sd)
        priors = -2 * np.log1p((np.array(cuts) / 0.2) ** 2 / 3).sum() - (beta**2 + sd**2) / 2
        return total + priors + theta[2:].sum()

    mean, sd, size = importance_moments(log_density, [0.5, -1, 0, 0, 0], natural, 2000)
    priors = {"beta": "normal(0, 1)", "sd": "half_normal(1)", "threshold": "student_t(3, 0, 0.2)"}
    model = GLMM(DATA, "grade ~ z + (1 | subject)", "ordinal", link="probit", priors=priors)
    fit = pmhmc.sample(model, seed=1, progress=False, init={"threshold": [-1, 0, 1]})
    assert_mean_and_sd(scalar_draws(fit["posterior"])[1], mean, sd, size)


@pytest.mark.slow
def test_a_posterior_with_a_formula_for_the_zeros():
    table = DATA.assign(events=np.minimum(DATA.events, 6) * (DATA.trials + 2 * DATA.w > 3))
    y, z, w = (table[name].to_numpy()[:, None] for name in ("events", "z", "w"))

    def natural(theta):
        return np.where(np.arange(5) == 4, np.exp(theta), theta)

    def log_density(theta):
        a, b, c, d, sd = natural(theta)
        zeros = np.where(y == 0, log_expit(c + d * w), -np.inf)

        def log_rows(x):
            counts = y * (a + b * z + x) - np.exp(a + b * z + x)
            return np.logaddexp(zeros, log_expit(-c - d * w) + counts)

        return integrated(log_rows, sd) - np.sum(theta**2 * [1, 1, 1, 1, 9]) / 2

    mean, sd, size = importance_moments(log_density, [0, 0, -1, 0, 0], natural, 3000)
    priors = {"beta": "normal(0, 1)", "beta_zero": "normal(0, 1)", "sd": f"log_normal(0, {1 / 3})"}
    spec = {
        "kind": "glmm",
        "data": table,
        "formula": "events ~ z + (1 | subject)",
        "priors": priors,
    }
    model = pmhmc.load_model(
        spec | {"family": "zero_inflated_poisson", "formulas": {"zero": "~ w"}}
    )
    assert model.parameter_names[2:4] == ["beta_zero[Intercept]", "beta_zero[w]"]
    fit = pmhmc.sample(model, seed=1, progress=False)
    assert_mean_and_sd(scalar_draws(fit["posterior"])[1], mean, sd, size)


def test_each_option_changes_the_fingerprint():
    options = [
        {},
        {"link": "probit"},
        {"weights": "trials"},
        {"priors": {"threshold": "normal(0, 1)"}},
    ]
    models = [GLMM(DATA, "grade ~ z + (1 | subject)", "ordinal", **each) for each in options]
    assert len({model.fingerprint for model in models}) == len(options)
    assert (
        GLMM(DATA, models[0].formula, "ordinal", link="logit").fingerprint == models[0].fingerprint
    )


@pytest.mark.parametrize(
    ("left", "family", "options", "words"),
    [
        ("y", "bernoulli", {"link": "probt"}, "Did you mean 'probit'"),
        ("time", "gamma", {"link": "inverse"}, "Choose from: log"),
        ("level", "gamma", {}, "is not above 0"),
        ("y", "beta", {}, "strictly between 0 and 1"),
        ("Surv(time, y)", "poisson", {}, "needs a continuous family"),
        ("Surv(time, y + 1)", "weibull", {}, "name the event"),
        ("Surv(time, 0 * y)", "weibull", {}, "no row has an event"),
        ("Surv(time, time, y)", "weibull", {}, r"The form is Surv\(time, event\)"),
        ("word", "ordinal", {}, "order of the levels of 'word' is not evident"),
        ("alphabetical", "ordinal", {}, "is not evident"),
        ("ordered(word, levels=c('poor', 'fair'))", "ordinal", {}, "not among the levels given"),
        ("level", "ordinal", {}, "the limit for the family ordinal"),
        ("grade", "ordinal", {"priors": {"threshold": "gamma(1, 1)"}}, "takes normal"),
        (
            "grade",
            "ordinal",
            {"priors": {"threshold": "uniform(-9, 0)", "threshold[1|2]": "uniform(1, 2)"}},
            "allow no increasing order",
        ),
        ("events", "poisson", {"formulas": {"zero": "~ z"}}, "no parameter 'zero'"),
        ("level", "gaussian", {"formulas": {"sigma": "~ level"}}, "cannot depend on the response"),
        ("level", "gaussian", {"formulas": "~ z"}, "must map names"),
        (
            "level",
            "gaussian",
            {"formulas": {"sigma": "~ z"}, "priors": {"sigma": "half_normal(1)"}},
            "put its prior on beta_sigma",
        ),
        ("level", "gaussian", {"weights": "w"}, "is a negative weight"),
        ("level", "gaussian", {"weights": "trails"}, "Did you mean 'trials'"),
        ("level", "gaussian", {"weights": [1, 2]}, "one number for each"),
        ("successes", "binomial", {"weights": "trials"}, "is no proportion"),
        ("I(successes / trials)", "binomial", {"weights": "trials + 1"}, "whole number of succ"),
        ("I(successes / trials)", "binomial", {"weights": "time"}, "whole number of trials"),
    ],
)
def test_mistakes(left, family, options, words):
    table = DATA.assign(word=WORDS, alphabetical=pd.Categorical(WORDS))
    with pytest.raises(pmhmc.InputError, match=words):
        GLMM(table, f"{left} ~ z + (1 | subject)", family, **options)


@pytest.mark.parametrize(
    ("formula", "family", "own", "words"),
    [
        ("grade ~ I(grade > 2) + (1 | subject)", "ordinal", None, "predict some rows perfectly"),
        ("Surv(time, y) ~ I(y < 1) + (1 | subject)", "weibull", None, "are all censored"),
        ("events ~ few + (1 | subject)", "hurdle_poisson", None, "no count above 1"),
        ("events ~ z + (1 | subject)", "hurdle_poisson", {"zero": "~ few"}, r"beta_zero\[few\]"),
        ("y ~ z + (1 | subject)", "beta_binomial", None, "`precision` rests on its prior"),
    ],
)
def test_what_the_data_leave_open(formula, family, own, words):
    with pytest.warns(pmhmc.DataWarning, match=words):
        GLMM(DATA.assign(few=DATA.events < 2), formula, family, formulas=own)


def test_known_standard_errors_leave_nothing_open():
    studies = DATA.assign(study=np.arange(len(DATA)))
    own = {"sigma": "~ 0 + offset(log(trials))"}
    model = GLMM(studies, "level ~ (1 | study)", "gaussian", formulas=own)
    assert model.parameter_names == ["beta[Intercept]", "sd[Intercept]"]
