"""A user's model gets as much as its formulas allow."""

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import stats

import pmhmc
from pmhmc.models import GLMM, EstimatorModel, LatentModel, Mixture, Normal
from tests.plots.support import fit_about
from tests.support import STANDARD_ERRORS

pytestmark = pytest.mark.filterwarnings("error::pmhmc.DataWarning")

RNG, SITE = np.random.default_rng(0), np.arange(200) // 5
DOSE = RNG.normal(size=200)
DATA = pd.DataFrame(
    {"y": RNG.poisson(np.exp(1 + 0.3 * DOSE + RNG.normal(0, 0.5, 40)[SITE])), "dose": DOSE}
).assign(site=SITE)


class Bare(LatentModel):
    group, predictors = "site", {"b": "1 + scale(dose)"}
    priors = {"b": "normal(0, 2)", "spread": "half_normal(1)"}

    def latent(self, theta):
        return Normal(0, theta.spread)

    def log_density(self, theta, x, row):
        return row.y * (row.b + x) - sympy.exp(row.b + x)


class Whole(Bare):
    response = "y"

    def log_density(self, theta, x, row):
        return super().log_density(theta, x, row) - sympy.loggamma(row.y + 1)

    def mean(self, theta, x, row):
        return sympy.exp(row.b + x)

    def simulate(self, theta, x, row, rng):
        return rng.poisson(np.exp(row.b + x))


def with_fit(model, **options):
    return model, pmhmc.sample(model, seed=1, chains=2, progress=False, **options)


@pytest.fixture(scope="module")
def built_in():
    priors = {"beta": "normal(0, 2)", "sd": "half_normal(1)"}
    return with_fit(GLMM(DATA, "y ~ scale(dose) + (1 | site)", "poisson", priors=priors))


def test_it_answers_questions_with_its_mean_and_its_simulator():
    model, fit = with_fit(Whole(DATA))
    ratio = np.exp(fit["posterior"]["b"][..., 1] / DOSE.std(ddof=1)).mean().item()
    assert pmhmc.contrasts(model, fit, "dose", scale="ratio")["mean"].item() == pytest.approx(ratio)
    assert stats.kstest(pmhmc.residuals(model, fit, 1), "uniform").pvalue > 1e-5
    bare = Bare(DATA)
    with pytest.raises(pmhmc.InputError, match="must define mean"):
        pmhmc.averages(bare, fit_about(bare), "dose")
    with pytest.raises(pmhmc.InputError, match="no residuals"):
        pmhmc.residuals(bare, fit_about(bare))


def test_rows_that_are_their_own_groups_keep_their_effects():
    model, fit = with_fit(type("ByRow", (Whole,), {"group": None})(DATA.assign(dose=DOSE > 0)))
    table = pmhmc.averages(model, fit, "dose", by="dose")
    means = pmhmc.predict(model, fit).isel(row=DOSE > 0).mean().item()
    assert table["mean"][True, True] == pytest.approx(means)


def test_it_gives_what_the_built_in_twin_does(built_in):
    model, fit = own = with_fit(Whole(DATA))
    table = pmhmc.compare({"own": own, "built in": built_in})
    assert np.ptp(table["log_evidence"]) < STANDARD_ERRORS * np.hypot(*table["evidence_error"])
    assert np.ptp(table["elpd"]) < 0.5
    fitted = pmhmc.predict(model, fit)
    np.testing.assert_allclose(
        pmhmc.predict(model, fit, DATA[["dose", "site"]][:2]), fitted[..., :2]
    )
    gaps = fitted - pmhmc.predict(*built_in)
    assert (abs(gaps.mean(["chain", "draw"])) < 0.2 * gaps.std(["chain", "draw"])).all()
    simulated = pmhmc.complete(model, fit, seed=1)["posterior_predictive"]["y"]
    scores = (simulated - fitted) / np.sqrt(fitted)
    assert scores.std() == pytest.approx(1, abs=0.01)


def test_without_its_constants_or_a_simulator(built_in):
    model, fit = own = with_fit(Bare(DATA))
    assert {"log_likelihood", "observed_data"} == pmhmc.complete(
        *own
    ).children.keys() - fit.children
    assert set(pmhmc.effects(model, fit)["factor"]) == {"site"}
    with pytest.raises(pmhmc.InputError, match=r"Bare must define simulate\(\)"):
        pmhmc.predict(model, fit, kind="response")
    with pytest.warns(pmhmc.DataWarning, match="does not seem to sum or integrate to 1"):
        pmhmc.compare({"own": own, "built in": built_in})


def test_new_levels_come_from_the_whole_mixture():
    class TwoKinds(LatentModel):
        priors = {"far": "normal(8, 0.1)"}

        def latent(self, theta):
            return Mixture([3, 1], [Normal(0, 1), Normal(theta.far, 0.5)])

        def log_density(self, theta, x, row):
            return pmhmc.models.normal_log_density(row.y, x, 0.3)

        def mean(self, theta, x, row):
            return x

    y = np.array([0.3, -1.0, 8.2, 4.0])
    model, fit = with_fit(TwoKinds({"y": y}))
    far = fit["posterior"]["far"].values[..., None]
    parts = 0.75 * stats.norm.pdf(y, 0, 1.09**0.5) + 0.25 * stats.norm.pdf(y, far, 0.34**0.5)
    np.testing.assert_allclose(pmhmc.log_likelihood(model, fit), np.log(parts), atol=1e-6)
    np.testing.assert_allclose(pmhmc.predict(model, fit, groups="zero")[..., :1], far / 4)
    new = pmhmc.predict(model, fit, {"y": [0]}, seed=1).values
    levels = 0.75 * stats.norm.cdf(new) + 0.25 * stats.norm.cdf(new, far, 0.5)
    assert stats.kstest(levels.ravel(), "uniform").pvalue > 1e-6
    pmhmc.evidence(model, fit)  # finds that the density is whole


def test_a_hand_written_estimator_has_an_evidence():
    y = np.array([0.4, 1.9, 1.1])

    class Shifted(EstimatorModel):
        priors = {"mean": "normal(0, 2)"}

        def noise_shape(self, n_particles):
            return len(y), n_particles

        def estimate(self, theta, u):
            bells = np.exp(-((y[:, None] - theta[0] - u) ** 2) / 2) / np.sqrt(2 * np.pi)
            return np.log(bells.mean(axis=1)).sum()

    model, fit = with_fit(Shifted(), method="pm_mh", draws=2000)
    found = pmhmc.evidence(model, fit)
    expected = stats.multivariate_normal(cov=4 + 2 * np.eye(3)).logpdf(y)
    assert found.log_evidence == pytest.approx(expected, abs=STANDARD_ERRORS * found.error)
    with pytest.raises(pmhmc.InputError, match="needs formulas"):
        pmhmc.log_likelihood(model, fit)
