"""The plots of estimates and effects, against values worked out here."""

import io
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pmhmc
from pmhmc import plots
from pmhmc.models import GLMM
from tests.plots.support import fit_about


@pytest.fixture
def data():
    rng, size = np.random.default_rng(0), 201
    return pd.DataFrame(
        {
            "y": rng.poisson(2, size),
            "x": rng.gamma(2, size=size),
            "z": rng.normal(size=size),
            "arm": rng.choice(["a", "b", "c"], size, p=[0.2, 0.6, 0.2]),
            "time": rng.uniform(1, 5, size),
            "g": np.arange(size) % 20,
        }
    )


def curves(axes):
    return [line.get_xydata().T for line in axes.lines]


def test_a_curve_holds_the_others_where_its_caption_says(data):
    model = GLMM(data, "y ~ log(x) + z + arm + offset(log(time)) + (z | g)", "poisson")
    truth = {"beta[Intercept]": 0.1, "beta[log(x)]": 0.5, "beta[z]": -0.3, "beta[arm[b]]": 0.7}
    fit = fit_about(model, truth | {"beta[arm[c]]": 0.2})
    figure = plots.predictor_effects(model, fit)
    assert [axes.get_xlabel() for axes in figure.axes] == ["x", "z", "arm"]
    [(x, mean)], z, time = curves(figure.axes[0]), data.z.median(), data.time.median()
    assert (x[0], x[-1]) == (data.x.min(), data.x.max())
    np.testing.assert_allclose(mean, time * np.exp(0.8 - 0.3 * z) * x**0.5)
    assert f"z = {z:.4g}, arm = b" in figure.get_label()
    assert "random effects are at 0" in figure.get_label()

    [(x, mean)] = curves(*plots.predictor_effects(model, fit, "x", at={"arm": "c", "TIME": 1}).axes)
    np.testing.assert_allclose(mean, np.exp(0.3 - 0.3 * z) * x**0.5)


def test_weights_move_the_values_that_are_held(data):
    data["w"] = np.where(data.arm == "c", 50, 1)
    model = GLMM(data, "y ~ x + arm", "poisson", weights="w")
    assert "arm = c" in plots.predictor_effects(model, fit_about(model), "x").get_label()


def test_an_interaction_gets_a_line_for_each_level(data):
    model = GLMM(data, "cbind(y, 12 - y) ~ z:arm", "binomial")
    slopes = {f"beta[z:arm[{level}]]": slope for slope, level in enumerate("abc", 1)}
    [axes] = plots.predictor_effects(
        model, fit_about(model, slopes | {"beta[Intercept]": 0}), "z"
    ).axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["a", "b", "c"]
    for slope, (z, chance) in zip(slopes.values(), curves(axes), strict=True):
        np.testing.assert_allclose(chance, expit(slope * z))


def test_an_own_parameter_gets_a_panel_and_moves_the_mean_if_it_can(data):
    formulas = {"zero": "~ z", "dispersion": "~ x"}
    model = GLMM(data, "y ~ 1", "zero_inflated_negative_binomial", formulas=formulas)
    fit = fit_about(model, {"beta[Intercept]": 1, "beta_zero[Intercept]": 0, "beta_zero[z]": 2})
    figure = plots.predictor_effects(model, fit)
    labels = [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes]
    assert labels == [("x", "dispersion"), ("z", "mean y"), ("z", "zero")]
    [(z, mean)], [(_, zero)] = map(curves, figure.axes[1:])
    np.testing.assert_allclose([zero, mean], [expit(2 * z), np.e * expit(-2 * z)])


def test_ordered_levels_are_drawn_as_chances(data):
    model = GLMM(data, "arm ~ z", "ordinal")
    fit = fit_about(model, {"beta[z]": 1, "threshold[a|b]": -1, "threshold[b|c]": 2})
    (z, low), _, (_, high) = curves(*plots.predictor_effects(model, fit).axes)
    np.testing.assert_allclose([low, high], [expit(-1 - z), expit(z - 2)])


@pytest.mark.parametrize("term", ["factor(g)", "factor(round(time))", "factor(g > 3)", "I(x > 1)"])
def test_numbers_that_a_formula_makes_levels_of_take_only_fitted_values(data, term):
    model = GLMM(data, f"y ~ z + {term}", "poisson")
    assert len(plots.predictor_effects(model, fit_about(model, spread=0.1)).axes) == 2


def test_estimates_and_chains_show_the_draws(data):
    model = GLMM(data, "y ~ factor(g) + x", "negative_binomial")
    fit = fit_about(model, dict.fromkeys(model.parameter_names, 1.0), spread=0.2)
    fit["posterior"]["dispersion"] = fit["posterior"]["dispersion"].cumsum("draw")
    table = pmhmc.summary(fit)
    intercept, beta, _ = plots.estimates(model, fit).axes
    ends = np.array(beta.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(ends, table[["q2.5", "q97.5"]][1:-1])
    assert [each.get_text() for each in intercept.get_yticklabels()] == ["Intercept"]
    assert beta.get_yticklabels()[-1].get_text() == "x"

    traces = plots.chains(model, fit).axes
    assert (len(traces), traces[-1].get_title("left")) == (9, "dispersion")
    np.testing.assert_array_equal(curves(traces[-1])[1][1], fit["posterior"]["dispersion"][1])


def test_the_groups_are_in_the_order_of_their_effects(data):
    model = GLMM(data, "I(y > 1) ~ x + (1 | g)", "bernoulli")
    fit = fit_about(model, spread=0.1)
    table = pmhmc.effects(model, fit).sort_values("q50", ascending=False)
    [axes] = plots.group_effects(model, fit).axes
    assert [text.get_text() for text in axes.get_yticklabels()] == table["level"].tolist()
    np.testing.assert_allclose(curves(axes)[0][0], table["q50"])


@pytest.mark.filterwarnings("error")
def test_labels_stay_text_outside_the_call_and_no_state_is_left(data, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    levels = {"a": r"$\bad{$", "b": "_hidden", "c": "long " * 60}
    data = data.assign(arm=data.arm.map(levels)).rename(columns={"z": r"$\worse{$"})
    model = GLMM(data, r"y ~ arm * `$\worse{$`", "poisson")
    fit, before = fit_about(model, {"beta[arm[_hidden]]": 1}, 0.1), dict(matplotlib.rcParams.copy())
    figure = plots.predictor_effects(model, fit)
    legend = [text.get_text() for text in figure.axes[1].get_legend().get_texts()]
    assert legend[:2] == [r"$\bad{$", "_hidden"]
    for each in (
        figure,
        plots.estimates(model, fit),
        plots.chains(model, fit, "beta[arm[_hidden]]"),
    ):
        each.savefig(io.BytesIO(), dpi=30)
    assert dict(matplotlib.rcParams.copy()) == before


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (plots.estimates, {"parameters": "betta"}, "no parameter 'betta'"),
        (plots.chains, {"parameters": []}, "at least one"),
        (plots.predictor_effects, {"predictors": "arms"}, "Did you mean 'arm'"),
        (plots.predictor_effects, {"at": {"time": 1}}, "no predictor, 'time'"),
        (plots.predictor_effects, {"at": {"x": [1, 2]}}, "one value"),
        (plots.predictor_effects, {"at": {"arm": "d"}}, "did not see"),
        (plots.group_effects, {}, "no random term"),
    ],
)
def test_a_mistake_is_named(data, plot, options, message):
    model = GLMM(data, "y ~ x + arm", "poisson")
    with pytest.raises(pmhmc.InputError, match=message):
        plot(model, fit_about(model), **options)
