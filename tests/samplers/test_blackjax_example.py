"""BlackJAX's NUTS on our target: counted as ours is, and as efficient."""

from pathlib import Path

import numpy as np
import pytest

import pmhmc
from pmhmc.fitting import diagnostics
from pmhmc.fitting.chains import run_single_chain
from pmhmc.tuning.settings import resolve_settings
from tests.samplers.test_nuts import counts, glmm

pytestmark = pytest.mark.slow

BLACKJAX = f"{Path(__file__).parents[2] / 'examples' / 'blackjax_nuts.py'}:BlackJAXNUTS"
NON_CENTRED = {"n_particles": 1, "proposal": "prior"}


@pytest.fixture(scope="module")
def model():
    pytest.importorskip("blackjax")
    return glmm(counts(21, 3))


def chain(model, method, seed, **options):
    settings = resolve_settings(model, method, NON_CENTRED | options)
    return run_single_chain(model, settings, np.random.SeedSequence(seed))


def test_a_budget_ends_it_and_each_leapfrog_step_counts_two(model):
    result = chain(model, BLACKJAX, 1, budget="8000 evaluations")
    assert np.array_equal(np.diff(result.cost), 2 * result.stats["n_steps"][1:])
    assert sum(result.evaluations.values()) == pytest.approx(8000, rel=0.02)
    assert np.ptp(result.stats["step_size"]) == 0 and result.stats["acceptance_rate"].mean() > 0.6


def test_an_error_in_the_target_comes_through_jax_unchanged():
    pytest.importorskip("blackjax")

    class Faulty(pmhmc.models.Density):
        size = 1

        def value_and_gradient(self, x):
            if abs(x[0]) > 1.5:
                raise KeyError("mine")
            return -x @ x / 2, -x

    with pytest.raises(KeyError, match="mine"):
        chain(Faulty(), BLACKJAX, 1, withhold=["start", "covariance"])


def test_it_agrees_with_our_nuts_and_is_within_a_factor_of_one_and_a_half(model):
    n_chains, rates, draws = 12, [], []
    for method in (BLACKJAX, "nuts"):
        results = [chain(model, method, seed, warmup=300, draws=600) for seed in range(n_chains)]
        sizes = np.array([diagnostics.ess_bulk(each.draws[None]) for each in results])
        rates.append(
            np.log(sizes).mean(axis=1) - np.log([r.evaluations["sampling"] for r in results])
        )
        draws.append(np.array([each.draws for each in results]))
    gaps = draws[0].mean(axis=(0, 1)) - draws[1].mean(axis=(0, 1))
    assert (np.abs(gaps) < 4.5 * np.hypot(*map(diagnostics.mcse_mean, draws))).all()

    log_ratio = np.mean(rates[0] - rates[1])
    error = np.sqrt(np.var(rates, axis=1, ddof=1).sum() / n_chains)
    print(f"ESS an evaluation: {np.exp(np.mean(rates, axis=1))}; log ratio's error {error:.3f}")
    # Equal samplers would fail only by a chance of over three standard errors.
    assert abs(log_ratio) < np.log(1.5) and 3 * error < np.log(1.5)
