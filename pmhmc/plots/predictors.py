"""Panels of each predictor's effect, on the scale of the response or of an own parameter."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pmhmc.analysis.predictors import Predictor, spelt
from pmhmc.data import read_table
from pmhmc.errors import InputError
from pmhmc.models import GLMM
from pmhmc.plots.censoring import truncation_notes
from pmhmc.plots.fitted import Fitted, chosen
from pmhmc.plots.panels import (
    HEIGHT,
    TITLE_LENGTH,
    Panel,
    Section,
    add_legend,
    height_of_rows,
    interval,
    label,
    name_rows,
)
from pmhmc.plots.settings import MOST_LEVELS, Settings, few, span
from pmhmc.report.style import COLOURS, DASHES, MARKERS

_MOST_PREDICTORS, _MOST_LISTED = 12, 20
_MOST_ORDERED_LEVELS = 7  # with more, the mean level is drawn
_LETTERS_ALONG_AN_AXIS = 40
_LEGEND_HEIGHT = 0.55
_DODGE = 0.5  # the share of the distance between levels that a level's points take up


@dataclass(frozen=True)
class _Curves:
    """One predictor's effect, with a line for each of `names`."""

    predictor: Predictor
    quantity: str
    draws: np.ndarray  # (draw, line, value)
    names: list[str]
    legend_title: str

    @cached_property
    def _ticks(self) -> list[str]:
        return [spelt(value) for value in span(self.predictor)]

    @property
    def _is_sideways(self) -> bool:
        letters = len(self._ticks) * (1 + max(map(len, self._ticks)))
        return self.predictor.has_levels and letters > _LETTERS_ALONG_AN_AXIS

    @property
    def height(self) -> float:
        rows = 1 + len(self._ticks) * max(2, 1 + len(self.names)) // 2
        legend = _LEGEND_HEIGHT if self.names else 0
        return legend + (height_of_rows(rows) if self._is_sideways else HEIGHT)

    def draw(self, axes: Axes) -> None:
        lines = np.moveaxis(interval(self.draws), 1, 0)
        draw_line = self._draw_points if self.predictor.has_levels else self._draw_curve
        handles = [draw_line(axes, k, *bounds) for k, bounds in enumerate(lines)]
        if self._is_sideways:
            name_rows(axes, self._ticks)
            axes.set_xlabel(label(self.quantity, 32))
        else:
            axes.set_xlabel(label(self.predictor.name, TITLE_LENGTH))
            axes.set_ylabel(label(self.quantity, 32))
            axes.locator_params(axis="x", nbins=6)
        if self.predictor.has_levels and not self._is_sideways:
            axes.set_xticks(range(len(self._ticks)), [label(tick) for tick in self._ticks])
            axes.set_xlim(-0.5, len(self._ticks) - 0.5)
        if self.names:
            add_legend(axes, handles, self.names, self.legend_title)

    def _draw_curve(self, axes: Axes, k: int, low: Any, middle: Any, high: Any) -> Any:
        values = span(self.predictor)
        axes.fill_between(values, low, high, color=COLOURS[k], alpha=0.17, linewidth=0)
        return axes.plot(values, middle, color=COLOURS[k], linestyle=DASHES[k % len(DASHES)])[0]

    def _draw_points(self, axes: Axes, k: int, low: Any, middle: Any, high: Any) -> Any:
        places = np.arange(len(middle)) + _DODGE * ((k + 0.5) / self.draws.shape[1] - 0.5)
        (axes.hlines if self._is_sideways else axes.vlines)(places, low, high, COLOURS[k])
        points = (middle, places) if self._is_sideways else (places, middle)
        return axes.plot(*points, MARKERS[k], color=COLOURS[k], markersize=4.5)[0]


