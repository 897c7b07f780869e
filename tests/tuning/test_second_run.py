"""A default fit that mixes poorly is run again, with a revised plan."""

import json
import logging
from dataclasses import replace

import numpy as np
import pytest

import pmhmc
from pmhmc.fitting import sampling
from pmhmc.samplers.mechanisms import without
from pmhmc.tuning.revision import revised
from pmhmc.tuning.warm_up import STAGES
from tests.fitting.cases import draws_of, sample
from tests.support import assert_mean_and_sd, staged

Y = np.array([0.4, 1.9, 1.1, 2.3])
PRECISION = 1 / 10 + len(Y) / 1.1


@pytest.fixture
def model():
    return pmhmc.models.Gaussian({"y": Y})


@pytest.fixture
def too_few_moves(monkeypatch):
    make_plan = sampling.make_plan

    def spoilt(*arguments):
        plan = make_plan(*arguments)
        return replace(plan, schedule=replace(plan.schedule, jumps=0.07, trajectories=0.0))

    monkeypatch.setattr(sampling, "make_plan", spoilt)


def test_the_second_run_mends_the_first_and_both_are_counted(model, too_few_moves, caplog):
    with without("second run"), pytest.warns(pmhmc.SamplingWarning):
        first = sample(model)
    with caplog.at_level(logging.INFO, "pmhmc"):
        fit = sample(model)
    assert caplog.text.count("Second run") == 1
    assert json.loads(fit.attrs["tuning"])[0]["jumps"] == pytest.approx(4 * 0.07)
    assert fit.attrs["evaluations"] >= first.attrs["evaluations"] + 4 * 0.07 * 4000
    assert_mean_and_sd(draws_of(fit, ["theta"]), Y.sum() / 1.1 / PRECISION, PRECISION**-0.5)


@pytest.mark.filterwarnings("ignore::pmhmc.SamplingWarning")  # the plan is spoilt
@pytest.mark.parametrize("length", [{"budget": "1500 evaluations"}, {"draws": 100}])
def test_a_budget_or_a_short_run_gets_none(model, too_few_moves, caplog, length):
    with caplog.at_level(logging.INFO, "pmhmc"):
        fit = sample(model, **length)
    assert pmhmc.summary(fit)["ess_bulk"].min() < 0.15 * fit["posterior"]["theta"].size
    assert "Second run" not in caplog.text


def test_the_component_around_a_stuck_chain_does_not_shrink_onto_it(model):
    plan, rng = staged(model, *(stage.run for stage in STAGES)), np.random.default_rng(0)
    scores = np.r_[rng.normal(size=900), np.full(100, 12.0)]
    theta = plan.centre + PRECISION**-0.5 * scores[:, None]
    new = revised(plan, theta, -(np.minimum(scores, 3) ** 2) / 2, 0.01, False, rng).schedule
    added = new.mixture.students[len(plan.schedule.mixture.students) :]
    assert added and all(each.root[0, 0] > PRECISION**-0.5 / 2 for each in added)


def test_a_divergence_shortens_the_steps_and_a_stuck_place_gets_a_component(model):
    plan, rng = staged(model, *(stage.run for stage in STAGES)), np.random.default_rng(0)
    sd = PRECISION**-0.5
    scores = np.r_[rng.normal(size=900), rng.normal(12, 0.5, 100)]
    log_densities = np.logaddexp(-(scores**2) / 2, -2 * (scores - 12) ** 2 - 1.5)
    theta = plan.centre + sd * scores[:, None]
    old, new = plan.schedule, revised(plan, theta, log_densities, 0.5, True, rng).schedule
    assert new.n_steps == pytest.approx(3 * old.n_steps) and new.jumps == old.jumps
    added = new.mixture.students[len(old.mixture.students) :]
    assert added and all(abs((each.centre - plan.centre) / sd - 12) < 2 for each in added)
