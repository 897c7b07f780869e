"""Compare fits with their references, and say whether a run passes."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calibration.fitting import Fit
from calibration.summary import Reference

# In standard errors of the gap. By chance, about one run of 400 problems in 20 has one beyond it.
TOLERANCE = 4.5
# A fit that does not warn claims this many effective draws, so fewer earn it no more tolerance.
CLAIMED_ESS = 400
LARGEST_SD_ERROR = 0.25  # as a part of the reference sd
MOST_WARNED, MOST_BEHIND_NUTS = 0.01, 0.01
# Against the median of so many problems, those nearest in rows.
MOST_WORK, NEIGHBOURS = 20, 41
LEAST_EFFICIENCY = 0.5  # against nuts
DEFAULT, NUTS = "default", "nuts"


class Job(NamedTuple):
    """`run` is `DEFAULT`, `NUTS`, or the name of a mechanism to switch off."""

    kind: str
    seed: int
    run: str = DEFAULT


class Gap(NamedTuple):
    size: float  # in standard errors
    name: str
    found: float
    right: float


@dataclass(frozen=True)
class Outcome:
    job: Job
    family: str
    rows: int
    description: str
    reference: Reference
    fit: Fit

    def _error(self, ess: float) -> float:
        is_trusted = not self.fit.warnings
        return float(np.fmax(ess, CLAIMED_ESS if is_trusted else 1) ** -0.5)

    def _mean_gap(self, name: str) -> Gap:
        fit, reference = self.fit, self.reference
        found, right, sd = fit.mean.get(name, np.nan), reference.mean[name], reference.sd[name]
        own = max(sd, fit.sd.get(name, 0)) * self._error(fit.ess.get(name, 0))
        error = np.hypot(own, sd * np.hypot(reference.error[name], reference.rule_error))
        return Gap(abs(found - right) / error, name, found, right)

    def _tail_gap(self, name: str, k: int) -> Gap:
        """Compare masses, since between two modes a quantile itself may be anywhere.

        The angle 2 asin(sqrt(share)) has the standard error 1 / sqrt(n), even for a share near 0.
        """
        level, right, error = self.reference.quantiles[name][k]
        found, share, ess = self.fit.tails[name][k] if name in self.fit.tails else [np.nan] * 3
        angle = 2 * (np.arcsin(np.sqrt(share)) - np.arcsin(np.sqrt(level)))
        size = abs(angle) / np.hypot(self._error(ess), np.hypot(error, self.reference.rule_error))
        return Gap(size, f"the {level:.1%} quantile of {name}", found, right)

    @cached_property
    def worst_gap(self) -> Gap:
        """A missing parameter's is infinite."""
        gaps = [self._mean_gap(name) for name in self.reference.mean]
        for name, rows in self.reference.quantiles.items():
            gaps += [self._tail_gap(name, k) for k in range(len(rows))]
        sized = (gap._replace(size=np.inf) if np.isnan(gap.size) else gap for gap in gaps)
        return max(sized, key=lambda gap: gap.size, default=Gap(0, "", 0, 0))

    @property
    def is_wrong(self) -> bool:
        return not self.fit.exception and self.worst_gap.size > TOLERANCE

    @property
    def is_silent_error(self) -> bool:
        return self.is_wrong and not self.fit.warnings

    @property
    def sds_off(self) -> list[str]:
        right = self.reference.sd
        shared = [name for name in right if name in self.fit.sd]
        return [
            name for name in shared if abs(self.fit.sd[name] / right[name] - 1) > LARGEST_SD_ERROR
        ]


def relative_work(outcomes: list[Outcome]) -> dict[Job, float]:
    """Return each finished fit's evaluations, over the median of the fits nearest in rows."""
    ended = [each for each in outcomes if not each.fit.exception]
    sizes = np.log([each.rows for each in ended])
    work = np.array([each.fit.evaluations for each in ended])
    return {
        each.job: float(own / np.median(work[np.argsort(abs(sizes - size))[:NEIGHBOURS]]))
        for each, size, own in zip(ended, sizes, work, strict=True)
    }


def efficiency(default: Outcome, nuts: Outcome) -> float:
    """Return the default's least ESS per evaluation over that of nuts; NaN if nuts is no rival."""
    if nuts.fit.exception or nuts.is_wrong:
        return np.nan
    return nuts.fit.cost / default.fit.cost


def passes(outcomes: list[Outcome], efficiencies: list[float] | None = None) -> bool:
    """Whether no fit was silently wrong, raised or ran away, and few warned or fell behind nuts."""
    if any(outcome.is_silent_error or outcome.fit.exception for outcome in outcomes):
        return False
    warned = sum(bool(outcome.fit.warnings) for outcome in outcomes)
    behind = sum(each < LEAST_EFFICIENCY for each in efficiencies or [])
    return (
        max(relative_work(outcomes).values(), default=0) <= MOST_WORK
        and warned <= MOST_WARNED * len(outcomes)
        and behind <= MOST_BEHIND_NUTS * len(outcomes)
    )
