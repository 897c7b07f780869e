"""Compiled densities and their gradients against mpmath, out to the ends of their ranges."""

import itertools
from pathlib import Path

import mpmath
import numpy as np
import pandas as pd
import pytest
import sympy

from pmhmc.estimators.generated import generate
from pmhmc.estimators.latent import LatentEstimators
from pmhmc.estimators.target import GRADIENT
from pmhmc.models import expit, log_normal_cdf, log_sum_exp
from pmhmc.models.families import FAMILIES, Row, family_named
from pmhmc.models.families.family import LARGEST_ORDINARY_COUNT
from pmhmc.models.faults import rows_alone
from pmhmc.symbolic.expressions import Component, Formulas
from pmhmc.symbolic.formulas import column, latent, predictor, value
from tests.fixtures.cases.models import Emax
from tests.models.textbook import LOG_DENSITIES, distribution_function

CASES = Path(__file__).parent.parent / "fixtures" / "cases"
EPSILON = np.finfo(float).eps


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(120):
        yield


def compiled(density, cells, eta, x, s):
    """Return each row's log density and its slopes in x, in eta's coefficient, and in s."""
    formulas = Formulas((Component.independent([0], [1]),), density)
    design = np.reshape(eta, (-1, 1, 1)).astype(float)
    estimators = LatentEstimators(
        generate(formulas, len(cells[0]), 1), 2, np.arange(len(cells)), np.array(cells), design
    )
    logs, slopes = rows_alone(estimators, design, np.array([1.0, s]), np.array([[x]]))
    return logs[:, 0], *slopes[:, 0].T


def exact_density(name, y, n, eta, dispersion):
    logit = distribution_function("logit")
    return LOG_DENSITIES[name](y, eta, F=logit, n=n, dispersion=dispersion)


def derivative(function, point):
    step = mpmath.mpf(10) ** -30
    return float((function(point + step) - function(point - step)) / (2 * step))


def formula_of(name, row, observed):
    own = {each.name: each.link.forms_of_value(value(1)) for each in FAMILIES[name].own}
    return FAMILIES[name].formula(row, predictor(0) + latent(0), own, observed)


def check_family(name, rows, x, s, allowance):
    """Errors may be `allowance`, plus 1e-12 of the result, plus what eta's last digits move it."""
    y, trials, eta = np.array(rows, float).T
    density, dispersion = (
        formula_of(name, Row(column(0), column(1)), Row(y, trials)),
        FAMILIES[name].own,
    )
    logs, by_x, by_beta, by_s = compiled(density, np.column_stack([y, trials]), eta, x, s)

    def exact(row, shift=0):
        y, n, eta = map(mpmath.mpf, row)
        eta, size = eta + x + shift, mpmath.mpf(s)
        slope = derivative(lambda e: exact_density(name, y, n, e, size), eta)
        by_log_s = (
            derivative(lambda k: exact_density(name, y, n, eta, size * k), 1) if dispersion else 0
        )
        return float(exact_density(name, y, n, eta, size)), slope, slope, by_log_s

    for row, *ours in zip(rows, logs, by_x, by_beta / eta, by_s * s, strict=True):
        expected = np.array(exact(row))
        nudge = 0 if name == "gaussian" else 4 * EPSILON * (1 + abs(row[2]) + abs(np.log(s)))
        room = allowance + 1e-12 * abs(expected) + abs(exact(row, nudge) - expected)
        room[3] += 8 * EPSILON * abs(expected[1])  # the difference of two terms of that size
        assert (abs(ours - expected) <= room).all(), (row, x, s, ours, expected)


def count_rows(name, counts, farthest=680.0):
    for n in counts:
        ys = {0, min(1, n), n // 3, max(n - 1, 0), n} if name in ("bernoulli", "binomial") else {n}
        for y in ys:
            peak = np.log(y + 0.1) - (np.log(n - y + 0.1) if len(ys) > 1 else 0) - 0.25
            near = peak + np.array([-1.5, 0.9, 0.01, *np.array([-2, 1e-3]) / np.sqrt(y + 1)])
            yield from ((y, n, eta) for eta in (-700.0, -38.0, 39.0, farthest, *near))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("counts", "allowance"),
    [
        ((0, 1, 7, 8, 150), 1e-10),
        ((int(LARGEST_ORDINARY_COUNT),), 3e-8),
        ((0, 1, 29, 30, 10**6, 10**9, 10**12), 1e-9),
    ],
    ids=["small", "largest ordinary", "huge"],
)
@pytest.mark.parametrize("name", ["binomial", "poisson", "negative_binomial"])
def test_count_families(name, counts, allowance):
    rows = list(count_rows(name, counts, 700.0 if name != "poisson" else 680.0))
    sizes = (1e-6, 0.3, 7.9, 31.0, 1e4, 1e9, 1e17, 1e30) if name == "negative_binomial" else (1.0,)
    for size in sizes:
        # Exponents below 40 take a quicker path, which one far row closes to its whole block.
        for some in (rows, [row for row in rows if row[2] < 39.5]):
            check_family(name, some, 0.25, size, allowance)


