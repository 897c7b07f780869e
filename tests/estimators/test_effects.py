"""The sparse algebra and the Gaussian transport, against dense textbook forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

from calibration.crossed.problems import rival_problem
from pmhmc.estimators.effects import cholesky, forms, tape
from pmhmc.estimators.effects.prior import minimum_degree
from pmhmc.estimators.prober import Prober
from pmhmc.estimators.proposals import Lattice
from pmhmc.estimators.target import VALUE
from pmhmc.models import GLMM
from pmhmc.symbolic.expressions import evaluate, exp, log, sqrt, value
from pmhmc.tuning.modes import find_modes
from tests.estimators.test_gradients import assert_gradients
from tests.fitting.test_several_factors import PRIORS, SLOPES, TABLE, crossed, effects_design
from tests.support import assert_mean, fitted_sites, mode_and_sites, staged

NESTED = "(1 | c/a) + (1 | b)"


@pytest.fixture
def heavy_fill(monkeypatch):
    """Leave no work for a factorisation, so that the level-by-level form is taken."""
    monkeypatch.setattr(forms, "_WORK_FOR_A_ROW", 0)
    monkeypatch.setattr(forms, "_WORK_IN_ANY_CASE", 0)


@given(st.integers(1, 30), st.floats(0, 0.3), st.integers(0, 1000))
def test_the_factor_its_solves_and_the_inverse_that_its_derivative_gives(size, density, seed):
    rng = np.random.default_rng(seed)
    root = np.eye(size) + rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    matrix = root @ root.T + np.eye(size)
    rows, columns = np.nonzero(np.tril(matrix))
    pattern = cholesky.pattern_of(rows, columns, size, 10**9)
    factor, places = cholesky.new_factor(pattern), pattern.places(rows, columns)
    factor.entries[places] = matrix[rows, columns]
    factor.vector[:] = right = rng.normal(size=size)
    assert 2 * cholesky.factorise.bind(factor)() == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert len(pattern.rows) == np.count_nonzero(np.linalg.cholesky(matrix))
    cholesky.solve_lower.bind(factor)()
    cholesky.solve_upper.bind(factor)()
    np.testing.assert_allclose(matrix @ factor.vector, right, atol=1e-9)
    factor.adjoints[pattern.starts[:-1]] = 2 * factor.entries[pattern.starts[:-1]]
    cholesky.pull_back_factor.bind(factor)()
    inverse = np.linalg.inv(matrix)[rows, columns] * np.where(rows == columns, 1, 2)
    np.testing.assert_allclose(factor.adjoints[places], inverse, atol=1e-9)


def test_the_order_avoids_fill_and_too_much_is_refused():
    hub = sparse.csr_array((np.ones(49), (np.zeros(49, int), np.arange(1, 50))), (50, 50))
    rows, columns = hub.tocoo().coords
    assert cholesky.pattern_of(rows.astype(int), columns.astype(int), 50, 1000) is None
    place = np.argsort(minimum_degree((hub + hub.T).tocsr()))
    assert len(cholesky.pattern_of(place[rows], place[columns], 50, 1000).rows) == 99


def test_a_recorded_formula_and_its_derivatives():
    a, b, values = value(0), value(1), np.array([0.7, 0.3])
    formula = -log(a) * sqrt(1 - b**2) + exp(a / b) / (2 - a)
    [place] = (recording := tape.Recording(2)).places_of(formula)
    recorded = recording.new_tape()
    recorded.results[:2] = values
    tape.play.bind(recorded)()
    assert recorded.results[place] == pytest.approx(evaluate([formula], values)[0])
    recorded.adjoints[place] = 1.0
    tape.rewind.bind(recorded)()
    by_complex_step = evaluate([formula], values[:, None] + 1e-20j * np.eye(2))[0].imag * 1e20
    np.testing.assert_allclose(recorded.adjoints[:2], by_complex_step)


@pytest.mark.slow
def test_for_gaussian_rows_the_estimate_is_the_marginal_likelihood_at_any_theta():
    model = GLMM(TABLE, "level ~ x + (1 | a) + (1 | b) + (1 | c)", "gaussian", priors=PRIORS)
    likelihood, rng = model.likelihood(fitted_sites(model), 1), np.random.default_rng(0)
    products = [(z := effects_design(TABLE, each, False)) @ z.T for each in "abc"]
    for _ in range(5):
        beta, scales = rng.normal(0, 3, 2), rng.lognormal(0, 1, 4)
        likelihood.values[:], likelihood.u[:] = (
            [*beta, *scales],
            rng.normal(size=likelihood.u.shape),
        )
        covariance = np.tensordot(scales**2, [*products, np.eye(len(TABLE))], 1)
        exact = stats.multivariate_normal(beta[0] + beta[1] * TABLE.x, covariance).logpdf(
            TABLE.level
        )
        assert likelihood.estimate(VALUE) == pytest.approx(exact, abs=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("formula", [SLOPES, f"level ~ x + {NESTED}"])
def test_the_level_by_level_form_is_unbiased_and_has_the_exact_mean(formula, request):
    table = crossed(600, (7, 40, 3))
    exact = GLMM(table, formula, "gaussian")
    mode, exact_sites = mode_and_sites(exact)
    values = mode.groups.values[: len(exact.parameters)]
    request.getfixturevalue("heavy_fill")
    model, rng = GLMM(table, formula, "gaussian"), np.random.default_rng(0)
    assert isinstance(model.estimators.system.form, forms.LevelByLevelForm)
    joint = Prober(model.estimators).fit_effects(model.parameters, values, None, True).site
    pair = [
        exact.likelihood(exact_sites, 1),
        model.likelihood(type(exact_sites)(**vars(exact_sites) | {"joint": joint}), 1),
    ]
    for likelihood in pair:
        likelihood.values[:] = values + 0.1 * (np.arange(len(values)) < 2)
    truth, _ = (likelihood.estimate(VALUE) for likelihood in pair)
    np.testing.assert_allclose(*(each.workspace.rows.values for each in pair), atol=2e-3)
    ratios, noisy = [], pair[1]
    for u in rng.normal(size=(3000, *noisy.u.shape)):
        noisy.u[:] = u
        ratios.append(np.exp(noisy.estimate(VALUE) - truth))
    assert 0 < np.var(np.log(ratios)) < 1
    assert_mean(np.array(ratios)[None, :, None], 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [4, 12, 17, 31, 10171])
def test_the_level_by_level_form_finds_the_heaviest_mode(seed, request):
    """In these the first climb ends at a slight mode, whose site hides the heaviest one."""
    problem = rival_problem(seed)

    def heaviest_mode():
        model = GLMM(problem.data, problem.formula, problem.family, **problem.options)
        return staged(model, find_modes).modes[0]

    exact = heaviest_mode()
    request.getfixturevalue("heavy_fill")
    assert np.all(np.abs(heaviest_mode().theta - exact.theta) < 2 * exact.sds)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family", "own"),
    [
        (SLOPES, "gaussian", None),
        (f"events ~ x + {NESTED}", "zero_inflated_poisson", {"zero": "~x"}),
    ],
)
def test_gradients_of_the_level_by_level_form(formula, family, own, heavy_fill):
    model = GLMM(TABLE, formula, family, formulas=own)
    sites = fitted_sites(model)
    assert len(sites.joint.stretches)
    values = [0.2 + 0.8 * p.start for p in model.parameters]
    assert_gradients(model.parameters, model.likelihood(Lattice(sites, 1.5), 2), values, step=1e-5)


@pytest.mark.slow
def test_averaged_sites_are_quiet_and_each_region_uses_its_own():
    model = GLMM(crossed(600, (20, 40, 3)), "y ~ x + (1 | a) + (1 | b)", "bernoulli")
    (mode, sites), rng, variances = mode_and_sites(model), np.random.default_rng(0), []
    likelihood = model.likelihood(Lattice((sites, sites.tempered(1.0, 0.0)), 3.0), 12)
    likelihood.values[:] = mode.groups.values[: len(model.parameters)]
    for likelihood.region[0] in (0, 1):
        draws = rng.normal(size=(200, *likelihood.u.shape))
        variances.append(np.var([likelihood.estimate(VALUE) for likelihood.u[:] in draws]))
    assert variances[0] < 0.5 and variances[1] > 20
