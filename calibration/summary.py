"""What a reference states: means, sds and tail quantiles, with their errors."""

from dataclasses import dataclass, field, replace

import numpy as np

from calibration.design import Array

TAILS = (0.025, 0.975)
# An error is 1 / sqrt(effective size): in sds for a mean, in sqrt(p (1 - p)) for a tail's mass.
WANTED_ERROR, TOLERABLE_ERROR = 0.03, 0.05
WANTED_TAIL_ERROR, TOLERABLE_TAIL_ERROR = 0.04, 0.08
WANTED_ESS, TOLERABLE_ESS = 1200, 400


@dataclass(frozen=True)
class Reference:
    """`error` is each mean's Monte Carlo error; `doubts` say why not to trust the whole.

    A parameter's `quantiles` are rows of a level, its quantile, and the error of the mass below it.
    """

    mean: dict[str, float]
    sd: dict[str, float]
    error: dict[str, float]
    ess: float
    nodes: int = 0
    rule_error: float = 0.0
    mode_log_masses: list[float] = field(default_factory=lambda: [0.0])
    doubts: list[str] = field(default_factory=list)
    quantiles: dict[str, list[list[float]]] = field(default_factory=dict)

    @property
    def largest_errors(self) -> tuple[float, float]:
        """Of the means, and of the tails."""
        tails = [row[2] for rows in self.quantiles.values() for row in rows]
        return float(np.max(list(self.error.values()))), float(np.max(tails, initial=0))

    @property
    def is_precise(self) -> bool:
        mean, tail = self.largest_errors
        return self.ess >= WANTED_ESS and mean <= WANTED_ERROR and tail <= WANTED_TAIL_ERROR

    def demanding(self, demands: dict[str, bool]) -> "Reference":
        """Add a doubt for each demand that is not met."""
        unmet = [doubt for doubt, is_met in demands.items() if not is_met]
        return replace(self, doubts=self.doubts + unmet)


def summarise(values: dict[str, Array], weights: Array, sources: Array) -> Reference:
    """Summarise weighted draws. Those with different numbers in `sources` are independent."""

    def error(standardised: Array) -> float:
        return float(np.linalg.norm(np.bincount(sources, weights * standardised)))

    means, sds, errors, quantiles = {}, {}, {}, {}
    for name, x in values.items():
        means[name] = float(weights @ x)
        sds[name] = float(np.sqrt(weights @ (x - means[name]) ** 2))
        errors[name] = error((x - means[name]) / sds[name])
        points = np.quantile(x, TAILS, weights=weights, method="inverted_cdf").tolist()
        quantiles[name] = [
            [p, point, error(((x <= point) - p) / (p * (1 - p)) ** 0.5)]
            for p, point in zip(TAILS, points, strict=True)
        ]
    found = Reference(means, sds, errors, float(1 / (weights @ weights)), quantiles=quantiles)
    mean, tail = found.largest_errors
    return found.demanding(
        {
            f"Monte Carlo error {mean:.2f} sd": mean <= TOLERABLE_ERROR,
            f"a tail's error {tail:.2f}": tail <= TOLERABLE_TAIL_ERROR,
            f"ESS {found.ess:.0f}": found.ess >= TOLERABLE_ESS,
        }
    )
