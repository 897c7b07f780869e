"""Each family's compiled density is the textbook's, and its mean and simulator agree with it."""

from types import SimpleNamespace

import mpmath
import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import stats

import pmhmc
from pmhmc.models import GLMM
from pmhmc.models.families import FAMILIES, Family, Row
from pmhmc.models.families.family import Own, Predicted, register
from pmhmc.models.families.links import IDENTITY, LOG
from pmhmc.models.faults import one_group_a_row, rows_alone
from tests.models.textbook import LOG_DENSITIES, distribution_function

pytestmark = pytest.mark.filterwarnings("ignore::pmhmc.DataWarning")

WITH_LINKS = [(name, link) for name, family in FAMILIES.items() for link in family.links]
TRIALS, THRESHOLDS = 9, (-1.3, -1.299, 0.4, 6.0)
RESPONSES = {
    "binary": (0, 1),
    "binomial": (0, 1, 4, TRIALS),
    "ordinal": range(len(THRESHOLDS) + 1),
    "count": (0, 1, 2, 40),
    "real": (-30.0, 0.3),
    "positive": (1e-5, 0.7, 900.0),
    "nonnegative": (0.0, 1e-5, 0.7, 900.0),
    "survival": (1e-5, 0.7, 900.0),
    "unit": (1e-9, 0.3, 1 - 1e-9),
}
OWN_VALUES = {
    "zero": (0.3, 1e-9, 1 - 1e-6),
    "dispersion": (1.7, 1e-3, 1e9),
    "precision": (6.0, 1e-3, 1e4),
    "sigma": (0.8, 1e-3, 1e3),
    "df": (4.5, 0.3, 1e9),
    "shape": (1.4, 0.05, 6.0),
}


def model_of(name, link, table):
    left = {"binomial": "prop(y, n)", "survival": "Surv(y, event)"}
    formula = f"{left.get(FAMILIES[name].response, 'y')} ~ x + (1 | g)"
    return GLMM(table.assign(n=TRIALS, g=np.arange(len(table)) % 2), formula, name, link=link)


def values_at(model, own):
    """The linear predictor is x."""
    reported = dict.fromkeys(model.parameter_names, 0.0) | {"beta[x]": 1.0, "sd[Intercept]": 1.0}
    cuts = [name for name in reported if name.startswith("threshold")]
    return model.values_reporting(reported | own | dict(zip(cuts, THRESHOLDS, strict=False)))


def compiled_rows(model, values, x):
    """Return the rows' log densities, and their slopes in the latent variable and the values."""
    columns, design = model.rows_as_arrays()
    logs, slopes = rows_alone(
        one_group_a_row(model, columns, design), design, values, np.array([[x]])
    )
    return logs[:, 0], slopes[:, 0]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "link"), WITH_LINKS)
def test_the_density_and_its_slopes_are_the_textbooks(name, link):
    family, shift = FAMILIES[name], 0.25
    far = 35.0 if link in ("logit", "identity") or family.response == "count" else 12.0
    if link == "cloglog" and family.own:
        far = 5.0  # beyond, a beta law's shape underflows
    cases = [RESPONSES[family.response], (-far, -2.1, 0.2, 3.0, far), (1, 0)]
    cases[2] = cases[2][: 1 + (family.response == "survival")]
    table = pd.MultiIndex.from_product(cases, names=["y", "x", "event"]).to_frame(index=False)
    model = model_of(name, link, table)

    def exact(row, values, x):
        cells = dict(zip([p.name for p in model.parameters], values, strict=True))
        own = {each.name: cells[each.name] for each in family.own}
        if family.response == "ordinal":
            own["threshold"] = model.unordered_report(np.array(values, object))[1:-1]
        eta = cells.get("beta[Intercept]", 0) + cells["beta[x]"] * row.x + x
        y, law = mpmath.mpf(row.y), distribution_function(link)
        return LOG_DENSITIES[name](y, eta, F=law, n=TRIALS, event=row.event, **own)

    with mpmath.workdps(70):
        step = mpmath.mpf(10) ** -25
        for k in range(3 if family.own else 1):
            values = values_at(model, {each.name: OWN_VALUES[each.name][k] for each in family.own})
            sizes = np.array([1.0, *np.where(values > 0, values, 1.0)])
            logs, slopes = compiled_rows(model, values, shift)
            for row, ours in zip(table.itertuples(), np.c_[logs, slopes * sizes], strict=True):
                point = np.array([mpmath.mpf(each) for each in (shift, *values)])
                moved = [point, *(point + step * np.diag(sizes))]
                heights = [exact(row, list(each[1:]), each[0]) for each in moved]
                expected = np.array([heights[0], *((h - heights[0]) / step for h in heights[1:])])
                room = 1e-9 * np.abs(expected.astype(float)).max() + 1e-9
                assert (abs(ours - expected) < room).all(), (row, values, ours, expected)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "link"), WITH_LINKS)
