"""Cross-validation, and what ArviZ makes of a completed fit."""

import arviz
import arviz_stats
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats
from scipy.special import expit, log_expit, logit, logsumexp

import pmhmc
from pmhmc.fitting import diagnostics
from pmhmc.fitting.results import scalar_draws
from pmhmc.models import GLMM
from tests.support import STANDARD_ERRORS

pytestmark = pytest.mark.filterwarnings("error::pmhmc.DataWarning")

TOENAIL = "severe ~ terbinafine * time + (1 | patient)"
PRIORS = {"beta": "normal(0, 10)", "sd": "half_normal(5)"}


def with_fit(*arguments, **options):
    model = GLMM(*arguments, **options)
    return model, pmhmc.sample(model, seed=1, chains=2, progress=False)


def patients_log_likelihood(rows, fit):
    """The trapezoidal rule, at each draw."""
    beta, sd = (np.concatenate(fit["posterior"][name].values) for name in ("beta", "sd"))
    design = np.c_[np.ones(len(rows)), rows.terbinafine, rows.time, rows.terbinafine * rows.time]
    z, step = np.linspace(-7, 7, 201, retstep=True)
    eta = (beta @ design.T)[:, None] + (sd * z)[:, :, None]
    given_z = log_expit((2 * rows.severe.to_numpy() - 1) * eta).sum(axis=2)
    return logsumexp(given_z + stats.norm.logpdf(z), axis=1) + np.log(step)


def log_mean_and_error(logs):
    ratios = np.exp(logs - logs.max()).reshape(2, -1, 1)
    return logs.max() + np.log(ratios.mean()), diagnostics.mcse_mean(ratios)[0] / ratios.mean()


def test_cross_validation_agrees_with_refitting_on_toenail(outside_data):
    data = pd.read_csv(outside_data / "toenail.csv")
    model, fit = with_fit(data, TOENAIL, "bernoulli", priors=PRIORS)
    whole = pmhmc.complete(model, fit)
    logs, result = whole["log_likelihood"]["severe"], arviz_stats.loo(whole, pointwise=True)
    for patient in logs["group"].values[np.argsort(-logs.var(["chain", "draw"]).values)[:10]]:
        is_out, own = data.patient.astype(str) == patient, logs.sel(group=patient).values.ravel()
        np.testing.assert_allclose(own, patients_log_likelihood(data[is_out], fit), atol=1e-4)
        _, refit = with_fit(data[~is_out], TOENAIL, "bernoulli", priors=PRIORS)
        expected, error = log_mean_and_error(patients_log_likelihood(data[is_out], refit))
        room = STANDARD_ERRORS * np.hypot(error, log_mean_and_error(-own)[1])
        assert result.elpd_i.sel(group=patient) == pytest.approx(expected, abs=room)


@pytest.fixture(scope="module")
def data():
    rng, g, item = np.random.default_rng(0), np.arange(480) // 12, np.arange(480) % 60
    x = rng.normal(size=480)
    y = rng.poisson(np.exp(0.3 * x + rng.normal(0, 0.6, 40)[g]))
    return pd.DataFrame({"y": y, "x": x, "g": g, "item": item})


@pytest.fixture(scope="module")
def fits(data):
    formulas = {"pooled": "y ~ x", "no x": "y ~ (1 | g)", "true": "y ~ x + (1 | g)"}
    return {label: with_fit(data, formula, "poisson") for label, formula in formulas.items()}


def test_a_model_without_a_factor_has_a_group_for_each_row(data, fits):
    beta = fits["pooled"][1]["posterior"]["beta"].values
    expected = stats.poisson.logpmf(data.y, np.exp(beta @ np.c_[np.ones(480), data.x].T))
    found = pmhmc.log_likelihood(*fits["pooled"])
    assert found.attrs["left_out"] == "row"
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore:'pooled'. cross-validation is unreliable")
def test_the_true_model_wins_and_all_leave_out_the_same_groups(fits):
    table = pmhmc.compare(fits)
    assert table.index.tolist() == ["true", "no x", "pooled"]
    assert table["log_evidence"].is_monotonic_decreasing and table.attrs["left_out"] == "g"
    best, second = (
        arviz_stats.loo(pmhmc.complete(*fits[label]), pointwise=True) for label in ("true", "no x")
    )
    spread = np.sqrt(40) * (second.elpd_i - best.elpd_i).std().item()
    found = table.loc["no x", ["elpd", "elpd_se", "p_loo", "diff_se"]]
    np.testing.assert_allclose(found, [second.elpd, second.se, second.p, spread], atol=0.05)
    np.testing.assert_allclose(table["elpd_diff"], table["elpd"] - table["elpd"].max(), atol=1e-9)