class _Effects:
    def __init__(self, fitted: Fitted, at: Mapping[str, Any] | None) -> None:
        if fitted.design is None:
            raise InputError(
                "Predictors' effects are drawn for mixed models with a formula. For this model, "
                "give pmhmc.predict a table in which one column varies."
            )
        self.fitted, self.design = fitted, fitted.design
        self.settings, coding = Settings(fitted.posterior.model, at), self.design.coding
        self.own_terms = {
            name: self.settings.terms(part, k)
            for k, (name, part) in enumerate(coding.own.items(), 1)
        }
        self.terms = self.settings.terms(coding.fixed, 0)
        self._in_main_formula = {name for term in self.terms for name in term}
        self.terms += [term for terms in self.own_terms.values() for term in terms]
        self.names = list(dict.fromkeys(name for term in self.terms for name in term))

    def panels(self, name: str) -> Iterator[Panel]:
        yield from self._panel(name, self.terms, None)
        for own, terms in self.own_terms.items():
            if any(name in term for term in terms):
                yield from self._panel(name, terms, own)

    def _panel(self, name: str, terms: list[list[str]], own: str | None) -> Iterator[Panel]:
        predictor, levels = self.settings.predictors[name], self.design.response.levels
        partners = [other for term in terms if name in term for other in term if other != name]
        partners = list(dict.fromkeys(partners))
        partner = next((other for other in partners if other not in self.settings.given), "")
        lines = [(partner, few(self.settings.predictors[partner]))] if partner else []
        rows = self.settings.rows(*lines, (name, span(predictor)))
        names, legend_title = [spelt(value) for _, values in lines for value in values], partner
        if own:
            quantity, draws = own, self.fitted.predicted(rows, own, "zero")
        elif 0 < len(levels) <= _MOST_ORDERED_LEVELS and not partner:
            quantity, names, legend_title = "chance", levels, self.design.response.name
            draws = self.fitted.predicted(rows, "probabilities", "zero").mT
        else:
            quantity, draws = self.fitted.mean_in_words, self._mean(rows)
        draws = draws.reshape(len(draws), max(1, len(names)), -1)
        if not own and name not in self._in_main_formula and (draws == draws[..., :1]).all():
            return  # it acts only on a parameter that leaves the mean alone
        curves = _Curves(predictor, quantity, draws, names, legend_title)
        title = f"{name}, on the parameter {own}" if own else name
        yield Panel(title, curves.draw, self._caption(predictor, partner, partners), curves.height)

    def _caption(self, predictor: Predictor, partner: str, partners: list[str]) -> str:
        captions = []
        if held := [other for other in partners if other != partner]:
            captions.append(f"This effect also depends on {self._listed(held)}.")
        if (modifier := self.settings.predictors.get(partner)) and (
            len(few(modifier)) < len(modifier.totals)
        ):
            which = "commonest levels" if modifier.has_levels else "10th, 50th and 90th percentiles"
            captions.append(f"{partner} is at its {which}.")
        if predictor.has_levels and len(predictor.totals) > MOST_LEVELS:
            captions.append(
                f"These are the {MOST_LEVELS} commonest of {len(predictor.totals)} levels."
            )
        return " ".join(captions)

    def _mean(self, rows: pd.DataFrame) -> np.ndarray:
        draws = self.fitted.predicted(rows, "mean", "zero")
        if self.fitted.response_kind != "binomial" or self.design.response.is_proportion:
            return draws
        # The rows have trials if those are a constant, or a predictor too.
        trials = self.design.coding.apply(read_table(rows)).trials
        return draws if trials is None else draws / trials

    def _listed(self, names: list[str]) -> str:
        held = [f"{name} = {spelt(self.settings.held[name])}" for name in names]
        more = f" and {len(held) - _MOST_LISTED} more" if len(held) > _MOST_LISTED else ""
        return ", ".join(held[:_MOST_LISTED]) + more

    def notes(self) -> list[str]:
        notes = ["Medians and 95% intervals of the expected value, not of single observations."]
        if len(self.settings.held) > 1:
            which = "as given, or else " * bool(self.settings.given)
            notes.append(
                f"While one predictor varies, the others are held {which}at their medians or "
                "commonest levels, unless a legend says otherwise: "
                f"{self._listed(list(self.settings.held))}."
            )
        if self.fitted.has_random_effects:
            model = self.fitted.model
            where = "0" if isinstance(model, GLMM) else "their mean"
            notes.append(f"The random effects are at {where}, so this is a typical group.")
            if not (isinstance(model, GLMM) and model.family.link.name == "identity"):
                notes[-1] += " The average over all groups can be quite different."
        return notes + truncation_notes(self.design.response)


def predictor_panels(
    fitted: Fitted, predictors: Any = None, at: Mapping[str, Any] | None = None
) -> Section:
    effects = _Effects(fitted, at)
    names, notes = effects.names, effects.notes()
    if not names:
        raise InputError("This model has no predictors, and so no effects of them to draw.")
    if predictors is not None:
        names = chosen(predictors, names, "predictor")
    elif len(names) > _MOST_PREDICTORS:
        notes.append(f"Only the first {_MOST_PREDICTORS} of {len(names)} predictors are drawn.")
        names = names[:_MOST_PREDICTORS]
    return Section([panel for name in names for panel in effects.panels(name)], notes)
