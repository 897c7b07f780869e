"""The tables that a fit's page leads with: average effects, odds ratios and variance shares."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pmhmc.analysis.answers import Changes
from pmhmc.analysis.averaging import Averaging
from pmhmc.analysis.predictors import Predictor, spelt
from pmhmc.analysis.shares import share_draws
from pmhmc.errors import InputError
from pmhmc.models import GLMM
from pmhmc.plots.fitted import Fitted
from pmhmc.plots.panels import interval
from pmhmc.plots.settings import few

_MOST_PREDICTORS, _MOST_LEVELS, _MOST_COEFFICIENTS, _MOST_ROWS = 12, 8, 30, 10_000
_MOST_DECIMALS, _ROUNDING = 6, 1e-12
# By the kind of response: the heading and the scale of its ratio.
_RATIOS = {
    **dict.fromkeys(("binary", "binomial", "unit"), ("Odds ratio", "odds_ratio")),
    "count": ("Rate ratio", "ratio"),
    **dict.fromkeys(("positive", "nonnegative", "survival"), ("Ratio of means", "ratio")),
}
_SHARES = {
    "r2_marginal": "Predictors (marginal R²)",
    "r2_conditional": "With the latent terms (conditional R²)",
    "icc": "Latent terms, of what predictors leave (ICC)",
}


class Cell(NamedTuple):
    text: str
    aside: str = ""


class Answer(NamedTuple):
    """A table. Without rows, its notes say why."""

    headings: list[str]
    rows: list[list[Cell]]
    notes: list[str]


def _estimate(draws: np.ndarray) -> Cell:
    """Give the median and the interval the digits that the interval's width warrants."""
    low, middle, high = bounds = interval(draws)
    width = min(high - low, 10 * low) if low > 0 else high - low
    decimals = max(0, 1 - math.floor(math.log10(width / 2))) if 0 < width < math.inf else 2
    is_plain = decimals <= _MOST_DECIMALS and np.abs(bounds).max() < 1e9
    form = f",.{decimals}f" if is_plain else ".3g"
    low, middle, high = (f"{each:z{form}}".replace("-", "−") for each in (low, middle, high))
    return Cell(middle, f"{low} to {high}")


def _probability(is_true: np.ndarray) -> Cell:
    share = is_true.mean()
    return Cell("> 0.99" if share >= 0.995 else "< 0.01" if share <= 0.005 else f"{share:.2f}")


def _changes(averaging: Averaging, predictor: Predictor, is_curved: bool) -> Iterator[Changes]:
    """An average slope alone would hide a curve that rises and falls."""
    if predictor.has_slope:
        yield Changes.along(averaging, predictor)
    if predictor.has_few_values and not predictor.has_slope:
        (first, *others), common = predictor.levels(), predictor.commonest(_MOST_LEVELS)
        values = [first, *(each for each in others if each in common)]
    else:
        values = few(predictor) if is_curved or not predictor.has_slope else []
    if len(values) > 1:
        yield Changes.between(averaging, predictor, values, "reference")


def _effect_rows(name: str, changes: Changes, ratio: str | None) -> Iterator[list[Cell]]:
    differences = changes.on_scale("difference")[:, 0].T
    if not differences.any():
        return  # it acts only on a parameter that leaves the mean alone
    ratios = changes.on_scale(ratio)[:, 0].T if ratio else None
    pairs = [" against ".join(map(spelt, pair)) for pair in changes.pairs or []]
    for k, what in enumerate(pairs or ["per unit"]):
        row = [Cell(name, what), _estimate(differences[k]), _probability(differences[k] > 0)]
        yield row if ratios is None else [*row, _estimate(ratios[k])]