@pytest.mark.slow
@pytest.mark.parametrize("dispersion", [1e-3, 2.0, 1e5])
def test_nbinom1_with_huge_counts(dispersion):
    rows = [row for row in count_rows("nbinom1", (0, 1, 30, 10**6, 10**9)) if abs(row[2]) < 40]
    check_family("nbinom1", rows, 0.25, dispersion, 1e-8)


def test_bernoulli():
    for x in (-41.0, 0.25, 39.0):
        check_family("bernoulli", list(count_rows("bernoulli", [1], 700.0)), x, 1.0, 1e-12)


@pytest.mark.parametrize("sigma", [1e-80, 1e-9, 1e-3, 1.0, 1e12, 1e80])
def test_gaussian(sigma):
    centres = (sigma, -700 * sigma, 1e12 * sigma)
    rows = [(eta + z * sigma, 1, eta) for eta in centres for z in (-1e4, -1.3, 0.1, 40)]
    y, trials, eta = np.array(rows).T
    density = formula_of("gaussian", Row(column(0)), Row(y, trials))
    logs, by_x, by_beta, by_sigma = compiled(density, y[:, None], eta, 0.37 * sigma, sigma)
    z = np.array([float((mpmath.mpf(a) - b - 0.37 * sigma) / sigma) for a, _, b in rows])
    np.testing.assert_allclose(logs, -z * z / 2 - np.log(sigma * np.sqrt(2 * np.pi)), rtol=1e-13)
    slopes = np.array([by_x, by_beta / eta, by_sigma]) * sigma
    np.testing.assert_allclose(slopes, [z, z, z * z - 1], rtol=1e-13)


def textbook_counts(f, y, x, s):
    return f.loggamma(y + s) - f.loggamma(s) + s * f.log(s) + y * x - (y + s) * f.log(s + f.exp(x))


def counts_by_shares(f, y, x, s):
    shares = s * f.log(s / (s + f.exp(x))) + y * f.log(f.exp(x) / (s + f.exp(x)))
    return f.log(f.gamma(y + s) / f.gamma(s)) + shares


def student(f, y, x, s):
    height = f.loggamma((s + 1) / 2) - f.loggamma(s / 2) - f.log(s) / 2
    return height - (s + 1) / 2 * f.log(1 + (y - x) ** 2 / s)


def beta_binomial(f, y, x, s):
    a, b, g = s * f.exp(x), s, f.loggamma
    return g(y + a) + g(50 - y + b) - g(50 + a + b) - g(a) - g(b) + g(a + b)


