"""Families whose responses are yes or no, successes in trials, or ordered levels."""

from typing import Any

from pmhmc.models.families.family import Family, Own, Predicted, Row, register
from pmhmc.models.families.links import LOG, LOGIT, ChanceLink, Forms, Link
from pmhmc.symbolic.expressions import apply, is_zero, log_gamma, log_rising

# Stands for an infinite threshold: every link's distribution function is exactly 0 or 1 there.
_FAR = 1e6
# Keeps a beta law's shapes above 0 where a chance underflows.
_LEAST_SHAPE = 1e-200

PRECISION = Own("precision", LOG, lambda _: "log_normal(2, 2.5)", lambda _: 7.0, is_row_noise=True)


def beta_shapes(chance: Forms, precision: Forms) -> tuple[Any, Any]:
    a, b = (share * precision.value + _LEAST_SHAPE for share in (chance.value, chance.complement))
    return a, b


def beta_variates(chance: Any, precision: Any, rng: Any) -> Any:
    return rng.beta(chance * precision + _LEAST_SHAPE, (1 - chance) * precision + _LEAST_SHAPE)


def _pooled_chance(link: Link, rows: Row, offset: Any) -> float:
    """Half a success and half a failure keep it finite, whatever was observed."""
    chance = (rows.weight @ rows.y + 0.5) / (rows.weight @ rows.trials + 1)
    return float(link.predictor_at(chance) - rows.average(offset))


def _log_ways(row: Row) -> Any:
    return log_gamma(row.trials + 1) - log_gamma(row.y + 1) - log_gamma(row.trials - row.y + 1)


def _log_outcomes(chance: Forms, successes: Any, trials: Any) -> Any:
    if chance.log_odds is None:
        return successes * chance.log + (trials - successes) * chance.log_complement
    return successes * chance.log_odds + trials * chance.log_complement


class _Bounded(Family):
    """A response from 0 to `trials`."""

    predicted = Predicted("chance", LOGIT, _pooled_chance)

    def mean(self, row: Row, law: Any) -> Any:
        return row.trials * law.chance

    def bounds(self, rows: Row) -> tuple[Any, Any]:
        return rows.y > 0, rows.y < rows.trials


@register
class Bernoulli(_Bounded):
    """Yes or no."""

    name, other_names = "bernoulli", "binary logistic logit"
    response, is_log_concave = "binary", True

    def log_density(self, row: Row, law: Any) -> Any:
        return _log_outcomes(law.chance, row.y, 1)

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        return rng.binomial(1, law.chance)


@register
class Binomial(_Bounded):
    """Successes in trials, written `cbind(successes, failures)`."""

    name, other_names = "binomial", "binom"
    response, is_log_concave = "binomial", True

    def log_density(self, row: Row, law: Any) -> Any:
        return _log_outcomes(law.chance, row.y, row.trials) + _log_ways(row)

    def log_density_of_large_counts(self, row: Row, law: Any) -> Any:
        log_odds = law.chance.log_odds or law.chance.log - law.chance.log_complement
        return apply("large_binomial", row.y, row.trials, log_odds)

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        from numpy import int64

        return rng.binomial(int64(row.trials), law.chance)


@register
class BetaBinomial(_Bounded):
    """Successes in trials, whose chance varies between rows as in `beta`."""

    name, other_names = "beta_binomial", "betabinom"
    response, own, is_tame = "binomial", (PRECISION,), True

    def log_density(self, row: Row, law: Any) -> Any:
        a, b = beta_shapes(law.chance, law.precision)
        outcomes = log_rising(a, row.y) + log_rising(b, row.trials - row.y)
        return outcomes - log_rising(law.precision.value, row.trials) + _log_ways(row)

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        from numpy import int64

        return rng.binomial(int64(row.trials), beta_variates(law.chance, law.precision, rng))


@register
class Ordinal(_Bounded):
    """Ordered levels, with P(y <= k) = F(`threshold[k]` - eta) and no intercept."""

    name, other_names = "ordinal", "cumulative ordered clmm clm polr orderedlogit propodds"
    response, is_log_concave = "ordinal", True
    predicted = Predicted("chance", LOGIT, lambda *_: 0.0)

    def log_density(self, row: Row, law: Any) -> Any:
        """Here eta is measured from the threshold above the row's level, or else from the last.

        `law.gap` is the distance to the threshold below, or 0 for the two outer levels.
        """
        assert isinstance(self.link, ChanceLink)
        below, above = _FAR * is_zero(row.y), _FAR * is_zero(row.trials - row.y)
        gap = law.gap.value
        lower, upper = -law.eta - gap - below, above - law.eta
        return self.link.log_chance_between(lower, upper, gap + below + above)

    def _at_most(self, law: Any) -> Any:
        return self.link.value_at(law.threshold - law.eta[..., None])

    def probabilities(self, law: Any) -> Any:
        """Return each level's chance, along a new last axis."""
        from numpy import diff

        return diff(self._at_most(law), prepend=0.0, append=1.0)

    def mean(self, row: Row, law: Any) -> Any:
        return (1 - self._at_most(law)).sum(axis=-1)

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        return (rng.random(law.eta.shape)[..., None] > self._at_most(law)).sum(axis=-1)
