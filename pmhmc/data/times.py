"""A series' times, which may be numbers, dates, or levels in a stated order."""

import re
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from pmhmc.data.latent_terms import LatentTerm
from pmhmc.data.levels import Levels
from pmhmc.data.limits import MOST_STEPS_FOR_A_TIME, STEPS_IN_ANY_CASE
from pmhmc.data.numerals import spell
from pmhmc.data.ordering import evident_order
from pmhmc.data.syntax import Node, column_of
from pmhmc.data.variables import Variables
from pmhmc.errors import InputError

SECONDS_IN_A_DAY = 86_400
_PERIOD = re.compile(r"[0-9]{4}(-[01][0-9]|-?Q[1-4])")
_MOST_DECIMALS = 6
# Times such as 1970.083 are this near to a whole number of steps, in steps.
_ROUNDING = 0.02


def _moments(node: Node, variables: Variables, known: Levels) -> tuple[np.ndarray, list]:
    """Return the rows' codes, and a date or else None for each."""
    found, moments = variables.levels_found(node), []
    for code, label in enumerate(found.levels):
        first, *others = (
            [pd.Period(label).start_time] if _PERIOD.fullmatch(label) else known.readings(label)
        )
        if others:
            problem = "may start with its day or with its month. Write dates as 2024-01-31."
            raise variables.reject(node, found.codes == code, problem)
        moments.append(first if isinstance(first, pd.Timestamp) else None)
    return found.codes, moments


def _place_in_month(moments: list[pd.Timestamp]) -> set[tuple]:
    """Return one place if all of them are a whole number of months apart."""
    ends = all(each.is_month_end for each in moments)
    return {(0 if ends else each.day, each.time()) for each in moments}


@dataclass(frozen=True)
class Clock:
    """Reads times as the fitted ones were: dates in seconds, or in months of the calendar."""

    node: Node
    unit: Literal["numbers", "seconds", "months", "levels"]
    levels: Any = None
    is_local: bool = True  # whether time zones are ignored, as days must ignore summer time

    @classmethod
    def learn(cls, node: Node, variables: Variables, is_discrete: bool) -> "Clock":
        """Only a discrete one counts months or levels."""
        try:
            variables.numbers(node)
        except InputError:
            if not column_of(node):
                raise
            found = variables.levels_found(node)
            assert isinstance(found.levels, Levels)
            moments = _moments(node, variables, found.levels)[1]
            if not any(moments):
                if not (is_discrete and variables.table.column(node.name).is_factor()):
                    raise
                return cls(node, "levels", evident_order(node, found, variables))
            dates = list(filter(None, moments))
            in_months = is_discrete and len(_place_in_month(dates)) == 1
            is_local = len({each.time() for each in dates}) == 1
            return cls(node, "months" if in_months else "seconds", found.levels, is_local)
        return cls(node, "numbers")

    def read(self, variables: Variables) -> np.ndarray:
        if self.unit == "numbers":
            return variables.numbers(self.node)
        if self.unit == "levels":
            found, problem = variables.levels_found(self.node), "is none of the fit's times."
            places: dict[str, float] = {label: place for place, label in enumerate(self.levels)}
            codes, times = found.codes, [places.get(label) for label in found.levels]
        else:
            codes, moments = _moments(self.node, variables, self.levels)
            times = [each and self._count(each) for each in moments]
            problem = "is no date, as the other times are. Write it as 2024-01-31."
        if (unknown := np.isnan(counts := np.array(times, float)[codes])).any():
            raise variables.reject(self.node, unknown, problem)
        return counts

    def _count(self, moment: pd.Timestamp) -> float:
        if self.unit == "months":
            return 12 * moment.year + moment.month - 1
        return (moment.tz_localize(None) if self.is_local else moment).timestamp()

    def on_an_axis(self, times: np.ndarray) -> np.ndarray:
        """Return numbers or NumPy's dates."""
        if self.unit == "months":
            return np.datetime64("0000-01") + np.rint(times).astype(int)
        return np.rint(times).astype("datetime64[s]") if self.unit == "seconds" else times

    def in_words(self, distance: float) -> str:
        if self.unit == "seconds" and distance % SECONDS_IN_A_DAY == 0:
            return f"{distance / SECONDS_IN_A_DAY:g} day(s)"
        return f"{distance:g} {'' if self.unit == 'numbers' else f'{self.unit[:-1]}(s)'}".strip()

    def labels(self, times: np.ndarray) -> list[str]:
        if self.unit == "levels":
            return [self.levels[round(time)] for time in times]
        if self.unit == "numbers":
            return [spell(float(f"{time:.15g}")) for time in times]
        return [str(each).removesuffix("T00:00:00") for each in self.on_an_axis(times)]


def in_steps(gaps: np.ndarray, step: float) -> np.ndarray | None:
    """Return whole numbers, or None if some gap is not one."""
    counts = np.rint(gaps / step)
    slack = 1e-9 if step.is_integer() and (gaps == gaps.round()).all() else _ROUNDING
    return counts.astype(np.int64) if (np.abs(gaps / step - counts) <= slack).all() else None


def common_step(gaps: np.ndarray) -> float | None:
    """Return the longest step of which all these gaps, which are positive, are multiples."""
    if not (gaps == gaps.round()).all():
        step = float(gaps.sum() / np.rint(gaps / gaps.min()).sum())
        if in_steps(np.cumsum(gaps), step) is not None:
            return step
    for scale in 10.0 ** np.arange(_MOST_DECIMALS + 1):
        if np.allclose(whole := np.rint(gaps * scale), gaps * scale, 0, 1e-4) and whole.min() > 0:
            return float(np.gcd.reduce(whole.astype(np.int64)) / scale)
    return None


def require_few_steps(written: LatentTerm, n_steps: float, n_times: int) -> None:
    """`n_steps` is NaN if the times have no common step."""
    if not n_steps <= max(STEPS_IN_ANY_CASE, MOST_STEPS_FOR_A_TIME * n_times):
        length = (
            "they have no common step"
            if np.isnan(n_steps)
            else f"it would have {n_steps:,.0f} steps"
        )
        raise written.error(
            f"has {n_times:,} times so far apart that the series would be huge: {length}. Look for "
            "a mistyped time, round them to a coarser unit, or use ou() or s() for continuous time."
        )
