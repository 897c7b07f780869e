"""The references for several factors are right, and their problems are varied."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from calibration import cache, problem
from calibration.crossed.design import CrossedDesign, Term
from calibration.crossed.posterior import CrossedPosterior
from calibration.crossed.problems import crossed_problem, rival_problem, ungrouped_problem
from calibration.crossed.reference import compute_crossed_reference
from calibration.design import Design
from calibration.posterior import AtanhPosterior
from calibration.reference import compute_reference

RNG = np.random.default_rng(0)
ONES, X, A, B = np.ones(48), 3 + RNG.normal(size=48), np.arange(48) // 8, np.arange(48) % 5
LINE = {"Intercept": ONES, "x": X}
TERMS = [Term("a", A, LINE, correlated=True), Term("b", B, {"Intercept": ONES})]
GAUSSIAN = CrossedDesign("gaussian", X + A + RNG.normal(size=48), ONES, LINE, TERMS)
COUNTS = 1.0 * RNG.poisson(np.exp(A / 2 - 1))


def test_the_closed_form_matches_the_dense_normal_density():
    posterior, y = CrossedPosterior(GAUSSIAN), GAUSSIAN.y
    scales = np.random.default_rng(1).normal(-0.5, 0.5, (4, 5))
    values, right = posterior.quantities(scales, np.zeros((4, 2))), []
    for k in range(len(scales)):
        at = {name: each[k] for name, each in values.items()}
        lines = GAUSSIAN.X * [at["sd[Intercept|a]"], at["sd[x|a]"]]
        rho = np.tanh(at["atanh corr[Intercept, x|a]"])
        covariance = (
            np.equal.outer(A, A) * (lines @ [[1, rho], [rho, 1]] @ lines.T)
            + np.equal.outer(B, B) * at["sd[Intercept|b]"] ** 2
            + np.eye(48) * at["sigma"] ** 2
            + (5 * y.std()) ** 2 * 48 * GAUSSIAN.X @ np.linalg.pinv(GAUSSIAN.X)
        )
        right.append(stats.multivariate_normal(y.mean() * ONES, covariance).logpdf(y))
    found = posterior.laplace(posterior.peak(scales))
    assert np.diff(found) == pytest.approx(np.diff(right), abs=1e-6)


def test_sampling_the_effects_gives_the_closed_form():
    posterior, scales = CrossedPosterior(GAUSSIAN), np.array([[0, -1, 0.5, -2, 0]] * 100)
    right, rng = posterior.laplace(posterior.peak(scales)), np.random.default_rng(2)
    posterior.is_closed_form = False
    ratios = np.exp(posterior.estimate(scales, rng, 32)[0] - right)
    assert abs(ratios.mean() - 1) < 4.5 * stats.sem(ratios) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "random"), [("negative_binomial", 1), ("poisson", 2), ("ordinal", 1)]
)
def test_with_one_factor_the_reference_matches_quadrature(family, random):
    effects, correlated = dict(list(LINE.items())[:random]), random == 2
    y, trials = (np.minimum(COUNTS, 3), 3 * ONES) if family == "ordinal" else (COUNTS, ONES)
    shared = (family, y, trials, LINE)
    right = compute_reference(AtanhPosterior(Design(*shared, effects, A, correlated)))
    design = CrossedDesign(*shared, [Term("a", A, effects, correlated)])
    found = compute_crossed_reference(CrossedPosterior(design))
    assert not found.doubts and len(found.mean) == len(right.mean)
    for name, mean in found.mean.items():
        plain = name.replace("|a", "")
        error = np.hypot(found.error[name], right.error[plain])
        assert abs(mean - right.mean[plain]) / right.sd[plain] < 4.5 * error, name
        # A kurtosis of up to 17 gives each sd a relative error of up to 2 / sqrt(ESS).
        sd_error = 2 * np.sqrt(1 / found.ess + 1 / right.ess)
        assert found.sd[name] == pytest.approx(right.sd[plain], rel=4 * sd_error), name


@pytest.mark.slow
def test_the_tails_stated_errors_match_their_scatter(monkeypatch):
    posterior = CrossedPosterior(rival_problem(206).design)
    runs = [compute_crossed_reference(posterior, seed) for seed in range(12)]
    monkeypatch.setattr("calibration.summary.TAILS", levels := np.r_[1:12, 189:200] / 200)
    monkeypatch.setattr("calibration.summary.WANTED_ERROR", 0.008)
    fine, gaps = compute_crossed_reference(posterior, 99), []
    for run in runs:
        for name, rows in run.quantiles.items():
            for level, point, error in rows:
                mass = np.interp(point, np.transpose(fine.quantiles[name])[1], levels)
                gaps.append(2 * (np.arcsin(mass**0.5) - np.arcsin(level**0.5)) / error)
    assert 0.6 < np.sqrt(np.mean(np.square(gaps))) < 1.6


def test_a_starved_reference_doubts_itself(monkeypatch):
    monkeypatch.setattr("calibration.crossed.reference.ROUND", 20)
    assert "ESS" in " ".join(compute_crossed_reference(CrossedPosterior(GAUSSIAN)).doubts)


def test_the_cache_tells_groupings_apart():
    regrouped = replace(GAUSSIAN, terms=[TERMS[0], replace(TERMS[1], groups=B[::-1])])
    assert cache._key(GAUSSIAN) == cache._key(replace(GAUSSIAN)) != cache._key(regrouped)


def test_problems_come_from_their_seeds_and_span_the_range():
    problems = [crossed_problem(seed) for seed in range(80)] + [ungrouped_problem(0)]
    assert crossed_problem(7).data.equals(problems[7].data)
    assert not problem(7).data.equals(problems[7].data)
    features = ("full", "sparse", "a/b", "| c)", "| row)", "ungrouped", "(x | ", "(x || ", "sd 0;")
    for feature in features:
        assert any(feature in each.description for each in problems), feature
