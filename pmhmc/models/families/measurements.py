"""Families of continuous responses: real, positive, shares, and times to an event."""

import math
from typing import Any

from pmhmc.models.families.categories import PRECISION, beta_shapes, beta_variates
from pmhmc.models.families.continuous import FAR, Continuous
from pmhmc.models.families.counts import ZERO
from pmhmc.models.families.family import Family, Own, Predicted, Row, register
from pmhmc.models.families.links import CLOGLOG, IDENTITY, LOG, LOGIT, Forms, Link
from pmhmc.symbolic.expressions import (
    apply,
    exp,
    is_zero,
    log,
    log1p,
    log_gamma,
    log_normal_between,
    log_normal_cdf,
    log_rising,
    normal_log_density,
)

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


class _Normal(Continuous):
    """On the line, the response is normal about eta."""

    # Narrowing a normal law's interval never raises its variance.
    is_log_concave, concave_despite = True, ("lb", "ub")
    is_additive, own = True, (_SIGMA,)

    def log_chance_between(self, low: Any, high: Any, law: Any) -> Any:
        a, b = ((end - law.eta) / law.sigma.value for end in (low, high))
        if high == FAR:
            return log_normal_cdf(-a)
        return log_normal_cdf(b) if low == -FAR else log_normal_between(a, b)

    def log_chances(self, low: Any, high: Any, law: Any) -> Any:
        from numpy import expm1, log, minimum
        from scipy.special import log_ndtr

        a, b = ((end - law.eta) / law.sigma for end in (low, high))
        whole, part = log_ndtr(minimum(b, -a)), log_ndtr(minimum(a, -b))
        return whole + log(-expm1(part - whole))


@register
class Gaussian(_Normal):
    """Real numbers with residual sd `sigma`."""

    name, other_names = "gaussian", "normal norm gauss linear lmer"
    response, to_line = "real", IDENTITY
    predicted = Predicted("mean", IDENTITY, _typical_predictor)

    def log_density(self, row: Row, law: Any) -> Any:
        return normal_log_density(row.y, law.mean.value, law.sigma.value)

    def mean(self, row: Row, law: Any) -> Any:
        return law.mean

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        return rng.normal(law.mean, law.sigma)

    def mean_between(self, low: Any, high: Any, law: Any) -> Any:
        from numpy import exp

        log_chance = self.log_chances(low, high, law)
        a, b = (exp(-(((end - law.eta) / law.sigma) ** 2) / 2 - log_chance) for end in (low, high))
        return law.mean + law.sigma * (a - b) / math.sqrt(2 * math.pi)


@register
class StudentT(Continuous):
    """Real numbers with outliers: a t law with scale `sigma` and `df` degrees of freedom."""

    name, other_names = "student_t", "t student tfamily robust"
    response, to_line, is_additive = "real", IDENTITY, True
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

    def log_chance_between(self, low: Any, high: Any, law: Any) -> Any:
        a, b = ((end - law.eta) / law.sigma.value for end in (low, high))
        return apply("log_student_between", a, b, law.df.value)

    def log_chances(self, low: Any, high: Any, law: Any) -> Any:
        from pmhmc.numerics.incomplete import on_arrays, student_chances

        a, b = ((end - law.eta) / law.sigma for end in (low, high))
        return on_arrays(student_chances, a, b, law.df)

    def mean_between(self, low: Any, high: Any, law: Any) -> Any:
        from numpy import exp, log1p, minimum, sqrt
        from scipy.special import betaln, exprel

        # In u = log(1 + z^2 / df), the first moment is the integral of an exponential.
        a, b = (log1p(((end - law.eta) / law.sigma) ** 2 / law.df) for end in (low, high))
        rate = (law.df - 1) / 2
        log_height = -rate * minimum(a, b) - betaln(law.df / 2, 0.5)
        height = sqrt(law.df) / 2 * exp(log_height - self.log_chances(low, high, law))
        return law.centre + law.sigma * height * (b - a) * exprel(-rate * abs(b - a))


@register
class LogNormal(_Normal):
    """Positive numbers whose logs are normal about eta, with sd `sigma`."""

    name, other_names = "log_normal", "lnorm"
    response, to_line = "positive", LOG
    predicted = Predicted("median", LOG, _typical_predictor)

    def log_density(self, row: Row, law: Any) -> Any:
        return normal_log_density(log(row.y), law.median.log, law.sigma.value) - log(row.y)

    def mean(self, row: Row, law: Any) -> Any:
        return LOG.value_at(law.eta + law.sigma**2 / 2)

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        return rng.lognormal(law.eta, law.sigma)

    def mean_between(self, low: Any, high: Any, law: Any) -> Any:
        variance = law.sigma**2
        size_biased = self.log_chances(low - variance, high - variance, law)
        return LOG.value_at(law.eta + variance / 2 + size_biased - self.log_chances(low, high, law))


