"""The references are right: against dense algebra, grids and the stored cases."""

import json
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

from calibration import cache, problem, reference
from calibration.design import Design
from calibration.posterior import Posterior
from calibration.reference import compute_reference
from tests.calibration.densities import DENSITIES, row_log_densities

CASES = Path(__file__).parent.parent / "fixtures" / "cases"
LAWS = {
    "normal": stats.norm,
    "half_normal": lambda scale: stats.halfnorm(scale=scale),
    "log_normal": stats.norm,  # of the logarithm
}


def case_design(name, family="gaussian"):
    data = pd.read_csv(CASES / f"{name}.csv")
    ones, groups = np.ones(len(data)), pd.factorize(data.g)[0]
    fixed = {"Intercept": ones, "x": data.x.to_numpy()}
    return Design(family, data.y.to_numpy(float), ones, fixed, {"Intercept": ones}, groups)


def slope_design(family, correlated, origin=2.0, link=None, regressed=None):
    rng, groups = np.random.default_rng(0), np.repeat([0, 1, 2], [3, 4, 6])
    ones, x = np.ones(len(groups)), origin + rng.normal(size=len(groups))
    most = 1 if family == "bernoulli" else 3
    y = 1.0 * rng.permutation(np.arange(len(groups)) % (most + 1))
    if family in ("beta", "gamma", "log_normal", "weibull"):
        y = (y + 0.5) / 4
    trials = most * ones if family in ("binomial", "beta_binomial", "ordinal") else ones
    columns = {"Intercept": ones, "x": x}
    own = {regressed: columns} if regressed else {}
    variant = {
        "link": link,
        "own": own,
        "events": 1.0 * (x > origin) if family == "weibull" else None,
    }
    return Design(family, y, trials, columns, columns, groups, correlated, **variant)


def assert_agrees(found, name, mean, sd, slack=0.01):
    assert abs(found.mean[name] - mean) / sd < 5 * found.error[name] + slack, name
    # A kurtosis of up to 17 gives an sd a relative error of up to 2 / sqrt(ESS).
    assert found.sd[name] == pytest.approx(sd, rel=8 / np.sqrt(found.ess)), name


@pytest.mark.parametrize(
    "name", ["within_between", "three_groups", "wide_counts", "no_overdispersion"]
)
def test_moments_match_the_stored_cases(name):
    case = json.loads((CASES / "references.json").read_text())[name]

    class UnderTheCasesPriors(Posterior):
        def log_prior(self, points):
            values, total = self.quantities(points), 0
            for parameter, text in case["model"]["priors"].items():
                law, *numbers = re.findall(r"[\w.-]+", text)
                value = values[f"log {parameter}" if law == "log_normal" else parameter]
                total += LAWS[law](*map(float, numbers)).logpdf(value)
                total += np.log(value) if law == "half_normal" else 0
            return total

    found = compute_reference(UnderTheCasesPriors(case_design(name, case["model"]["family"])))
    assert not found.doubts
    for parameter, right in case["posterior"].items():
        assert_agrees(found, parameter, right["mean"], right["sd"], slack=0.03)


def effects_covariance(values, k):
    sds = np.array([values["sd[Intercept]"][k], values["sd[x]"][k]])
    rho = values["corr[Intercept, x]"][k] if "corr[Intercept, x]" in values else 0
    return np.outer(sds, sds) * [[1, rho], [rho, 1]]


@pytest.mark.parametrize(
    ("family", "variant"),
    [(family, {}) for family in DENSITIES]
    + [
        (family, {"link": link})
        for family in ("binomial", "ordinal", "beta", "beta_binomial")
        for link in ("probit", "cloglog")
    ]
    + [
        ("gaussian", {"regressed": "sigma"}),
        ("weibull", {"regressed": "shape"}),
        ("zero_inflated_negative_binomial", {"regressed": "zero"}),
        ("hurdle_negative_binomial", {"regressed": "dispersion"}),
    ],
    ids=str,
)
def test_the_likelihood_matches_a_dense_grid_over_the_raw_effects(family, variant):
    design = slope_design(family, correlated=not variant, **variant)
    posterior = Posterior(design)
    points = np.random.default_rng(1).normal(-0.2, 0.3, (3, posterior.n_scales + 2))
    points[:, :2] -= 0.7
    nodes = 1 if posterior.family.is_normal else 27
    guess = posterior.population.guess()
    found = posterior.log_density(points, guess, nodes) - posterior.log_prior(points)

    values, right = posterior.quantities(points), []
    grid = np.reshape(np.meshgrid(*[np.linspace(-6, 6, 49)] * 2), (2, -1))
    for k in range(len(points)):
        effects = np.linalg.cholesky(effects_covariance(values, k)) @ grid
        at = {name: each[k] for name, each in values.items()}
        rows = row_log_densities(design, at, design.Z @ effects)
        groups = [rows[design.groups == g].sum(axis=0) for g in range(3)]
        right.append(logsumexp(groups - 0.5 * (grid**2).sum(axis=0), axis=1).sum())
    tolerance = 1e-5 if posterior.family.is_concave else 1e-3
    assert np.diff(found) == pytest.approx(np.diff(right), abs=tolerance)


