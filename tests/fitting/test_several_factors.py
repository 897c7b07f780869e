"""Models with crossed or nested grouping factors, or none, against exact answers."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from scipy.special import expit, log_expit

import pmhmc
from pmhmc.estimators.importance import CHOOSE
from pmhmc.estimators.proposals import Lattice
from pmhmc.estimators.target import VALUE
from pmhmc.fitting.results import scalar_draws
from pmhmc.models import GLMM, MixtureGLMM
from pmhmc.parameters.scalars import to_theta, to_values
from pmhmc.samplers.assembly import Assembly
from pmhmc.samplers.methods import METHODS
from tests.estimators.test_gradients import assert_gradients
from tests.samplers.support import rough_schedule
from tests.support import assert_mean_and_sd, fitted_sites, importance_moments

pytestmark = pytest.mark.slow
MAY_BE_SLOW = pytest.mark.filterwarnings("ignore::pmhmc.SamplingWarning")  # of a baseline
PRIORS = {"beta": "normal(0, 5)", "sd": "half_normal(2)"}
SLOPES = "level ~ x + (x | a) + (x | b)"


def crossed(n_rows=150, levels=(7, 19, 3), seed=0):
    rng = np.random.default_rng(seed)
    codes = {name: rng.permutation(n_rows) % n for name, n in zip("abc", levels, strict=True)}
    x = rng.normal(0.5, 1, n_rows)
    eta = sum(
        rng.normal(0, 0.8, n_rows)[each] + x * rng.normal(0, 0.5, n_rows)[each]
        for each in (codes["a"], codes["b"])
    )
    responses = {"level": rng.normal(eta, 0.7), "y": rng.binomial(1, expit(eta))}
    return pd.DataFrame(codes | responses | {"x": x, "events": rng.poisson(np.exp(eta / 2))})


TABLE = crossed()


def effects_design(table, factor, slopes):
    """Return the columns of a factor's effects, level by level."""
    covariates = np.column_stack([np.ones(len(table)), table.x])[:, : 1 + slopes]
    members = pd.get_dummies(table[factor]).to_numpy(float)
    return (members[:, :, None] * covariates[:, None]).reshape(len(table), -1)


def slopes_law(values):
    """Return the covariance of all coefficients and effects."""
    *sds, corr_a, corr_b = values
    blocks = [25 * np.eye(2)]
    for n_levels, pair, corr in zip((7, 19), (sds[:2], sds[2:]), (corr_a, corr_b), strict=True):
        blocks += [np.kron(np.eye(n_levels), np.outer(pair, pair) * [[1, corr], [corr, 1]])]
    return linalg.block_diag(*blocks)


def test_crossed_slopes_and_their_effects_against_the_closed_form():
    design = np.column_stack(
        [np.ones(len(TABLE)), TABLE.x, *(effects_design(TABLE, each, True) for each in "ab")]
    )
    gram, projected, y = design.T @ design, design.T @ TABLE.level, TABLE.level.to_numpy()

    def natural(theta):
        return np.where(np.isin(np.arange(7), [4, 5]), np.tanh(theta), np.exp(theta))

    def given(values):
        """Return the log likelihood, and the normal law of the coefficients and effects."""
        root, variance = np.linalg.cholesky(slopes_law(values[:6])), values[6] ** 2
        inner = np.eye(len(root)) + root.T @ gram @ root / variance
        covariance = root @ np.linalg.solve(inner, root.T)
        mean = covariance @ projected / variance
        deviance = np.linalg.slogdet(inner)[1] + len(y) * np.log(variance)
        return -(deviance + (y @ y - mean @ projected) / variance) / 2, mean, covariance

    def log_posterior(theta):
        values = natural(theta)
        scales, correlations = values[[0, 1, 2, 3, 6]], values[4:6]
        # With the Jacobians; the correlations' priors are lkj(3) and lkj(2).
        log_prior = np.sum(np.log(scales) - scales**2 / 8) + np.log1p(-(correlations**2)) @ [3, 2]
        return given(values)[0] + log_prior

    def report(theta):
        rng, values = np.random.default_rng(0), natural(theta)
        laws = (given(each)[1:] for each in values)
        drawn = np.array([rng.multivariate_normal(*law, method="cholesky") for law in laws])
        return np.hstack([drawn[:, :2], values, drawn[:, 2:]])

    mean, sd, size = importance_moments(log_posterior, np.zeros(7), report, 4000)
    priors = PRIORS | {"sigma": "half_normal(2)", "corr": "lkj(2)"}
    model = GLMM(TABLE, SLOPES, "gaussian", priors=priors | {"corr[Intercept, x|a]": "lkj(3)"})
    assert model.parameter_names[2:8] == [
        *(f"sd[{effect}|{factor}]" for factor in "ab" for effect in ("Intercept", "x")),
        *(f"corr[Intercept, x|{factor}]" for factor in "ab"),
    ]
    fit = pmhmc.sample(model, seed=1, draws=2500, latents=True, progress=False)
    assert fit.attrs["particle_factor"] == "b"
    effects = [
        fit["latent"][f"x_{each}"]
        .sel({f"group_{each}": [*map(str, np.unique(TABLE[each]))]})
        .values.reshape(4, 2500, -1)
        for each in "ab"
    ]
    assert_mean_and_sd(np.dstack([scalar_draws(fit["posterior"])[1], *effects]), mean, sd, size)


