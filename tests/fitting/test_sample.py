"""`sample` and `summary`, as users call them."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit

import pmhmc
from pmhmc.fitting.diagnostics import ess_bulk, is_stuck
from pmhmc.fitting.results import scalar_draws
from pmhmc.grid.computed_references import compute_reference
from pmhmc.models import GLMM, Diffraction, Gaussian, MixtureGLMM
from tests.support import SIMULATED, assert_mean, assert_mean_and_sd, panel


def sample(model, *method, **options):
    return pmhmc.sample(model, *method, **{"seed": 1, "progress": False} | options)


@pytest.fixture(scope="module")
def model():
    return GLMM(
        panel(30), "y ~ z + (1 + z | subject)", "bernoulli", priors={"sd": "half_normal(1)"}
    )


@pytest.fixture(scope="module")
def fit(model):
    return sample(model, draws=300, latents=True)


@pytest.mark.slow
def test_the_result_follows_arviz_schema(fit):
    assert isinstance(fit, xr.DataTree)
    assert fit["posterior"]["beta"].sizes == {"chain": 4, "draw": 300, "coefficient": 2}
    assert {"acceptance_rate", "diverging", "energy", "lp", "n_steps"} <= set(fit["sample_stats"])
    assert fit["latent"]["x"].dims == ("chain", "draw", "group", "effect")
    table = pmhmc.summary(fit)
    names = ["beta[Intercept]", "beta[z]", "sd[Intercept]", "sd[z]", "corr[Intercept, z]"]
    assert list(table.index) == names
    assert {"mean", "sd", "mcse_mean", "ess_bulk", "ess_tail", "r_hat"} <= set(table)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.slow
def test_arviz_takes_it_as_it_is(fit):
    import arviz
    import arviz_stats
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    ours = pmhmc.summary(fit)
    theirs = arviz_stats.summary(fit, round_to="none").loc[ours.index]
    for column in ("mean", "sd", "ess_bulk", "r_hat"):
        np.testing.assert_allclose(theirs[column].astype(float), ours[column], rtol=1e-3)
    # Python 3.11 gets ArviZ 0.23, which has its own container in place of xarray's tree.
    tree = arviz.from_datatree(fit) if arviz.__version__.startswith("0.") else fit
    assert list(arviz.summary(tree).index) == list(ours.index)
    arviz.plot_trace(tree)
    assert len(plt.gcf().axes) >= len(ours)
    plt.close("all")


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_on_any_cores_with_or_without_latents(model, fit):
    again = sample(model, draws=300, cores=1)
    xr.testing.assert_identical(again["posterior"].dataset, fit["posterior"].dataset)
    assert not sample(model, draws=300, seed=2)["posterior"].equals(fit["posterior"])


@pytest.mark.filterwarnings("ignore::pmhmc.SamplingWarning")
@pytest.mark.slow
def test_an_unseeded_run_records_its_seed(model):
    first = sample(model, seed=None, draws=20, warmup=20)
    again = sample(model, seed=int(first.attrs["seed"]), draws=20, warmup=20)
    assert again["posterior"].equals(first["posterior"])


@pytest.mark.filterwarnings("ignore::pmhmc.SamplingWarning")
@pytest.mark.slow
def test_given_options_stay_fixed_and_the_others_adapt(model):
    steps = sample(model, step_size=0.11, n_particles=3, draws=50)
    assert (steps["sample_stats"]["step_size"] == 0.11).all() and steps.attrs["n_particles"] == 3
    assert len(np.unique(steps["sample_stats"]["n_steps"])) > 1
    counts = sample(model, n_steps=7, target_acceptance=0.6)
    assert (counts["sample_stats"]["n_steps"] == 7).all()
    assert 0.45 < counts["sample_stats"]["acceptance_rate"].mean() < 0.8


@pytest.mark.filterwarnings("ignore::pmhmc.SamplingWarning")
@pytest.mark.slow
def test_nothing_adapts_after_warm_up(model):
    short, long = (sample(model, draws=count) for count in (5, 400))
    assert json.loads(short.attrs["tuning"]) == json.loads(long.attrs["tuning"])


@pytest.mark.filterwarnings("ignore::pmhmc.SamplingWarning")
@pytest.mark.slow
def test_init_names_reported_quantities():
    model = MixtureGLMM(panel(), "y ~ z + (1 | subject)", components=3)
    init = {"beta[z]": 0.3, "mu": [-1, 0, 2], "precision": 4, "weight": [0.2, 0.3, 0.5]}
    frozen = {"step_size": 1e-12, "n_steps": 1, "mass": "unit", "draws": 1, "warmup": 0}
    found = pmhmc.summary(sample(model, init=init, n_particles=2, **frozen))["mean"]
    np.testing.assert_allclose(found, [0.3, -1, 0, 2, 4, 4, 4, 0.2, 0.3, 0.5], atol=1e-7)


@pytest.mark.parametrize("init", [{"beta": [6, -3], "sd": 0.02}, {"beta": [-15, 0], "sd": 30}])
def test_chains_come_in_from_an_init_far_out(init):
    model = GLMM(panel(60), "events ~ z + (1 | subject)", "poisson")
    expected, draws = pmhmc.summary(sample(model)), sample(model, init=init, seed=2)["posterior"]
    assert_mean(scalar_draws(draws)[1], expected["mean"].values, expected["mcse_mean"].values)


@pytest.mark.parametrize("method", ["pm_hmc", "particle_gibbs"])
@pytest.mark.slow
def test_latent_draws_follow_their_posterior(method):
    y = np.array([0.5, -2.0, 3.0, 1.0, 0.0, 2.0, -1.0, 4.0, 1.5, 0.2])
    model = Gaussian({"y": y}, latent_variance=1, noise_variance=1)
    fit = sample(model, method, n_particles=3, proposal="prior", draws=3000, latents=True)
    variance = 1 / (0.1 + len(y) / 2)
    mean = (y + variance * y.sum() / 2) / 2
    assert_mean_and_sd(fit["latent"]["x"].values[..., 0], mean, np.sqrt(0.5 + variance / 4))


def test_unscaled_covariates_change_neither_the_answer_nor_the_mixing():
    table = panel(60)
    plain = sample(GLMM(table, "events ~ z * w + (1 | subject)", "poisson"))
    table = table.assign(z=2000 + table.z, w=1e-6 * table.w)
    awkward = sample(GLMM(table, "events ~ z * w + (1 | subject)", "poisson"))
    expected, draws = pmhmc.summary(plain).iloc[3:], scalar_draws(awkward["posterior"])[1]
    assert_mean(draws[..., 3:] * [1e-6, 1], expected["mean"].values, expected["mcse_mean"].values)
    assert ess_bulk(draws).min() > 1000
    assert awkward.attrs["particle_evals"] < 10 * plain.attrs["particle_evals"]


@pytest.mark.slow
def test_a_wide_fixed_factor_needs_no_second_run(caplog):
    rng = np.random.default_rng(0)
    level, group = rng.integers(0, [200, 60], (4000, 2)).T
    eta = 0.5 + rng.normal(0, 0.5, 200)[level] + rng.normal(0, 0.5, 60)[group]
    table = pd.DataFrame({"y": rng.poisson(np.exp(eta)), "f": pd.Categorical(level), "g": group})
    with caplog.at_level("INFO", "pmhmc"):
        sample(GLMM(table, "y ~ f + (1 | g)", "poisson"))
    assert "Moves in a draw" in caplog.text and "Second run" not in caplog.text


@pytest.mark.slow
def test_a_random_slope_on_calendar_years():
    rng = np.random.default_rng(0)
    group, year = np.repeat(np.arange(40), 7), np.tile(np.arange(7), 40)
    eta = 5 + rng.normal(0, 0.4, 40)[group] + rng.normal(0.02, 0.05, 40)[group] * year
    table = pd.DataFrame({"y": rng.poisson(np.exp(eta)), "year": 1982 + year, "g": group})
    found = pmhmc.summary(sample(GLMM(table, "y ~ year + (1 + year | g)", "poisson")))
    assert found["r_hat"].max() < 1.02
    assert abs(found["mean"]["sd[year]"] - 0.05) < 4.5 * found["sd"]["sd[year]"] < 0.05


@pytest.mark.parametrize("family", ["poisson", "bernoulli", "gaussian"])
@pytest.mark.slow
def test_long_informative_groups(family):
    rng = np.random.default_rng(0)
    group, z = np.repeat(np.arange(12), 1500), rng.normal(size=18_000)
    effects = rng.normal(size=12)
    eta = 0.5 * z + effects[group]
    responses = {
        "poisson": rng.poisson(np.exp(6 + eta)),
        "bernoulli": rng.binomial(1, expit(eta)),
        "gaussian": rng.normal(1e6 + eta, 0.01),
    }
    table = pd.DataFrame({"y": responses[family], "z": z, "g": group})
    found = pmhmc.summary(sample(GLMM(table, "y ~ z + (1 | g)", family), chains=2))
    assert abs(found["mean"]["beta[z]"] - 0.5) < 4.5 * found["sd"]["beta[z]"]
    assert found["q2.5"]["sd[Intercept]"] < effects.std(ddof=1) < found["q97.5"]["sd[Intercept]"]
    assert found["ess_bulk"].min() > 300


@pytest.mark.filterwarnings("ignore::pmhmc.SamplingWarning")
@pytest.mark.slow
def test_a_ragged_integrand_is_noticed():
    model = Diffraction(SIMULATED / "diffraction.csv")
    assert "several modes" in sample(model, draws=1, warmup=0).attrs["n_particles_reason"]
    with pytest.warns(pmhmc.SamplingWarning, match="several modes"):
        sample(model, n_particles=1, draws=10, warmup=10)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"step_size": 3.0, "n_steps": 20}, "diverged"),
        ({"step_size": 1e-3, "n_steps": 1}, "chains disagree"),
        ({"draws": 20}, "effective draws"),
    ],
)
@pytest.mark.filterwarnings("ignore::pmhmc.SamplingWarning")
@pytest.mark.slow
def test_warnings_say_what_to_try(model, options, words):
    with pytest.warns(pmhmc.SamplingWarning, match=f"{words}.*Try"):
        sample(model, n_particles=1, **options)


@pytest.mark.filterwarnings("error")
def test_a_good_run_is_quiet_and_shows_progress_on_standard_error(capsys):
    sample(Gaussian(SIMULATED / "gaussian.csv"), progress=True)
    output = capsys.readouterr()
    assert "100%" in output.err and not output.out


def test_a_frozen_chain_is_stuck_and_has_no_ess():
    moving = np.random.default_rng(0).normal(size=(400, 2))
    frozen = moving.copy()
    frozen[250:, 1] = 0.0
    assert is_stuck(frozen) and not is_stuck(moving) and not is_stuck(moving.repeat(5, axis=0))
    assert np.isnan(ess_bulk(np.ones((2, 400, 1)))).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "pm_hcm"}, "Did you mean 'pm_hmc'"),
        ({"stepsize": 0.1}, "Did you mean 'step_size'"),
        ({"method": "pm_mh", "step_size": 0.1}, "pm_mh has no option 'step_size'"),
        ({"method": "pm_slice", "step_size": 0.1}, "does not apply to theta_update 'joint'"),
        ({"step_size": -1}, "step_size is -1, but should be greater than 0"),
        ({"step_size": float("nan")}, "step_size is nan"),
        ({"n_steps": 2.5}, "n_steps is 2.5"),
        ({"mass": "full"}, "'unit', 'diag' or 'dense'"),
        ({"n_particles": 0}, "n_particles is 0"),
        ({"n_particles": True}, "n_particles is True"),
        ({"n_particles": 10**10}, "more than the machine has"),
        ({"draws": 0}, "draws is 0"),
        ({"chains": 0}, "chains must be"),
        ({"seed": -1}, "seed must be"),
        ({"proposal": "fited"}, "Did you mean 'fitted'"),
        ({"proposal": "normal(0, 0)"}, "sd > 0"),
        ({"init": {"betta": 0}}, "Did you mean 'beta'"),
        ({"init": {"beta": [1, 2, 3]}}, "takes 2"),
        ({"init": {"sd": -1}}, "strictly between"),
        ({"init": {"corr": 2}}, "not possible"),
    ],
)
def test_mistakes_in_options(model, options, words):
    with pytest.raises(pmhmc.InputError, match=words):
        sample(model, **options)


@pytest.mark.slow
def test_references_are_exact_or_by_quadrature_where_they_can_be():
    path = SIMULATED / "gaussian.csv"
    exact = compute_reference(Gaussian(path))
    assert exact.source == "exact"
    assert (exact.mean["theta"], exact.sd["theta"]) == pytest.approx((1.33560, 0.19114), abs=1e-5)
    y = np.loadtxt(path, skiprows=1)
    flat = compute_reference(Gaussian(path, priors={"theta": "uniform(-20, 20)"}))
    assert flat.source == "quadrature"
    assert (flat.mean["theta"], flat.sd["theta"]) == pytest.approx(
        (y.mean(), (1.1 / 30) ** 0.5), 1e-3
    )


@pytest.mark.parametrize(
    ("name", "source", "tolerance"),
    [("diffraction", "quadrature", 0.005), ("mixture_glmm", "long_run", 0.15)],
)
@pytest.mark.slow
def test_references_agree_with_outside_values(name, source, tolerance, references):
    found = compute_reference(pmhmc.load_model({"kind": name, "data": SIMULATED / f"{name}.csv"}))
    assert found.source == source and not any("precision" in key for key in found.mean)
    for key, moments in references[name]["posterior"].items():
        assert found.mean[key] == pytest.approx(moments["mean"], abs=tolerance * moments["sd"])
        assert found.sd[key] == pytest.approx(moments["sd"], rel=tolerance)


def run_python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_sampling_loads_no_workflow_or_plotting_library():
    code = (
        "import sys, pmhmc; pmhmc.sample; pmhmc.models.GLMM\n"
        "print([name for name in ('dask', 'snakemake', 'matplotlib') if name in sys.modules])"
    )
    assert run_python(code).strip() == "[]"


@pytest.mark.slow
def test_it_runs_without_avx2_and_without_a_cache_folder():
    code = (
        "import pmhmc\n"
        "model = pmhmc.models.Gaussian({'y': [0.0, 1.0, 5.0]})\n"
        "print(*pmhmc.summary(pmhmc.sample(model, seed=1)).loc['theta', ['mean', 'mcse_mean']])"
    )
    output = run_python(code, NUMBA_CPU_NAME="generic", PMHMC_CACHE=os.devnull)
    mean, error = map(float, output.split())
    assert abs(mean - 6 / 1.1 / (0.1 + 3 / 1.1)) < 4.5 * error