SIZES, SCALES = (1e-6, 2.5, 1e9, 1e17, 1e30), (0.5, -0.5, 1e-9)
TEXTBOOK = {
    "negative binomial": (textbook_counts, SIZES),
    "negative binomial by shares": (counts_by_shares, SIZES),
    "student": (student, SIZES),
    "beta-binomial": (beta_binomial, SIZES),
    "erfc": (lambda f, y, x, s: f.log(f.erfc(s * (y + x)) / 2) + f.log(f.erfc(-x * y)), SCALES),
    "erf": (lambda f, y, x, s: f.log((1 + f.erf(s * (y + x))) / 2) + f.log(1 - f.erf(y)), SCALES),
    "1 - cdf": (lambda f, y, x, s: f.log(1 - 0.5 * (1 + f.erf(s * (y + x)))), SCALES),
    "cloglog": (lambda f, y, x, s: f.log(1 - f.exp(-f.exp(x + 40 * s * y))), (-0.1, 0.5)),
    "logistic": (lambda f, y, x, s: -f.log(1.0 + f.exp(x + 40 * s * y)), (0.5,)),
    "log of a bell": (lambda f, y, x, s: f.log(f.exp(-((y - x) ** 2)) / s), (0.5,)),
    "high powers": (lambda f, y, x, s: (x - y * s) ** 10 - (x - y * s) ** 9, (0.5,)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TEXTBOOK)
def test_textbook_formulas_keep_their_digits(name):
    formula, settings = TEXTBOOK[name]
    density, ys = formula(sympy, column(0), latent(0), value(1)), [0.0, 3.0, 20.0, 41.0]
    for s in settings:
        logs, by_x, _, by_s = compiled(density, np.array(ys)[:, None], np.ones(4), 0.7, s)
        for y, *ours in zip(ys, logs, by_x, by_s * s, strict=True):
            y, x, size = map(mpmath.mpf, (y, 0.7, s))
            with mpmath.workdps(120 if settings is SIZES else 800):
                expected = (
                    float(formula(mpmath, y, x, size)),
                    derivative(lambda t, y=y, size=size: formula(mpmath, y, t, size), x),
                    derivative(lambda k, y=y, x=x, size=size: formula(mpmath, y, x, size * k), 1),
                )
            assert ours == pytest.approx(expected, rel=1e-12, abs=1e-11), (y, s)


def test_log_normal_cdf_in_a_formula():
    z = np.array([-1e8, -40.0, -1.0, 0.0, 3.0, 30.0])
    density = log_normal_cdf(column(0) + latent(0)) + log_normal_cdf(column(0))
    logs, by_x, *_ = compiled(density, z[:, None], np.ones(6), 0.0, 1.0)
    exact = [mpmath.log(mpmath.ncdf(t)) if t < 0 else mpmath.log1p(-mpmath.ncdf(-t)) for t in z]
    np.testing.assert_allclose(logs, 2 * np.array(exact, float), rtol=1e-12)
    np.testing.assert_allclose(by_x, [float(mpmath.npdf(t) / mpmath.ncdf(t)) for t in z], 1e-14)


def test_our_functions_of_plain_numbers():
    logs, *_ = compiled(latent(0) * log_normal_cdf(0) * expit(0), [[0.0]], [1.0], 2.0, 1.0)
    assert logs == pytest.approx([np.log(0.5)])


log, exp, sqrt = sympy.log, sympy.exp, sympy.sqrt
# At d = 0 each is 0, with slopes of 0.
SILENCED = {
    "power": lambda d, x, s: d**s * x + (d * exp(x) / s) ** s + (d * x + d**2 * s) ** 0.3,
    "inverse": lambda d, x, s: x / (1 + (s / d) ** s) + x * d ** exp(x),
    "log dose": lambda d, x, s: x * expit(s * (log(d) - x)) + exp(s * log(d) + x),
    "root": lambda d, x, s: sqrt(d * x + d**2 * s) + sqrt(1 - exp(-d * s * x)),
    "y log mu": lambda d, x, s: d * log(d * exp(x) * s) + d * log(d) + d * (x + log(d * s)),
    "0 to the 0": lambda d, x, s: (d * x * s) ** d - 1,
    "lag": lambda d, x, s: sympy.Max(0, d - s) ** (s * x) + sqrt(sympy.Max(0, d - x)),
    "branch": lambda d, x, s: sqrt(sympy.Piecewise((0, d <= 0), (x * s + log(d), True))),
    "mixture": lambda d, x, s: log_sum_exp(0, s * log(d) + x),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SILENCED)
def test_a_zero_silences_an_infinite_slope(name):
    density = SILENCED[name](column(0), latent(0), value(1))

    def at(x, s):
        return np.array(compiled(density, [[0.0], [2.0]], np.ones(2), x, s))

    results, step = at(0.7, 0.6), 1e-6
    assert (results[:, 0] == 0).all()
    by_x = (at(0.7 + step, 0.6) - at(0.7 - step, 0.6))[0, 1] / (2 * step)
    by_s = (at(0.7, 0.6 + step) - at(0.7, 0.6 - step))[0, 1] / (2 * step)
    assert results[[1, 3], 1] == pytest.approx([by_x, by_s], rel=1e-6)


def test_a_placebo_is_the_limit_of_small_doses():
    table, results = pd.read_csv(CASES / "placebo.csv"), []
    for data in (table, table.assign(dose=np.maximum(table.dose, 1e-30))):
        likelihood = Emax(data).likelihood(None, 2)
        likelihood.values[:], likelihood.u[:] = [1.0, 0.7, 5.0, 8.0, 1.3, 0.9], 0.3
        results.append([likelihood.estimate(GRADIENT), *likelihood.value_gradient])
    assert results[0] == pytest.approx(results[1], rel=1e-12)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        *itertools.product(["nbinom2", "negbin", "Negative Binomial"], ["is 'negative_binomial'"]),
        ("normal", "is 'gaussian'"),
        ("poison", "mean 'poisson'"),
        ("zero_inflated_beta", "as a LatentModel"),
        ("binomial(link='probit')", "its link in 'link'"),
        ("ZINB", "is 'zero_inflated_negative_binomial'"),
    ],
)
def test_other_names_for_a_family(name, words):
    with pytest.raises(ValueError, match=words):
        family_named(name)
