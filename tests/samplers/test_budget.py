"""A budget in place of draws: of evaluations, or of seconds on a clock that the tests drive."""

import time

import numpy as np
import pytest

import pmhmc
from pmhmc.fitting.chains import run_single_chain
from pmhmc.samplers.budget import FEWEST_DRAWS, WARMUP_SHARE
from pmhmc.samplers.methods import METHODS
from pmhmc.tuning import settings as settings_module
from pmhmc.tuning.settings import resolve_settings
from tests.support import panel

SECONDS_A_DRAW, WARMUP = 1e-3, 60
SLOW = pytest.mark.slow


class Noise(pmhmc.Sampler):
    def chain(self, target, rng):
        while True:
            yield rng.normal(size=1)


@pytest.fixture
def model():
    return pmhmc.models.Gaussian({"y": [0.4, 1.9, 1.1]})


@pytest.fixture
def run(model, monkeypatch):
    """Run a chain on a machine where time passes only as draws are reported."""
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr("pmhmc.samplers.own_chain.BLOCK_SECONDS", 0.0)
    monkeypatch.setattr("pmhmc.samplers.chain.BLOCK_SECONDS", 0.0)

    def on_block(count):
        now[0] += SECONDS_A_DRAW * count

    def chain(method, **options):
        settings = resolve_settings(model, method, {"warmup": WARMUP} | options)
        return run_single_chain(model, settings, np.random.SeedSequence(3), on_block)

    return chain


@pytest.mark.slow
@pytest.mark.parametrize("method", [*METHODS, Noise()], ids=lambda m: m if m in METHODS else "own")
def test_a_budget_buys_a_prefix_of_the_same_stream(run, method):
    spent, short, counted = (
        run(method, **length) for length in ({"budget": 1e-6}, {"budget": 1}, {"draws": 1100})
    )
    assert short.seconds == pytest.approx(1, abs=2 * SECONDS_A_DRAW)
    assert len(spent.draws) == FEWEST_DRAWS < len(short.draws) < 1100
    assert np.array_equal(short.draws, counted.draws[: len(short.draws)])


@pytest.mark.parametrize("budget", [5_000, 50_000])
@pytest.mark.parametrize(
    ("method", "formula"),
    [
        ("pm_hmc", "(1 | subject)"),
        *(pytest.param(name, "(1 | subject)", marks=SLOW) for name in METHODS if name != "pm_hmc"),
        *(
            pytest.param(name, "(1 | subject) + (1 | trials)", marks=SLOW)
            for name in ("pm_hmc", "nuts", "pm_mh")
        ),
    ],
)
def test_a_counted_budget_is_met_and_warm_up_keeps_to_its_share(method, formula, budget):
    model = pmhmc.models.GLMM(panel(30), f"events ~ z + {formula}", "poisson")
    settings = resolve_settings(model, method, {"budget": f"{budget} evaluations"})
    spent = run_single_chain(model, settings, np.random.SeedSequence(1)).evaluations
    assert sum(spent.values()) == pytest.approx(budget, rel=0.02)
    # A draw is not cut short, and just after its step is restarted one of nuts can be long.
    overshoot = 2 * 2**7 if method == "nuts" else 0.02 * budget
    assert spent["setup"] + spent["warmup"] <= WARMUP_SHARE * budget + overshoot


@SLOW
def test_the_draws_are_capped(run, monkeypatch):
    monkeypatch.setattr(settings_module, "MOST_TIMED_DRAWS", 70)
    assert len(run("pm_mh", budget=1e6).draws) == len(run(Noise(), budget=1e6).draws) == 70


@pytest.mark.parametrize(
    "options",
    [
        *({"budget": each} for each in (0, np.inf, True, "1.5 evaluations", "many evaluations")),
        {"budget": 1, "draws": 1000},
    ],
)
def test_a_bad_budget_is_refused(model, options):
    with pytest.raises(pmhmc.InputError, match="budget"):
        pmhmc.sample(model, **options)


@SLOW
def test_sample_takes_a_budget(model):
    with pytest.warns(pmhmc.SamplingWarning) as caught:
        fit = pmhmc.sample(model, "pm_mh", budget=1e-9, seed=1, progress=False)
    assert "Try budget=" in str(caught[-1].message)
    assert dict(fit["posterior"].sizes) == {"chain": 4, "draw": FEWEST_DRAWS}
