"""Links, which tie a parameter of a family to a linear predictor on the whole line."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from pmhmc.symbolic.expressions import exp, expit, log, softplus


class Forms(NamedTuple):
    """A parameter as formulas. A density takes the form that it needs, and so loses no digits.

    A form is None where the parameter's range does not allow it.
    """

    value: Any
    log: Any = None
    log_complement: Any = None  # log(1 - value)
    log_odds: Any = None  # log(value / (1 - value))


class Link(ABC):
    name: str
    domain: tuple[float, float]  # of the parameter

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
        return Forms(value, log(value), log(1 - value), log(value) - log(1 - value))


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


class _Logit(Link):
    name, domain = "logit", (0.0, 1.0)

    def predictor_at(self, value: Any) -> Any:
        from scipy import special

        return special.logit(value)

    def value_at(self, eta: Any) -> Any:
        from scipy import special

        return special.expit(eta)

    def forms(self, eta: Any) -> Forms:
        return Forms(expit(eta), log=-softplus(-eta), log_complement=-softplus(eta), log_odds=eta)


IDENTITY, LOG, LOGIT = _Identity(), _Log(), _Logit()
