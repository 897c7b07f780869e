"""Default fits of awkward inputs give the right posterior, and no SamplingWarning."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import sympy

import pmhmc
from calibration import reference as independent
from calibration.design import Design
from calibration.posterior import Posterior
from pmhmc.grid.computed_references import compute_reference
from pmhmc.models import GLMM, Density, LatentModel, MixedLogit, Normal
from tests.fitting.cases import (
    CASES,
    FORMULA,
    HARD_REFERENCES,
    REFERENCES,
    SQUARES,
    Squared,
    draws_of,
    hard_case,
    sample,
    squared_on_a_grid,
    stored_case,
    users_model,
)
from tests.support import STANDARD_ERRORS, assert_mean, assert_mean_and_sd, standard_error

pytestmark = pytest.mark.slow
on_three_seeds = pytest.mark.parametrize("seed", [1, 2, 3])
STORED_ERROR = 0.02  # of the stored means, in posterior sds


def assert_moments(fit, mean, sd, error=STORED_ERROR):
    """Compare with the mappings `mean` and `sd`, which are themselves `error` sds off."""
    names = list(mean)
    scores = (draws_of(fit, names) - [mean[n] for n in names]) / [sd[n] for n in names]
    assert_mean(scores, 0.0, error)
    assert_mean(scores**2, 1.0, 3 * error)


def assert_near_estimates(fit, estimates, sds=0.3):
    """A posterior mean under weak priors lies a part of an sd from the likelihood's maximum."""
    table = pmhmc.summary(fit).loc[list(estimates)]
    allowed = sds * table["sd"] + STANDARD_ERRORS * table["mcse_mean"]
    assert (abs(table["mean"] - pd.Series(estimates)) < allowed).all(), table


@on_three_seeds
@pytest.mark.parametrize("name", REFERENCES)
def test_stored_posteriors(name, seed):
    expected = pd.DataFrame(REFERENCES[name]["posterior"]).T
    assert_moments(sample(stored_case(name), seed=seed), dict(expected["mean"]), expected["sd"])


@on_three_seeds
@pytest.mark.parametrize("name", HARD_REFERENCES)
def test_far_modes_sparse_binary_data_and_ties(name, seed):
    fit, case = sample(hard_case(name), seed=seed), HARD_REFERENCES[name]
    expected, error = pd.DataFrame(case["posterior"]).T, float(case["method"].split()[-1]) ** -0.5
    # The stored df leaves out a far mode with 0.07% of the mass, which its quantiles do not feel.
    moments = expected.drop("df", errors="ignore")
    assert_moments(fit, dict(moments["mean"]), moments["sd"], error)
    for level, column in ((0.025, "q2.5"), (0.975, "q97.5")):
        shares = (draws_of(fit, expected.index) < expected[column].values).mean(axis=(0, 1))
        # This angle has the standard error 1 / sqrt(n), however small the share.
        angles = 2 * (np.arcsin(shares**0.5) - np.arcsin(level**0.5))
        own = pmhmc.summary(fit)["ess_tail"][expected.index] ** -0.5
        assert (abs(angles) < STANDARD_ERRORS * np.hypot(own, error)).all()


class Funnel(Density):
    size = 10

    def log_density(self, x):
        return -(x[0] ** 2) / 18 - (9 * x[0] + sympy.exp(-x[0]) * sum(x[1:] ** 2)) / 2


@on_three_seeds
def test_neals_funnel(seed):
    x = sample(Funnel(), seed=seed)["posterior"]["x"].values
    scores = np.dstack([x[..., :1] / 3, x[..., 1:] * np.exp(-x[..., :1] / 2)])
    assert_mean_and_sd(scores, 0.0, 1.0)


