"""Links, which tie a parameter of a family to a linear predictor on the whole line."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from pmhmc.symbolic.expressions import (
    exp,
    expit,
    log,
    log_cloglog,
    log_normal_between,
    log_normal_cdf,
    softplus,
)


class Forms(NamedTuple):
    """A parameter as formulas. A density takes the form that it needs, and so loses no digits.

    A form is None where the parameter's range does not allow it, or its link has no exact one.
    """

    value: Any
    log: Any = None
    log_complement: Any = None  # log(1 - value)
    log_odds: Any = None  # log(value / (1 - value))
    complement: Any = None


class Link(ABC):
    name: str
    domain: tuple[float, float]  # of the parameter
    unit = 1.0  # the size of a notable change in the linear predictor

    @abstractmethod
    def predictor_at(self, value: Any) -> Any:
        """Map numbers from the parameter's scale to the linear predictor's."""

    @abstractmethod
    def value_at(self, eta: Any) -> Any:
        """Map numbers from the linear predictor's scale to the parameter's."""

    @abstractmethod
    def forms(self, eta: Any) -> Forms:
        """Return the parameter, from the formula of its linear predictor."""

    def forms_of_value(self, value: Any) -> Forms:
        """Return a parameter that has no linear predictor, from the formula of its value."""
        lower, upper = self.domain
        if lower < 0:
            return Forms(value)
        if upper > 1:
            return Forms(value, log(value))
        return Forms(value, log(value), log(1 - value), log(value) - log(1 - value), 1 - value)


class ChanceLink(Link):
    """The inverse of a distribution function F. Its `unit` is F's sd over the logistic law's."""

    domain = (0.0, 1.0)

    @abstractmethod
    def log_chance_between(self, lower: Any, upper: Any, width: Any) -> Any:
        """Return the formula of log(F(upper) - F(lower)), given their distance too."""


class _Identity(Link):
    name, domain = "identity", (-math.inf, math.inf)

    def predictor_at(self, value: Any) -> Any:
        return value

    def value_at(self, eta: Any) -> Any:
        return eta

    def forms(self, eta: Any) -> Forms:
        return Forms(eta)


class _Log(Link):
    name, domain = "log", (0.0, math.inf)

    def predictor_at(self, value: Any) -> Any:
        import numpy as np

        return np.log(value)

    def value_at(self, eta: Any) -> Any:
        import numpy as np

        return np.exp(eta)

    def forms(self, eta: Any) -> Forms:
        return Forms(exp(eta), log=eta)


class _Logit(ChanceLink):
    name = "logit"

    def predictor_at(self, value: Any) -> Any:
        from scipy import special

        return special.logit(value)

    def value_at(self, eta: Any) -> Any:
        from scipy import special

        return special.expit(eta)

    def forms(self, eta: Any) -> Forms:
        return Forms(expit(eta), -softplus(-eta), -softplus(eta), eta, expit(-eta))

    def log_chance_between(self, lower: Any, upper: Any, width: Any) -> Any:
        return log(1 - exp(-width)) - softplus(-upper) - softplus(lower)


def _from_logs(log_value: Any, log_complement: Any) -> Forms:
    return Forms(exp(log_value), log_value, log_complement, complement=exp(log_complement))


class _Probit(ChanceLink):
    name, unit = "probit", math.sqrt(3) / math.pi

    def predictor_at(self, value: Any) -> Any:
        from scipy import special

        return special.ndtri(value)

    def value_at(self, eta: Any) -> Any:
        from scipy import special

        return special.ndtr(eta)

    def forms(self, eta: Any) -> Forms:
        return _from_logs(log_normal_cdf(eta), log_normal_cdf(-eta))

    def log_chance_between(self, lower: Any, upper: Any, width: Any) -> Any:
        return log_normal_between(lower, upper)


class _Cloglog(ChanceLink):
    name, unit = "cloglog", math.sqrt(0.5)

    def predictor_at(self, value: Any) -> Any:
        import numpy as np

        return np.log(-np.log1p(-value))

    def value_at(self, eta: Any) -> Any:
        import numpy as np

        return -np.expm1(-np.exp(eta))

    def forms(self, eta: Any) -> Forms:
        return _from_logs(log_cloglog(eta), -exp(eta))

    def log_chance_between(self, lower: Any, upper: Any, width: Any) -> Any:
        return log_cloglog(upper + log(1 - exp(-width))) - exp(lower)


IDENTITY, LOG = _Identity(), _Log()
LOGIT, PROBIT, CLOGLOG = CHANCE_LINKS = _Logit(), _Probit(), _Cloglog()
