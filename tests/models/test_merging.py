"""Fewer rows stand for the user's, and all that is reported still speaks of the user's."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import pmhmc
from pmhmc.estimators.target import GRADIENT
from pmhmc.models import GLMM
from pmhmc.models.mixed import glmm, merging
from tests.fitting.cases import draws_of, sample
from tests.support import assert_mean

N_ROWS, RNG = 6000, np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.integers(0, [12, 5, 2, 2], (N_ROWS, 4)), columns=["a", "b", "x", "w"])
TABLE["y"] = 1 * (RNG.random(N_ROWS) < expit(np.sin(TABLE.a) + np.cos(TABLE.b) - TABLE.x))
TABLE[["t", "level"]] = RNG.normal(size=(N_ROWS, 2))


@given(st.integers(0, 2**32), st.lists(st.integers(1, 40), min_size=1, max_size=3))
def test_the_distinct_rows_are_those_of_numpy(seed, sizes):
    rows = np.random.default_rng(seed).integers(0, sizes, (N_ROWS, len(sizes))) / 3
    _, firsts, counts = np.unique(rows, axis=0, return_index=True, return_counts=True)
    found, order = merging.equal_rows([], list(rows.T)), np.argsort(firsts)
    if merging.LEAST_SAVING * len(firsts) > N_ROWS:
        assert found is None
    else:
        np.testing.assert_array_equal((found.kept, found.weights), (firsts[order], counts[order]))
        np.testing.assert_array_equal(found.numbers, rows[found.kept])


@given(st.integers(0, 2**32), st.integers(1, 4), st.integers(1, 60))
def test_each_cell_keeps_its_weight_means_and_cross_products(seed, n_columns, n_cells):
    rng = np.random.default_rng(seed)
    cells = rng.permutation(np.repeat(np.arange(n_cells + 1), [1000, *rng.integers(1, 9, n_cells)]))
    rows = np.column_stack([np.ones(len(cells)), rng.normal(5, size=(len(cells), n_columns))])
    weights = rng.uniform(0.1, 3, len(cells))
    found = merging.equal_moments([cells], list(rows.T), weights)
    assert np.bincount(cells[found.kept]).max() == n_columns + 1
    for cell in range(n_cells + 1):
        old, new = cells == cell, cells[found.kept] == cell
        np.testing.assert_allclose(
            found.numbers[new].T * found.weights[new] @ found.numbers[new],
            rows[old].T * weights[old] @ rows[old],
        )


def test_a_close_fit_keeps_its_digits():
    x, noise = np.random.default_rng(0).normal([[2020], [0]], [[10], [1e-7]], (2, N_ROWS))
    found = merging.equal_moments([], [x, 3 * x + noise], np.ones(N_ROWS))
    squares = found.weights @ (found.numbers @ [-3, 1]) ** 2
    assert squares == pytest.approx(noise @ noise, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ x", "bernoulli", {}),
        ("y ~ offset(w) + (x | a)", "bernoulli", {}),
        ("y ~ x + (1 | a)", "bernoulli", {"weights": TABLE.w + 0.5}),
        ("y ~ (1 | a) + (x | b)", "bernoulli", {}),
        ("y ~ (1 | a)", "gaussian", {"formulas": {"sigma": "w + (1 | b)"}}),
        ("level ~ t + x", "gaussian", {}),
        ("level ~ offset(t) + (t | a)", "gaussian", {"weights": TABLE.w + 0.5}),
        ("level ~ t + (x | a) + (1 | b)", "gaussian", {}),
    ],
)
def test_the_estimate_and_its_gradient_are_those_of_all_the_rows(formula, family, options):
    model = GLMM(TABLE, formula, family, **options)
    assert model.merged.n_rows < N_ROWS / 3 and model.merged.merged is model.merged
    results, values = [], [0.2 + 0.3 * p.start for p in model.parameters]
    for each in (model, model.merged):
        estimators = each.estimators
        likelihood = estimators.likelihood(None, 1, draws_effects=False)
        likelihood.values[:] = [*values, *np.sin(np.arange(estimators.n_effects))]
        likelihood.group_u[:] = 0.3
        results.append([likelihood.estimate(GRADIENT), *likelihood.value_gradient])
    np.testing.assert_allclose(*results, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("level | cens(x) ~ t + (1 | a)", {}),
        ("level ~ (1 | a)", {"formulas": {"sigma": "t"}}),
        ("level ~ (t | a) + (1 | b)", {}),
    ],
)
def test_other_gaussian_rows_are_left_as_they_are(formula, options):
    model = GLMM(TABLE, formula, "gaussian", **options)
    assert model.merged is model


@pytest.mark.slow
def test_a_fit_and_what_follows_it_are_those_of_all_the_rows(monkeypatch):
    formula = "y ~ x + (1 | a) + (1 | b)"
    fit = sample(model := GLMM(TABLE, formula, "bernoulli"))
    predicted = pmhmc.predict(model, fit.isel(draw=slice(250)), kind="linear", seed=1)
    monkeypatch.setattr(glmm, "FEWEST_ROWS", np.inf)
    other = sample(whole := GLMM(TABLE, formula, "bernoulli"))
    assert whole.merged is whole and model.merged is not model
    expected = pmhmc.summary(other)
    assert_mean(
        draws_of(fit, expected.index), expected["mean"].values, expected["mcse_mean"].values
    )
    theirs = pmhmc.predict(whole, other.isel(draw=slice(250)), kind="linear", seed=1)
    assert predicted.shape == theirs.shape == (4, 250, N_ROWS)
    theirs = theirs.values[..., :10].reshape(-1, 10)
    assert_mean(predicted.values[..., :10], theirs.mean(axis=0), theirs.std(axis=0) / 500**0.5)
