"""Maps are invertible with the right Jacobian, and the mixture draws from its own density."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from pmhmc.numerics.random import new_stream
from pmhmc.samplers import mixture as laws
from pmhmc.samplers import triangular_map
from pmhmc.tuning.map_fitting import invert
from tests.samplers.support import random_map, rough_mixture
from tests.support import assert_mean


@given(st.integers(2, 6), st.integers(0, 2), st.integers(0, 1000))
def test_a_map_its_inverse_and_their_derivatives(size, n_scales, seed):
    rng = np.random.default_rng(seed)
    root = np.diag(rng.lognormal(size=size))
    fitted = random_map(rng, rng.normal(size=size), root, 0.3, n_scales)
    maps, z, slope = (
        triangular_map.compiled_maps([fitted]),
        2 * rng.normal(size=size),
        rng.normal(size=size),
    )

    def mapped(point):
        maps.z[:] = point
        log_jacobian = triangular_map.to_theta.bind(maps)(0)
        return np.append(maps.theta, log_jacobian)

    derivatives = optimize.approx_fprime(z, mapped, 1e-7)
    *theta, log_jacobian = mapped(z)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(derivatives[:-1])[1], abs=1e-3)
    maps.z[:], maps.grad_theta[:] = 0.0, slope
    assert triangular_map.to_z.bind(maps)(0) == pytest.approx(log_jacobian)
    np.testing.assert_allclose(maps.z, z, atol=1e-8)
    np.testing.assert_allclose(invert(fitted, np.array([theta])).z[0], z, atol=1e-8)
    triangular_map.pull_back.bind(maps)(0)
    np.testing.assert_allclose(maps.grad_z, np.append(slope, 1) @ derivatives, 1e-3, 1e-3)


@pytest.mark.parametrize("n_regions", [1, 3])
def test_weighing_the_mixture_by_its_density_gives_any_other_law(n_regions):
    centre, sds = np.array([1.0, -2.0, 0.0]), np.array([1.0, 10.0, 0.1])
    stream = new_stream(np.random.default_rng(0))
    mixture = laws.compiled_mixture(rough_mixture(centre, sds, n_regions), stream)
    draw, look_up, rows = laws.draw.bind(mixture), laws.look_up.bind(mixture), []
    for _ in range(20_000):
        region, log_density = draw(), mixture.log_density
        rows.append([*mixture.maps.theta, np.inf if region == laws.VOID else log_density])
        if region != laws.VOID:
            assert (look_up(), mixture.log_density) == pytest.approx((region, log_density))
    theta, log_densities = np.array(rows)[:, :3], np.array(rows)[:, 3]
    weights = np.exp(stats.norm(centre, sds).logpdf(theta).sum(axis=1) - log_densities)
    scores = np.hstack([np.ones((len(theta), 1)), z := (theta - centre) / sds, z**2])
    assert_mean((weights[:, None] * scores)[None], [1, 0, 0, 0, 1, 1, 1])
