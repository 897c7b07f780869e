"""The posterior of the scales under the default priors, with all else integrated out jointly.

The scales are each term's log sds and atanh of its correlation, and then the family's own
parameters. Given them, the coefficients and effects are `loadings @ u`, with u standard
normal. Laplace's approximation over u is the closed form for a normal family, and for the
others it is the proposal of an importance sampler.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, cho_solve, solve_triangular
from scipy.special import gammaln

from calibration.compared import with_atanh
from calibration.crossed.design import CrossedDesign, Term
from calibration.design import Array, orthonormaliser
from calibration.families import Own
from calibration.population import Population
from calibration.priors import ATANH_BOUNDS, LOG_SD_BOUNDS, PRIOR_SD

MOST_NEWTON_STEPS = 60
# The last change of the predictor: a climb needs a smooth surface, and a proposal does not.
FINE_STEP, ROUGH_STEP = 1e-7, 0.05
# The proposal is Student's t, with this many degrees of freedom more than it has dimensions.
SPARE_FREEDOM = 4


class _Effects:
    """A term's columns for standardised covariates, and the places of its scales."""

    def __init__(self, term: Term, unit: float, first: int) -> None:
        self.term, Z = term, term.Z
        self.sds = list(range(first, first + Z.shape[1]))
        self.atanh = first + Z.shape[1]
        self.bounds = [LOG_SD_BOUNDS] * Z.shape[1] + [ATANH_BOUNDS] * term.correlated
        uncorrelated = np.diag((Z**2).mean(axis=0) ** -0.5)
        self._to_raw = unit * (orthonormaliser(Z) if term.correlated else uncorrelated)
        members = np.eye(term.n_groups)[term.groups]
        self.columns = np.hstack([members * z[:, None] for z in (Z @ self._to_raw).T])

    def factor(self, scales: Array) -> Array:
        """Return the root of a level's covariance. Leading axes run over values of the scales."""
        sds = np.exp(scales[..., self.sds])
        factor = sds[..., None] * np.eye(len(self.sds))
        if self.term.correlated:
            factor[..., 1, 0] = sds[..., 1] * np.tanh(scales[..., self.atanh])
            factor[..., 1, 1] = sds[..., 1] / np.cosh(scales[..., self.atanh])
        return factor

    def log_prior(self, scales: Array) -> float:
        log_sds = scales[self.sds]
        total = (log_sds - 0.5 * (np.exp(log_sds) / PRIOR_SD) ** 2).sum()
        return total - 2 * np.log(np.cosh(scales[self.atanh])) if self.term.correlated else total

    def quantities(self, scales: Array) -> dict[str, Array]:
        raw, effects = self._to_raw @ self.factor(scales), list(self.term.random)
        sds, factor = np.linalg.norm(raw, axis=2), self.term.factor
        values = {f"sd[{name}|{factor}]": sd for name, sd in zip(effects, sds.T, strict=True)}
        if self.term.correlated:
            covariance = (raw[:, 0] * raw[:, 1]).sum(axis=1)
            values[f"corr[{', '.join(effects)}|{factor}]"] = covariance / sds.prod(axis=1)
        return values


@dataclass(frozen=True)
class Peak:
    """The mode of u given the scales, and the lower root of the curvature there."""

    loadings: Array
    centre: Array  # of the coefficients' prior
    own: Own
    u: Array
    root: Array


