"""The ways in which a family is used: with a link, a formula for an own parameter, or weights."""

from dataclasses import dataclass, is_dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from calibration.design import Array, Regression
from calibration.families import FAMILIES
from calibration.links import LINKS
from calibration.responses import SIMULATORS, Response, Truth

FORMULA_SHARE, WEIGHTED_SHARE, PROPORTION_SHARE = 0.35, 0.15, 0.3
FEWEST_ROWS_WITH_FORMULA = 40
# The largest change in an own parameter's log or logit, for one sd of a covariate.
STEEPEST_SHIFT = 0.6


@dataclass(frozen=True)
class Posed:
    """A response as pmhmc gets it, and as a reference does once each row stands `counts` times."""

    response: str
    columns: dict[str, Array]
    options: dict[str, Any]
    words: list[str]
    regression: Regression
    counts: Array


@dataclass(frozen=True)
class Variant:
    family: str
    link: str | None = None
    regressed: str | None = None  # the own parameter that has a formula
    is_weighted: bool = False

    @classmethod
    def draw(cls, rng: Generator, family: str) -> "Variant":
        law = FAMILIES[family]
        link = str(rng.choice(list(LINKS))) if law.takes_links else None
        names = [prior.name for prior in law.priors if prior.name != "df"]
        regressed = str(rng.choice(names)) if names and rng.random() < FORMULA_SHARE else None
        # Rows repeated at random are ties, on which a t law collapses: its df falls below 1.
        is_weighted = rng.random() < WEIGHTED_SHARE and family != "student_t"
        return cls(family, link, regressed, is_weighted)

    def simulate(self, rng: Generator, eta: Array, **shifts: Array) -> Response:
        return SIMULATORS[self.family](rng, Truth(eta, LINKS[self.link or "logit"], shifts))

    def pose(
        self, rng: Generator, eta: Array, covariates: dict[str, Array], fixed: dict[str, Array]
    ) -> Posed:
        """Simulate the response. `covariates` are the table's, and `fixed` their design."""
        # A stream of its own leaves the response's settings as a pilot simulation drew them.
        [side], n = rng.spawn(1), len(eta)
        options: dict[str, Any] = {"link": self.link} if self.link else {}
        own, shifts = {}, {}
        if self.regressed and n >= FEWEST_ROWS_WITH_FORMULA:
            term = str(side.choice(list(covariates)))
            columns = {name: fixed[name] for name in fixed if name.split("[")[0] == term}
            options["formulas"] = {self.regressed: f"~ {term}"}
            own[self.regressed] = {"Intercept": fixed["Intercept"]} | columns
            shifts[self.regressed] = _shift(side, list(columns.values()))

        drawn = self.simulate(rng, eta, **shifts)
        trials, counts = drawn.trials * np.ones(n), np.ones(n, int)
        response, table = "y", {"y": drawn.y}
        if self.is_weighted:
            options["weights"] = "count"
            table["count"] = counts = 1 + side.poisson(side.uniform(0.2, 1.5), n)
        if drawn.events is not None:
            response, table["event"] = "Surv(y, event)", drawn.events
        elif isinstance(drawn.trials, np.ndarray):
            response, table["n"] = "cbind(y, n - y)", drawn.trials
            if not self.is_weighted and side.random() < PROPORTION_SHARE:
                response, table["share"], options["weights"] = "share", drawn.y / trials, "n"
        regression = Regression(
            self.family, 1.0 * drawn.y, trials, fixed, link=self.link, own=own, events=drawn.events
        )
        words = [drawn.description, *(f"{name} {value}" for name, value in options.items())]
        return Posed(response, table, options, words, regression, counts)


def _shift(rng: Generator, columns: list[Array]) -> Array:
    combined = rng.normal(size=len(columns)) @ np.array(columns)
    standard = (combined - combined.mean()) / (combined.std() or 1)
    return rng.uniform(0, STEEPEST_SHIFT) * np.clip(standard, -3, 3)


def repeated(design: Any, counts: Array) -> Any:
    """Return a design, or any part of one, with each row `counts` times: what a weight means."""
    if isinstance(design, np.ndarray):
        return np.repeat(design, counts)
    if isinstance(design, dict):
        return {name: repeated(part, counts) for name, part in design.items()}
    if isinstance(design, list):
        return [repeated(part, counts) for part in design]
    if is_dataclass(design) and not isinstance(design, type):
        return replace(design, **repeated(vars(design), counts))
    return design
