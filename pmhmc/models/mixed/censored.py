"""What censoring and truncation change in a mixed model.

A censored row gives the chance of its interval in place of a density. A truncated row's density,
or chance, is divided by the chance of its bounds.
"""

from typing import NamedTuple

import numpy as np

from pmhmc.data import FormulaDesign, Response, Table
from pmhmc.data.censoring import INTERVAL, LEFT, NONE, RIGHT, Truncation
from pmhmc.data.variables import Variables
from pmhmc.models.families import Family, Row
from pmhmc.models.families.continuous import FAR, Continuous
from pmhmc.models.families.links import Forms
from pmhmc.symbolic.expressions import Expression, apply, column


class _Ends(NamedTuple):
    """Each row's interval and bounds. An exact row's interval is the whole line, of chance 1."""

    low: np.ndarray
    high: np.ndarray
    lb: np.ndarray
    ub: np.ndarray

    @classmethod
    def of(cls, response: Response) -> "_Ends":
        endless = np.full(len(response.y), np.inf)
        known, bounds = response.censoring, response.truncation
        lb, ub = (bounds.lb, bounds.ub) if bounds else (-endless, endless)
        if not known:
            return cls(-endless, endless, lb, ub)
        is_exact = known.codes == NONE
        low, high = np.maximum(known.low, lb), np.minimum(known.high, ub)
        return cls(np.where(is_exact, -np.inf, low), np.where(is_exact, np.inf, high), lb, ub)


def _is_plain(response: Response, family: Family) -> bool:
    """A density of times to an event takes right censoring by itself."""
    known, bounds = response.censoring, response.truncation
    if bounds and bounds.sides:
        return False
    return not known or (family.response == "survival" and known.is_only(RIGHT))


def end_columns(response: Response, family: Family) -> list[np.ndarray]:
    if _is_plain(response, family):
        return []
    assert isinstance(family, Continuous)
    return [family.on_line(ends) for ends in _Ends.of(response)]


def limited_log_density(
    response: Response, family: Family, row: Row, eta: Expression, own: dict[str, Forms], first: int
) -> Expression:
    """Return a row's log density, where the `end_columns` start at `first`."""
    observed = Row.observed_in(response)
    if _is_plain(response, family):
        return family.formula(row, eta, own, observed)
    assert isinstance(family, Continuous)
    law = family.law_of(eta, own)
    density = family.formula(row._replace(event=1), eta, own, observed)
    low, high, lb, ub = (
        column(first + j) if np.isfinite(ends).any() else FAR * float(np.sign(ends[0]))
        for j, ends in enumerate(_Ends.of(response))
    )
    if response.censoring:
        density = apply("absorbing", row.event, density) if observed.event.any() else 0
        density += family.log_chance_between(low, high, law)
    if (lb, ub) != (-FAR, FAR):
        density -= apply("log_divisor", family.log_chance_between(lb, ub, law))
    return density


def concavity(response: Response, family: Family) -> tuple[bool, bool]:
    """Return a model's `is_log_concave` and `is_tame`."""
    sides = response.truncation.sides if response.truncation else []
    if not isinstance(family, Continuous) or set(sides) <= set(family.concave_despite):
        return family.is_log_concave, family.is_tame
    return False, family.is_log_concave or family.is_tame


def rows_for_units(response: Response, family: Family) -> tuple[Row, float]:
    """Return rows of typical values, and the factor by which censoring has shrunk their spread."""
    rows, known = family.telling(Row.observed_in(response)), response.censoring
    if not known or _is_plain(response, family):
        return rows, 1.0
    codes, ends = known.codes, _Ends.of(response)
    middles = np.where(codes == INTERVAL, (rows.y + ends.high) / 2, rows.y)
    piled = max(rows.average(codes == side) for side in (LEFT, RIGHT))
    return rows._replace(y=middles, event=1.0 * (codes != RIGHT)), (1 - piled) ** 0.5


def censored_sides(response: Response) -> tuple[np.ndarray, np.ndarray] | None:
    """Mark the rows that rule out a very low predictor, and a very high one."""
    known = response.censoring
    return (np.isfinite(known.low), np.isfinite(known.high)) if known else None


def limits_beside(response: Response, family: Family) -> dict[str, np.ndarray]:
    """Return what two models must agree on, besides y and the events, to be compared."""
    beside, known, bounds = {}, response.censoring, response.truncation
    if known and not known.is_only(RIGHT):
        beside["censoring"] = known.codes
        if (known.codes == INTERVAL).any():
            beside["upper"] = known.high
    if bounds:
        beside |= {side: getattr(bounds, side) for side in bounds.sides}
    if family.response == "nonnegative" and not response.y.all():
        beside["point_mass"] = 1.0 * (response.y == 0)  # a chance, where others have a density
    return beside


def bounds_of(
    design: FormulaDesign, table: Table | None, is_complete: np.ndarray
) -> Truncation | None:
    """Return those of the fitted rows or of new data, if there are any."""
    bounds, coding = design.response.truncation, design.coding
    if bounds and table is not None:
        new = Variables(table.select(is_complete), coding.fixed.formula.text, coding.learnt)
        bounds = bounds.applied_to(new)
    return bounds if bounds and bounds.sides else None


def simulate_rows(
    family: Family, row: Row, bounds: Truncation | None, law: object, rng: np.random.Generator
) -> np.ndarray:
    if bounds and isinstance(family, Continuous):
        return family.simulate_within(bounds.lb, bounds.ub, law, rng)
    return family.simulate(row, law, rng)


def mean_of_rows(family: Family, row: Row, bounds: Truncation | None, law: object) -> np.ndarray:
    if bounds and isinstance(family, Continuous):
        return family.mean_within(bounds.lb, bounds.ub, law)
    return family.mean(row, law)
