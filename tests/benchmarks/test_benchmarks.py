"""The benchmarks compare like with like, and keep their books right."""

import json

import numpy as np
import pytest
from scipy.special import expit

import pmhmc
from benchmarks import gradient_cost
from benchmarks.datasets import STRUCTURED, WIDER, data_path, model_spec
from benchmarks.instructions import can_count, count_operations
from benchmarks.invocation import Invocation
from benchmarks.jobs import Job, run_jobs
from benchmarks.kernels import STEP_SIZE, Trajectory, start_theta
from benchmarks.parts import PARTS
from benchmarks.peak import CHAINS, peak_loops
from benchmarks.peers.formulations import CANDIDATES, build_posterior
from benchmarks.peers.posteriors import Maths
from benchmarks.tables import markdown
from benchmarks.user_models import USER_MODELS
from pmhmc.estimators.target import VALUE, build_target, new_tally
from pmhmc.numerics.vector import WIDTH
from pmhmc.parameters.scalars import to_theta

NUMPY = Maths(np.exp, np.log, lambda x: np.logaddexp(0, x), np.logaddexp, np.dot)
NO_EXTRA = "the bench extra is not installed"
EXACT = [
    each
    for each in CANDIDATES
    if each.peer != "stan"
    and each.dataset not in WIDER + STRUCTURED
    and not each.formulation.get("shared_latent")
]
FORMULATIONS = {f"{each.dataset}-{list(each.formulation.values())}": each for each in EXACT}


def in_peer_coordinates(model, posterior, theta, u):
    """Return a peer's values for our theta and non-centred u, and the log Jacobian of the map."""
    if model.kind == "mixture_glmm":
        values = {"beta": theta[:8], "mu": theta[8:10], "log_precision": theta[10:12]}
        return values | {"logit_weight": theta[12], "latent": u.T}, 0.0
    c = posterior.centring
    if model.kind == "mixed_logit":
        mean, log_sd = theta[:6], theta[6:]
        latent = (c * mean + np.exp(c * log_sd) * u).T
        return {"mean": mean, "log_sd": log_sd, "latent": latent}, c * len(u) * log_sd.sum()
    beta = [theta[model.parameter_names.index(f"beta[{term}]")] for term in posterior.terms]
    coefficients = np.linalg.solve(posterior.to_beta, beta)
    log_sd = np.log(model.report(model.parameters[-1].value_at(theta)[None])[0, -1])
    latent = c * posterior.group_design @ coefficients + np.exp(c * log_sd) * u[:, 0]
    return {"coefficients": coefficients, "log_sd": log_sd, "latent": latent}, c * len(u) * log_sd


@pytest.mark.slow
@pytest.mark.parametrize("candidate", FORMULATIONS.values(), ids=FORMULATIONS)
def test_each_formulation_is_our_posterior(candidate, outside_data, monkeypatch):
    # With one particle from the prior, our extended target is the non-centred joint posterior.
    monkeypatch.setenv("PMHMC_DATA", str(outside_data))
    model = pmhmc.load_model(model_spec(candidate.dataset))
    posterior = build_posterior(candidate.dataset, **candidate.formulation)
    likelihood = model.likelihood(None, 1)
    target = build_target(model.parameters, likelihood, new_tally())
    start = to_theta(model.parameters, np.array([each.start for each in model.parameters]))
    rng, gaps = np.random.default_rng(0), []
    for _ in range(3):
        theta = target.theta[:] = start + 0.1 * rng.standard_normal(len(start))
        u = rng.standard_normal((model.n_groups, *likelihood.u.shape[1:3]))
        likelihood.u[:] = model.estimators.layout.pack_groups(u)
        ours = target.evaluate(VALUE) - 0.5 * np.sum(u**2)
        values, log_jacobian = in_peer_coordinates(model, posterior, theta, u.reshape(len(u), -1))
        gaps.append(posterior.log_density(NUMPY, values) + log_jacobian - ours)
    assert np.ptp(gaps) < 1e-7


def test_the_peers_mixture_is_reported_in_order():
    draws = {"beta": np.zeros((1, 8)), "mu": np.array([[3.0, 0.0]]), "logit_weight": np.ones(1)}
    reported = build_posterior("mixture_glmm", shared_latent=False, product=True).reported(draws)
    assert [reported[name][0] for name in ("mu[0]", "mu[1]", "weight[0]")] == pytest.approx(
        [0, 3, expit(-1)]
    )