@pytest.mark.parametrize("kind", ["prior", "fitted", "lattice"])
@pytest.mark.parametrize(
    ("formula", "family"),
    [(SLOPES, "gaussian"), ("events ~ 0 + (1 | c/a) + (1 | b)", "negative_binomial")],
)
def test_gradients(formula, family, kind):
    model = GLMM(TABLE, formula, family)
    sites = None if kind == "prior" else fitted_sites(model)
    likelihood = model.likelihood(Lattice(sites, 1.5) if kind == "lattice" else sites, 2)
    values = [0.2 + 0.8 * p.start for p in model.parameters]
    assert_gradients(model.parameters, likelihood, values, step=1e-5)


@pytest.mark.parametrize(
    "rates",
    [
        None,
        {"trajectories": 1.0, "jumps": 1.0, "refreshes": 0.5},
        {"trajectories": 0.3, "jumps": 1.0, "renewals": 2.0, "refreshes": 0.5},
    ],
)
def test_joint_distribution_of_a_crossed_bernoulli_model(rates):
    """Redraw the data after every move. A correct chain then samples the prior (Geweke, 2004)."""
    table, rng = crossed(16, (3, 5, 2)), np.random.default_rng(2)
    priors = {"beta": "normal(0, 1)", "sd": "gamma(6, 8)"}
    model = GLMM(table, "y ~ (1 | a) + (1 | b) + (1 | c)", "bernoulli", priors=priors)
    theta, sds = to_theta(model.parameters, [0, 0.7, 0.7, 0.7]), np.array([1, 0.4, 0.4, 0.4])
    parts = Assembly(model, model.parameters, Lattice(fitted_sites(model), 1.5), 2, theta, rng)
    parts.schedule = rates and rough_schedule(theta, sds, n_regions=1, **rates)
    chain = METHODS["pm_hmc"].build(parts, METHODS["pm_hmc"].options())
    chain.set_shape(theta, np.diag(sds**2))
    if not rates:  # nothing tunes this step, and the sites suit only the first data
        chain.theta_move.step_size = 0.25
    state, particles, layout = chain.state, chain.likelihood.workspace, model.estimators.layout
    design, draws = np.hstack([effects_design(table, each, False) for each in "abc"]), []
    for _ in range(20_000):
        chain.theta_move.step()
        particles.uniforms[:] = 1 - rng.random(particles.uniforms.shape)
        state.target.evaluate(CHOOSE)
        values, further = np.split(particles.rows.values[None], [4], axis=1)
        reported = model.report_latents(layout.unpack_groups(particles.chosen)[None], further)
        effects = np.concatenate([each.draws.ravel() for each in reported])
        y = rng.random(len(table)) < expit(values[0, 0] + design @ effects)
        particles.rows.columns[:, 0] = layout.pack_rows(y)
        state.log_density, state.has_gradient = state.target.evaluate(VALUE), False
        draws.append([*state.target.theta, *effects / np.repeat(values[0, 1:], [3, 5, 2])])
    theta, scores = np.split(np.array(draws[200:]), [4], axis=1)
    laws = [stats.norm(), *[stats.gamma(6, scale=1 / 8)] * 3, *[stats.norm()] * 10]
    found = np.hstack([to_values(model.parameters, theta), scores])[None]
    assert_mean_and_sd(found, [law.mean() for law in laws], [law.std() for law in laws])


