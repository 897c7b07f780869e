"""The likelihood of a plain density, which is exact and so has no u."""

import numpy as np

from pmhmc.estimators.generated import load_source
from pmhmc.estimators.target import Likelihood
from pmhmc.numerics.structs import Floats, Struct


class Place(Struct):
    values: Floats
    gradient: Floats


def compiled_density(source: str, size: int) -> Likelihood:
    """`source` defines the routine `log_density`, on a `Place`."""
    values, gradient = np.zeros((2, size))
    estimate = load_source(source).log_density.bind(Place(values=values, gradient=gradient))
    return Likelihood(estimate, values, gradient, particles=1)
