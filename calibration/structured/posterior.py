"""The posterior of the scales, with all else integrated out as for crossed factors.

The scales are each term's sd and any parameter of its covariance, then the residuals' correlation,
then the family's own parameters. Only the loadings differ: they are dense roots of covariances.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dtrtrs

from calibration.crossed.posterior import FINE_STEP, CrossedPosterior, Peak
from calibration.design import Array, Rows
from calibration.population import Population
from calibration.priors import PRIOR_SD
from calibration.structured.covariances import Varying, root
from calibration.structured.design import StructuredDesign
from calibration.structured.laws import Law
from calibration.structured.two_predictors import TwoPredictors


@dataclass(frozen=True)
class DenseLoadings:
    matrices: Array

    def times(self, u: Array) -> Array:
        return u @ self.matrices.mT

    def transposed_times(self, g: Array) -> Array:
        return g @ self.matrices


def stated_priors(design: StructuredDesign) -> dict[str, Law]:
    """Return the law of each scale but the family's own, under pmhmc's name for it."""
    laws = {}
    for term in design.terms:
        name = f"{term.owner}:{term.name}" if term.owner else term.name
        laws[f"sd[{name}]"] = term.sd
        if isinstance(term.covariance, Varying):
            laws[f"{term.covariance.parameter}[{name}]"] = term.covariance.law
    if design.residuals:
        laws[f"rho[{design.residuals.name}]"] = design.residuals.correlation.law
    return laws


class StructuredPosterior(CrossedPosterior):
    design: Any

    def __init__(self, design: StructuredDesign) -> None:
        self.design, self._laws = design, stated_priors(design)
        self.population = Population(design)
        unit, blocks = self.population.unit, [(term.columns, term.owner) for term in design.terms]
        blocks += [
            (term.slope * (1 if term.owner else unit), term.owner)
            for term in design.terms
            if term.slope is not None
        ]
        if any(term.owner for term in design.terms):
            self.population = both = TwoPredictors(design)
            blocks = [(both.stacked(*block), None) for block in blocks]
        self.family, self._X = self.population.family, self.population.X
        self._rows = Rows(*(column[:, None] for column in design.rows))
        self.is_closed_form = self.family.is_normal
        bounds = [law.bounds for law in self._laws.values()]
        self.bounds = np.reshape(bounds + self.population.bounds, (-1, 2))
        self.own_places = slice(len(bounds), None)
        self.sd_places = [k for k, name in enumerate(self._laws) if name.startswith("sd[")]
        self._roots = [
            term.covariance if isinstance(term.covariance, Varying) else root(term.covariance)
            for term in design.terms
        ]
        self.columns = sparse.csr_array(np.column_stack([self._X, *(each for each, _ in blocks)]))
        self._transposed, ones = self.columns.T.tocsr(), np.ones((1, self.columns.shape[1]))
        left, right = sparse.kron(self.columns, ones, "csr"), sparse.kron(ones, self.columns, "csr")
        self._squares = (left * right).T.tocsr()
        self._gram = (self._transposed @ self.columns).toarray()
        self.guess = self.population.guess()

    def _values(self, scales: Array) -> list[Array]:
        return [law.value(x) for law, x in zip(self._laws.values(), scales.T, strict=False)]

    def log_prior(self, scales: Array) -> Array:
        own = self.population.log_prior(scales[:, self.own_places].T)
        pairs = zip(self._laws.values(), scales.T, strict=False)
        return sum((law.log_density(x) for law, x in pairs), own)

    def loadings(self, scales: Array) -> Any:
        matrices = np.tile(PRIOR_SD * np.eye(len(self._gram)), (len(scales), 1, 1))
        values, end = iter(self._values(scales)), self._X.shape[1]
        for each in self._roots:
            sd = next(values)[:, None, None]
            block = sd * (root(each.at(next(values))) if isinstance(each, Varying) else each)
            start, end = end, end + block.shape[-1]
            matrices[:, start:end, start:end] = block
        return DenseLoadings(matrices)

    def quantities(self, scales: Array, beta: Array) -> dict[str, Array]:
        values = self.population.quantities(scales[:, self.own_places].T, beta.T)
        return values | dict(zip(self._laws, self._values(scales), strict=True))


@dataclass(frozen=True)
class SolvedPeak(Peak):
    log_likelihood: Array


class SerialPosterior(StructuredPosterior):
    """Gaussian rows with correlated residuals, by generalised least squares."""

    def peak(self, scales: Array, last_step: float = FINE_STEP) -> SolvedPeak:
        loadings, coordinates = self.loadings(scales), scales[:, self.own_places].T
        own = self.population.own_values(coordinates)
        centre = self.population.centre_given(coordinates)
        correlation = self.design.residuals.correlation.at(self._values(scales)[-1])
        noise = own["sigma"][0][:, None, None] * root(correlation)
        gaps = self.design.y - (self._X @ centre).T
        raw = np.dstack([loadings.transposed_times(self.columns.toarray()), gaps])
        white = np.array([dtrtrs(a.T, b, trans=1)[0] for a, b in zip(noise, raw, strict=True)])
        A, y = white[..., :-1], white[..., -1:]
        # QR keeps its digits where the residuals are nearly tied.
        identity = np.tile(np.eye(A.shape[2], A.shape[2] + 1), (len(A), 1, 1))
        triangle: Any = np.linalg.qr(np.hstack([np.dstack([A, y]), identity]), "r")
        triangle *= np.sign(triangle.diagonal(axis1=1, axis2=2))[..., None]
        u = np.linalg.solve(triangle[:, :-1, :-1], triangle[:, :-1, -1:]).mT
        spreads = np.hstack([m.diagonal(axis1=1, axis2=2) for m in (noise, triangle[:, :-1, :-1])])
        height = -0.5 * triangle[:, -1, -1] ** 2 - np.log(spreads).sum(axis=1)
        return SolvedPeak(loadings, centre, own, u, list(triangle[:, :-1, :-1].mT), height)

    def laplace(self, peak: Any) -> Array:
        return peak.log_likelihood


def structured_posterior(design: StructuredDesign) -> StructuredPosterior:
    return (SerialPosterior if design.residuals else StructuredPosterior)(design)