@register
class HurdleLogNormal(Family):
    """0 with the chance `zero`, and else a number whose log is normal about eta with sd `sigma`."""

    name, other_names = "hurdle_log_normal", "hurdlelnorm zilognormal zeroinflatedlognormal"
    response, is_log_concave, is_additive = "nonnegative", True, True
    predicted, own = LogNormal.predicted, (_SIGMA, ZERO)
    _positive = LogNormal()

    def log_density(self, row: Row, law: Any) -> Any:
        plain = self._positive.log_density(Row(row.y + is_zero(row.y)), law)
        of_others = law.zero.log_complement + plain
        return is_zero(row.y) * law.zero.log + (1 - is_zero(row.y)) * of_others

    def mean(self, row: Row, law: Any) -> Any:
        return (1 - law.zero) * self._positive.mean(row, law)

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        sizes = self._positive.simulate(row, law, rng)
        return sizes * (rng.random(sizes.shape) >= law.zero)

    def bounds(self, rows: Row) -> tuple[Any, Any]:
        return rows.y > 0, rows.y > 0

    def telling(self, rows: Row) -> Row:
        return rows._replace(y=rows.y + (rows.y == 0), weight=rows.weight * (rows.y > 0))


@register
class Gamma(Continuous):
    """Positive numbers with variance mean^2 / `shape`."""

    name, response, is_log_concave = "gamma", "positive", True
    to_line = LOG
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

    def log_chance_between(self, low: Any, high: Any, law: Any) -> Any:
        log_rate = law.shape.log - law.eta
        return apply("log_gamma_between", low + log_rate, high + log_rate, law.shape.value)

    def log_chances(self, low: Any, high: Any, law: Any, moment: int = 0) -> Any:
        from pmhmc.numerics.incomplete import gamma_chances, on_arrays

        log_rate = LOG.predictor_at(law.shape) - law.eta
        return on_arrays(gamma_chances, low + log_rate, high + log_rate, law.shape + moment)

    def mean_between(self, low: Any, high: Any, law: Any) -> Any:
        size_biased = self.log_chances(low, high, law, moment=1)
        return LOG.value_at(law.eta + size_biased - self.log_chances(low, high, law))


@register
class Beta(Continuous):
    """Shares strictly between 0 and 1, with variance mean (1 - mean) / (1 + `precision`)."""

    name, other_names, response = "beta", "betafamily betareg", "unit"
    to_line, is_tame = LOGIT, True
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

    def log_chance_between(self, low: Any, high: Any, law: Any) -> Any:
        return apply("log_beta_between", low, high, *beta_shapes(law.mean, law.precision))

    def log_chances(self, low: Any, high: Any, law: Any, moment: int = 0) -> Any:
        from pmhmc.numerics.incomplete import beta_chances, on_arrays

        a, b = beta_shapes(Forms(law.mean, complement=1 - law.mean), Forms(law.precision))
        return on_arrays(beta_chances, low, high, a + moment, b)

    def mean_between(self, low: Any, high: Any, law: Any) -> Any:
        size_biased = self.log_chances(low, high, law, moment=1)
        return law.mean * LOG.value_at(size_biased - self.log_chances(low, high, law))


@register
class Weibull(Continuous):
    """Times to an event, written `Surv(time, event)`, with S(t) = exp(-(t / exp(eta))^shape)."""

    name, other_names = "weibull", "survreg aft survival"
    response, to_line = "survival", LOG
    is_log_concave, concave_despite = True, ("lb",)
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

    def log_chance_between(self, low: Any, high: Any, law: Any) -> Any:
        a, b = (law.shape.value * (end - law.eta) for end in (low, high))
        if high == FAR:
            return -exp(a)
        return CLOGLOG.log_chance_between(a, b, law.shape.value * (high - low))

    def log_chances(self, low: Any, high: Any, law: Any, moment: int = 0) -> Any:
        from pmhmc.numerics.incomplete import gamma_chances, on_arrays

        a, b = (law.shape * (end - law.eta) for end in (low, high))
        return on_arrays(gamma_chances, a, b, 1 + moment / law.shape)

    def mean_between(self, low: Any, high: Any, law: Any) -> Any:
        from scipy.special import gammaln

        log_ratio = self.log_chances(low, high, law, moment=1) - self.log_chances(low, high, law)
        return LOG.value_at(law.eta + gammaln(1 + 1 / law.shape) + log_ratio)
