"""Each warning about a run is raised when it should be, and its advice removes it."""

import re

import numpy as np
import pytest

import pmhmc
from pmhmc.fitting import advice, sampling
from pmhmc.models import GLMM, Gaussian
from pmhmc.samplers.mechanisms import without
from pmhmc.tuning import group_search
from tests.fitting.cases import (
    REFERENCES,
    SQUARES,
    Squared,
    draws_of,
    sample,
    stored_case,
)
from tests.support import SIMULATED, assert_mean, panel, staged

pytestmark = pytest.mark.slow


def warned(words, model, *method, **options):
    """Return the one warning that has these words, and the fit."""
    with pytest.warns(pmhmc.SamplingWarning) as caught:
        fit = sample(model, *method, **options)
    messages = [str(each.message) for each in caught]
    matching = [message for message in messages if words in message]
    assert len(matching) == 1, messages
    return matching[0], fit


def advised(message):
    """Return the numeric options that a warning spells out."""
    pairs = re.findall(r"(\w+)=([\d.]*\d)", message.partition("Try")[2])
    assert pairs, message
    return {name: float(value) if "." in value else int(value) for name, value in pairs}


@pytest.fixture(scope="module")
def model():
    return GLMM(panel(30), "y ~ z + (1 | subject)", "bernoulli")


def test_a_stuck_chain_is_freed_by_the_defaults(model):
    message, _ = warned("got stuck", model, n_particles=1, step_size=30.0, n_steps=20)
    assert "Try pm_hmc with its default settings" in message
    sample(model)


@pytest.mark.parametrize(("bulk", "tail"), [(224, 900), (900, 224)])
def test_few_effective_draws_are_told_whether_in_the_bulk_or_the_tails(model, bulk, tail):
    draws = np.random.default_rng(0).normal(size=(4, 1000, 3))
    mixing = advice.Mixing(draws, np.r_[900, 900, bulk], np.r_[900, 900, tail], np.ones(3), 0)
    [message] = advice.concerns(staged(model), [], mixing)
    assert message.startswith("There are only 224 effective draws of sd[Intercept].")


def test_divergences_end_with_the_advised_step():
    model, options = Gaussian(SIMULATED / "gaussian.csv"), {"mass": "unit", "draws": 4000}
    message, _ = warned("diverged", model, step_size=0.6, n_steps=21, **options)
    sample(model, n_steps=21, **advised(message), **options)


def test_divergences_end_with_the_advised_acceptance(model):
    options = {"n_steps": 10, "draws": 2000}
    message, _ = warned("diverged", model, target_acceptance=0.2, **options)
    sample(model, **advised(message), **options)


@pytest.mark.parametrize("words", ["chains disagree", "effective draws"])
def test_a_short_random_walk_is_mended_by_the_defaults(model, words):
    options = {"draws": 20, "warmup": 100}
    message, _ = warned(words, model, "pm_mh", **options)
    assert "or pm_hmc with its default settings" in message
    sample(model)


def test_few_effective_draws_are_mended_by_the_advised_lengths(model):
    message, _ = warned("effective draws", model, draws=60)
    sample(model, **advised(message))


def test_few_particles_among_multimodal_groups():
    model = stored_case("flip_flop")
    message, _ = warned("several modes", model, n_particles=2, draws=50)
    assert 'n_particles="auto"' in message
    sample(model, n_particles="auto")


WITHOUT_JUMPS = pytest.mark.parametrize("options", [{"method": "pm_mh"}, {"step_size": 0.3}])


@WITHOUT_JUMPS
def test_a_method_without_jumps_names_the_other_modes(options):
    message, fit = warned("2 modes", Squared(SQUARES), **options)
    assert (draws_of(fit, ["root"]) > 0).all()
    assert re.search(r"root = [12]\.\d+.*100% of the draws.*root = -[12].* 0% of the", message)
    assert "Try pm_hmc with its default settings" in message
    sample(Squared(SQUARES))


@WITHOUT_JUMPS
def test_a_method_without_jumps_is_quiet_in_a_mode_that_dominates(options):
    fit = sample(stored_case("within_between"), draws=6000, **options)
    slope = REFERENCES["within_between"]["posterior"]["beta[x]"]
    assert_mean(draws_of(fit, ["beta[x]"]), slope["mean"], 0.02 * slope["sd"])


def test_a_far_mode_that_the_sites_miss_is_noticed(monkeypatch):
    model, make_plan = stored_case("tree_in_cm"), sampling.make_plan
    init = {"log_height": 2.5, "spread": 0.3, "midpoint": 4, "rate": 0.8, "noise": 0.5}

    def plan_without_searching(*arguments):
        with monkeypatch.context() as patch, without("extreme scales", "prior starts"):
            patch.setattr(group_search, "_whitened_starts", lambda size: np.empty((0, size)))
            return make_plan(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(sampling, "make_plan", plan_without_searching)
        message, fit = warned("particles miss", model, init=init)
    assert draws_of(fit, ["spread"]).mean() < 0.5
    assert "In the worst, '0'," in message
    assert draws_of(sample(model, init=init), ["spread"]).mean() > 0.7