def counts_with_opposed_slopes():
    """The counts rise with x between groups, and fall with it within them."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(60), 4)
    between, within = rng.normal(size=60)[g], rng.normal(0, 0.15, len(g))
    mean = np.exp(5 + between - within)
    y = rng.negative_binomial(100, 100 / (100 + mean))
    return pd.DataFrame({"g": g, "x": between + within, "y": y})


@cache
def with_independent_reference(name):
    if name == "opposed_slopes":
        table, family = counts_with_opposed_slopes(), "negative_binomial"
    else:
        table = pd.read_csv(CASES / f"{name}.csv")
        family = {"four_blocks": "binomial", "wide_counts_long": "poisson"}[name]
    ones = np.ones(len(table))
    if family == "binomial":
        formula, trials = "cbind(y, n - y) ~ gen + (1 | g)", table.n.to_numpy(float)
        levels = sorted(set(table.gen))[1:]
        columns = {f"gen[{level}]": (table.gen == level).to_numpy(float) for level in levels}
    else:
        formula, trials, columns = FORMULA, ones, {"x": table.x.to_numpy()}
    intercept, groups = {"Intercept": ones}, pd.factorize(table.g)[0]
    design = Design(family, table.y.to_numpy(float), trials, intercept | columns, intercept, groups)
    return GLMM(table, formula, family), independent.compute_reference(Posterior(design))


@on_three_seeds
@pytest.mark.parametrize("name", ["opposed_slopes", "four_blocks", "wide_counts_long"])
def test_posteriors_computed_without_the_sampler(name, seed):
    model, expected = with_independent_reference(name)
    mean = {key: value for key, value in expected.mean.items() if key.startswith(("beta", "sd"))}
    fit = sample(model, seed=seed)
    assert_moments(fit, mean, expected.sd, max(expected.error[key] for key in mean))
    assert fit.attrs["n_particles"] <= 64


@on_three_seeds
def test_counts_near_poisson_leave_the_dispersion_a_long_tail(seed):
    dispersion = draws_of(sample(stored_case("no_overdispersion"), seed=seed), ["dispersion"])
    assert_mean(dispersion < [96, 1760], [0.5, 0.975], [0.01, 0.002])


@on_three_seeds
def test_no_chain_settles_at_a_huge_dispersion(seed):
    with pytest.warns(pmhmc.DataWarning, match="one row"):
        model = GLMM(CASES / "huge_dispersion.csv", FORMULA, "negative_binomial")
    fit = sample(model, seed=seed)
    dispersion = draws_of(fit, ["dispersion"])
    assert_mean(dispersion < 5.4, 0.5, 0.01)
    # The likelihood is flat out there, and the prior leaves it less than 1e-12.
    assert dispersion.max() < 1e9
    assert_moments(fit, {"sd[Intercept]": 0.56}, {"sd[Intercept]": 0.26}, 0.03)


@on_three_seeds
def test_calendar_years(seed):
    model = GLMM(CASES / "calendar_year.csv", "y ~ year + (year | g)", "gaussian")
    slope_sd = draws_of(sample(model, seed=seed), ["sd[year]"])
    assert abs(slope_sd.mean() - 0.083) < slope_sd.std() < 0.03


@on_three_seeds
def test_an_empty_cell(seed):
    with pytest.warns(pmhmc.DataWarning, match="dropped 1 of"):
        model = GLMM(CASES / "empty_cell.csv", "y ~ a * b + (1 | g)", "gaussian")
    estimates = {"beta[Intercept]": 0.100, "beta[b[R]]": -0.486}
    assert_near_estimates(sample(model, seed=seed), estimates)


@on_three_seeds
def test_proportions(seed):
    model = GLMM(CASES / "proportions.csv", "prop(p * n, n) ~ 1 + (1 | g)", "binomial")
    assert_near_estimates(sample(model, seed=seed), {"beta[Intercept]": -0.028})


@on_three_seeds
def test_extra_zeros(seed):
    fit = sample(users_model("ExtraZeros", CASES / "extra_zeros.csv"), seed=seed)
    pi = draws_of(fit, ["pi"])
    rounding = 0.005
    assert abs(pi.mean() - 0.32) < rounding + STANDARD_ERRORS * standard_error(pi)[0]
    assert pi.std() == pytest.approx(0.04, abs=2 * rounding)


def assert_same_means(fit, other):
    expected = pmhmc.summary(other)
    draws = draws_of(fit, expected.index)
    assert_mean(draws, expected["mean"].values, expected["mcse_mean"].values)


@on_three_seeds
def test_a_placebo_fits_as_a_tiny_dose_does(seed):
    table = pd.read_csv(CASES / "placebo.csv")
    tiny = users_model("Emax", table.assign(dose=table.dose.clip(lower=1e-12)))
    assert_same_means(sample(users_model("Emax", table), seed=seed), sample(tiny, seed=seed + 3))


@on_three_seeds
def test_income_by_mode_fits_as_its_columns_written_out_do(seed):
    table = pd.read_csv(CASES / "choice_income.csv")
    columns = {mode: 1.0 * (table["mode"] == mode) for mode in ("car", "rail")}
    columns |= {f"{mode}_income": marks * table.income for mode, marks in columns.items()}
    roles = {"choice": "chosen", "person": "person", "situation": "task", "random": ["price"]}
    fit = sample(MixedLogit(table, fixed=["mode", "mode:income"], **roles), seed=seed)
    by_hand = MixedLogit(table.assign(**columns), fixed=list(columns), **roles)
    expected = pmhmc.summary(sample(by_hand, seed=seed + 3))
    draws = draws_of(fit, pmhmc.summary(fit).index)
    assert_mean(draws, expected["mean"].values, expected["mcse_mean"].values)


def test_a_survival_time_of_zero_is_reported_with_its_row():
    class LogNormalTimes(LatentModel):
        group = "g"
        priors = {"mu": "normal(0, 2)", "tau": "half_normal(1)"}

        def latent(self, theta):
            return Normal(theta.mu, theta.tau)

        def log_density(self, theta, x, row):
            return -((sympy.log(row.time) - x) ** 2) / 2

    time = np.linspace(1, 3, 40)
    time[[16, 28]] = 0
    with pytest.raises(pmhmc.InputError, match="index 16, row at index 28,"):
        sample(LogNormalTimes({"g": np.arange(40) // 4, "time": time}))


@on_three_seeds
def test_two_modes_are_sampled_in_proportion(seed):
    points, shares = squared_on_a_grid()
    draws = draws_of(sample(Squared(SQUARES), seed=seed), ["root", "spread"])
    assert_mean(draws[..., :1] > 0, shares @ (points[:, 0] > 0))
    assert_mean(abs(draws), shares @ abs(points))


def assert_reference(found, mean, sd):
    # A long run has a thousand effective draws, so this is more than four standard errors.
    for name in mean:
        assert found.mean[name] == pytest.approx(mean[name], abs=0.15 * sd[name]), found.note
        assert found.sd[name] == pytest.approx(sd[name], rel=0.15)


def test_a_reference_finds_the_dominant_mode():
    expected = pd.DataFrame(REFERENCES["within_between"]["posterior"]).T
    found = compute_reference(stored_case("within_between"))
    assert_reference(found, dict(expected["mean"]), expected["sd"])


def test_a_reference_weighs_two_modes():
    points, shares = squared_on_a_grid()
    mean = shares @ points
    moments = mean, np.sqrt(shares @ (points - mean) ** 2)
    named = (dict(zip(["root", "spread"], each, strict=True)) for each in moments)
    assert_reference(compute_reference(Squared(SQUARES)), *named)
