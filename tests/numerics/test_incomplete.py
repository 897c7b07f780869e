"""The chances between two ends against mpmath, far into both tails."""

from itertools import combinations

import mpmath
import numpy as np
import pytest
from scipy import special

from pmhmc.numerics.incomplete import beta_chances, gamma_chances, on_arrays, student_chances
from tests.models.textbook import beta_tails, gamma_tails, log_between, student_tails

pytestmark = pytest.mark.slow

FAR = 1e100


def check(chances, tails, ends, shapes, room):
    with mpmath.workdps(60):
        exact = {end: tails(mpmath.mpf(end), *map(mpmath.mpf, shapes)) for end in ends}
        exact = {-FAR: (0, 1)} | exact | {FAR: (1, 0)}
        pairs = list(combinations(exact, 2))
        expected = [float(log_between(exact[low], exact[high])) for low, high in pairs]
    found = on_arrays(chances, *np.transpose(pairs), *shapes)
    np.testing.assert_allclose(found, expected, rtol=room, atol=room)


@pytest.mark.parametrize(
    ("shape", "room"), [(1e-30, 1e-5), (1e-3, 1e-10), (0.4, 1e-12), (7, 1e-12), (3000, 1e-10)]
)
def test_gamma(shape, room):
    steps = np.array([-40, -5, -0.3, 0, 0.5, 1.2, 5, 12]) / np.sqrt(1 + shape)
    ends = np.log(1 + shape) + steps
    check(gamma_chances, lambda s, a: gamma_tails(mpmath.exp(s), a), ends, [shape], room)


@pytest.mark.parametrize(
    ("a", "b", "room"),
    [(1e-30, 5, 1e-5), (2, 1e-30, 1e-5), (0.01, 0.03, 1e-11), (3, 0.6, 1e-12), (900, 40, 1e-10)],
)
def test_beta(a, b, room):
    ends = np.log((1 + a) / (1 + b)) + np.array([-30, -3, -0.1, 0.05, 0.4, 2, 25])
    check(
        beta_chances, lambda s, *ab: beta_tails(1 / (1 + mpmath.exp(-s)), *ab), ends, [a, b], room
    )


@pytest.mark.parametrize("df", [0.05, 1, 4.5, 300])
def test_student(df):
    check(student_chances, student_tails, [-1e9, -40, -1.7, -1e-3, 0, 0.4, 3, 1e5], [df], 1e-11)


def test_random_shapes_agree_with_scipy():
    rng = np.random.default_rng(0)
    a, b = 10 ** rng.uniform(-1, 5, (2, 5000))
    shares = rng.uniform(0.001, 0.9, 5000)
    found = on_arrays(gamma_chances, -FAR, np.log(special.gammaincinv(a, shares)), a)
    np.testing.assert_allclose(np.exp(found), shares, rtol=1e-8)
    ends = np.log(special.betaincinv(a, b, shares) / special.betainccinv(b, a, shares))
    np.testing.assert_allclose(np.exp(on_arrays(beta_chances, -FAR, ends, a, b)), shares, rtol=1e-8)


def test_a_sum_that_cannot_converge_gives_no_number():
    assert np.isnan(on_arrays(gamma_chances, -FAR, np.log(1e12) - 1e-7, 1e12))
