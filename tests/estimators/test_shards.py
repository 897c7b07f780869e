"""Shards change no estimate beyond rounding, and the number of cores changes no digit."""

import threading
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pmhmc.estimators import shards
from pmhmc.estimators.importance import CHOOSE
from pmhmc.estimators.proposals import FixedLaw, Lattice, Refitted
from pmhmc.estimators.target import GRADIENT, VALUE, build_target, new_tally
from pmhmc.models import GLMM
from pmhmc.numerics.threads import on_cores
from pmhmc.parameters.scalars import to_theta
from pmhmc.samplers.assembly import Assembly
from pmhmc.samplers.batches import evaluate_batch, new_batch
from pmhmc.samplers.methods import METHODS
from pmhmc.samplers.mixture import VOID
from tests.fitting.cases import sample
from tests.samplers.support import rough_schedule
from tests.support import assert_mean, fitted_sites, panel

TABLE = pd.concat([panel(150), panel(1, 1).loc[[0] * 400]], ignore_index=True)  # one long group
TABLE["item"] = np.arange(len(TABLE)) % 5
PLAIN, CROSSED = "events ~ z + (1 | subject)", "events ~ z + (1 | subject) + (1 | item)"
PROPOSALS = {
    "fixed": lambda _: FixedLaw(0.0, 2.0),
    "regions": lambda sites: (sites, sites.tempered(0.5, 0.8)),
    "lattice": lambda sites: Lattice(sites, 2.0),
    "refitted": lambda sites: Lattice(Refitted(0 * sites.shifts, (sites.joint,)), 2.0),
}


def make_shards_small(patch):
    for name in ("_WORK_IN_A_SHARD", "_LEAST_WORK", "_WORK_FOR_A_VALUE"):
        patch.setattr(shards, name, 1000 * (name == "_WORK_IN_A_SHARD"))


def all_that_it_gives(model, proposal):
    likelihood, rng, tally = model.likelihood(proposal, 3), np.random.default_rng(0), new_tally()
    target = build_target(model.parameters, likelihood, tally)
    target.theta[:], likelihood.u[:] = 0.1, rng.normal(size=likelihood.u.shape)
    likelihood.workspace.uniforms[:] = rng.random(likelihood.workspace.uniforms.shape)
    found = [target.evaluate(GRADIENT), *target.grad_theta, *target.grad_u.ravel()]
    found += [target.evaluate(CHOOSE), *likelihood.workspace.chosen.ravel()]
    batch = new_batch(target, likelihood, 70)
    batch.theta[:] = rng.normal(0, 0.2, batch.theta.shape)
    batch.regions[:] = rng.choice([VOID, 0, int(isinstance(proposal, tuple))], 70)
    evaluate_batch.bind(batch)(70)
    found += [*batch.log_densities, target.evaluate(VALUE), *likelihood.group_log_estimates.ravel()]
    return np.array(found), tally, likelihood.shards


@pytest.mark.parametrize("kind", PROPOSALS)
@pytest.mark.parametrize("formula", [PLAIN, pytest.param(CROSSED, marks=pytest.mark.slow)])
def test_every_result_is_that_of_the_whole(formula, kind, monkeypatch):
    model = GLMM(TABLE, formula, "poisson")
    proposal = PROPOSALS[kind](fitted_sites(model))
    whole, whole_tally, none = all_that_it_gives(model, proposal)
    make_shards_small(monkeypatch)
    alone, tally, some = all_that_it_gives(model, proposal)
    assert none is None and len(some.struct.table.edges) > 4
    np.testing.assert_allclose(alone, whole, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(tally, whole_tally, rtol=0.1 * (kind == "refitted"))
    for cores in (2, 3):
        with on_cores(cores):
            shared, shared_tally, some = all_that_it_gives(model, proposal)
        assert len(some.struct.parts) == cores
        np.testing.assert_array_equal([*shared, *shared_tally], [*alone, *tally])


def test_threads_end_with_their_block_and_the_likelihood_goes_on(monkeypatch):
    make_shards_small(monkeypatch)
    before = threading.active_count()
    with on_cores(3):
        likelihood = GLMM(TABLE, PLAIN, "poisson").likelihood(None, 2)
        likelihood.values[:] = 0.5
        expected = likelihood.estimate(VALUE)
        assert threading.active_count() == before + 2
    assert threading.active_count() == before
    likelihood.shards.struct.table.estimates[:] = np.nan
    assert likelihood.estimate(VALUE) == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    "rates",
    [
        {"jumps": 1.0, "trajectories": 0.07, "refreshes": 0.05},
        {"jumps": 0.4, "trajectories": 0.1, "renewals": 0.15, "refreshes": 0.03},
        {"jumps": 40.0, "trajectories": 0.3, "refreshes": 0.5},
    ],
)
def test_no_jump_is_evaluated_at_an_earlier_u(rates, monkeypatch):
    make_shards_small(monkeypatch)
    model = GLMM(TABLE, CROSSED, "poisson")
    fit = sample(model, chains=1)["posterior"]
    theta = to_theta(model.parameters, np.hstack([fit[n].mean(("chain", "draw")) for n in fit]))
    sites, rng = Lattice(fitted_sites(model), 2.0), np.random.default_rng(0)
    parts = Assembly(model, model.parameters, sites, 3, theta, rng)
    schedule = rough_schedule(theta, np.full(len(theta), 0.03), 1, step_size=0.3, **rates)
    parts.schedule = replace(schedule, foresees=True)
    chain, other = METHODS["pm_hmc"].build(parts, METHODS["pm_hmc"].options()), parts.estimator()
    check, draws = parts.target(other), []
    for _ in range(200):
        draws += [*chain.run(1).theta]
        check.theta[:], other.u[:] = draws[-1], chain.likelihood.u
        assert check.evaluate(VALUE) == pytest.approx(chain.state.log_density, rel=1e-11)
    assert len(np.unique(draws, axis=0)) > 20


@pytest.mark.slow
@pytest.mark.parametrize("formula", [PLAIN, CROSSED])
def test_a_fit_is_the_same_on_any_number_of_cores(formula, monkeypatch):
    model = GLMM(TABLE, formula, "poisson")
    whole = sample(model, seed=2, draws=2000)["posterior"]["beta"].values
    make_shards_small(monkeypatch)
    first, *others = (sample(model, chains=2, cores=cores) for cores in (1, 2, 5))
    for other in others:
        assert other["posterior"].equals(first["posterior"])
        assert other.attrs["evaluations"] == first.attrs["evaluations"]
    error = whole.std(axis=(0, 1)) / np.sqrt(2000)
    assert_mean(first["posterior"]["beta"].values, whole.mean(axis=(0, 1)), error)
