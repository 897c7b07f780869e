"""Families of continuous responses: real, positive, shares, and times to an event."""

import math
from typing import Any

from pmhmc.models.families.categories import PRECISION, beta_shapes, beta_variates
from pmhmc.models.families.family import Family, Own, Predicted, Row, register
from pmhmc.models.families.links import IDENTITY, LOG, LOGIT, Link
from pmhmc.symbolic.expressions import exp, log, log1p, log_gamma, log_rising, normal_log_density

_SIGMA = Own(
    "sigma",
    LOG,
    prior=lambda unit: f"half_normal({2.5 * unit:.3g})",
    start=lambda unit: unit / 2,
    variance_name="noise_variance",
    is_row_noise=True,
)


def _typical_predictor(link: Link, rows: Row, offset: Any) -> float:
    return rows.average(link.predictor_at(rows.y) - offset)


def _pooled_share(link: Link, rows: Row, offset: Any) -> float:
    return float(link.predictor_at(rows.average(rows.y))) - rows.average(offset)


def _pooled_time(link: Link, rows: Row, offset: Any) -> float:
    """The time at risk for each event, which without censoring is the mean."""
    from numpy import log, logaddexp

    total = logaddexp.reduce(log(rows.weight) + log(rows.y) - offset)
    return float(total - log(rows.weight @ rows.event))


@register
class Gaussian(Family):
    """Real numbers with residual sd `sigma`."""

    name, other_names = "gaussian", "normal norm gauss linear lmer"
    response, is_log_concave, is_additive = "real", True, True
    predicted, own = Predicted("mean", IDENTITY, _typical_predictor), (_SIGMA,)

    def log_density(self, row: Row, law: Any) -> Any:
        return normal_log_density(row.y, law.mean.value, law.sigma.value)

    def mean(self, row: Row, law: Any) -> Any:
        return law.mean

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        return rng.normal(law.mean, law.sigma)


@register
class StudentT(Family):
    """Real numbers with outliers: a t law with scale `sigma` and `df` degrees of freedom."""

    name, other_names = "student_t", "t student tfamily robust"
    response, is_additive = "real", True
    predicted = Predicted("centre", IDENTITY, _typical_predictor)
    # That prior is from Juárez and Steel (2010).
    own = (_SIGMA, Own("df", LOG, lambda _: "gamma(2, 0.1)", lambda _: 8.0))

    def log_density(self, row: Row, law: Any) -> Any:
        df, z = law.df.value, (row.y - law.centre.value) / law.sigma.value
        height = log_rising(df / 2, 0.5) - (law.df.log + math.log(math.pi)) / 2 - law.sigma.log
        return height - (df + 1) / 2 * log1p(z**2 / df)

    def mean(self, row: Row, law: Any) -> Any:
        return law.centre

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        return law.centre + law.sigma * rng.standard_t(law.df, law.centre.shape)


@register
class LogNormal(Family):
    """Positive numbers whose logs are normal about eta, with sd `sigma`."""

    name, other_names = "log_normal", "lnorm"
    response, is_log_concave, is_additive = "positive", True, True
    predicted, own = Predicted("median", LOG, _typical_predictor), (_SIGMA,)

    def log_density(self, row: Row, law: Any) -> Any:
        return normal_log_density(log(row.y), law.median.log, law.sigma.value) - log(row.y)

    def mean(self, row: Row, law: Any) -> Any:
        return LOG.value_at(law.eta + law.sigma**2 / 2)

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        return rng.lognormal(law.eta, law.sigma)


@register
class Gamma(Family):
    """Positive numbers with variance mean^2 / `shape`."""

    name, response, is_log_concave = "gamma", "positive", True
    is_additive, least_unit = True, 1.0
    predicted = Predicted("mean", LOG, _pooled_time)
    own = (Own("shape", LOG, lambda _: "log_normal(1, 2.5)", lambda _: 2.0, is_row_noise=True),)

    def log_density(self, row: Row, law: Any) -> Any:
        shape, log_ratio = law.shape.value, log(row.y) - law.mean.log
        height = shape * law.shape.log - log_gamma(shape) - log(row.y)
        return height + shape * log_ratio - shape * exp(log_ratio)

    def mean(self, row: Row, law: Any) -> Any:
        return law.mean

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        return rng.gamma(law.shape, law.mean / law.shape)


@register
class Beta(Family):
    """Shares strictly between 0 and 1, with variance mean (1 - mean) / (1 + `precision`)."""

    name, other_names, response = "beta", "betafamily betareg", "unit"
    is_tame = True
    predicted, own = Predicted("mean", LOGIT, _pooled_share), (PRECISION,)

    def log_density(self, row: Row, law: Any) -> Any:
        a, b = beta_shapes(law.mean, law.precision)
        height = log_gamma(law.precision.value) - log_gamma(a) - log_gamma(b)
        return height + (a - 1) * log(row.y) + (b - 1) * log1p(-row.y)

    def mean(self, row: Row, law: Any) -> Any:
        return law.mean

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        from numpy import clip, nextafter

        # With a small shape, draws round to the ends, which are not allowed.
        return clip(beta_variates(law.mean, law.precision, rng), *nextafter([0, 1], [1, 0]))


@register
class Weibull(Family):
    """Times to an event, written `Surv(time, event)`, with S(t) = exp(-(t / exp(eta))^`shape`)."""

    name, other_names = "weibull", "survreg aft survival"
    response, is_log_concave = "survival", True
    is_additive, least_unit = True, 1.0
    predicted = Predicted("scale", LOG, _pooled_time)
    own = (Own("shape", LOG, lambda _: "log_normal(0, 1.5)", lambda _: 1.0, is_row_noise=True),)

    def log_density(self, row: Row, law: Any) -> Any:
        log_cumulative_hazard = law.shape.value * (log(row.y) - law.scale.log)
        log_hazard = law.shape.log - log(row.y) + log_cumulative_hazard
        return row.event * log_hazard - exp(log_cumulative_hazard)

    def mean(self, row: Row, law: Any) -> Any:
        from scipy.special import gammaln

        return LOG.value_at(law.eta + gammaln(1 + 1 / law.shape))

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        return law.scale * rng.weibull(law.shape, law.scale.shape)

    def bounds(self, rows: Row) -> tuple[Any, Any]:
        return rows.y > 0, rows.event == 1
