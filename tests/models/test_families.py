"""The parts of each family agree, and a new family needs nothing but its class."""

from types import SimpleNamespace

import numpy as np
import pytest
import sympy
from scipy import special, stats

import pmhmc
from pmhmc.models.families import FAMILIES, Family, Row, catalogue
from pmhmc.models.families.family import Own, Predicted
from pmhmc.models.families.links import IDENTITY, LOG, LOGIT

FUNCTIONS = [{"softplus": lambda s: np.logaddexp(0, s), "expit": special.expit}, "scipy"]


@pytest.mark.parametrize("link", [IDENTITY, LOG, LOGIT], ids=lambda link: link.name)
def test_the_forms_of_a_link_agree(link):
    symbol, eta = sympy.Symbol("s"), np.linspace(-5, 5, 11)
    value = link.value_at(eta)
    np.testing.assert_allclose(link.predictor_at(value), eta, atol=1e-12)
    for linked, plain in zip(link.forms(symbol), link.forms_of_value(symbol), strict=True):
        assert (linked is None) == (plain is None)
        if linked is not None:
            ours, expected = (sympy.lambdify(symbol, form, FUNCTIONS) for form in (linked, plain))
            np.testing.assert_allclose(ours(eta), expected(value), atol=1e-12)


@pytest.mark.parametrize("family", FAMILIES.values(), ids=list(FAMILIES))
def test_the_density_the_mean_and_the_simulator_agree(family):
    eta, trials, count = 0.7, 5.0 if family.response == "binomial" else 1.0, 20_000
    own = {each.name: each.start(3.0) for each in family.own}
    forms = {each.name: each.link.forms_of_value(own[each.name]) for each in family.own}
    if family.response == "real":
        y, width = np.linspace(-20, 20, 400_001, retstep=True)
    else:
        y, width = np.arange(200.0 if family.response == "count" else trials + 1), 1.0
    symbol = sympy.Symbol("y")
    formula = family.formula(Row(symbol, trials), eta, forms, Row(y, np.array(trials)))
    masses = width * np.exp(sympy.lambdify(symbol, sympy.sympify(formula), FUNCTIONS)(y))

    predicted = family.predicted.link.value_at(np.full(count, eta))
    law, rows = SimpleNamespace(**{family.predicted.name: predicted}, **own), Row(trials=trials)
    assert masses.sum() == pytest.approx(1)
    np.testing.assert_allclose(family.mean(rows, law), masses @ y)
    draws = np.sort(family.simulate(rows, law, np.random.default_rng(1)))
    gaps = np.searchsorted(draws, y, side="right") / count - masses.cumsum()
    assert abs(gaps).max() < stats.kstwo.isf(1e-6, count)


def test_a_registered_family_can_be_fitted(monkeypatch):
    monkeypatch.setitem(FAMILIES, "cauchy", None)  # so that it is removed afterwards

    @catalogue.register
    class Cauchy(Family):
        """Real numbers with wild outliers."""

        name, response = "cauchy", "real"
        predicted = Predicted("centre", IDENTITY, lambda _, rows, __: np.median(rows.y))
        own = (Own("width", LOG, lambda _: "half_normal(5)", lambda _: 1.0),)

        def log_density(self, row, law):
            z = (row.y - law.centre.value) / law.width.value
            return -sympy.log(sympy.pi * (1 + z**2)) - law.width.log

        def mean(self, row, law):
            return np.nan * law.centre

        def simulate(self, row, law, rng):
            return law.centre + law.width * rng.standard_cauchy(law.centre.shape)

    rng, group = np.random.default_rng(1), np.repeat(np.arange(20), 12)
    x = rng.normal(size=len(group))
    law = SimpleNamespace(centre=1 + 2 * x + rng.normal(0, 0.7, 20)[group], width=0.5)
    data = {"y": Cauchy().simulate(Row(), law, rng), "x": x, "g": group}
    model = pmhmc.models.GLMM(data, "y ~ x + (1 | g)", "cauchy")
    assert not model.is_log_concave
    assert pmhmc.models.GLMM(data, "y ~ x + (1 | g)", "gaussian").is_log_concave
    table = pmhmc.summary(pmhmc.sample(model, chains=2, seed=1, progress=False))
    assert (abs(table["mean"] - [1, 2, 0.7, 0.5]) < 5 * table["sd"]).all()
    assert table.loc["width", "sd"] < 0.1
