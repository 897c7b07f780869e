"""The data of a model with structured terms, as plain arrays."""

from dataclasses import dataclass

from calibration.design import Array, Regression
from calibration.structured.covariances import Autoregressive, Varying
from calibration.structured.laws import Law


@dataclass(frozen=True)
class Term:
    """Adds `columns` times effects with the covariance sd² `covariance` to a predictor.

    `slope` is a further column, whose coefficient has the default prior. `owner` is the own
    parameter whose formula has the term, if any.
    """

    name: str
    columns: Array
    covariance: Array | Varying
    sd: Law
    slope: Array | None = None
    owner: str | None = None


@dataclass(frozen=True)
class Residuals:
    name: str
    correlation: Autoregressive


@dataclass(frozen=True)
class StructuredDesign(Regression):
    terms: list[Term]
    residuals: Residuals | None = None
