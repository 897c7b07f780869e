"""Every method leaves the exact posterior invariant, for any number of particles."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import pmhmc
from pmhmc.estimators.importance import CHOOSE
from pmhmc.estimators.proposals import FixedLaw, Lattice
from pmhmc.estimators.target import VALUE
from pmhmc.fitting.results import scalar_draws
from pmhmc.parameters.scalars import to_theta, to_values
from pmhmc.samplers.assembly import Assembly
from pmhmc.samplers.methods import METHODS
from tests.samplers.support import rough_schedule
from tests.support import SIMULATED, assert_mean, assert_mean_and_sd, fitted_sites, panel

pytestmark = pytest.mark.slow
# These runs are held to the exact answer, with settings that are poor on purpose.
may_warn = pytest.mark.filterwarnings("ignore::pmhmc.SamplingWarning")

VARIANTS = [
    ("pm_hmc", {"integrator": "strang"}),
    ("pm_hmc", {"integrator": "exponential"}),
    ("pm_hmc", {"hops": 3}),
    ("pm_nose_hoover", {"thermostat": "both"}),
    ("pm_nose_hoover", {"thermostat": "theta"}),
    ("pm_mh", {}),
    ("correlated_pm_mh", {}),
    *(("pm_slice", {"theta_update": way}) for way in ("joint", "one_at_a_time", "hmc", "slice")),
    ("particle_gibbs", {}),
    ("particle_gibbs", {"theta_update": "hmc"}),
]
FIXED = {"step_size": 0.2, "n_steps": 10, "mass": "unit"}


def label(value):
    return "-".join(map(str, value.values())) if isinstance(value, dict) else None


def assert_gaussian_posterior(method, **options):
    y = np.loadtxt(SIMULATED / "gaussian.csv", skiprows=1)
    precision = 1 / 10 + len(y) / 1.1
    model = pmhmc.models.Gaussian(SIMULATED / "gaussian.csv")
    fit = pmhmc.sample(model, method, seed=1, draws=20_000, progress=False, cores=1, **options)
    draws = scalar_draws(fit["posterior"])[1]
    assert_mean_and_sd(draws, y.sum() / 1.1 / precision, precision**-0.5)


@may_warn
@pytest.mark.parametrize("n_particles", [1, 5])
@pytest.mark.parametrize(("method", "options"), VARIANTS, ids=label)
def test_gaussian_closed_form(method, options, n_particles):
    assert_gaussian_posterior(method, n_particles=n_particles, proposal="prior", **options)


@pytest.mark.parametrize("method", METHODS)
def test_gaussian_closed_form_with_nothing_given(method):
    assert_gaussian_posterior(method)


@may_warn
@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((method, FIXED) for method in ("pm_hmc", "joint_hmc", "marginal_hmc", "pm_nose_hoover")),
        ("pm_hmc", {"mass": "diag", "n_steps": 3}),
        ("nuts", {"max_depth": 2, "target_acceptance": 0.6}),
        ("pm_mh", {"scale": 0.4}),
        ("correlated_pm_mh", {"scale": 0.4, "correlation": 0.9}),
        ("pm_slice", {"scale": 100.0, "theta_update": "slice"}),
        ("particle_gibbs", {"scale": 0.1}),
    ],
    ids=label,
)
def test_gaussian_closed_form_with_fixed_settings(method, options):
    assert_gaussian_posterior(method, n_particles=4, proposal="prior", init={"theta": 1}, **options)


@may_warn
@pytest.mark.parametrize("method", [name for name in METHODS if METHODS[name].has_particles])
@pytest.mark.parametrize("proposal", ["prior", "normal(1, 1)"])
def test_gaussian_closed_form_with_a_lattice(method, proposal):
    assert_gaussian_posterior(method, n_particles=12, proposal=proposal, particles="lattice")


def geweke_draws(method, options, proposal, n_particles, count=30_000, rates=None):
    """Redraw the data after every move. A correct chain then samples the prior (Geweke, 2004)."""
    table, rng = panel(4, 3), np.random.default_rng(2)
    priors = {
        "beta": "normal(0, 1)",
        "mu[0]": "normal(-1, 0.7)",
        "mu[1]": "normal(1, 0.7)",
        "precision": "gamma(6, 4)",
        "weight": "beta(4, 3)",
    }
    model = pmhmc.models.MixtureGLMM(table, "y ~ z + (1 | subject)", priors=priors)
    sites = fitted_sites(model).tempered(np.full((4, 2), 0.5))
    named = {
        "fitted": sites,
        "lattice": Lattice((sites, sites), 1.3),
        "regional": (sites, sites.tempered(0.1)),
    }
    proposal, sds = named.get(proposal, proposal), np.array([1, 0.7, 0.7, 0.4, 0.4, 0.8])
    theta = to_theta(model.parameters, [0, -1, 1, 1.5, 1.5, 0.5])
    parts = Assembly(model, model.parameters, proposal, n_particles, theta, rng)
    parts.schedule = rates and rough_schedule(theta, sds, **rates)
    chain = METHODS[method].build(parts, METHODS[method].options(**options))
    chain.set_shape(theta, np.diag(sds**2))
    state, particles, layout = chain.state, chain.likelihood.workspace, model.estimators.layout
    subject, z, draws = table.subject.to_numpy(), table.z.to_numpy(), []
    for _ in range(count):
        for move in filter(None, (chain.other_move, chain.theta_move)):
            move.step()
            state.has_gradient = False
        if method == "particle_gibbs":
            x = layout.unpack_groups(particles.u)[:, 0, 0]
        else:
            particles.uniforms[:] = 1 - rng.random(particles.uniforms.shape)
            state.target.evaluate(CHOOSE)
            x = layout.unpack_groups(particles.chosen)[:, 0]
        y = rng.random(len(z)) < expit(x[subject] + state.target.theta[0] * z)
        particles.rows.columns[:, 0] = layout.pack_rows(y)
        state.log_density = state.target.evaluate(VALUE)
        draws.append([*state.target.theta, *x])
    theta, x = np.split(np.array(draws[200:]), [6], axis=1)
    values = to_values(model.parameters, theta)
    below = stats.norm.cdf((x[:, None] - values[:, 1:3, None]) * np.sqrt(values[:, 3:5, None]))
    levels = values[:, 5:] * below[:, 0] + (1 - values[:, 5:]) * below[:, 1]
    # Given theta the latent variables follow the mixture, so their normal scores are standard.
    return np.hstack([values, stats.norm.ppf(levels)])[None]


@pytest.mark.parametrize(
    ("method", "options", "proposal", "n_particles"),
    [
        *((method, options, "fitted", 2) for method, options in VARIANTS),
        *((method, {}, FixedLaw(0, 2), 4) for method in ("pm_hmc", "particle_gibbs")),
        *((method, {}, "lattice", 2) for method in ("pm_hmc", "pm_mh", "particle_gibbs")),
        ("particle_gibbs", {}, Lattice(FixedLaw(0, 2), 1.0), 3),
        ("joint_hmc", {}, None, 1),
        ("nuts", {}, None, 1),
        ("nuts", {"max_depth": 2}, "fitted", 1),
        ("particle_gibbs", {}, None, 1),
    ],
    ids=label,
)
def test_joint_distribution_of_a_mixture_model(method, options, proposal, n_particles):
    assert_follows_the_prior(geweke_draws(method, options, proposal, n_particles))


@pytest.mark.parametrize(
    ("proposal", "rates"),
    [
        ("lattice", {"trajectories": 1.0, "jumps": 0.2}),
        ("regional", {"trajectories": 0.1, "jumps": 2.0, "refreshes": 0.7, "n_lanes": 0}),
        ("regional", {"trajectories": 0.5, "jumps": 1.0, "refreshes": 0.3}),
    ],
)
def test_joint_distribution_under_blended_moves(proposal, rates):
    assert_follows_the_prior(geweke_draws("pm_hmc", {}, proposal, 2, rates=rates))


def assert_follows_the_prior(draws):
    precision = stats.gamma(6, scale=1 / 4)
    laws = [stats.norm(), stats.norm(-1, 0.7), stats.norm(1, 0.7), precision, precision]
    laws += [stats.beta(4, 3), *[stats.norm()] * 4]
    assert_mean_and_sd(draws, [law.mean() for law in laws], [law.std() for law in laws])


# One short chain has a rough R-hat and ESS. Any other warning is an error.
@pytest.mark.filterwarnings("ignore:The chains disagree", "ignore:There are only")
@pytest.mark.parametrize("method", ["pm_hmc", "marginal_hmc"])
def test_calibration_with_everything_tuned(method):
    """Simulation-based calibration: the truth ranks uniformly among the posterior's draws."""
    rng, table, ranks = np.random.default_rng(3), panel(10, 6), []
    priors = {"beta": "normal(0, 1)", "sd": "half_normal(1)"}
    for seed in range(200):
        truth = np.array([*rng.normal(size=2), abs(rng.normal())])
        eta = truth[0] + truth[1] * table.z + truth[2] * rng.normal(size=10)[table.subject]
        data = table.assign(events=rng.poisson(np.exp(eta)))
        model = pmhmc.models.GLMM(data, "events ~ z + (1 | subject)", "poisson", priors=priors)
        fit = pmhmc.sample(
            model, method, seed=seed, chains=1, warmup=150, draws=396, progress=False
        )
        ranks.append(np.sum(scalar_draws(fit["posterior"])[1][0, ::4] < truth, axis=0))
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column // 10, minlength=10)).pvalue > 1e-5
    assert_mean(np.array(ranks)[None], 49.5)


@may_warn
def test_a_proposal_that_is_not_finite_is_rejected_and_counted():
    model = pmhmc.models.GLMM(panel(), "events ~ z + (1 | subject)", "poisson")
    with pytest.warns(pmhmc.SamplingWarning, match="stuck"):
        fit = pmhmc.sample(
            model, n_particles=2, step_size=1e4, n_steps=5, mass="unit", seed=1, progress=False
        )
    statistics = fit["sample_stats"]
    assert statistics["nonfinite"].mean() > 0.9 and statistics["diverging"].all()
    assert np.isfinite(scalar_draws(fit["posterior"])[1]).all()
    assert np.isfinite(statistics["lp"]).all() and not statistics["acceptance_rate"].any()
