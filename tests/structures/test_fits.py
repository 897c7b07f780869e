"""Default fits of structured models against references, and all that follows them."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import stats
from scipy.special import expit

import pmhmc
from pmhmc.models import GLMM, LatentModel, Normal
from pmhmc.parameters.scalars import to_theta, to_values
from pmhmc.samplers.assembly import Assembly
from pmhmc.samplers.methods import METHODS
from tests.estimators.test_gradients import assert_gradients
from tests.fitting.cases import draws_of, sample
from tests.samplers.support import rough_schedule
from tests.structures import dense
from tests.structures.dense import N_ROWS, PAIRS, TABLE, model_of
from tests.support import assert_mean, assert_mean_and_sd, fitted_sites, importance_moments

pytestmark = pytest.mark.slow
REAL = ["polio", "sp500", "tokyo", "ovary", "scotland", "germany", "gryphon"]


@pytest.fixture
def folder(outside_data):
    if not (outside_data / "structured").is_dir():
        pytest.skip("the structured data sets are not here")
    return outside_data / "structured"


@pytest.mark.parametrize("name", REAL)
def test_references(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    reference = json.loads((folder / "references.json").read_text())[name]
    expected = pd.DataFrame(reference["posterior"]).T
    draws = draws_of(sample(pmhmc.load_model(reference["model"])), expected.index)
    assert_mean(draws, expected["mean"].values, expected["sd"].values / 4000**0.5)
    for level, column in ((0.025, "q2.5"), (0.975, "q97.5")):
        assert_mean(draws < expected[column].values, level, (level * (1 - level) / 4000) ** 0.5)


def test_the_motorcycle_curve_is_that_of_mgcv(folder):
    model = GLMM(folder / "mcycle.csv", "accel ~ s(times, k=20)", "gaussian")
    curve = pd.read_csv(folder / "mcycle_curve.csv")
    found = pmhmc.predict(model, sample(model), curve).mean(["chain", "draw"]).values
    assert (abs(found - curve["mean"]) < 0.6 * curve["se"]).all()


@pytest.mark.parametrize(("smooth", "k"), [("s(x{})", 5), ("gp(x{})", 8)])
def test_a_basis_that_is_too_small_is_reported_and_the_advice_mends_it(smooth, k):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 150)
    table = {"x": x, "y": rng.normal(np.sin(14 * x) + 3 * np.sin(3 * x), 0.2)}
    with pytest.warns(pmhmc.SamplingWarning, match=f"basis of .* is too small: .* Try k={2 * k}"):
        sample(GLMM(table, "y ~ " + smooth.format(f", k={k}"), "gaussian"))
    sample(GLMM(table, "y ~ " + smooth.format(f", k={2 * k}"), "gaussian"))


@pytest.mark.parametrize("terms", ["ar1(t)", "bym2(area, graph=W)"])
def test_joint_distribution(terms):
    """Redraw the data after every move. A correct chain then samples the prior (Geweke, 2004)."""
    second = "rho" if terms == "ar1(t)" else "spatial"
    priors = {"beta": "normal(0, 1)", "sd": "gamma(6, 8)", second: "beta(4, 4)"}
    rng, draws = np.random.default_rng(0), []
    model = model_of(terms, "bernoulli", TABLE[:20], priors=priors)
    theta, sds = to_theta(model.parameters, [0, 0.7, 0.5]), np.array([1, 0.4, 0.7])
    parts = Assembly(model, model.parameters, fitted_sites(model), 1, theta, rng)
    parts.schedule = rough_schedule(
        theta, sds, n_regions=1, trajectories=1.0, jumps=1.0, refreshes=1.0
    )
    chain = METHODS["pm_hmc"].build(parts, METHODS["pm_hmc"].options())
    state, rows, (term,) = chain.state, chain.likelihood.workspace.rows, model.estimators.terms
    for _ in range(20_000):
        chain.theta_move.step()
        state.target.evaluate()
        effects = np.bincount(term.design.rows, rows.values[3:][term.design.positions])
        rows.columns[:, 0] = model.estimators.layout.pack_rows(
            rng.random(20) < expit(rows.values[0] + effects)
        )
        state.log_density, state.has_gradient = state.target.evaluate(), False
        draws.append([*state.target.theta, *effects[:5] / rows.values[1]])
    theta, scores = np.split(np.array(draws[200:]), [3], axis=1)
    laws, variances = [stats.norm(), stats.gamma(6, scale=1 / 8), stats.beta(4, 4)], np.ones(5)
    if second == "spatial":
        variances = (1 + np.diag(dense.field())[:5]) / 2
    found = np.hstack([to_values(model.parameters, theta), scores])[None]
    assert_mean_and_sd(
        found,
        [*(law.mean() for law in laws), *0 * variances],
        [*(law.std() for law in laws), *variances**0.5],
    )


def test_the_posterior_and_the_evidence_of_a_gaussian_map():
    priors = {"beta": "normal(0, 2)", "sd": "half_normal(1)", "sigma": "half_normal(1)"}
    model, field = model_of("icar(area, graph=W)", priors=priors), dense.field()[:N_ROWS, :N_ROWS]
    y = TABLE.y.to_numpy()

    def log_posterior(theta):
        sd, sigma = np.exp(theta)
        rows = 4 + sd**2 * field + sigma**2 * np.eye(N_ROWS)
        deviance = np.linalg.slogdet(2 * np.pi * rows)[1] + y @ np.linalg.solve(rows, y)
        return np.sum(theta - np.exp(2 * theta) / 2) + np.log(2 / np.pi) - deviance / 2

    fit = sample(model)
    expected = importance_moments(log_posterior, np.zeros(2), np.exp, 2000)
    assert_mean_and_sd(draws_of(fit, model.parameter_names[1:]), *expected)
    grid = np.stack(np.meshgrid(np.arange(-9, 2, 0.25), np.arange(-1, 1, 0.05)), -1).reshape(-1, 2)
    found = pmhmc.evidence(model, fit, progress=False)
    exact = np.logaddexp.reduce([*map(log_posterior, grid)]) + np.log(0.25 * 0.05)
    assert abs(found.log_evidence - exact) < 4.5 * found.error + 1e-3


@pytest.mark.parametrize(
    ("formula", "family", "formulas", "truth"),
    [
        (
            "y ~ x + (1 | p | g)",
            "gaussian",
            {"sigma": "(1 | p | g)"},
            {"corr": 0.6, "sd[sigma:Intercept|g]": 0.4},
        ),
        (
            "y ~ (1 | g)",
            "zero_inflated_poisson",
            {"zero": "(1 | site)"},
            {"beta": 1.5, "sd[Intercept|g]": 0.4},
        ),
        ("y ~ s(x)", "gaussian", {"sigma": "s(x)"}, {"sd": 0.3}),
        ("y ~ x + ar(t | g)", "gaussian", None, {"rho": 0.7, "sigma": 2.0, "beta[x]": 1.0}),
        ("y ~ (1 | g) + ar1(t | g)", "poisson", None, {"rho": -0.5, "beta": 1.0, "sd": 0.5}),
    ],
)
def test_simulated_truths_are_found(formula, family, formulas, truth):
    model = GLMM(
        None, formula, family, formulas=formulas, simulate={"n_groups": 50, "truth": truth}
    )
    table = pmhmc.summary(sample(model))
    for key, value in truth.items():
        rows = table[[key in (name, name.partition("[")[0]) for name in table.index]]
        assert len(rows) and (abs(rows["mean"] - value) < 4.5 * rows["sd"]).all()


def test_effects_that_could_absorb_the_noise_draw_a_warning():
    def model(repeats):
        rng, times = np.random.default_rng(0), np.repeat(np.arange(30), repeats)
        y = rng.gamma(5, np.exp(rng.normal(size=30))[times] / 5)
        return GLMM({"t": times, "y": y}, "y ~ ar1(t)", "gamma")

    with pytest.warns(pmhmc.SamplingWarning) as caught:
        pmhmc.sample(model(1), seed=1, draws=200, progress=False)
    assert any("the tail of `shape`" in str(each.message) for each in caught)
    sample(model(8))


def test_gradients_with_terms_in_two_predictors():
    model = model_of("rw1(t) + (1 | g)", formulas={"sigma": "rw2(t) + (1 | g)"})
    values = [0.2 + 0.3 * p.start for p in model.parameters]
    assert_gradients(model.parameters, model.likelihood(fitted_sites(model), 2), values, step=1e-5)


class Counts(LatentModel):
    group, response = "g", "n"
    predictors = {"eta": "0 + x + ar1(t) + (1 | area)"}
    priors = {
        "eta": "normal(0, 2)",
        "level": "normal(0, 2)",
        "spread": "half_normal(1)",
        "sd": "half_normal(1)",
    }

    def latent(self, theta):
        return Normal(theta.level, theta.spread)

    def mean(self, theta, x, row):
        return sympy.exp(row.eta + x)

    def log_density(self, theta, x, row):
        return row.n * (row.eta + x) - self.mean(theta, x, row) - sympy.loggamma(row.n + 1)


class Rates(Counts):
    """The same model, with a latent variable that is not added to the predictor."""

    def latent(self, theta):
        return Normal(0, 1)

    def mean(self, theta, x, row):
        return sympy.exp(row.eta + theta.level + theta.spread * x)

    def log_density(self, theta, x, row):
        mean = self.mean(theta, x, row)
        return row.n * sympy.log(mean) - mean - sympy.loggamma(row.n + 1)


@pytest.mark.parametrize("kind", [Counts, Rates])
def test_a_users_model_with_terms_is_the_glmm(kind):
    priors = {"beta": "normal(0, 2)", "sd": "half_normal(1)"}
    own = kind(TABLE)
    built_in = model_of("x + (1 | g) + ar1(t) + (1 | area)", "poisson", priors=priors)
    names = {
        "level": "beta[Intercept]",
        "eta[x]": "beta[x]",
        "spread": "sd[Intercept|g]",
        "sd[eta:Intercept|area]": "sd[Intercept|area]",
        "rho[eta:ar1(t)]": "rho[ar1(t)]",
    }
    fit, other = sample(own), sample(built_in)
    expected = pmhmc.summary(other).loc[list(names.values())]
    assert_mean(draws_of(fit, names), expected["mean"].values, expected["mcse_mean"].values)
    ours, theirs = (
        np.log(pmhmc.predict(*each, dense.NEW, seed=1).values)
        for each in ((own, fit), (built_in, other))
    )
    assert_mean(ours, theirs.mean(axis=(0, 1)), theirs.std(axis=(0, 1)) / 1000**0.5)
    assert set(pmhmc.effects(own, fit)["factor"]) == {"g", "area", "eta:ar1(t)"}


def test_a_series_is_compared_with_a_factor_by_leaving_out_rows():
    rng, times = np.random.default_rng(0), np.tile(np.arange(20), 10)
    table = pd.DataFrame({"t": times, "g": np.arange(200) // 20})
    table["y"] = rng.normal(np.sin(times / 2 + table.g), 0.3)
    models = {terms: GLMM(table, f"y ~ {terms}", "gaussian") for terms in ("ar1(t | g)", "(1 | g)")}
    result = pmhmc.compare({terms: (model, sample(model)) for terms, model in models.items()})
    assert result.attrs["left_out"] == "ar1(t|g)"
    assert result.index[0] == "ar1(t | g)" == result["log_evidence"].idxmax()
    assert result["elpd_diff"].iloc[1] < -4 * result["diff_se"].iloc[1]


def test_the_commands_keep_the_matrices_and_draw_the_terms(tmp_path):
    days = pd.date_range("2024-01-01", periods=20).astype(str)
    TABLE.assign(t=days[TABLE.t]).to_csv(tmp_path / "rows.csv", index=False)
    dense.NEW.assign(t=days[dense.NEW.t]).to_csv(tmp_path / "new.csv", index=False)
    pd.DataFrame(np.vstack([PAIRS, [9, 9]]), columns=["a", "b"]).to_csv(
        tmp_path / "pairs.csv", index=False
    )

    def run(*words):
        command = [sys.executable, "-m", "pmhmc", *words, "--seed", "1", "--quiet"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")

    formula = "n ~ s(x, k=5) + rw1(t) + bym2(area, graph=W)"
    flags = "--family poisson --matrices W=pairs.csv --out fit.zarr --report fit.html"
    run("fit", "rows.csv", "--formula", formula, *flags.split())
    page = (tmp_path / "fit.html").read_text()
    assert all(f"<h3>{title}</h3>" in page for title in ("s(x)", "rw1(t)", "x"))
    (tmp_path / "pairs.csv").unlink()
    run("predict", "fit.zarr", "new.csv", "--kind", "linear", "--out", "predicted.csv")
    predicted = pd.read_csv(tmp_path / "predicted.csv")
    assert predicted["sd"].notna().all() and len(predicted) == len(dense.NEW)
