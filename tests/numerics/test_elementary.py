"""The vector functions against the C library, over all doubles."""

import mpmath
import numpy as np
import pytest
from scipy import special

from pmhmc.numerics import elementary
from pmhmc.numerics.routines import Routine
from pmhmc.numerics.structs import Lanes1, Lanes2, Struct
from pmhmc.numerics.vector import WIDTH

NAMES = ("exp", "log", "log1p", "sin", "cos", "log_gamma", "digamma", "erf", "erfc", "atan")
NAMES += ("normal_cdf", "log_normal_cdf", "log_normal_cdf_slope")
EPSILON = np.finfo(float).eps


class Results(Struct):
    x: Lanes1
    out: Lanes2


@Routine
def apply_all(results: Results, _: int) -> float:
    for i in range(results.x.size):
        x, out = results.x[i], results.out
        out[0, i], out[1, i], out[2, i] = elementary.exp(x), elementary.log(x), elementary.log1p(x)
        out[3, i], out[4, i] = elementary.sincos(x)
        out[5, i], out[6, i] = elementary.log_gamma(x), elementary.digamma(x)
        out[7, i], out[8, i], out[9, i] = elementary.erf(x), elementary.erfc(x), elementary.atan(x)
        out[10, i], out[11, i] = elementary.normal_cdf(x), elementary.log_normal_cdf(x)
        out[12, i] = elementary.log_normal_cdf_slope(x)
    return 0.0


@pytest.fixture(scope="module")
def computed():
    rng = np.random.default_rng(0)
    limits = np.finfo(float)
    edges = [0.0, 1.0, np.inf, np.nan, limits.max, limits.tiny, 5e-324, 709.78, 709.79, 708.0]
    x = np.concatenate(
        [
            rng.integers(0, 2**63, 40_000, np.uint64).view(float),
            *(rng.uniform(0, scale, 20_000) for scale in (1e-6, 2, 30, 750, 1e6)),
            1 + rng.normal(0, 1e-7, 1000),
            np.arange(1, 4001) * np.pi / 2,
            np.repeat(edges, WIDTH),
        ]
    )
    x = np.concatenate([x, -x])
    out = np.empty((len(NAMES), x.size // WIDTH, WIDTH))
    apply_all.bind(Results(x=x.reshape(-1, WIDTH), out=out))()
    return x, dict(zip(NAMES, out.reshape(len(NAMES), -1), strict=True))


@pytest.mark.parametrize(
    ("name", "exact", "absolute"),
    [
        ("exp", np.exp, np.exp(-708)),
        ("log", np.log, 0),
        ("log1p", np.log1p, 0),
        ("sin", np.sin, 1e-29),
        ("cos", np.cos, 1e-29),
        ("erf", special.erf, 1e-300),
        ("atan", np.arctan, 0),
    ],
)
def test_within_four_epsilon_everywhere(computed, name, exact, absolute):
    x, values = computed
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(values[name], exact(x), rtol=4 * EPSILON, atol=absolute)


@pytest.mark.parametrize(
    ("name", "rough", "exact"),
    [
        ("erfc", special.erfc, mpmath.erfc),
        ("normal_cdf", special.ndtr, mpmath.ncdf),
        (
            "log_normal_cdf",
            special.log_ndtr,
            lambda z: mpmath.log(mpmath.ncdf(z)) if z < 0 else mpmath.log1p(-mpmath.ncdf(-z)),
        ),
        ("log_normal_cdf_slope", None, lambda z: mpmath.npdf(z) / mpmath.ncdf(z)),
    ],
)
def test_normal_tails(computed, name, rough, exact):
    x, values = computed
    if rough:
        np.testing.assert_allclose(values[name], rough(x), rtol=1e-12, atol=1e-300)
    some = np.flatnonzero((abs(x) > 1e-7) & (abs(x) < 1e7))[::150]
    with mpmath.workdps(40):
        expected = [float(exact(mpmath.mpf(point))) for point in x[some]]
    np.testing.assert_allclose(values[name][some], expected, rtol=3e-15, atol=1e-300)


@pytest.mark.parametrize(
    ("name", "exact"), [("log_gamma", special.gammaln), ("digamma", special.digamma)]
)
def test_gamma_functions_on_positive_numbers(computed, name, exact):
    x, values = computed
    inside = (x > 1e-300) & (x < 1e300)
    np.testing.assert_allclose(values[name][inside], exact(x[inside]), rtol=1e-14, atol=2e-14)
    assert np.isnan(values[name][x < 0]).all()
