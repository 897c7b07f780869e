"""The parameters that all groups share: the coefficients, and the family's own.

Arrays are (coordinate, value). The coefficients are those of orthonormal columns, in units.
"""

from collections.abc import Iterator

import numpy as np

from calibration.compared import derived
from calibration.design import Array, Regression, orthonormaliser
from calibration.families import FAMILIES, Ordinal, Own
from calibration.own import Constant, Part, Regressed, Thresholds
from calibration.priors import OWN_BOUNDS


class Population:
    def __init__(self, design: Regression) -> None:
        self.design, self.family = design, FAMILIES[design.family](design.link)
        self.unit = self.family.unit(design.rows)
        self._to_beta = self.unit * orthonormaliser(design.X)
        self._parts: list[Part] = [
            Regressed(prior, self.unit, design.own[prior.name])
            if prior.name in design.own
            else Constant(prior, self.unit)
            for prior in self.family.priors
        ]
        self._thresholds = None
        if isinstance(self.family, Ordinal):
            self._thresholds = Thresholds(design.y, self.family.link)
            self._parts.append(self._thresholds)
            self._to_beta[0, 0] /= np.sqrt(self._thresholds.size + 1)
        self.X = design.X @ self._to_beta
        self.centre = self.family.centre(design.rows) * self.X.mean(axis=0) / self.unit**2
        self.bounds = [OWN_BOUNDS] * sum(part.size for part in self._parts)

    def _split(self, own: Array) -> Iterator[tuple[Part, Array]]:
        for part in self._parts:
            yield part, own[: part.size]
            own = own[part.size :]

    def start(self, quietness: int) -> Array:
        return np.concatenate([np.empty(0), *(part.start(quietness) for part in self._parts)])

    def guess(self) -> Array:
        """Return a predictor that roughly fits each row."""
        own = self.own_values(self.start(0)[:, None])
        return self.family.guess(self.design.rows, {name: own[name][:, 0] for name in own})

    def centre_given(self, own: Array) -> Array:
        """Return the mean of the coefficients' prior, whose sds are all `PRIOR_SD`."""
        centre = self.centre[:, None] + np.zeros(own.shape[1])
        if self._thresholds:
            centre[0] = self._thresholds.places(own).mean(axis=0) / self._to_beta[0, 0]
        return centre

    def log_prior(self, own: Array) -> Array:
        return sum((part.log_prior(x) for part, x in self._split(own)), np.zeros(own.shape[1]))

    def own_values(self, own: Array) -> Own:
        return {name: each for part, x in self._split(own) for name, each in part.values(x).items()}

    def quantities(self, own: Array, coefficients: Array) -> dict[str, Array]:
        """Return what is compared with a fit, for the raw covariates and under pmhmc's names."""
        cells = [f"beta[{name}]" for name in self.design.fixed]
        values = dict(zip(cells, self._to_beta @ coefficients, strict=True))
        shift = values.pop("beta[Intercept]") if self._thresholds else 0
        for part, coordinates in self._split(own):
            values |= {name: each - shift for name, each in part.reported(coordinates).items()}
        return derived(self.design, values)
