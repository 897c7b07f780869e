import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import pmhmc
from pmhmc.models import GLMM
from pmhmc.parameters import laws
from pmhmc.plots import concerns, words
from pmhmc.plots.answers import answers
from pmhmc.plots.fitted import Fitted
from tests.plots.support import fit_about

MARKUP, JAPANESE = "<script>alert('&')</script>", "治療"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    def words_in_pictures(self):
        pictures = [link.partition(",")[2] for link in self.links if link.startswith("data:")]
        roots = [ElementTree.fromstring(base64.b64decode(each)) for each in pictures]
        return {text for root in roots for text in root.itertext()}


@pytest.mark.filterwarnings("error")
def test_the_page_is_whole_offline_and_keeps_labels_as_text(tmp_path):
    rng = np.random.default_rng(0)
    data = {
        "y": rng.integers(2, size=90),
        "<b>arm": rng.choice(["$a$", JAPANESE], 90),
        "g": rng.choice([MARKUP, "<i>", "c"], 90),
    }
    model = GLMM(data, "y ~ `<b>arm` + (1 | g)", "bernoulli", priors={"sd": "normal(0, 2)"})
    fit = fit_about(model, {f"beta[<b>arm[{JAPANESE}]]": 1}, spread=0.1)
    fit.attrs.update(data=MARKUP, sampling_warnings='["<u>first"]')
    page = Page(pmhmc.plots.write_page(model, fit, tmp_path / "new" / "fit.html"))
    assert not page.tags & {"script", "b", "i", "u", "link"}
    assert all(link.startswith(("#", "data:image/svg+xml;")) for link in page.links)
    assert {"$a$", JAPANESE, "<i>", "<b>arm"} <= page.words_in_pictures()
    order = [
        MARKUP,
        "<u>first",
        "the odds",
        "mean 0 and sd 2, cut off at 0",
        "R-hat",
        "Calibration",
    ]
    assert sorted(order, key=page.text.index) == order
    mean = pmhmc.summary(fit)["mean"].iloc[1]
    assert re.search(rf"beta\[<b>arm\[{JAPANESE}\]\]{mean:.3f}", page.text)


def test_the_page_leads_with_the_answers(tmp_path):
    rng = np.random.default_rng(0)
    data = {"y": rng.poisson(3, 80), "arm": ["old", "new"] * 40, "age": rng.normal(50, 9, 80)}
    formula = "y ~ relevel(arm, 'old') + age + offset(log(days))"
    model = GLMM(data | {"days": rng.uniform(1, 2, 80)}, formula, "poisson")
    fit = fit_about(model, {model.parameter_names[1]: 1}, spread=0.002)
    text = Page(pmhmc.plots.write_page(model, fit, tmp_path / "fit.html")).text
    order = [
        "Rate ratio",
        "new against old",
        "per unit",
        "= old",
        "marginal R²",
        "A U means",
        "Priors",
    ]
    assert sorted(order, key=text.index) == order and "days per unit" not in text
    [row] = re.findall(r"new against old(\S+) (\S+) to (\S+)> 0.99(\S+) ", text)
    difference, ratio = (
        pmhmc.contrasts(model, fit, "arm", scale=scale).iloc[0] for scale in ("difference", "ratio")
    )
    expected = [*difference[["q50", "q2.5", "q97.5"]], ratio["q50"]]
    assert [*map(float, row)] == pytest.approx(expected, rel=0.02)


def test_conditional_odds_ratios_are_the_coefficients():
    model = GLMM({"y": [0, 1, 1, 0, 1, 0], "x": [1, 2, 3, 4, 5, 6]}, "y ~ x", "bernoulli")
    found = answers(Fitted(model, fit_about(model, {"beta[x]": np.log(2)})))
    assert [cell.text for cell in found["Conditional odds ratios"].rows[0]] == ["x", "2.00"]


def test_a_model_with_only_an_estimator_gets_what_it_can(tmp_path):
    class Mean(pmhmc.models.EstimatorModel):
        """A mean and nothing else."""

        priors = {"mean": "normal(1, 10)"}

        def noise_shape(self, n_particles):
            return (1,)

        def estimate(self, theta, u):
            return 0.0

    model = Mean()
    fit = fit_about(model, spread=0.1)
    text = Page(pmhmc.plots.write_page(model, fit, tmp_path / "fit.html")).text
    assert "A mean and nothing else." in text and "with mean 1 and sd 10" in text
    for plot in (pmhmc.plots.predictive_check, pmhmc.plots.predictor_effects):
        with pytest.raises(pmhmc.InputError):
            plot(model, fit)


def test_another_file_is_never_replaced(tmp_path):
    model = GLMM({"y": [1, 2]}, "y ~ 1", "poisson")
    (tmp_path / "mine.html").write_text("mine")
    with pytest.raises(pmhmc.InputError, match="not an earlier page"):
        pmhmc.plots.write_page(model, fit_about(model), tmp_path / "mine.html")
    assert (tmp_path / "mine.html").read_text() == "mine"


def test_warnings_are_found_again_for_a_fit_made_in_python():
    with pytest.warns(pmhmc.DataWarning) as given:
        model = GLMM({"y": [0, None, 0, 1, 1], "x": [1, 2, 3, 4, 5]}, "y ~ x", "bernoulli")
    fit = fit_about(model, {"beta[Intercept]": 1, "beta[x]": 1}, spread=0.1, draws=500)
    of_data = concerns.concerns(Fitted(model, fit))
    assert of_data[0].startswith("At least 1 row") and of_data[1:] == [str(given[1].message)]
    fit["posterior"]["beta"][0, :, 1] += 1
    assert re.match(r"The chains disagree.*beta\[x\]", concerns.concerns(Fitted(model, fit))[0])


def test_priors_are_stated_with_their_source():
    data = {"y": [1.0, 3, 2, 5, 4, 9], "x": [0, 1, 2] * 2, "g": [1, 1, 1, 2, 2, 2]}
    priors = {"beta[x]": "student_t(3, -0.25, 1e3)", "noise_variance": "inv_gamma(2, 1)"}
    model = GLMM(data, "y ~ x + (x | g)", "gaussian", priors=priors)
    lines = {line.names: line[1:] for line in words.prior_lines(model)}
    student = "Student's t, with 3 degrees of freedom, centre -0.25 and scale 1000"
    assert lines["beta[x]"] == (student, True)
    assert lines["noise_variance"] == ("inverse gamma, with shape 2 and scale 1", True)
    assert lines["corr[Intercept, x]"][1] is False
    assert "orthogonal_sd[Intercept], orthogonal_sd[x]" in lines


def test_every_law_has_words_for_all_its_numbers():
    for name, (arguments, _) in laws._LAWS.items():
        assert words._LAWS[name].count("{}") == len(arguments)