@pytest.mark.slow
def test_crossed_models_leave_out_the_factor_that_they_share(data, fits):
    crossed = with_fit(data, "y ~ x + (1 | g) + (1 | item)", "poisson")
    table = pmhmc.compare({"one": fits["true"], "two": crossed})
    assert table.attrs == {"left_out": "g", "conditioned_on": {"one": "", "two": "item"}}
    assert abs(table["elpd_diff"].min()) < 4  # the items do not differ
    by_item = with_fit(data, "y ~ x + (1 | item)", "poisson")
    with pytest.warns(pmhmc.DataWarning, match="only their evidence"):
        table = pmhmc.compare({"item": by_item, "g": fits["true"]})
    assert table.index[0] == "g" and table["elpd"].isna().all()


def test_groups_that_were_held_out_are_scored_unless_their_coding_would_differ(data, fits):
    model, fit = fits["true"]
    some = pmhmc.log_likelihood(GLMM(data[:36], model.formula, "poisson"), fit)
    np.testing.assert_allclose(some, pmhmc.log_likelihood(model, fit)[..., :3], atol=1e-4)
    model, fit = with_fit(data, "y ~ scale(x) + (1 | g)", "poisson")
    with pytest.raises(pmhmc.InputError, match="made from other data"):
        pmhmc.log_likelihood(GLMM(data[:36], model.formula, "poisson"), fit)


def test_held_out_rows_with_another_reference_level_are_refused(data):
    def labelled(rows, first):
        return rows.assign(f=np.where(rows.x > 0, "treated", first))

    model, fit = with_fit(labelled(data, "control"), "y ~ f + (1 | g)", "poisson")
    alike = GLMM(labelled(data[:36], "control"), model.formula, "poisson")
    assert pmhmc.log_likelihood(alike, fit).sizes["group"] == 3
    unlike = GLMM(labelled(data[:36], "placebo"), model.formula, "poisson")
    assert unlike.parameter_names == model.parameter_names
    with pytest.raises(pmhmc.InputError, match="of f is 'control' in the fit, and 'placebo'"):
        pmhmc.log_likelihood(unlike, fit)


def test_unreliable_groups_are_named(data):
    alone = data.assign(x=(data.g == 7) * 1.0)  # without that group, beta[x] has only its prior
    with pytest.warns(pmhmc.SamplingWarning, match=r"'m'.* levels of g \('7'\).* Pareto"):
        table = pmhmc.compare({"m": with_fit(alone, "y ~ x + (1 | g)", "poisson")})
    assert table["unreliable"].item() == 1


def test_fits_to_other_rows_are_refused(data, fits):
    first, second = (data.assign(y=1, x=data.x.mask(data.index == row)) for row in (3, 4))
    doubled = with_fit(data.assign(w=2), "y ~ x + (1 | g)", "poisson", weights="w")
    for other, words in (
        (with_fit(data[1:], "y ~ x + (1 | g)", "poisson"), "480 and 479 rows"),
        (with_fit(data.assign(y=data.y + 1), "y ~ x + (1 | g)", "poisson"), "responses differ"),
        (doubled, "the rows' weight"),
    ):
        with pytest.raises(pmhmc.InputError, match=f"not fitted to the same rows.*{words}"):
            pmhmc.compare({"a": fits["true"], "b": other})
    with pytest.warns(pmhmc.DataWarning, match="dropped 1"):
        gapped = {k: with_fit(each, "y ~ x", "poisson") for k, each in enumerate((first, second))}
    with pytest.raises(pmhmc.InputError, match="dropped other rows"):
        pmhmc.compare(gapped)
    with pytest.raises(pmhmc.InputError, match="takes a mapping"):
        pmhmc.compare({"a": fits["true"][1]})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_arviz_runs_on_a_completed_fit(fits, tmp_path):
    wholes = {label: pmhmc.complete(*fits[label], seed=1) for label in ("no x", "true")}
    assert "log_likelihood" not in fits["true"][1].children
    wholes["true"].to_zarr(tmp_path / "whole.zarr", zarr_format=2)
    pyplot.switch_backend("agg")
    if arviz.__version__.startswith("0."):
        wholes = {label: arviz.from_datatree(each) for label, each in wholes.items()}
        arviz.plot_ppc(wholes["true"], num_pp_samples=5)
    else:
        arviz.plot_ppc_rootogram(wholes["true"], backend="matplotlib")
    assert pyplot.get_fignums()
    pyplot.close("all")
    assert arviz.loo(wholes["true"]).n_data_points == 40
    assert arviz.compare(wholes).index[0] == "true"


