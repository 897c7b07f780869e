"""Warnings about what the data cannot settle, and none on ordinary data."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.special import expit

from pmhmc import DataWarning
from pmhmc.models import GLMM, MixtureGLMM
from pmhmc.models.mixed import separation
from tests.support import panel

pytestmark = pytest.mark.filterwarnings("error::pmhmc.DataWarning")
CASES = Path(__file__).parents[1] / "fixtures" / "cases"
ROWS = np.arange(120)
TABLE = panel(80)[:120].assign(
    row=ROWS, pair=ROWS // 2, time=ROWS % 2, six=ROWS // 20, one=1, arm=ROWS // 60, f=ROWS % 3
)


def warning_of(*arguments, kind=GLMM, **options):
    with pytest.warns(DataWarning) as caught:
        kind(*arguments, **options)
    assert len(caught) == 1 and caught[0].filename == __file__
    return str(caught[0].message)


def test_one_gaussian_row_a_group():
    message = warning_of(CASES / "one_row_a_group.csv", "y ~ x + (1 | g)", "gaussian")
    assert "`sd` and `sigma` cannot be told apart" in message


@pytest.mark.parametrize(
    ("formula", "family", "words"),
    [
        ("level ~ (time | pair)", "gaussian", "`sd` and `sigma` cannot"),
        ("level ~ (z | pair)", "gaussian", "`sd` and `sigma` can hardly"),
        ("events ~ (1 | row)", "negative_binomial", "`sd` and `dispersion`"),
        ("y ~ z + (1 | row)", "bernoulli", "one yes-or-no row"),
        ("cbind(y, 1 - y) ~ z + (1 | row)", "binomial", "one yes-or-no row"),
        ("events ~ z + (1 | one)", "poisson", "single group"),
        ("level ~ factor(six) + (1 | six)", "gaussian", "its own Intercept"),
        ("level ~ arm + (arm | six)", "gaussian", "constant in each group"),
    ],
)
def test_variances_that_the_groups_cannot_settle(formula, family, words):
    assert words in warning_of(TABLE, formula, family)


def test_the_mixture_model_warns_too():
    assert "`precision`" in warning_of(TABLE, "y ~ z + (1 | row)", kind=MixtureGLMM)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("events ~ z + (1 | row)", "poisson"),
        ("cbind(successes, trials - successes) ~ z + (1 | row)", "binomial"),
        ("level ~ time + (time || pair)", "gaussian"),
        ("y ~ z * w + factor(f) + (z + w | subject)", "bernoulli"),
        ("y ~ 0 + (1 | pair)", "bernoulli"),
        ("level ~ z * w + factor(f) + arm + (1 | six)", "gaussian"),
        ("y ~ I(z + 2000) + I((z + 2000)**2) + (I(z + 2000) | six)", "bernoulli"),
    ],
)
def test_ordinary_models_need_no_warning_and_no_linear_programme(formula, family, monkeypatch):
    monkeypatch.delattr(optimize, "linprog")
    assert GLMM(TABLE, formula, family).n_rows == len(TABLE)


@pytest.mark.parametrize(
    ("response", "terms", "family", "names"),
    [
        (TABLE.z > 0.2, "z", "bernoulli", "beta[Intercept], beta[z]:"),
        (TABLE.y | TABLE.time, "z + time", "bernoulli", "beta[time]:"),
        (TABLE.events * (1 - TABLE.time), "z + time", "poisson", "beta[time]:"),
        (TABLE.events * TABLE.time, "z + time", "poisson", "beta[Intercept], beta[time]:"),
    ],
)
def test_separation_names_the_coefficients(response, terms, family, names):
    message = warning_of(TABLE.assign(y=response), f"y ~ {terms} + (1 | six)", family)
    assert f"Only the prior bounds {names}" in message


def test_a_firm_prior_ends_the_warning_and_a_vague_one_does_not():
    arguments = TABLE.assign(y=TABLE.z > 0.2), "y ~ z + (1 | six)", "bernoulli"
    GLMM(*arguments, priors={"beta[z]": "normal(0, 10)"})
    assert "beta[z]" in warning_of(*arguments, priors={"beta[z]": "normal(0, 1000)"})


def test_many_empty_levels_give_one_warning():
    rng, level = np.random.default_rng(0), np.arange(3000) % 200
    y = (1 + rng.poisson(2, 3000)) * (level < 180)
    table = pd.DataFrame({"y": y, "f": level, "g": rng.integers(30, size=3000)})
    assert "[187]] and 12 more:" in warning_of(table, "y ~ factor(f) + (1 | g)", "poisson")


def can_move(demands, j):
    goal, limits = np.eye(demands.shape[1])[j], np.zeros(len(demands))
    ends = (optimize.linprog(s * goal, -demands, limits, bounds=(-1, 1)).fun for s in (1, -1))
    return min(ends) < -1e-7


@pytest.mark.slow
@pytest.mark.parametrize("spread_rows", [1000, 2])
def test_separation_agrees_with_a_linear_programme_for_each_coefficient(spread_rows, monkeypatch):
    monkeypatch.setattr(separation, "_SPREAD_ROWS", spread_rows)
    monkeypatch.setattr(separation, "_ROWS_PER_COLUMN", min(spread_rows, 10))
    rng, separated = np.random.default_rng(0), []
    for _ in range(40):
        n, trials = rng.integers(15, 60), rng.integers(1, 3)
        dummies = np.eye(4)[np.arange(n) % 4, 1:]
        design = np.column_stack([np.ones(n), rng.normal(size=n).round(1), dummies])
        y = rng.binomial(trials, expit(design @ rng.normal(0, 1.5, 5)))
        demands = np.vstack([design[y > 0], -design[y < trials]])
        expected = [can_move(demands, j) for j in range(5)]
        found = separation.unbounded_coefficients(design * [1, 1e6, 1, 1, 1], (y > 0, y < trials))
        assert list(found) == expected
        separated.append(any(expected))
    assert 0 < sum(separated) < len(separated)


def test_one_contrary_row_among_many_ends_separation():
    x = np.random.default_rng(0).normal(size=50_000)
    design, y = np.column_stack([np.ones(len(x)), 2000 + x]), x > 0
    assert separation.unbounded_coefficients(design, (y, ~y)).all()
    y[12_345] ^= True
    assert not separation.unbounded_coefficients(design, (y, ~y)).any()
