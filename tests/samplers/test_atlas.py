"""Charts are invertible with the right Jacobian, and the atlas draws from its own density."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from pmhmc.numerics.random import new_stream
from pmhmc.samplers import atlas as laws
from pmhmc.samplers import charts as maps
from pmhmc.tuning.chart_polishing import flatten
from tests.samplers.support import random_chart, rough_atlas
from tests.support import assert_mean


@given(st.integers(2, 6), st.integers(0, 2), st.integers(0, 1000))
def test_a_chart_its_inverse_and_their_derivatives(size, n_scales, seed):
    rng = np.random.default_rng(seed)
    root = np.diag(rng.lognormal(size=size))
    chart = random_chart(rng, rng.normal(size=size), root, 0.3, n_scales)
    charts, z, slope = (
        maps.compiled_charts([chart]),
        2 * rng.normal(size=size),
        rng.normal(size=size),
    )

    def mapped(point):
        charts.z[:] = point
        log_jacobian = maps.to_theta.bind(charts)(0)
        return np.append(charts.theta, log_jacobian)

    derivatives = optimize.approx_fprime(z, mapped, 1e-7)
    *theta, log_jacobian = mapped(z)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(derivatives[:-1])[1], abs=1e-3)
    charts.z[:], charts.grad_theta[:] = 0.0, slope
    assert maps.to_z.bind(charts)(0) == pytest.approx(log_jacobian)
    np.testing.assert_allclose(charts.z, z, atol=1e-8)
    np.testing.assert_allclose(flatten(chart, np.array([theta])).z[0], z, atol=1e-8)
    maps.pull_back.bind(charts)(0)
    np.testing.assert_allclose(charts.grad_z, np.append(slope, 1) @ derivatives, 1e-3, 1e-3)


@pytest.mark.parametrize("n_regions", [1, 3])
def test_weighing_the_atlas_by_its_density_gives_any_other_law(n_regions):
    centre, sds = np.array([1.0, -2.0, 0.0]), np.array([1.0, 10.0, 0.1])
    stream = new_stream(np.random.default_rng(0))
    atlas = laws.compiled_atlas(rough_atlas(centre, sds, n_regions), stream)
    draw, look_up, rows = laws.draw.bind(atlas), laws.look_up.bind(atlas), []
    for _ in range(20_000):
        region, log_density = draw(), atlas.log_density
        rows.append([*atlas.charts.theta, np.inf if region == laws.VOID else log_density])
        if region != laws.VOID:
            assert (look_up(), atlas.log_density) == pytest.approx((region, log_density))
    theta, log_densities = np.array(rows)[:, :3], np.array(rows)[:, 3]
    weights = np.exp(stats.norm(centre, sds).logpdf(theta).sum(axis=1) - log_densities)
    scores = np.hstack([np.ones((len(theta), 1)), z := (theta - centre) / sds, z**2])
    assert_mean((weights[:, None] * scores)[None], [1, 0, 0, 0, 1, 1, 1])