def _effects(fitted: Fitted) -> Answer:
    model, notes, rows = fitted.model, [], list[list[Cell]]()
    some = np.sort(np.random.default_rng(0).permutation(model.n_rows)[:_MOST_ROWS])
    averaging = Averaging(fitted.for_answers, some=some)
    names = averaging.predictors.in_terms
    curves = [each for each in model.structures if each.is_curve]
    curved = {averaging.predictors.resolve(name) for each in curves for name in each.covariates}
    heading, ratio = _RATIOS.get(str(fitted.response_kind), ("", None))
    for name in names[:_MOST_PREDICTORS]:
        predictor = averaging.predictors[name]
        try:
            for changes in _changes(averaging, predictor, name in curved):
                rows += _effect_rows(name, changes, ratio)
        except InputError as error:
            notes.append(str(error))
        count = len(predictor.totals)
        if count > _MOST_LEVELS + 1 and predictor.has_few_values and not predictor.has_slope:
            notes.append(f"{name} has {count} levels, and these are its commonest.")
    if not rows:
        return Answer([], [], list(dict.fromkeys(notes)))
    which = "the fitted rows"
    if len(some) < model.n_rows:
        which = f"{len(some):,} rows picked at random, to which the intervals refer"
    groups = ", with their own latent effects" * fitted.has_random_effects
    notes.insert(0, f"Each predictor is changed in every row, and averaged over {which}{groups}.")
    if curves:
        notes.append(
            "A curve's average slope can hide rises and falls, so its 50th and 90th percentiles "
            "are also set against its 10th."
        )
    if len(names) > _MOST_PREDICTORS:
        notes.append(f"These are the first {_MOST_PREDICTORS} of {len(names)} predictors.")
    levels = [f"{name} = {level}" for name, level in model.reference_levels.items()]
    if levels:
        notes.append(f"Reference levels: {', '.join(levels)}.")
    headings = [
        "Predictor",
        f"Change in {fitted.mean_in_words}",
        "P(> 0)",
        *filter(None, [heading]),
    ]
    return Answer(headings, rows, notes)


def _odds_ratios(fitted: Fitted) -> Answer:
    model, rows = fitted.model, []
    if fitted.design and (not isinstance(model, GLMM) or model.family.link.name == "logit"):
        for j, name in enumerate(model.parameter_names):
            if name.startswith("beta[") and name != "beta[Intercept]":
                with np.errstate(over="ignore"):
                    rows.append([Cell(name[5:-1]), _estimate(np.exp(fitted.draws[..., j].ravel()))])
    within = ", within one group" * fitted.has_random_effects
    notes = [
        f"These are exp(coefficient): they compare rows that are otherwise alike{within}. With an "
        "interaction, that of a single term holds where its partners are at 0 or their references."
    ]
    if len(rows) > _MOST_COEFFICIENTS:
        notes.append(f"These are the first {_MOST_COEFFICIENTS} of {len(rows)}.")
    shown = rows[:_MOST_COEFFICIENTS]
    return Answer(["Term", "Odds ratio"], shown, notes * bool(rows))


def _shares(fitted: Fitted) -> Answer:
    draws = share_draws(fitted.for_answers)
    if draws["r2_conditional"].max() < _ROUNDING:
        return Answer([], [], [])
    if not draws["icc"].any():
        draws = draws.drop(columns=["r2_conditional", "icc"])
    curves = {each.name for each in fitted.model.structures if each.is_curve}
    rows = [
        [Cell(_SHARES.get(name, name), "among the predictors" * (name in curves)), _estimate(each)]
        for name, each in draws.items()
    ]
    notes = ["Nakagawa's shares, on the scale of the linear predictor."]
    return Answer(["Explained by", "Share"], rows, notes)


def answers(fitted: Fitted) -> dict[str, Answer]:
    """Return them by title. The page of a mixed model also says why one is lacking."""
    makers = {
        "Average effects": _effects,
        "Conditional odds ratios": _odds_ratios,
        "Shares of the variance": _shares,
    }
    found = {}
    for title, make in makers.items():
        try:
            answer = make(fitted)
        except InputError as error:
            answer = Answer([], [], [str(error)])
        if answer.rows or (answer.notes and fitted.design):
            found[title] = answer
    return found
