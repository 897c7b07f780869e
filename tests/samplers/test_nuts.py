"""NUTS beyond its exactness: its forms, its warm-up, and the length of its trees."""

import json

import numpy as np
import pytest

import pmhmc
from pmhmc.fitting import diagnostics
from pmhmc.fitting.results import scalar_draws
from pmhmc.samplers.assembly import Assembly
from pmhmc.samplers.budget import Limit
from pmhmc.samplers.nuts import mass_windows, nuts
from pmhmc.samplers.options import NutsOptions
from tests.support import assert_mean_and_sd

pytestmark = pytest.mark.filterwarnings("ignore::pmhmc.SamplingWarning")


def counts(n_groups, n_rows, level=0.0):
    rng, group = np.random.default_rng(0), np.repeat(np.arange(n_groups), n_rows)
    z = rng.normal(size=len(group))
    y = rng.poisson(np.exp(level + 0.4 * z + 0.7 * rng.normal(size=n_groups)[group]))
    return {"y": y, "z": z, "g": group}


def glmm(data):
    priors = {"beta": "normal(0, 2)", "sd": "half_normal(1)"}
    return pmhmc.models.GLMM(data, "y ~ z + (1 | g)", "poisson", priors=priors)


def fit(model, method="nuts", **options):
    return pmhmc.sample(model, method, seed=1, progress=False, cores=1, **options)


def test_the_windows_are_stans():
    assert mass_windows(1000) == (75, [25, 50, 100, 200, 500], 50)
    assert mass_windows(100) == (15, [75], 10)
    for iterations in range(700):
        opening, windows, closing = mass_windows(iterations)
        assert opening + sum(windows) + closing == iterations and min(windows, default=2) > 1


@pytest.mark.slow
def test_both_forms_agree_with_quadrature_and_fitted_sites_shorten_the_trees():
    model = glmm(counts(20, 10, level=2.0))
    exact = scalar_draws(fit(model, "marginal_hmc", draws=5000)["posterior"])[1]
    size, steps = diagnostics.ess_tail(exact).min(), {}
    for form, options in {"prior": {}, "fitted": {"proposal": "fitted"}}.items():
        result = fit(model, draws=2000, **options)
        assert json.loads(result.attrs["settings"])["proposal"] == form
        draws = scalar_draws(result["posterior"])[1]
        assert_mean_and_sd(draws, exact.mean(axis=(0, 1)), exact.std(axis=(0, 1)), size)
        steps[form] = result["sample_stats"]["n_steps"].mean()
    assert steps["fitted"] < steps["prior"] / 2


@pytest.mark.slow
def test_padding_has_no_say():
    model, traces = glmm(counts(3, 5)), []
    for filling in (0.0, 50.0):
        parts = Assembly(model, model.parameters, None, 1, np.zeros(3), np.random.default_rng(0))
        chain = nuts(parts, NutsOptions())
        is_padding = ~parts.is_noise(chain.likelihood)
        assert (~is_padding).sum() == 3
        chain.likelihood.u[is_padding] = filling
        chain.warm_up(150, np.eye(3), None, Limit(chain.state.target.tally))
        traces.append(chain.run(50))
        assert not chain.likelihood.u[is_padding].any()
        assert not chain.theta_move.step.struct.tree.momentum[0, 3:].any()
    assert np.array_equal(traces[0].theta, traces[1].theta)


@pytest.mark.slow
def test_a_draw_costs_its_steps_and_no_more():
    model = glmm(counts(5, 5))
    short, long = (fit(model, chains=1, draws=count, max_depth=3) for count in (50, 150))
    steps = long["sample_stats"]["n_steps"].values[0, 50:]
    assert long.attrs["particle_evals"] - short.attrs["particle_evals"] == 5 * steps.sum()
    assert steps.max() == 7


@pytest.mark.slow
def test_gradients_a_draw_match_numpyros():
    numpyro = pytest.importorskip("numpyro")
    import jax
    from numpyro import distributions as laws

    data, n_chains = counts(21, 5), 16

    def non_centred():
        beta = numpyro.sample("beta", laws.Normal(0, 2).expand([2]))
        sd = numpyro.sample("sd", laws.HalfNormal(1))
        u = numpyro.sample("u", laws.Normal().expand([21]))
        eta = beta[0] + beta[1] * data["z"] + sd * u[data["g"]]
        numpyro.sample("y", laws.Poisson(jax.numpy.exp(eta)), obs=data["y"])

    lengths = {"num_warmup": 500, "num_samples": 500, "num_chains": n_chains}
    peer = numpyro.infer.MCMC(
        numpyro.infer.NUTS(non_centred), **lengths, chain_method="vectorized", progress_bar=False
    )
    peer.run(jax.random.PRNGKey(0), extra_fields=("num_steps",))
    theirs = np.mean(np.asarray(peer.get_extra_fields(group_by_chain=True)["num_steps"]), axis=1)
    ours = fit(glmm(data), chains=n_chains, draws=500)["sample_stats"]["n_steps"].values.mean(
        axis=1
    )
    error = np.sqrt((ours.var(ddof=1) + theirs.var(ddof=1)) / n_chains)
    print(f"gradients a draw: {ours.mean():.2f}, NumPyro {theirs.mean():.2f}, error {error:.2f}")
    assert abs(ours.mean() - theirs.mean()) < 4.5 * error < theirs.mean() / 3
