"""Compare fits with their references, and say whether a run passes."""

from dataclasses import dataclass

import numpy as np

from calibration.fitting import Fit
from calibration.reference import Reference

LARGEST_ERROR = 0.25  # of a mean, in reference sds
LARGEST_SD_ERROR = 0.25  # as a part of the reference sd
MOST_WARNED = 0.03


@dataclass(frozen=True)
class Outcome:
    seed: int
    family: str
    description: str
    reference: Reference
    fit: Fit
    kind: str = "one-factor"

    def _worst(self, fitted: dict[str, float], right: dict[str, float]) -> tuple[float, str]:
        """Return the largest gap in reference sds, and its parameter. A missing one is infinite."""
        gaps = {name: abs(fitted.get(name, np.nan) - right[name]) for name in right}
        return max(
            (gap / self.reference.sd[name] if np.isfinite(gap) else np.inf, name)
            for name, gap in gaps.items()
        )

    @property
    def mean_error(self) -> tuple[float, str]:
        return self._worst(self.fit.mean, self.reference.mean)

    @property
    def sd_error(self) -> tuple[float, str]:
        return self._worst(self.fit.sd, self.reference.sd)

    @property
    def mean_is_off(self) -> bool:
        return not self.fit.exception and self.mean_error[0] > LARGEST_ERROR

    @property
    def sd_is_off(self) -> bool:
        return not self.fit.exception and self.sd_error[0] > LARGEST_SD_ERROR

    @property
    def is_silent_error(self) -> bool:
        return self.mean_is_off and not self.fit.warnings


def passes(outcomes: list[Outcome]) -> bool:
    """Whether no fit was silently wrong or raised, and few enough warned."""
    if any(outcome.is_silent_error or outcome.fit.exception for outcome in outcomes):
        return False
    return sum(bool(outcome.fit.warnings) for outcome in outcomes) <= MOST_WARNED * len(outcomes)