def test_the_density_the_mean_and_the_simulator_agree(name, link):
    family, eta, count = FAMILIES[name].with_link(link), 0.3, 20_000
    own = {each.name: OWN_VALUES[each.name][0] for each in family.own}
    grid, step = np.linspace(-1, 1, 20_001, retstep=True)
    if family.response == "real":
        y, widths = np.sinh(7 * grid), 7 * step * np.cosh(7 * grid)
    elif family.response == "unit":
        y = 1 / (1 + np.exp(-25 * grid))
        widths = 25 * step * y * (1 - y)
    elif family.response in ("positive", "survival"):
        y, widths = np.exp(14 * grid), 14 * step * np.exp(14 * grid)
    elif family.response == "nonnegative":
        y, widths = np.r_[0, np.exp(14 * grid)], np.r_[1, 14 * step * np.exp(14 * grid)]
    else:
        top = 200 if family.response == "count" else max(RESPONSES[family.response])
        y, widths = np.arange(top + 1.0), 1.0
    # One more row keeps x from being constant.
    table = pd.DataFrame({"y": [*y, y[0]], "x": [eta] * len(y) + [0], "event": 1})
    model = model_of(name, link, table)
    masses = widths * np.exp(compiled_rows(model, values_at(model, own), 0.0)[0][:-1])

    law = family.law_at(np.full(count, eta), own | {"threshold": np.array(THRESHOLDS)})
    rows = Row(trials=TRIALS if family.response == "binomial" else 1)
    assert masses.sum() == pytest.approx(1)
    np.testing.assert_allclose(family.mean(rows, law), masses @ y, rtol=1e-6)
    draws = np.sort(family.simulate(rows, law, np.random.default_rng(1)))
    gaps = np.searchsorted(draws, y, side="right") / count - masses.cumsum()
    assert abs(gaps).max() < stats.kstwo.isf(1e-6, count)


@pytest.mark.parametrize(("name", "link"), WITH_LINKS)
def test_a_predictor_far_out_gives_no_nan(name, link):
    """The particles' tails reach there. A density of 0 is right, but an undefined one is not."""
    family = FAMILIES[name]
    y = np.array(RESPONSES[family.response], float)
    model = model_of(name, link, pd.DataFrame({"y": y, "x": np.arange(len(y)), "event": 1}))
    values = values_at(model, {each.name: OWN_VALUES[each.name][0] for each in family.own})
    for x in (-450.0, -45.0, 45.0, 450.0):
        logs, slopes = compiled_rows(model, values, x)
        assert (logs < 1e3).all() and np.isfinite(slopes[logs > -1e3]).all(), (x, logs, slopes)


def test_a_registered_family_can_be_fitted(monkeypatch):
    monkeypatch.setitem(FAMILIES, "cauchy", None)  # so that it is removed afterwards

    @register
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
