"""Censored and truncated responses: their densities, predictions, fits and mistakes."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import pmhmc
from pmhmc import InputError
from pmhmc.models import GLMM
from pmhmc.models.families import FAMILIES
from pmhmc.plots import checks, words
from pmhmc.plots.fitted import Fitted
from tests.models.test_families import compiled_rows, values_at
from tests.models.textbook import LOG_DENSITIES, TAILS, distribution_function, log_between
from tests.plots.support import fit_about

OWN = {"sigma": (0.8, 0.05), "df": (4.5, 0.7), "shape": (1.4, 0.3), "precision": (6.0, 90.0)}
LAWS = {
    "gaussian": lambda eta, sigma: stats.norm(eta, sigma),
    "student_t": lambda eta, sigma, df: stats.t(df, eta, sigma),
    "log_normal": lambda eta, sigma: stats.lognorm(sigma, scale=np.exp(eta)),
    "gamma": lambda eta, shape: stats.gamma(shape, scale=np.exp(eta) / shape),
    "beta": lambda eta, precision: stats.beta(*(precision * special.expit([eta, -eta]))),
    "weibull": lambda eta, shape: stats.weibull_min(shape, scale=np.exp(eta)),
}
TABLE = pd.DataFrame(
    {
        "y": [0.2, 0.3, 0.4, 0.5, 0.6, 0.7],
        "c": [0, -1, 1, 2, 0, 0],
        "upper": [np.nan, np.nan, np.inf, 0.8, np.nan, np.nan],
        "entry": [0.1, 0, 0.3, 0.2, 0.6, 0],
        "most": [np.inf, 1, 2, np.inf, 1, 1],
        "x": [0.3, 1, 2, 0.5, -1, 0],
    }
)


def own_of(name, k=0):
    return {each.name: OWN[each.name][k] for each in FAMILIES[name].own}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pmhmc.DataWarning")
@pytest.mark.parametrize(
    ("name", "codes", "lb", "ub"),
    [
        *((name, (-1, 0, 1, 2), 0.1, 0.9) for name in LAWS),
        ("gaussian", (0, 1), None, None),
        ("log_normal", (-1, 0), None, 0.9),
        ("gamma", (0, 1), None, None),
        ("student_t", (-1, 1), None, None),
        ("weibull", (0, 1), 0.1, None),
        ("weibull", (-1, 0), None, None),
    ],
)
def test_the_density_and_its_slopes_are_the_textbooks(name, codes, lb, ub):
    cases = [(0.11, 0.7), codes, (-9.0, -0.6, 0.4, 9.0)]
    table = pd.MultiIndex.from_product(cases, names=["y", "c", "x"]).to_frame(index=False)
    table = table.assign(upper=table.y + 0.15, g=table.index % 2)
    bounds = ", ".join(f"{side}={end}" for side, end in (("lb", lb), ("ub", ub)) if end)
    left = "y | cens(c, upper)" + f" + trunc({bounds})" * bool(bounds)
    model = GLMM(table, f"{left} ~ x + (1 | g)", name)

    def exact(row, x, intercept, slope, sd, *values):
        eta, own = intercept + slope * row.x + x, dict(zip(own_of(name), values, strict=True))

        def between(low, high):
            ends = ((low, (0, 1)), (high, (1, 0)))
            return log_between(
                *(TAILS[name](mpmath.mpf(end), eta, **own) if end else far for end, far in ends)
            )

        if row.c == 0:
            logit = distribution_function("logit")
            known = LOG_DENSITIES[name](mpmath.mpf(row.y), eta, F=logit, event=1, **own)
        else:
            known = between(*{-1: (lb, row.y), 1: (row.y, ub), 2: (row.y, row.upper)}[row.c])
        return known - between(lb, ub)

    with mpmath.workdps(50):
        step = mpmath.mpf(10) ** -18
        for k in (0, 1):
            values = values_at(model, own_of(name, k))
            logs, slopes = compiled_rows(model, values, 0.25)
            point = np.array([mpmath.mpf(each) for each in (0.25, *values)])
            for row, log, slope in zip(table.itertuples(), logs, slopes, strict=True):
                height = exact(row, *point)
                moved = point + step * np.eye(len(point))
                expected = np.array([(exact(row, *each) - height) / step for each in moved], float)
                assert log == pytest.approx(float(height), rel=1e-9, abs=1e-9), (row, values)
                room = 1e-5 * (1 + abs(expected).max())
                np.testing.assert_allclose(slope, expected, atol=room, err_msg=str((row, values)))

    for x in (-900.0, -45.0, 45.0, 900.0):
        logs, slopes = compiled_rows(model, values_at(model, own_of(name)), x)
        assert (logs < 1e3).all() and np.isfinite(slopes[logs > -1e3]).all(), (x, logs, slopes)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("bounds", [(0.2, 0.7), (-np.inf, 0.02), (0.9, np.inf), (0.5, 0.5001)])
def test_truncated_means_and_draws_follow_the_law(name, bounds):
    family, eta, own, count = FAMILIES[name], -0.4, own_of(name), 4000
    law, reference = family.law_at(np.full(count, eta), own), LAWS[name](eta, **own)
    lb, ub = np.clip(bounds, *reference.support())
    mass = reference.cdf(ub) - reference.cdf(lb)
    mean = integrate.quad(lambda y: y * reference.pdf(y) / mass, lb, ub)[0]
    np.testing.assert_allclose(family.mean_within(*bounds, law), mean, rtol=1e-7)
    drawn = family.simulate_within(*bounds, law, np.random.default_rng(0))
    assert stats.kstest((reference.cdf(drawn) - reference.cdf(lb)) / mass, "uniform").pvalue > 1e-6


def test_a_bound_may_lie_where_the_chance_underflows():
    family = FAMILIES["gaussian"]
    law, reference = family.law_at(np.zeros(2000), {"sigma": 1e-8}), stats.truncnorm(50, np.inf)
    np.testing.assert_allclose(family.mean_within(5e-7, np.inf, law), 1e-8 * reference.mean())
    drawn = family.simulate_within(5e-7, np.inf, law, np.random.default_rng(0))
    assert stats.kstest(1e8 * drawn, reference.cdf).pvalue > 1e-6


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", LAWS)
def test_a_fit_agrees_with_maximum_likelihood_by_quadrature(name):
    rng, own, n_groups = np.random.default_rng(1), own_of(name), 150
    group, x = np.arange(5 * n_groups) // 5, rng.normal(size=5 * n_groups)
    law = LAWS[name](0.2 + 0.5 * x + rng.normal(0, 0.5, n_groups)[group], **own)
    lb, floor, start, end, ceiling = np.quantile(
        law.rvs(random_state=rng), [0.1, 0.3, 0.5, 0.6, 0.9]
    )
    y = law.isf(rng.random(len(x)) * law.sf(lb))
    kinds = [y < floor, y > ceiling, (y > start) & (y < end)]
    c, y = np.select(kinds, [-1, 1, 2]), np.select(kinds, [floor, ceiling, start], y)
    data = {"y": y, "c": c, "end": end, "lb": lb, "x": x, "g": group}
    flat = {"df": "log_normal(1.5, 0.01)"} if name == "student_t" else {}
    model = GLMM(data, "y | cens(c, end) + trunc(lb) ~ x + (1 | g)", name, priors=flat)
    found = pmhmc.summary(pmhmc.sample(model, seed=1, progress=False)).iloc[:4]

    nodes, weights = special.roots_hermitenorm(20)
    low, high = np.where(c == -1, lb, y), np.select(kinds, [y, np.inf, end], np.inf)

    def loss(theta):
        eta = theta[0] + theta[1] * x + theta[2] * nodes[:, None]
        law = LAWS[name](eta, **own | {next(iter(own)): theta[3]})
        rows = np.where(c == 0, law.pdf(y), law.sf(low) - law.sf(high)) / law.sf(lb)
        return -np.log(weights @ rows.reshape(len(nodes), -1, 5).prod(axis=2)).sum()

    mean, sd = found["mean"].to_numpy(), found["sd"].to_numpy()
    best = optimize.minimize(lambda z: loss(mean + sd * z), np.zeros(4), tol=1e-2)
    # A posterior of 750 rows is nearly normal about the maximum.
    assert abs(best.x).max() < 0.5
    assert (abs(mean - [0.2, 0.5, 0.5, next(iter(own.values()))]) < 5 * sd).all()


def test_every_spelling_gives_the_same_rows():
    names = TABLE.c.map({-1: "left", 0: "none", 1: "Right", 2: "interval"})
    table = TABLE.assign(names=names, coded=pd.Categorical(TABLE.c), over=TABLE.c == 1)

    def rows(left, family="gamma"):
        return GLMM(table, f"{left} ~ x", family)._columns

    for left in ("y | cens(names, upper)", "y | cens(y2=upper, x=coded)"):
        np.testing.assert_array_equal(rows(left), rows("y | cens(c, upper)"))
    for family in LAWS:
        for left in ("y | cens(over)", "y | cens(c == 1)"):
            np.testing.assert_array_equal(rows(left, family), rows("Surv(y, c != 1)", family))
    np.testing.assert_array_equal(rows("y | trunc(lb=0)"), rows("y"))


def test_an_interval_from_the_end_of_the_range_is_censored_on_that_side():
    table = TABLE.assign(y=[0.2, 0, 0.4, 0.5, 0.6, 0.7], c=[0, 2, 2, 2, 0, 0])
    table["upper"] = [0, 0.3, 1, 0.8, 0, 0]
    ours, expected = (GLMM(t, "y | cens(c, upper) ~ x", "beta") for t in (table, TABLE))
    np.testing.assert_array_equal(ours._columns, expected._columns)


def test_the_kept_rows_rebuild_the_model():
    formula = "y | cens(c, upper) + trunc(lb=entry, ub=most) ~ x"
    model = GLMM(TABLE, formula, "weibull")
    np.testing.assert_array_equal(
        GLMM(model.design.frame, formula, "weibull")._columns, model._columns
    )
    assert set(model.observed().beside) == {"event", "censoring", "upper", "lb", "ub"}
    np.testing.assert_array_equal(model.observed().beside["ub"], TABLE.most)


@pytest.mark.parametrize(
    ("left", "family", "message"),
    [
        ("y | cens(c)", "gamma", "index 3.*no upper end"),
        ("y | cens(x)", "gamma", "index 0.*no kind of censoring"),
        ("y | cens(c, upper - 0.4)", "gamma", "index 3.*is empty"),
        ("y | cens(2, upper)", "gamma", "'upper', row at index 0.*missing"),
        ("y | cens(c, upper + 1)", "beta", r"index 3.*part of \(0, 1\)"),
        ("y | cens(c, nothing)", "gamma", "nothing"),
        ("x | cens(c == 1)", "gamma", "index 4.*strictly between 0 and inf"),
        ("y | cens(1)", "gaussian", "every row is censored"),
        ("y | trunc(lb=0.35)", "gaussian", r"index 0 \(and 1 more\).*outside its bounds"),
        ("y | cens(c == 0) + trunc(ub=0.7)", "gaussian", "index 5.*outside its bounds"),
        ("y | trunc(entry, 0.6)", "gaussian", "index 4.*lb must be below ub"),
        ("y | trunc()", "gaussian", "needs a bound"),
        ("y | trunc(lower=0)", "gaussian", r"The form is trunc\(lb, ub\)"),
        ("y | trunc(0) + trunc(ub=1)", "gaussian", "only once"),
        ("y | trunc(lb=1)", "poisson", "needs a continuous family"),
        ("y | cens(c)", "hurdle_log_normal", "needs a continuous family"),
        ("Surv(y, c == 0) | cens(c)", "weibull", "not both"),
        ("y | c", "gaussian", "A bar takes cens"),
        ("cens(y)", "gaussian", "follows a bar"),
        ("c", "hurdle_log_normal", "index 1.*below 0"),
    ],
)
def test_mistakes(left, family, message):
    with pytest.raises(InputError, match=message):
        GLMM(TABLE, f"{left} ~ 1", family)


def test_a_level_that_is_all_censored_on_one_side_is_named():
    with pytest.warns(pmhmc.DataWarning, match="all censored"):
        GLMM(TABLE, "y | cens(c, upper) ~ I(c < 0)", "gaussian")


@pytest.mark.parametrize(
    ("left", "concave"),
    [
        ("y | cens(c, upper)", {"gaussian", "log_normal", "gamma", "weibull"}),
        ("y | trunc(lb=entry)", {"gaussian", "log_normal", "weibull"}),
        ("y | trunc(ub=0.9)", {"gaussian", "log_normal"}),
    ],
)
def test_which_models_claim_one_mode(left, concave):
    assert {name for name in LAWS if GLMM(TABLE, f"{left} ~ x", name).is_log_concave} == concave


def test_predictions_respect_the_bounds_that_the_rows_have_but_not_censoring():
    model = GLMM(TABLE, "y | cens(c, upper) + trunc(lb=entry, ub=0.9) ~ 1", "gaussian")
    fit = fit_about(model, {"beta[Intercept]": 0.0, "sigma": 1.0})
    for data, lb in (
        (None, TABLE.entry),
        ({"entry": [-np.inf, 0.8]}, [-np.inf, 0.8]),
        ({"z": [1]}, -np.inf),
    ):
        means = pmhmc.predict(model, fit, data).values[0, 0]
        np.testing.assert_allclose(means, stats.truncnorm(lb, 0.9).mean())
        drawn = pmhmc.predict(model, fit, data, kind="response", seed=1).values
        assert (drawn > np.asarray(lb)).all() and (drawn < 0.9).all()


def test_simulated_data_respect_the_bounds():
    simulate = {"n_groups": 500, "truth": {"sigma": 2}}
    y = GLMM(None, "y | cens(c) + trunc(1, 4) ~ 1", "gaussian", simulate=simulate).observed().values
    assert stats.kstest(y, stats.truncnorm(0.5, 2, scale=2).cdf).pvalue > 1e-6


@pytest.mark.parametrize(
    ("left", "family", "difference"),
    [
        ("y | trunc(lb=-1)", "gaussian", "lb"),
        ("y | cens(c == 1)", "gaussian", "event"),
        ("y", "hurdle_log_normal", "point_mass"),
    ],
)
def test_only_models_of_the_same_observations_are_compared(left, family, difference):
    table = TABLE.assign(y=TABLE.entry)
    models = {"a": GLMM(table, "y ~ 1", "gaussian"), "b": GLMM(table, f"{left} ~ 1", family)}
    with pytest.raises(InputError, match=f"differ in the rows' {difference}"):
        pmhmc.compare({name: (model, fit_about(model)) for name, model in models.items()})


def test_a_hurdles_priors_come_from_its_positive_rows():
    some = pd.DataFrame({"y": [*(1e6 * TABLE.y), 0, 0, 0]})
    ours, plain = GLMM(some, "y ~ 1", "hurdle_log_normal"), GLMM(some[:6], "y ~ 1", "log_normal")
    for a, b in zip(ours.parameters[:2], plain.parameters, strict=True):
        assert (a.start, a.prior.scale) == pytest.approx((b.start, b.prior.scale))


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("sigma", [1.0, 2.0])
def test_the_check_censors_its_simulations(side, sigma):
    y = np.random.default_rng(0).normal(size=2000)
    c = side * (side * y > 0.3)
    model = GLMM({"y": np.where(c, side * 0.3, y), "c": c}, "y | cens(c) ~ 1", "gaussian")
    fitted = Fitted(model, fit_about(model, {"beta[Intercept]": 0.0, "sigma": sigma}))
    [panel] = checks.check_panels(fitted).panels
    _, observed, simulated, _ = panel.draw.args
    gap = abs(simulated.mean(axis=0) - observed).max()
    assert (gap > stats.kstwo.isf(1e-6, len(y))) == (sigma != 1)


def test_the_page_says_what_is_censored_and_why_it_has_no_check():
    model = GLMM(TABLE, "y | cens(c, upper) + trunc(lb=entry) ~ x", "gaussian")
    fitted = Fitted(model, fit_about(model))
    lines = {line.term: line for line in words.model_lines(fitted)}
    assert "3 rows are exact, and 1 are left" in lines["Censoring"].text
    assert lines["Truncation"].code == "trunc(lb=entry)"
    with pytest.raises(InputError, match="no predictive check"):
        checks.check_panels(fitted)
