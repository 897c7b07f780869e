"""The vector functions against the C library, over all doubles."""

import numpy as np
import pytest
from scipy import special

from pmhmc.numerics import elementary
from pmhmc.numerics.routines import Routine
from pmhmc.numerics.structs import Lanes1, Lanes2, Struct
from pmhmc.numerics.vector import WIDTH

NAMES = ("exp", "log", "log1p", "sin", "cos", "log_gamma", "digamma", "erf", "erfc", "atan")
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


def test_erfc(computed):
    x, values = computed
    np.testing.assert_allclose(values["erfc"], special.erfc(x), rtol=1e-13, atol=1e-300)


@pytest.mark.parametrize(
    ("name", "exact"), [("log_gamma", special.gammaln), ("digamma", special.digamma)]
)
def test_gamma_functions_on_positive_numbers(computed, name, exact):
    x, values = computed
    inside = (x > 1e-300) & (x < 1e300)
    np.testing.assert_allclose(values[name][inside], exact(x[inside]), rtol=1e-14, atol=2e-14)
    assert np.isnan(values[name][x < 0]).all()