@pytest.fixture(scope="module")
def intercepts():
    """A crossed model, and its posterior's means and sds with their effective size."""
    products = [(z := effects_design(TABLE, each, False)) @ z.T for each in "ab"]

    def log_posterior(theta):
        *variances, noise = np.exp(2 * theta)
        covariance = 25 + np.tensordot(variances, products, 1) + noise * np.eye(len(TABLE))
        root = np.linalg.cholesky(covariance)
        scores = linalg.solve_triangular(root, TABLE.level.to_numpy(), lower=True)
        log_prior = np.sum(theta - np.exp(2 * theta) / 8)
        return log_prior - np.log(np.diag(root)).sum() - scores @ scores / 2

    priors = PRIORS | {"sigma": "half_normal(2)"}
    model = GLMM(TABLE, "level ~ (1 | a) + (1 | b)", "gaussian", priors=priors)
    return model, importance_moments(log_posterior, np.zeros(3), np.exp, 3000)


@pytest.mark.parametrize(
    "method",
    [name if name == "pm_hmc" else pytest.param(name, marks=MAY_BE_SLOW) for name in METHODS],
)
def test_every_method_is_exact_or_refuses(method, intercepts):
    model, reference = intercepts
    if method in ("marginal_hmc", "particle_gibbs"):
        with pytest.raises(pmhmc.InputError, match="Several grouping factors tie them"):
            pmhmc.sample(model, method)
        return
    fit = pmhmc.sample(
        model, method, seed=1, draws=40_000 if method == "pm_mh" else 4000, progress=False
    )
    assert_mean_and_sd(scalar_draws(fit["posterior"])[1][..., 1:], *reference)


def test_no_factor_is_a_plain_regression():
    design = np.column_stack([np.ones(len(TABLE)), TABLE.x])

    def log_posterior(beta):
        return log_expit((2 * TABLE.y.to_numpy() - 1) * (design @ beta)).sum() - beta @ beta / 50

    model = GLMM(TABLE, "y ~ x", "bernoulli", priors={"beta": "normal(0, 5)"})
    assert repr(model) == "<GLMM: 150 rows, 2 parameters>"
    draws = scalar_draws(pmhmc.sample(model, seed=1, progress=False)["posterior"])[1]
    assert_mean_and_sd(draws, *importance_moments(log_posterior, [0, 0], np.asarray))
    with pytest.raises(pmhmc.InputError, match="no latent variables"):
        pmhmc.sample(model, latents=True)


def test_nested_effects_are_named_and_saved(tmp_path):
    model = GLMM(
        TABLE, "events ~ (1 | c/a)", "poisson", priors={"sd[Intercept|c]": "gamma(90, 30)"}
    )
    fit = pmhmc.sample(model, seed=1, latents=True, progress=False)
    assert list(fit["posterior"]["effect"]) == ["Intercept|c", "Intercept|c:a"]
    assert fit["posterior"]["sd"].sel(effect="Intercept|c").min() > 1.5
    assert fit["posterior"]["sd"].sel(effect="Intercept|c:a").mean() < 1.5
    assert fit["latent"]["x_c_a"].shape == (4, 1000, 21, 1)
    fit.to_zarr(tmp_path / "fit.zarr", consolidated=False)
    without = pmhmc.sample(model, seed=1, progress=False)
    assert without["posterior"].identical(fit["posterior"])


def test_simulated_factors_have_their_true_sds():
    truth = {"sd[Intercept|a]": 2.0, "sd[Intercept|b]": 0.5, "sigma": 0.1}
    simulate = {"seed": 1, "n_groups": 200, "group_size": 100, "truth": truth}
    model = GLMM(None, "y ~ (1 | a) + (1 | b)", "gaussian", simulate=simulate)
    found = pmhmc.summary(pmhmc.sample(model, seed=1, draws=300, progress=False)).loc[list(truth)]
    assert (abs(found["mean"] - pd.Series(truth)) < 4.5 * found["sd"]).all()


def test_two_names_for_one_factor_draw_a_warning():
    with pytest.warns(pmhmc.DataWarning, match="'a' and 'twin' put the rows in the same groups"):
        GLMM(TABLE.assign(twin=-TABLE.a), "y ~ (1 | a) + (1 | twin)", "bernoulli")


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ (1 | a) + (1 | b)"])
def test_the_mixture_takes_one_factor(formula):
    with pytest.raises(pmhmc.InputError, match="takes one random term"):
        MixtureGLMM(TABLE, formula)