def test_the_thresholds_prior_is_that_of_ordered_normals():
    design = slope_design("ordinal", correlated=False, origin=30, link="probit")
    posterior, points = Posterior(design), np.random.default_rng(2).normal(size=(5, 6))
    points[:, :2] = 0
    values, law = posterior.quantities(points), stats.norm(0, 5 * np.sqrt(3) / np.pi)
    thresholds = np.array([values[f"threshold[{k}|{k + 1}] - mean predictor"] for k in range(3)])
    right = law.logpdf(thresholds).sum(axis=0) + np.log(np.diff(thresholds, axis=0)).sum(axis=0)
    right += law.logpdf(values["beta[x]"] * design.fixed["x"].std())
    assert np.diff(posterior.log_prior(points)) == pytest.approx(np.diff(right), abs=1e-6)


def test_the_prior_is_the_specified_one():
    design = slope_design("gaussian", correlated=True, origin=30)
    posterior, n, s = Posterior(design), len(design.y), design.y.std()
    points = np.random.default_rng(2).normal(size=(5, 6))
    values, x = posterior.quantities(points), design.fixed["x"]
    covariance = (5 * s) ** 2 * n * np.linalg.inv(design.X.T @ design.X)
    beta = np.column_stack([values["beta[Intercept]"], values["beta[x]"]])
    right = stats.multivariate_normal([design.y.mean(), 0], covariance).logpdf(beta)
    right += stats.halfnorm.logpdf(values["sigma"], scale=2.5 * s) + np.log(values["sigma"])
    to_standard = np.array([[1, x.mean()], [0, x.std()]])
    for k in range(len(points)):
        standard = to_standard @ effects_covariance(values, k) @ to_standard.T
        sds = np.sqrt(np.diag(standard))
        right[k] += (stats.halfnorm.logpdf(sds, scale=5 * s) + np.log(sds)).sum()
        right[k] += np.log(1 - (standard[0, 1] / sds.prod()) ** 2)
    assert np.diff(posterior.log_prior(points)) == pytest.approx(np.diff(right), abs=1e-6)


def test_two_modes_get_their_right_shares():
    rng, groups = np.random.default_rng(3), np.repeat(np.arange(12), 5)
    centres, ones = rng.normal(size=12)[groups], np.ones(60)
    x = centres + 0.16 * rng.normal(size=60)
    y = x - 2 * centres + 0.2 * rng.normal(size=60)
    design = Design("gaussian", y, ones, {"Intercept": ones, "x": x}, {"Intercept": ones}, groups)
    found = compute_reference(Posterior(design))

    # On a grid of sd and sigma, with the coefficients integrated out.
    sd, sigma = np.exp(np.reshape(np.meshgrid(np.r_[-9:3:0.1], np.r_[-2.6:0:0.04]), (2, -1)))
    eigenvalues, axes = np.linalg.eigh(1.0 * np.equal.outer(groups, groups))
    X, residuals, s = axes.T @ design.X, axes.T @ (y - y.mean()), y.std()
    weights = 1 / (np.outer(sd**2, eigenvalues) + sigma[:, None] ** 2)
    precision = np.einsum("vn,ni,nj->vij", weights, X, X) + X.T @ X / (60 * (5 * s) ** 2)
    covariance, pull = np.linalg.inv(precision), (weights * residuals) @ X
    beta = np.einsum("vij,vj->vi", covariance, pull)
    twice = np.log(weights).sum(axis=1) - np.linalg.slogdet(precision)[1]
    twice += (beta * pull).sum(axis=1) - weights @ residuals**2
    twice -= (sd / (5 * s)) ** 2 + (sigma / (2.5 * s)) ** 2
    mass = softmax(twice / 2 + np.log(sd * sigma))

    assert 0.1 < mass[beta[:, 1] > 0].sum() < 0.9
    assert len(found.mode_log_masses) == 2
    expected = {"beta[x]": (beta[:, 1], covariance[:, 1, 1]), "sd[Intercept]": (sd, 0)}
    for name, (value, variance) in expected.items():
        mean = mass @ value
        assert_agrees(found, name, mean, np.sqrt(mass @ ((value - mean) ** 2 + variance)))


