"""The posterior of the scales under the default priors, with all else integrated out jointly.

The scales are each term's log sds and atanh of its correlation, and then the log of the family's
extra parameter. Given them, the coefficients and effects are `loadings @ u`, with u standard
normal. Laplace's approximation over u is the closed form for the Gaussian family, and for the
others it is the proposal of an importance sampler.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, cho_solve, solve_triangular
from scipy.special import gammaln

from calibration.correlations import with_atanh
from calibration.crossed.design import CrossedDesign, Term
from calibration.design import MEAN_PREDICTOR, orthonormaliser
from calibration.families import FAMILIES, Array
from calibration.posterior import ATANH_BOUNDS, LOG_EXTRA_BOUNDS, LOG_SD_BOUNDS, PRIOR_SD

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
    extra: Array
    u: Array
    root: Array


class CrossedPosterior:
    def __init__(self, design: CrossedDesign) -> None:
        self.design, self.family = design, FAMILIES[design.family]
        self.is_closed_form = self.family.is_normal
        self.unit = float(design.y.std()) if self.family.is_normal else 1.0
        self._to_beta = self.unit * orthonormaliser(design.X)
        X = design.X @ self._to_beta
        constant = self.family.link(design.y.sum(), design.trials.sum())
        self._prior_centre = constant * X.mean(axis=0) / self.unit**2
        self._offset = X @ self._prior_centre

        self._effects: list[_Effects] = []
        bounds: list[tuple[float, float]] = []
        for term in design.terms:
            self._effects.append(_Effects(term, self.unit, len(bounds)))
            bounds += self._effects[-1].bounds
        self.bounds = np.reshape(bounds + [LOG_EXTRA_BOUNDS] * bool(self.family.extra), (-1, 2))
        self.sd_places = [place for each in self._effects for place in each.sds]
        self._columns = np.hstack([X, *(each.columns for each in self._effects)])
        self._gram = self._columns.T @ self._columns
        self._distinct, self._counts = np.unique(design.y, return_counts=True)
        # The search for a peak starts from this predictor.
        self.guess = self.family.link(design.y, design.trials)

    def log_prior(self, scales: Array) -> float:
        total = sum(each.log_prior(scales) for each in self._effects)
        own = self.family.extra
        return float(total + own.log_prior(scales[-1], self.unit) if own else total)

    def peak(self, scales: Array, last_step: float = FINE_STEP) -> Peak:
        blocks = [
            np.kron(each.factor(scales), np.eye(each.term.n_groups)) for each in self._effects
        ]
        loadings = block_diag(PRIOR_SD * np.eye(len(self._to_beta)), *blocks)
        extra = np.exp(scales[-1:]) if self.family.extra else np.ones(1)
        columns, identity = self._columns, np.eye(len(loadings))
        eta = self.guess
        for count in range(MOST_NEWTON_STEPS):
            score, weights = self.family.slopes(self.design.y, self.design.trials, eta, extra)
            is_normal = self.family.is_normal
            gram = weights[0] * self._gram if is_normal else (columns.T * weights) @ columns
            root = np.linalg.cholesky(loadings.T @ gram @ loadings + identity)
            pull = (score + weights * (eta - self._offset)) @ columns @ loadings
            u = cho_solve((root, True), pull, check_finite=False)
            step = self._offset + columns @ (loadings @ u) - eta
            change = np.abs(step).max()
            if is_normal or not change > last_step:
                break
            # The guess is no predictor of this model, so the first step is taken whole.
            eta = eta + step * (np.log1p(change) / change if count else 1)
        return Peak(loadings, extra, u, root)

    def predictors(self, peak: Peak, u: Array) -> Array:
        return self._offset + u @ peak.loadings.T @ self._columns.T

    def _log_joint(self, peak: Peak, u: Array) -> Array:
        eta, own = self.predictors(peak, u), self.family.extra
        rows = self.family.kernel(self.design.y, self.design.trials, eta, peak.extra)
        total = rows.sum(axis=-1) - 0.5 * (u * u).sum(axis=-1)
        if own and own.log_constant:
            total += self._counts @ own.log_constant(self._distinct, peak.extra)
        return total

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
        standard = _about(peak, noise)[: len(self._to_beta)]
        return self._to_beta @ (self._prior_centre + PRIOR_SD * standard)

    def quantities(self, scales: Array, beta: Array) -> dict[str, Array]:
        """Return what is compared with a fit, given a row of scales and of beta for each draw."""
        values = {f"beta[{name}]": row for name, row in zip(self.design.fixed, beta.T, strict=True)}
        values[MEAN_PREDICTOR] = beta @ self.design.X.mean(axis=0)
        for each in self._effects:
            values |= each.quantities(scales)
        if own := self.family.extra:
            values[own.label] = scales[:, -1] if own.compared_as_log else np.exp(scales[:, -1])
        return with_atanh(values)


def _about(peak: Peak, noise: Array) -> Array:
    return peak.u + solve_triangular(peak.root, noise.T, "T", lower=True, check_finite=False).T