def test_the_evidence_of_an_ordinal_model_counts_the_order_in_its_prior():
    counts, laws = np.array([4, 2, 9]), [stats.norm(0, 2), stats.t(4, 1, 3)]
    priors = {"threshold[1|2]": "normal(0, 2)", "threshold[2|3]": "student_t(4, 1, 3)"}
    model, fit = with_fit({"y": np.repeat([1, 2, 3], counts)}, "y ~ 1", "ordinal", priors=priors)
    grid, step = np.linspace(-8, 8, 801, retstep=True)
    low, high = (grid[each] for each in np.triu_indices(len(grid), 1))
    chances = np.diff(expit([low, high]), axis=0, prepend=0, append=1)
    logs = counts @ np.log(chances) + laws[0].logpdf(low) + laws[1].logpdf(high)
    in_order = laws[0].expect(laws[1].sf)
    found = pmhmc.evidence(model, fit)
    expected = logsumexp(logs) + np.log(step**2 / in_order)
    assert found.log_evidence == pytest.approx(expected, abs=STANDARD_ERRORS * found.error)


def test_the_evidence_of_a_mixture_counts_every_order_of_its_components():
    rng, subject = np.random.default_rng(0), np.arange(1200) // 30
    chances = expit(np.where(np.arange(40) < 25, -2, 2))
    data = pd.DataFrame({"subject": subject, "y": rng.random(1200) < chances[subject]})
    priors = {"mu": "normal(0, 2)", "precision": "log_normal(2, 0.3)", "weight": "beta(2, 3)"}
    model = pmhmc.models.MixtureGLMM(data, "y ~ (1 | subject)", priors=priors)
    fit = pmhmc.sample(model, seed=1, chains=2, progress=False)
    found, draws = pmhmc.evidence(model, fit), np.concatenate(scalar_draws(fit["posterior"])[1])

    # Components this far apart never swap, so each order is integrated on its own.
    successes = data.groupby("subject").y.sum().to_numpy()[:, None, None, None]
    z, weights = np.polynomial.hermite_e.hermegauss(24)
    free = np.c_[draws[:, :2], np.log(draws[:, 2:4]), logit(draws[:, 4])]
    source = stats.multivariate_t(free.mean(axis=0), np.cov(free.T), df=10, seed=0)
    theta = source.rvs(2000)
    mu, share = theta[:, :2], expit(theta[:, 4])
    x = mu[..., None] + np.exp(-theta[:, 2:4, None] / 2) * z
    given = np.exp(successes * x + 30 * log_expit(-x)) @ weights / weights.sum()
    logs = np.log(given[..., 0] * share + given[..., 1] * (1 - share)).sum(axis=0)
    logs += stats.norm.logpdf(theta[:, :4], [0, 0, 2, 2], [2, 2, 0.3, 0.3]).sum(axis=1)
    logs += np.log(stats.beta.pdf([share, 1 - share], 2, 3).sum(axis=0) * share * (1 - share))
    expected, error = log_mean_and_error(logs - source.logpdf(theta))
    room = STANDARD_ERRORS * np.hypot(found.error, error)
    assert room < 0.1 and found.log_evidence == pytest.approx(expected, abs=room)
