"""What a chain may spend, and what it has spent: in seconds, or in counted evaluations.

An evaluation is one value of the likelihood with one particle a group. With N particles a value
counts N, and with its gradient 2N.
"""

import math
import re
import time
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from pmhmc.estimators.target import EVALUATIONS

Unit = Literal["seconds", "evaluations"]
PHASES = ("setup", "warmup", "sampling")
# Set-up and warm-up together take at most this share of a budget.
WARMUP_SHARE = 0.5
# A chain makes this many draws even if its budget is spent: the fewest that have diagnostics.
FEWEST_DRAWS = 4


def counted_evaluations(budget: Any) -> int | None:
    """Return the number in "50000 evaluations". A time has none."""
    text = budget.strip().lower() if isinstance(budget, str) else ""
    if not (counted := re.fullmatch(r"(.*?) *eval(?:uation)?s?", text)):
        return None
    is_number = re.fullmatch(r"\d+(\.\d+)?(e\+?\d\d?)?|\d{1,3}([,_]\d{3})+", counted[1])
    count = float(counted[1].replace(",", "")) if is_number else 0.0
    if not (count.is_integer() and 1 <= count <= 1e15):
        raise ValueError(f"{budget!r} needs a whole number from 1 to 1e15, as in 50000 evaluations")
    return int(count)


@dataclass(frozen=True)
class Budget:
    amount: float
    unit: Unit = "seconds"

    def __str__(self) -> str:
        return f"{self.amount:g} s" if self.unit == "seconds" else f"{self.amount:.0f} evaluations"


@dataclass(frozen=True)
class Limit:
    """Where some work must end: at a count in `tally`, or at a time of `perf_counter`."""

    tally: np.ndarray
    evaluations: float = math.inf
    deadline: float = math.inf

    @property
    def evaluations_left(self) -> float:
        return self.evaluations - self.tally[EVALUATIONS]

    @property
    def is_reached(self) -> bool:
        return self.evaluations_left <= 0 or time.perf_counter() >= self.deadline

    def part(self, share: float) -> "Limit":
        """Return the limit for a share of what is now left."""
        spent, now = self.tally[EVALUATIONS], time.perf_counter()
        evaluations = spent + share * (self.evaluations - spent)
        return Limit(self.tally, evaluations, now + share * (self.deadline - now))

    def capped(self, evaluations: float) -> "Limit":
        """Return the limit for at most so many more evaluations."""
        most = self.tally[EVALUATIONS] + evaluations
        return replace(self, evaluations=min(self.evaluations, most))


class Account:
    """The cost of each phase so far. A chain's account opens with that of the shared warm-up."""

    def __init__(self, tally: np.ndarray, shared: "Account | None" = None) -> None:
        self.tally = tally
        self.evaluations: dict[str, int] = dict.fromkeys(PHASES, 0)
        self.seconds: dict[str, float] = dict.fromkeys(PHASES, 0.0)
        if shared:
            tally[:] = shared.tally
            self.evaluations |= shared.evaluations
            self.seconds |= shared.seconds
        self.resume()

    def resume(self) -> None:
        """Leave out the time since the last charge."""
        self._charged_at = time.perf_counter()

    def charge(self, phase: str) -> None:
        """Put all that was spent since the last charge down to a phase."""
        self.evaluations[phase] += int(self.tally[EVALUATIONS]) - sum(self.evaluations.values())
        self.seconds[phase] += time.perf_counter() - self._charged_at
        self.resume()

    def limit(self, budget: Budget | None, share: float = 1.0) -> Limit:
        """Return where a share of the budget ends, counting from the very start."""
        if budget is None:
            return Limit(self.tally)
        if budget.unit == "evaluations":
            return Limit(self.tally, evaluations=share * budget.amount)
        began = self._charged_at - sum(self.seconds.values())
        return Limit(self.tally, deadline=began + share * budget.amount)
