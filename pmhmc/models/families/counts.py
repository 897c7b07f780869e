"""Families of counts: plain, with extra zeros, and behind a hurdle."""

from abc import abstractmethod
from typing import Any

from pmhmc.models.families.family import Family, Own, Predicted, Row, register
from pmhmc.models.families.links import LOG, LOGIT, Link
from pmhmc.symbolic.expressions import (
    apply,
    exp,
    is_zero,
    log,
    log1p,
    log_cloglog,
    log_gamma,
    log_rising,
    log_softplus,
    softplus,
)

# NumPy refuses means beyond 9e18. From here on, a count is its mean to seven digits.
_LARGEST_DRAWN_MEAN = 1e15
# Keeps a negative binomial law's size above 0 where its mean underflows.
_LEAST_SIZE = 1e-200

ZERO = Own("zero", LOGIT, lambda _: "beta(1, 1)", lambda _: 0.25)


def _pooled_rate(link: Link, rows: Row, offset: Any) -> float:
    """Half a count keeps it finite. The offsets are logs of exposures."""
    from numpy import logaddexp

    exposure = logaddexp.reduce(offset + LOG.predictor_at(rows.weight))
    return float(link.predictor_at(rows.weight @ rows.y + 0.5) - exposure)


def _poisson_variates(mean: Any, rng: Any) -> Any:
    from numpy import where

    is_usual = mean < _LARGEST_DRAWN_MEAN
    return where(is_usual, rng.poisson(where(is_usual, mean, 0.0)), mean)


class _Counts(Family):
    response = "count"
    predicted = Predicted("mean", LOG, _pooled_rate)

    def bounds(self, rows: Row) -> tuple[Any, Any]:
        return rows.y > 0, rows.y >= 0


class _Plain(_Counts):
    """A count of arrivals in a unit of time. Its chance of 0 is exp(-hazard)."""

    is_log_concave = True

    @abstractmethod
    def hazard(self, law: Any) -> Any: ...

    @abstractmethod
    def log_hazard(self, law: Any) -> Any: ...

    @abstractmethod
    def chance_of_any(self, law: Any) -> Any:
        """Return the chances of a count above 0, as numbers."""

    @abstractmethod
    def simulate_positive(self, law: Any, rng: Any) -> Any:
        """Draw the time of the first arrival, given that there is one, and then the others."""

    def mean(self, row: Row, law: Any) -> Any:
        return law.mean


@register
class Poisson(_Plain):
    """Counts whose variance is their mean."""

    name, other_names = "poisson", "pois count"

    def log_density(self, row: Row, law: Any) -> Any:
        return row.y * law.mean.log - law.mean.value - log_gamma(row.y + 1)

    def log_density_of_large_counts(self, row: Row, law: Any) -> Any:
        return apply("large_poisson", row.y, law.mean.log)

    def hazard(self, law: Any) -> Any:
        return law.mean.value

    def log_hazard(self, law: Any) -> Any:
        return law.mean.log

    def chance_of_any(self, law: Any) -> Any:
        from numpy import expm1

        return -expm1(-law.mean)

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        return _poisson_variates(law.mean, rng)

    def simulate_positive(self, law: Any, rng: Any) -> Any:
        from numpy import log1p, maximum

        spent = -log1p(-rng.random(law.mean.shape) * self.chance_of_any(law))
        return 1 + _poisson_variates(maximum(law.mean - spent, 0.0), rng)


@register
class NegativeBinomial(_Plain):
    """Counts with variance mean + mean^2 / `dispersion`."""

    name = "negative_binomial"
    other_names = "nb nb2 nbinom nbinom2 negbin negbin2 negbinom negbinomial glmernb"
    own = (
        Own("dispersion", LOG, lambda _: "log_normal(1, 2.5)", lambda _: 2.0, is_row_noise=True),
    )

    def _log_odds(self, law: Any) -> Any:
        return law.mean.log - law.dispersion.log

    def log_density(self, row: Row, law: Any) -> Any:
        y, dispersion, log_odds = row.y, law.dispersion.value, self._log_odds(law)
        ways = log_gamma(y + dispersion) - log_gamma(dispersion) - log_gamma(y + 1)
        return y * log_odds - (y + dispersion) * softplus(log_odds) + ways

    def log_density_of_large_counts(self, row: Row, law: Any) -> Any:
        return apply("large_negative_binomial", row.y, law.dispersion.value, self._log_odds(law))

    def hazard(self, law: Any) -> Any:
        return law.dispersion.value * softplus(self._log_odds(law))

    def log_hazard(self, law: Any) -> Any:
        return law.dispersion.log + log_softplus(self._log_odds(law))

    def chance_of_any(self, law: Any) -> Any:
        from numpy import expm1, log1p

        return -expm1(-law.dispersion * log1p(law.mean / law.dispersion))

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        return _poisson_variates(rng.gamma(law.dispersion, law.mean / law.dispersion), rng)

    def simulate_positive(self, law: Any, rng: Any) -> Any:
        from numpy import expm1, log1p, maximum

        size, hazard = law.dispersion, -log1p(-rng.random(law.mean.shape) * self.chance_of_any(law))
        spent = size * expm1(hazard / size)
        # That arrival and the wait for it update the gamma law of the rate.
        rate = rng.gamma(size + 1, 1 / (size + spent))
        return 1 + _poisson_variates(rate * maximum(law.mean - spent, 0.0), rng)


