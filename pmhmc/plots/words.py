"""A model and its priors in words."""

import re
from collections import defaultdict
from typing import NamedTuple

from pmhmc.models import GLMM
from pmhmc.models.base import Model
from pmhmc.models.declarations import StatedPrior
from pmhmc.parameters.laws import parse_law
from pmhmc.plots.censoring import limits_in_words
from pmhmc.plots.fitted import Fitted

_MOST_NAMES = 6
_LAWS = {
    "normal": "normal, with mean {} and sd {}",
    "student_t": "Student's t, with {} degrees of freedom, centre {} and scale {}",
    "cauchy": "Cauchy, with centre {} and scale {}",
    "half_normal": "half-normal, with scale {}",
    "half_student_t": "half-t, with {} degrees of freedom and scale {}",
    "half_cauchy": "half-Cauchy, with scale {}",
    "exponential": "exponential, with rate {}",
    "gamma": "gamma, with shape {} and rate {}",
    "inv_gamma": "inverse gamma, with shape {} and scale {}",
    "log_normal": "log-normal: its log has mean {} and sd {}",
    "logit_normal": "logit-normal: its logit has mean {} and sd {}",
    "beta": "beta, with shapes {} and {}",
    "uniform": "uniform from {} to {}",
    "lkj": "LKJ on the correlation matrix, with concentration {}",
    "dirichlet": "Dirichlet, with concentration {}",
}
_RESPONSES = {
    "binary": "the chance that the response is 1, yes or true",
    "binomial": "the chance of a success in one trial",
    "nonnegative": "the median of the rows above 0",
}
_RATIOS = {"logit": "the odds", "cloglog": "the hazard, −log(1 − chance),"}
_LINK_NAMES = {"cloglog": "complementary log-log"}
_ORDINAL_LAWS = {"logit": "logistic", "probit": "normal", "cloglog": "extreme-value"}
# By the parameter's name, or where families differ, by a word of the family's name and that.
_OWN_PARAMETERS = {
    "sigma": "The sd of a row about its mean.",
    "log_normal sigma": "The sd of a row's log about the linear predictor.",
    "student_t sigma": "The scale of a row about its centre. It is less than the sd.",
    "df": "The degrees of freedom. Small values mean outliers; above 30, the law is nearly normal.",
    "dispersion": "The counts' variance is mean + mean² / dispersion: Poisson, if it is large.",
    "zero_inflated zero": "The chance of a structural 0, on top of the zeros that the counts give.",
    "nbinom1 dispersion": "The counts' variance is mean (1 + dispersion): Poisson, if it is small.",
    "hurdle_log_normal sigma": "The sd of a positive row's log about the linear predictor.",
    "hurdle_log_normal zero": "The chance of a 0. All other rows are log-normal.",
    "hurdle zero": "The chance of a 0. All other rows are counts above 0.",
    "precision": "A share varies between rows with variance mean (1 − mean) / (1 + precision).",
    "gamma shape": "The variance is mean² / shape.",
    "weibull shape": "The hazard rises with time if it is above 1, and falls if it is below.",
}


class Line(NamedTuple):
    term: str
    text: str
    code: str = ""  # the user's own words, before the text


class PriorLine(NamedTuple):
    names: str
    law: str
    is_given: bool


def _link(model: GLMM) -> str:
    family, link = model.family, model.family.link.name
    if family.response == "ordinal":
        return (
            f"The chance of a level or any lower one is F(threshold − linear predictor), with the "
            f"{_ORDINAL_LAWS[link]} distribution function F. A positive coefficient favours the "
            "higher levels."
        )
    target = _RESPONSES.get(family.response, f"the {family.predicted.name}")
    if family.response == "count" and any(each.name == "zero" for each in family.own):
        target = "the mean of the plain counts, before zeros are added or removed"
    if link == "identity":
        return f"The linear predictor is {target}, so a coefficient is a change in it."
    text = f"The linear predictor is the {_LINK_NAMES.get(link, link)} of {target}."
    scaled = "the times" if family.response == "survival" else f"that {family.predicted.name}"
    if scaled := (_RATIOS | {"log": scaled}).get(link, ""):
        within = ", other effects being equal" * model.has_latents
        text += f" One unit more of a term multiplies {scaled} by exp(coefficient){within}."
    return text