class CrossedPosterior:
    def __init__(self, design: CrossedDesign) -> None:
        self.design, self.population = design, Population(design)
        self.family, self._rows, self._X = self.population.family, design.rows, self.population.X
        self.is_closed_form = self.family.is_normal
        self._effects: list[_Effects] = []
        bounds: list[tuple[float, float]] = []
        for term in design.terms:
            self._effects.append(_Effects(term, self.population.unit, len(bounds)))
            bounds += self._effects[-1].bounds
        self.bounds = np.reshape(bounds + self.population.bounds, (-1, 2))
        self.own_places = slice(len(bounds), None)
        self.sd_places = [place for each in self._effects for place in each.sds]
        self._columns = np.hstack([self._X, *(each.columns for each in self._effects)])
        self._gram = self._columns.T @ self._columns
        # The search for a peak starts from this predictor.
        self.guess = self.population.guess()

    def log_prior(self, scales: Array) -> float:
        total = sum(each.log_prior(scales) for each in self._effects)
        return float(total + self.population.log_prior(scales[self.own_places, None])[0])

    def peak(self, scales: Array, last_step: float = FINE_STEP) -> Peak:
        blocks = [
            np.kron(each.factor(scales), np.eye(each.term.n_groups)) for each in self._effects
        ]
        loadings = block_diag(PRIOR_SD * np.eye(len(self.design.fixed)), *blocks)
        coordinates = scales[self.own_places, None]
        own = {name: each[:, 0] for name, each in self.population.own_values(coordinates).items()}
        centre = self.population.centre_given(coordinates)[:, 0]
        offset, is_normal = self._X @ centre, self.family.is_normal
        columns, identity = self._columns, np.eye(len(loadings))
        eta = self.guess
        for count in range(MOST_NEWTON_STEPS):
            score, weights = self.family.slopes(self._rows, eta, own)
            is_even = is_normal and not self.design.own
            gram = weights[0] * self._gram if is_even else (columns.T * weights) @ columns
            root = np.linalg.cholesky(loadings.T @ gram @ loadings + identity)
            pull = (score + weights * (eta - offset)) @ columns @ loadings
            u = cho_solve((root, True), pull, check_finite=False)
            step = offset + columns @ (loadings @ u) - eta
            change = np.abs(step).max() * self.family.steepness(own)
            if is_normal or not change > last_step:
                break
            # The guess is no predictor of this model, so the first step is taken whole.
            eta = eta + step * (np.log1p(change) / change if count else 1)
        return Peak(loadings, centre, own, u, root)

    def predictors(self, peak: Peak, u: Array) -> Array:
        return self._X @ peak.centre + u @ peak.loadings.T @ self._columns.T

    def _log_joint(self, peak: Peak, u: Array) -> Array:
        rows = self.family.kernel(self._rows, self.predictors(peak, u), peak.own)
        constant = self.family.constant(self._rows, peak.own).sum()
        return rows.sum(axis=-1) - 0.5 * (u * u).sum(axis=-1) + constant

    def laplace(self, peak: Peak) -> float:
        """Return Laplace's approximation to the log likelihood, up to a constant."""
        return float(self._log_joint(peak, peak.u) - np.log(np.diag(peak.root)).sum())

    def estimate(self, scales: Array, rng: np.random.Generator, draws: int) -> tuple[float, Array]:
        """Return the log of an unbiased estimate of the likelihood, and coefficients to match."""
        peak = self.peak(scales, ROUGH_STEP)
        size = len(peak.u)
        if self.is_closed_form:
            return self.laplace(peak), self._coefficients(peak, rng.normal(size=size))

        freedom = size + SPARE_FREEDOM
        radii = np.sqrt(freedom / rng.chisquare(freedom, (draws, 1)))
        noise, power = radii * rng.normal(size=(draws, size)), (freedom + size) / 2
        log_proposal = (
            gammaln(power)
            - gammaln(freedom / 2)
            - size / 2 * np.log(freedom / 2)
            + np.log(np.diag(peak.root)).sum()
            - power * np.log1p((noise**2).sum(axis=1) / freedom)
        )
        log_weights = self._log_joint(peak, _about(peak, noise)) - log_proposal
        chosen = np.argmax(log_weights + rng.gumbel(size=draws))
        log_mean = np.logaddexp.reduce(log_weights) - np.log(draws)
        return log_mean, self._coefficients(peak, noise[chosen])

    def _coefficients(self, peak: Peak, noise: Array) -> Array:
        standard = _about(peak, noise)[: len(self.design.fixed)]
        return peak.centre + PRIOR_SD * standard

    def quantities(self, scales: Array, beta: Array) -> dict[str, Array]:
        """Return what is compared with a fit, given a row of scales and of beta for each draw."""
        values = self.population.quantities(scales[:, self.own_places].T, beta.T)
        for each in self._effects:
            values |= each.quantities(scales)
        return with_atanh(values)


def _about(peak: Peak, noise: Array) -> Array:
    return peak.u + solve_triangular(peak.root, noise.T, "T", lower=True, check_finite=False).T