@register
class LinearNegativeBinomial(_Counts):
    """Counts with variance mean (1 + `dispersion`)."""

    name, other_names, is_tame = "nbinom1", "nb1 negbin1 negbinom1 negativebinomial1", True
    own = (
        Own("dispersion", LOG, lambda _: "log_normal(0, 2.5)", lambda _: 1.0, is_row_noise=True),
    )

    def _size(self, law: Any) -> Any:
        return law.mean.value / law.dispersion.value + _LEAST_SIZE

    def log_density(self, row: Row, law: Any) -> Any:
        y, size = row.y, self._size(law)
        ways = log_rising(size, y) - log_gamma(y + 1)
        return ways + y * law.dispersion.log - (y + size) * log1p(law.dispersion.value)

    def log_density_of_large_counts(self, row: Row, law: Any) -> Any:
        return apply("large_negative_binomial", row.y, self._size(law), law.dispersion.log)

    def mean(self, row: Row, law: Any) -> Any:
        return law.mean

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        return _poisson_variates(rng.gamma(law.mean / law.dispersion, law.dispersion), rng)


class _WithZeros(_Counts):
    """Zeros have a chance of their own. The formula predicts the mean of the plain `counts`."""

    counts: _Plain
    is_tame = True

    @abstractmethod
    def _given(self, row: Row, law: Any, plain_log_density: Any) -> Any: ...

    def log_density(self, row: Row, law: Any) -> Any:
        return self._given(row, law, self.counts.log_density(row, law))

    def log_density_of_large_counts(self, row: Row, law: Any) -> Any:
        return self._given(row, law, self.counts.log_density_of_large_counts(row, law))


class _ZeroInflated(_WithZeros):
    def _given(self, row: Row, law: Any, plain_log_density: Any) -> Any:
        chance_of_zero = law.zero.value + law.zero.complement * exp(-self.counts.hazard(law))
        is_positive = 1 - is_zero(row.y)
        # A bare log costs one for each group, not for each row.
        of_zeros = log(is_positive + is_zero(row.y) * chance_of_zero)
        return of_zeros + is_positive * (law.zero.log_complement + plain_log_density)

    def mean(self, row: Row, law: Any) -> Any:
        return (1 - law.zero) * law.mean

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        from numpy import where

        counts = self.counts.simulate(row, law, rng)
        return where(rng.random(counts.shape) < law.zero, 0.0, counts)


class _Hurdle(_WithZeros):
    def _given(self, row: Row, law: Any, plain_log_density: Any) -> Any:
        truncated = plain_log_density - log_cloglog(self.counts.log_hazard(law))
        of_others = law.zero.log_complement + truncated
        return is_zero(row.y) * law.zero.log + (1 - is_zero(row.y)) * of_others

    def mean(self, row: Row, law: Any) -> Any:
        from numpy import where

        chance = self.counts.chance_of_any(law)
        return (1 - law.zero) * where(chance > 0, law.mean / where(chance > 0, chance, 1.0), 1.0)

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        from numpy import where

        counts = self.counts.simulate_positive(law, rng)
        return where(rng.random(counts.shape) < law.zero, 0.0, counts)

    def bounds(self, rows: Row) -> tuple[Any, Any]:
        return rows.y > 1, rows.y > 0


@register
class ZeroInflatedPoisson(_ZeroInflated):
    """Poisson counts, or with the chance `zero` a structural 0."""

    name, other_names = "zero_inflated_poisson", "zip zipoisson"
    counts, own = Poisson(), (ZERO,)


@register
class ZeroInflatedNegativeBinomial(_ZeroInflated):
    """Negative binomial counts, or with the chance `zero` a structural 0."""

    name = "zero_inflated_negative_binomial"
    other_names = "zinb zinb2 zinegbin zinbinom2 zeroinflatednegbinomial"
    counts, own = NegativeBinomial(), (*NegativeBinomial.own, ZERO)


@register
class HurdlePoisson(_Hurdle):
    """0 with the chance `zero`, and else a Poisson count that is above 0."""

    name, other_names = "hurdle_poisson", "truncatedpoisson"
    counts, own, is_log_concave = Poisson(), (ZERO,), True


@register
class HurdleNegativeBinomial(_Hurdle):
    """0 with the chance `zero`, and else a negative binomial count that is above 0."""

    name, other_names = "hurdle_negative_binomial", "hurdlenegbinomial hurdlenb truncatednbinom2"
    counts, own = NegativeBinomial(), (*NegativeBinomial.own, ZERO)
