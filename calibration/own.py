"""A family's own parameters as functions of coordinates, which are (coordinate, value)."""

from abc import ABC, abstractmethod

import numpy as np

from calibration.design import Array, orthonormaliser
from calibration.families import Own
from calibration.links import Link
from calibration.priors import OWN_BOUNDS, OWN_PRIOR_SD, PRIOR_SD, OwnPrior

# Stands for the infinite thresholds beyond the outer levels.
FAR = 1e3


class Part(ABC):
    size: int

    @abstractmethod
    def start(self, quietness: int) -> Array:
        """Return coordinates from which to search, for noisy rows (0) up to quiet ones (2)."""

    @abstractmethod
    def log_prior(self, coordinates: Array) -> Array: ...

    @abstractmethod
    def values(self, coordinates: Array) -> Own:
        """Return what the density reads, as (row, value). One row stands for all."""

    @abstractmethod
    def reported(self, coordinates: Array) -> dict[str, Array]: ...


class Constant(Part):
    size = 1

    def __init__(self, prior: OwnPrior, unit: float) -> None:
        self.prior, self.unit = prior, unit if prior.in_units else 1.0

    def start(self, quietness: int) -> Array:
        return np.array([self.prior.coordinate(self.prior.starts[quietness])])

    def log_prior(self, coordinates: Array) -> Array:
        return self.prior.log_density(coordinates[0])

    def values(self, coordinates: Array) -> Own:
        return {self.prior.name: self.unit * self.prior.value(coordinates)}

    def reported(self, coordinates: Array) -> dict[str, Array]:
        return {name: values[0] for name, values in self.values(coordinates).items()}


class Regressed(Constant):
    """The coordinates are coefficients of orthonormal columns, of which the first is constant."""

    def __init__(self, prior: OwnPrior, unit: float, columns: dict[str, Array]) -> None:
        super().__init__(prior, unit)
        raw = np.column_stack(list(columns.values()))
        self.names, self.size, self._to_raw = list(columns), len(columns), orthonormaliser(raw)
        self._X, self._first = raw @ self._to_raw, np.eye(self.size, 1)

    def start(self, quietness: int) -> Array:
        return super().start(quietness) * self._first[:, 0]

    def log_prior(self, coordinates: Array) -> Array:
        gaps = coordinates - self._first * self.prior.coordinate(self.prior.centre)
        return -0.5 * ((gaps / OWN_PRIOR_SD) ** 2).sum(axis=0)

    def values(self, coordinates: Array) -> Own:
        # Beyond the bounds a dispersion is as good as infinite, and log gammas lose their digits.
        return super().values(np.clip(self._X @ coordinates, *OWN_BOUNDS))

    def reported(self, coordinates: Array) -> dict[str, Array]:
        beta = self._to_raw @ coordinates + self._first * np.log(self.unit)
        cells = [f"beta_{self.prior.name}[{name}]" for name in self.names]
        return dict(zip(cells, beta, strict=True))


class Thresholds(Part):
    """The coordinates are the logs of the gaps. The middle threshold is 0, beside an intercept.

    The thresholds less the average predictor are independent normals, in order. So their mean is
    normal, which gives the intercept's prior, and their spread about it gives that of the gaps.
    """

    def __init__(self, y: Array, link: Link) -> None:
        self._levels, self._sd = y.astype(int), PRIOR_SD * link.unit
        shares = np.cumsum(np.bincount(self._levels))[:-1] / len(y)
        self.size, self._middle = len(shares) - 1, np.abs(shares - 0.5).argmin()
        self._start = np.log(np.diff(link.predictor(shares)))

    def places(self, coordinates: Array) -> Array:
        sums = np.pad(np.exp(coordinates).cumsum(axis=0), ((1, 0), (0, 0)))
        return sums - sums[self._middle]

    def start(self, quietness: int) -> Array:
        return self._start + quietness / 3

    def log_prior(self, coordinates: Array) -> Array:
        squares = (self.size + 1) * self.places(coordinates).var(axis=0)
        return coordinates.sum(axis=0) - 0.5 * squares / self._sd**2

    def values(self, coordinates: Array) -> Own:
        places = self.places(coordinates)
        edges = np.vstack([places[0] - FAR, places, places[-1] + FAR])
        return {"below": edges[self._levels], "above": edges[self._levels + 1]}

    def reported(self, coordinates: Array) -> dict[str, Array]:
        return {f"threshold[{k}|{k + 1}]": row for k, row in enumerate(self.places(coordinates))}