def _own_parameters(model: GLMM) -> list[Line]:
    lines, family = [], model.family
    for each in family.own:
        keys = [key for key in _OWN_PARAMETERS if key.split()[-1] == each.name]
        key = next((key for key in keys if family.name.startswith(key.split()[0])), each.name)
        text = _OWN_PARAMETERS[key]
        if formula := model.own_formulas.get(each.name, ""):
            text += f" Its {each.link.name} follows this formula, by beta_{each.name}."
        lines.append(Line(each.name, text, formula))
    return lines


def _weights(model: GLMM) -> list[Line]:
    response = model.design.response
    if response.is_proportion:
        return [
            Line("Weights", "The response is a proportion, and they are its numbers of trials.")
        ]
    if response.weights is None:
        return []
    text = (
        "A row of weight 2 counts as two equal rows of the same groups. These are not precision "
        f"weights. They add up to {response.weights.sum():,.6g}."
    )
    return [Line("Weights", text)]


def _data(model: GLMM) -> list[Line]:
    response, lines = model.design.response, []
    if response.levels:
        scores = response.scores
        text = f"From lowest to highest. In a mean, they count as {scores[0]:g} to {scores[-1]:g}."
        lines.append(Line("Levels", text, " < ".join(response.levels)))
    limits = limits_in_words(response, is_of_times=model.family.response == "survival")
    return lines + [Line(*line) for line in limits]


def _random_effects(model: GLMM) -> list[Line]:
    plain = [each.name for each in model.design.groupings]
    return [
        Line(f"{'Groups' if each.name in plain else 'Term'}: {each.name}", each.describe())
        for each in model.every_structure
    ]


def model_lines(fitted: Fitted) -> list[Line]:
    model = fitted.model
    if not isinstance(model, GLMM):
        summary = (type(model).__doc__ or "").strip().partition("\n")[0].replace("`", "")
        return [Line("Model", summary, type(model).__name__)]
    family = re.sub(r"\beta\b", "linear predictor", str(model.family.__doc__).replace("`", ""))
    return [
        Line("Family", family, model.family.name),
        Line("Link", _link(model), model.family.link.name),
        *_own_parameters(model),
        *_data(model),
        *_weights(model),
        *_random_effects(model),
    ]


def _law_in_words(stated: StatedPrior, model: Model) -> str:
    name, numbers = parse_law(stated.law, stated.name)
    digits = 12 if stated.is_given else 3
    text = _LAWS[name].format(*(f"{float(f'{each:.{digits}g}') + 0:.12g}" for each in numbers))
    prior = next((p.prior for p in model.parameters if p.name == stated.name), None)
    if name in ("normal", "student_t", "cauchy") and prior is not None and prior.lower == 0:
        text += ", cut off at 0" + " and 1" * (prior.upper == 1)
    return text


def prior_lines(model: Model) -> list[PriorLine]:
    """The cells of a variable that have the same law share a line."""
    cells = defaultdict(list)
    for each in model.declarations.stated_priors:
        law = _law_in_words(each, model)
        cells[each.name.partition("[")[0], law, each.is_given].append(each.name)
    lines = []
    for (_, law, is_given), names in cells.items():
        more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
        lines.append(PriorLine(", ".join(names[:_MOST_NAMES]) + more, law, is_given))
    return lines


def prior_notes(model: Model) -> list[str]:
    """Say what the single laws leave out."""
    if not isinstance(model, GLMM):
        return []
    stated, notes = model.declarations.stated_priors, []
    defaults = [each.name.partition("[")[0] for each in stated if not each.is_given]
    if any(name.startswith("beta") for name in defaults):
        notes.append(
            "The default priors of coefficients are weak and jointly normal, scaled to the "
            "predictors so that origins and units do not matter. The table has their margins."
        )
    if "orthogonal_sd" in defaults:
        notes.append(
            "orthogonal_sd is the sd of an effect once its term's covariates are made orthogonal "
            "and of size 1. A default prior on corr is in those terms too."
        )
    if thresholds := [each for each in stated if each.name.startswith("threshold[")]:
        notes.append("The thresholds' laws are restricted to increasing order.")
        if not any(each.is_given for each in thresholds):
            notes[-1] += " They are measured from the average row's linear predictor."
    return notes
