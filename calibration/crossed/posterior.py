"""The posterior of the scales under the default priors, with all else integrated out jointly.

The scales are each term's log sds and atanh of its correlation, and then the family's own
parameters. Given them, the coefficients and effects are `loadings @ u`, with u standard
normal. Laplace's approximation over u is the closed form for a normal family, and for the
others it is the proposal of an importance sampler. `scales` has a row for each value.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtrs
from scipy.special import gammaln

from calibration.compared import with_atanh
from calibration.crossed.design import CrossedDesign
from calibration.design import Array, Rows
from calibration.effects import Effects
from calibration.families import Own
from calibration.population import Population
from calibration.priors import PRIOR_SD

MOST_NEWTON_STEPS = 30
# The last change of the predictor: a climb needs a smooth surface, and a proposal does not.
FINE_STEP, ROUGH_STEP = 1e-4, 0.1
# The proposal is Student's t, with this many degrees of freedom more than it has dimensions.
SPARE_FREEDOM = 4


@dataclass(frozen=True)
class Loadings:
    """For each value a matrix, with a diagonal and, in a slope's row, its intercept's `shear`.

    Vectors are (value, any number, element).
    """

    diagonal: Array
    shear: Array | None
    partners: Array

    def times(self, u: Array) -> Array:
        plain = self.diagonal * u
        return plain if self.shear is None else plain + self.shear * u[..., self.partners]

    def transposed_times(self, g: Array) -> Array:
        plain = self.diagonal * g
        return plain if self.shear is None else plain + (self.shear * g)[..., self.partners]


@dataclass(frozen=True)
class Peak:
    """For each value of the scales, the mode of u and the lower root of the curvature there."""

    loadings: Loadings
    centre: Array  # of the coefficients' prior
    own: Own
    u: Array
    roots: list[Array]

    @property
    def log_determinant(self) -> Array:
        return np.log([root.diagonal() for root in self.roots]).sum(axis=1)

    def about(self, noise: Array) -> Array:
        pairs = zip(self.roots, noise, strict=True)
        return self.u + np.array([dtrtrs(root, e.T, lower=1, trans=1)[0].T for root, e in pairs])


def _root(matrix: Array) -> Array:
    root, failure = dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1)
    return root * np.nan if failure else root


class CrossedPosterior:
    def __init__(self, design: CrossedDesign) -> None:
        self.design, self.population = design, Population(design)
        self.family, self._X = self.population.family, self.population.X
        self._rows = Rows(*(column[:, None] for column in design.rows))
        self.is_closed_form = self.family.is_normal
        self._effects: list[Effects] = []
        bounds: list[tuple[float, float]] = []
        for term in design.terms:
            effects = Effects(term, self.population.unit, len(bounds), f"|{term.factor}")
            self._effects.append(effects)
            bounds += effects.bounds
        self.bounds = np.reshape(bounds + self.population.bounds, (-1, 2))
        self.own_places = slice(len(bounds), None)
        self.sd_places = [place for each in self._effects for place in each.sds]
        blocks = [
            np.eye(each.term.n_groups)[each.term.groups] * z[:, None]
            for each in self._effects
            for z in each.Z.T
        ]
        self.columns = sparse.csr_array(np.hstack([self._X, *blocks]))
        self._transposed, ones = self.columns.T.tocsr(), np.ones((1, self.columns.shape[1]))
        left, right = sparse.kron(self.columns, ones, "csr"), sparse.kron(ones, self.columns, "csr")
        self._squares = (left * right).T.tocsr()
        self._gram = (self._transposed @ self.columns).toarray()
        # The search for a peak starts from this predictor.
        self.guess = self.population.guess()

    def log_prior(self, scales: Array) -> Array:
        own = self.population.log_prior(scales[:, self.own_places].T)
        return sum((each.log_prior(scales) for each in self._effects), own)

    def loadings(self, scales: Array) -> Loadings:
        diagonal = np.full((len(scales), 1, len(self._gram)), PRIOR_SD)
        shear, partners, end = 0 * diagonal, np.arange(len(self._gram)), self._X.shape[1]
        for each in self._effects:
            factor, levels = each.factor(scales), each.term.n_groups
            start, end = end, end + levels * len(each.sds)
            diagonal[:, 0, start:end] = np.repeat(factor.diagonal(axis1=1, axis2=2), levels, 1)
            if each.term.correlated:
                shear[:, 0, start + levels : end] = factor[:, 1, :1]
                partners[start:end] = np.roll(partners[start:end], levels)
        return Loadings(diagonal, shear if shear.any() else None, partners)

    def _predictors(self, loadings: Loadings, offset: Array, u: Array) -> Array:
        """Return (row, value, draw)."""
        spread = self.columns @ loadings.times(u).reshape(-1, u.shape[-1]).T
        return offset[..., None] + spread.reshape(-1, *u.shape[:2])

    def predictors(self, peak: Peak, u: Array) -> Array:
        return self._predictors(peak.loadings, self._X @ peak.centre, u)

    def peak(self, scales: Array, last_step: float = FINE_STEP) -> Peak:
        loadings, coordinates = self.loadings(scales), scales[:, self.own_places].T
        own = self.population.own_values(coordinates)
        centre = self.population.centre_given(coordinates)
        offset, size = self._X @ centre, len(self._gram)
        eta = self.guess[:, None] + 0 * offset
        for count in range(MOST_NEWTON_STEPS):
            score, weights = self.family.slopes(self._rows, eta, own)
            if self.family.is_normal and not self.design.own:
                gram = weights[0][:, None, None] * self._gram
            else:
                gram = np.ascontiguousarray((self._squares @ weights).T).reshape(-1, size, size)
            precision = loadings.transposed_times(loadings.transposed_times(gram).mT)
            precision[:, range(size), range(size)] += 1
            roots = [_root(matrix) for matrix in precision]
            pulls = (self._transposed @ (score + weights * (eta - offset))).T[:, None]
            pairs = zip(roots, loadings.transposed_times(pulls), strict=True)
            u = np.array([dpotrs(root, pull.T, lower=1)[0].T for root, pull in pairs])
            if self.family.is_normal:
                break
            step = self._predictors(loadings, offset, u)[..., 0] - eta
            change = np.abs(step).max(axis=0) * self.family.steepness(own) + 1e-300
            if count and not (change > last_step).any():
                break
            # The guess is no predictor of this model, so the first step is taken whole.
            eta = eta + step * (np.log1p(change) / change if count else 1)
        return Peak(loadings, centre, own, u, roots)

    def _log_joint(self, peak: Peak, u: Array) -> Array:
        rows = Rows(*(column[..., None] for column in self._rows))
        own = {name: values[..., None] for name, values in peak.own.items()}
        kernel = self.family.kernel(rows, self.predictors(peak, u), own).sum(axis=0)
        return kernel + self.family.constant(rows, own).sum(axis=0) - 0.5 * (u * u).sum(axis=-1)

    def laplace(self, peak: Peak) -> Array:
        """Return Laplace's approximation to the log likelihood, up to a constant."""
        return self._log_joint(peak, peak.u)[:, 0] - peak.log_determinant

    def estimate(self, scales: Array, rng: np.random.Generator, draws: int) -> tuple[Array, Array]:
        """Return logs of unbiased estimates of the likelihood, and coefficients to match."""
        peak, count, size = self.peak(scales, ROUGH_STEP), len(scales), len(self._gram)
        if self.is_closed_form:
            log_mean, chosen = self.laplace(peak), peak.about(rng.normal(size=peak.u.shape))[:, 0]
        else:
            freedom = size + SPARE_FREEDOM
            radii = np.sqrt(freedom / rng.chisquare(freedom, (count, draws, 1)))
            noise, power = radii * rng.normal(size=(count, draws, size)), (freedom + size) / 2
            log_proposal = (
                gammaln(power)
                - gammaln(freedom / 2)
                - size / 2 * np.log(freedom / 2)
                + peak.log_determinant[:, None]
                - power * np.log1p((noise**2).sum(axis=-1) / freedom)
            )
            u = peak.about(noise)
            log_weights = self._log_joint(peak, u) - log_proposal
            chosen = u[range(count), np.argmax(log_weights + rng.gumbel(size=(count, draws)), 1)]
            log_mean = np.logaddexp.reduce(log_weights, axis=1) - np.log(draws)
        return log_mean, peak.centre.T + PRIOR_SD * chosen[:, : self._X.shape[1]]

    def quantities(self, scales: Array, beta: Array) -> dict[str, Array]:
        """Return what is compared with a fit, given a row of scales and of beta for each draw."""
        values = self.population.quantities(scales[:, self.own_places].T, beta.T)
        for each in self._effects:
            values |= each.quantities(scales)
        return with_atanh(values)
