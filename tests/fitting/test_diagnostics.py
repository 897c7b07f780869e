import numpy as np
import pytest
from arviz_stats.base import array_stats
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from pmhmc.fitting import diagnostics


@given(st.integers(1, 4), st.integers(100, 1500), st.floats(-0.8, 0.9), st.integers(1, 3))
def test_they_are_arvizs(n_chains, length, correlation, repeats):
    rng = np.random.default_rng(length)
    series = lfilter([1], [1, -correlation], rng.standard_t(5, (n_chains, length)))
    chains = series.repeat(repeats, axis=1)
    expected = {
        "ess_bulk": array_stats.ess(chains, method="bulk"),
        "ess_tail": array_stats.ess(chains, method="tail", prob=(0.05, 0.95)),
        "mcse_mean": array_stats.mcse(chains, method="mean"),
        "r_hat": array_stats.rhat(chains) if n_chains > 1 else np.nan,
    }
    for name, value in expected.items():
        found = getattr(diagnostics, name)(chains[..., None]).item()
        assert found == pytest.approx(float(value), rel=1e-3, nan_ok=True), name


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("length", [0, 1, 3, 4, 5, 9])
def test_very_short_chains(length):
    draws = np.random.default_rng(0).normal(size=(2, length, 1))
    for statistic in (diagnostics.ess_bulk, diagnostics.mcse_mean, diagnostics.r_hat):
        assert np.isfinite(statistic(draws)).item() == (length >= 4)