def test_pymc_and_numpyro_evaluate_the_same_density():
    for name in ("nutpie", "numpyro"):
        pytest.importorskip(name, reason=NO_EXTRA)
    from benchmarks.peers import with_numpyro, with_nutpie

    posterior = build_posterior("mixture_glmm", shared_latent=False, product=True)
    rng = np.random.default_rng(0)
    values = {name: rng.normal(size=start.shape) for name, start in posterior.start.items()}
    expected = pytest.approx(posterior.log_density(NUMPY, values), rel=1e-12)
    assert float(posterior.log_density(with_numpyro.MATHS, values)) == expected
    assert with_nutpie.pymc_model(posterior).compile_logp(mode="FAST_COMPILE")(values) == expected


@pytest.mark.slow
@pytest.mark.parametrize("dataset", USER_MODELS)
@pytest.mark.parametrize("form", ["logs", "products"])
def test_the_jax_step_is_our_step(dataset, form):
    pytest.importorskip("jax", reason=NO_EXTRA)
    from benchmarks.peers.jax_step import TARGETS, integrator

    model = pmhmc.load_model(model_spec(dataset))
    trajectory = Trajectory(model, dataset, seed=0, n_particles=16)

    def state():
        theta, rho, *by_lane = (array.copy() for array in trajectory.arrays)
        unpack, shape = model.estimators.layout.unpack_groups, trajectory.likelihood.u.shape
        return theta, rho, *(unpack(array.reshape(shape))[:, 0] for array in by_lane)

    theirs = integrator(TARGETS[dataset](form), STEP_SIZE, 5)(*state())
    trajectory.run(5)
    for ours, other in zip(state(), theirs, strict=True):
        np.testing.assert_allclose(ours, other, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("dataset", USER_MODELS)
def test_the_users_model_is_the_built_in_one(dataset):
    ends = []
    for model in pmhmc.load_model(model_spec(dataset)), USER_MODELS[dataset](data_path(dataset)):
        trajectory = Trajectory(model, dataset, seed=0, n_particles=4)
        trajectory.run(5)
        ends.append(trajectory.arrays[0] - start_theta(dataset))
    np.testing.assert_allclose(*ends, rtol=1e-7)


@pytest.mark.skipif(not can_count(), reason="needs Linux on x86-64, and objdump")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_operations_are_counted_exactly():
    loop = peak_loops()["divide"]
    assert count_operations(lambda: loop(10))["divide"] == 10 * CHAINS * WIDTH


def test_a_stored_job_is_not_run_again_and_a_failure_stops_no_other(tmp_path):
    good = Job("good", "datasets:model_spec", {"dataset": "gaussian"})
    bad = Job("bad", "datasets:model_spec", {"dataset": "unknown"})
    assert run_jobs([bad, good], tmp_path, [0]) == [bad]
    assert good.result(tmp_path)["kind"] == "gaussian"
    good.path(tmp_path).write_text('{"result": {"kept": true}}')
    assert run_jobs([good], tmp_path, [0]) == []
    assert good.result(tmp_path) == {"kept": True}


def test_a_fast_run_that_misses_the_posterior_does_not_count(tmp_path):
    invocation = Invocation(tmp_path, [1, 2, 3], ["nutpie", "numpyro"], 4, 500, 1000)
    part = PARTS["electricity"]
    means_and_rates = {"pmhmc": (0.0, 3000), "nutpie": (0.1, 200), "numpyro": (1.0, 900)}
    for job in part.jobs(invocation):
        mean, rate = means_and_rates[job.arguments.get("peer", "pmhmc")]
        summary = {"mean": mean, "sd": 1, "ess": rate * job.arguments["seed"], "r_hat": 1}
        result = dict.fromkeys(["seconds", "seconds_cpu", "compile", "gradients_per_draw"], 2)
        job.path(tmp_path).write_text(
            json.dumps({"result": result | {"posterior": {"a": summary}}})
        )
    text = markdown(invocation, list(part.rows(invocation)))
    assert "| 3,000 | 200 (nutpie) | 15.0 |" in text
    assert "| numpyro | 0 of 3 |" in text


@pytest.mark.slow
def test_a_gradients_cost_is_measured_in_each_setting():
    measured = np.array(gradient_cost.measure("gaussian"))
    assert measured.shape == (len(gradient_cost.SETTINGS), 2) and (measured > 0).all()
