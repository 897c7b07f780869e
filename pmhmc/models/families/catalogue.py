"""The families. Registering a class here gives it to `GLMM`, to configs and to the help texts."""

from typing import Any

from pmhmc.models.families.family import Family, Own, Predicted, Row
from pmhmc.models.families.links import IDENTITY, LOG, LOGIT, Link
from pmhmc.symbolic.expressions import apply, log_gamma, normal_log_density, softplus

FAMILIES: dict[str, Family] = {}


def register(family: type[Family]) -> type[Family]:
    FAMILIES[family.name] = family()
    return family


def _log_factorial(n: Any) -> Any:
    return log_gamma(n + 1)


def _pooled_chance(link: Link, rows: Row, offset: Any) -> float:
    """Half a success and half a failure keep it finite, whatever was observed."""
    return float(link.predictor_at((rows.y.sum() + 0.5) / (rows.trials.sum() + 1)) - offset.mean())


def _pooled_rate(link: Link, rows: Row, offset: Any) -> float:
    """Half a count keeps it finite. The offsets are logs of exposures."""
    from numpy import logaddexp

    return float(link.predictor_at(rows.y.sum() + 0.5) - logaddexp.reduce(offset))


def _pooled_mean(link: Link, rows: Row, offset: Any) -> float:
    return float((link.predictor_at(rows.y) - offset).mean())


@register
class Bernoulli(Family):
    """Yes or no."""

    name, other_names = "bernoulli", "binary logistic logit"
    response, is_log_concave = "binary", True
    predicted = Predicted("chance", LOGIT, _pooled_chance)

    def log_density(self, row: Row, law: Any) -> Any:
        return row.y * law.chance.log_odds + law.chance.log_complement

    def mean(self, row: Row, law: Any) -> Any:
        return law.chance

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        return rng.binomial(1, law.chance)


@register
class Binomial(Family):
    """Successes in trials, written `cbind(successes, failures)`."""

    name, other_names = "binomial", "binom"
    response, is_log_concave = "binomial", True
    predicted = Predicted("chance", LOGIT, _pooled_chance)

    def log_density(self, row: Row, law: Any) -> Any:
        y, trials = row.y, row.trials
        ways = _log_factorial(trials) - _log_factorial(y) - _log_factorial(trials - y)
        return y * law.chance.log_odds + trials * law.chance.log_complement + ways

    def log_density_of_large_counts(self, row: Row, law: Any) -> Any:
        return apply("large_binomial", row.y, row.trials, law.chance.log_odds)

    def mean(self, row: Row, law: Any) -> Any:
        return row.trials * law.chance

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        from numpy import int64

        return rng.binomial(int64(row.trials), law.chance)


@register
class Poisson(Family):
    """Counts whose variance is their mean."""

    name, other_names = "poisson", "pois count"
    response, is_log_concave = "count", True
    predicted = Predicted("mean", LOG, _pooled_rate)

    def log_density(self, row: Row, law: Any) -> Any:
        return row.y * law.mean.log - law.mean.value - _log_factorial(row.y)

    def log_density_of_large_counts(self, row: Row, law: Any) -> Any:
        return apply("large_poisson", row.y, law.mean.log)

    def mean(self, row: Row, law: Any) -> Any:
        return law.mean

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        return rng.poisson(law.mean)


@register
class NegativeBinomial(Family):
    """Counts with variance mean + mean^2 / `dispersion`."""

    name = "negative_binomial"
    other_names = "nb nb2 nbinom nbinom2 negbin negbin2 negbinom negbinomial glmernb"
    response, is_log_concave = "count", True
    predicted = Predicted("mean", LOG, _pooled_rate)
    own = (
        Own("dispersion", LOG, lambda _: "log_normal(1, 2.5)", lambda _: 2.0, is_row_noise=True),
    )

    def log_density(self, row: Row, law: Any) -> Any:
        y, dispersion, log_odds = row.y, law.dispersion.value, law.mean.log - law.dispersion.log
        ways = log_gamma(y + dispersion) - log_gamma(dispersion) - _log_factorial(y)
        return y * log_odds - (y + dispersion) * softplus(log_odds) + ways

    def log_density_of_large_counts(self, row: Row, law: Any) -> Any:
        return apply(
            "large_negative_binomial",
            row.y,
            law.dispersion.value,
            law.mean.log - law.dispersion.log,
        )

    def mean(self, row: Row, law: Any) -> Any:
        return law.mean

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        return rng.poisson(rng.gamma(law.dispersion, law.mean / law.dispersion))


@register
class Gaussian(Family):
    """Real numbers with residual sd `sigma`."""

    name, other_names = "gaussian", "normal norm gauss linear lmer"
    response, is_log_concave = "real", True
    predicted = Predicted("mean", IDENTITY, _pooled_mean)
    own = (
        Own(
            "sigma",
            LOG,
            prior=lambda unit: f"half_normal({2.5 * unit:.3g})",
            start=lambda unit: unit / 2,
            variance_name="noise_variance",
            is_row_noise=True,
        ),
    )

    def log_density(self, row: Row, law: Any) -> Any:
        return normal_log_density(row.y, law.mean.value, law.sigma.value)

    def mean(self, row: Row, law: Any) -> Any:
        return law.mean

    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        return rng.normal(law.mean, law.sigma)