@pytest.mark.slow
def test_the_stated_errors_match_the_scatter_over_seeds():
    posterior = Posterior(case_design("three_groups"))
    runs = [compute_reference(posterior, seed) for seed in range(16)]
    for name in runs[0].mean:
        stated = np.mean([run.error[name] * run.sd[name] for run in runs])
        assert 0.4 < np.std([run.mean[name] for run in runs], ddof=1) / stated < 2, name


@pytest.mark.parametrize(
    ("limits", "doubt"),
    [({"LARGEST_ROUND": 20, "MOST_ROUNDS": 2}, "Monte Carlo"), ({"RULES": (1,)}, "quadrature")],
)
def test_a_starved_reference_doubts_itself(monkeypatch, limits, doubt):
    for name, limit in limits.items():
        monkeypatch.setattr(reference, name, limit)
    found = compute_reference(Posterior(slope_design("bernoulli", correlated=False)))
    assert doubt in " ".join(found.doubts)


def test_the_cache_is_keyed_by_data_and_code(tmp_path, monkeypatch):
    design = case_design("three_groups")
    first = cache.cached_reference(design, tmp_path)
    (stored,) = tmp_path.iterdir()
    stored.write_text(json.dumps(json.loads(stored.read_text()) | {"ess": -1}))
    assert cache.cached_reference(design, tmp_path) == replace(first, ess=-1)
    assert cache.cached_reference(replace(design, y=design.y + 1), tmp_path).ess > 0
    monkeypatch.setattr(cache, "_code", lambda _: "other code")
    assert cache.cached_reference(design, tmp_path) == first


def test_references_share_no_code_with_pmhmc():
    script = "import sys, calibration.cache, calibration.kinds; sys.exit('pmhmc' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], cwd=CASES.parents[2]).returncode == 0


@pytest.mark.slow
def test_the_rule_is_fine_enough_for_a_lesser_mode():
    """Heavy censoring skews the groups' likelihoods, which shows only where their sd is large."""
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(60), 9)
    centres, within, ones = rng.normal(size=60)[groups], rng.normal(0, 0.12, 540), np.ones(540)
    x = centres + within
    times = np.exp(0.8 * x + 2.4 * within) * rng.weibull(4.6 * np.exp(0.2 * x))
    end, line = np.quantile(times, 0.3), {"Intercept": ones, "x": x}
    shared = ("weibull", np.minimum(times, end), ones, line, {"Intercept": ones}, groups)
    found = compute_reference(Posterior(Design(*shared, own={"shape": line}, events=times < end)))
    # With 41 nodes the mode at a slope of 3.0 has 11.6% of the mass, and with 5 nodes 8.3%.
    assert len(found.mode_log_masses) == 2 and found.nodes > 5


def test_a_huge_dispersion_from_a_formula_gives_the_poisson_likelihood():
    posterior = Posterior(slope_design("negative_binomial", False, regressed="dispersion"))
    own = posterior.own_values(np.array([[0, 0, 20.0, 20, 0, 0]]))
    is_huge = own["dispersion"][:, 0] > 1e8
    constants = posterior.family.constant(posterior.likelihood.rows, own)[is_huge]
    assert is_huge.sum() > 3 and constants == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("family", ["hurdle_poisson", "hurdle_negative_binomial"])
def test_far_below_a_hurdle_every_count_is_one(family):
    posterior, own = Posterior(slope_design(family, False)), {"dispersion": np.ones(1)}
    rows = posterior.design.rows
    chances = np.exp(posterior.family.kernel(rows, np.full(len(rows.y), -1e4), own))
    assert chances[rows.y > 0] == pytest.approx(1.0 * (rows.y[rows.y > 0] == 1))


def test_far_above_its_counts_a_negative_binomial_has_no_density():
    posterior = Posterior(slope_design("negative_binomial", False))
    rows, own = posterior.design.rows, {"dispersion": np.ones(1)}
    assert (posterior.family.kernel(rows, np.full(len(rows.y), 1e5), own) < -500).all()


@pytest.mark.slow
def test_a_false_mode_of_laplaces_approximation_is_left_behind():
    """With two probit rows a group it has one at a huge sd, which no rule here can integrate."""
    found = compute_reference(Posterior(problem(7057).design))
    assert not found.doubts and found.nodes < 17 and found.mean["sd[Intercept]"] < 1
