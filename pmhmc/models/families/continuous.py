"""What censoring and truncation need of a family: its law between two ends."""

from abc import abstractmethod
from types import SimpleNamespace
from typing import Any

from pmhmc.models.families.family import Family, Row
from pmhmc.models.families.links import Link

# Stands for an infinite end, whose slopes would be 0 times infinity.
FAR = 1e100
# Bisection costs about as much as this many plain draws.
_MOST_REJECTIONS = 100
_BISECTIONS = 60


class Continuous(Family):
    """A family with a density. Its methods take ends that `on_line` has mapped."""

    to_line: Link  # maps the response's range onto the whole line
    # The bounds, of "lb" and "ub", that leave its log density concave. Censoring always does.
    concave_despite: tuple[str, ...] = ()

    @abstractmethod
    def log_chance_between(self, low: Any, high: Any, law: Any) -> Any:
        """Return the formula. An end that no row has is the number -FAR or FAR."""

    @abstractmethod
    def log_chances(self, low: Any, high: Any, law: Any) -> Any:
        """Return the same as numbers."""

    @abstractmethod
    def mean_between(self, low: Any, high: Any, law: Any) -> Any:
        """Return the responses' expected values, given that they are between the ends."""

    def on_line(self, ends: Any) -> Any:
        """Map responses, or infinite ends, to the whole line."""
        import numpy as np

        with np.errstate(divide="ignore"):
            return self.to_line.predictor_at(np.clip(ends, *self.to_line.domain)).clip(-FAR, FAR)

    def mean_within(self, lb: Any, ub: Any, law: Any) -> Any:
        """Return the means of the law that is truncated to these responses."""
        import numpy as np

        with np.errstate(all="ignore"):
            return np.clip(self.mean_between(self.on_line(lb), self.on_line(ub), law), lb, ub)

    def simulate_within(self, lb: Any, ub: Any, law: Any, rng: Any) -> Any:
        """Draw from the truncated law: by rejection, and where that keeps failing by inversion."""
        import numpy as np

        lb, ub, *values = np.broadcast_arrays(lb, ub, *vars(law).values())
        shape, lb, ub = lb.shape, lb.ravel(), ub.ravel()
        parameters = {name: each.ravel() for name, each in zip(vars(law), values, strict=True)}

        def law_of(rows: Any) -> Any:
            return SimpleNamespace(**{name: each[rows] for name, each in parameters.items()})

        drawn, left = np.empty(lb.size), np.arange(lb.size)
        for _ in range(_MOST_REJECTIONS):
            drawn[left] = tried = self.simulate(Row(), law_of(left), rng)
            left = left[(tried < lb[left]) | (tried > ub[left])]
            if not len(left):
                return drawn.reshape(shape)
        low, high = self.on_line(lb[left]), self.on_line(ub[left])
        with np.errstate(all="ignore"):
            found = self._quantiles(low, high, law_of(left), rng.random(len(left)))
        drawn[left] = np.clip(self.to_line.value_at(found), lb[left], ub[left])
        return drawn.reshape(shape)

    def _quantiles(self, low: Any, high: Any, law: Any, shares: Any) -> Any:
        """Bisect the doubles by rank, which suits every unit and an infinite end."""
        import numpy as np

        def ranks(numbers: Any) -> Any:
            return np.abs(numbers).view(np.int64) * np.sign(numbers).astype(np.int64)

        wanted = np.log(shares) + self.log_chances(low, high, law)
        below, above = ranks(low), ranks(high)
        for _ in range(_BISECTIONS):
            middle = below // 2 + above // 2
            point = np.copysign(np.abs(middle).view(float), middle)
            is_past = self.log_chances(low, point, law) > wanted
            below, above = np.where(is_past, below, middle), np.where(is_past, middle, above)
        return point
