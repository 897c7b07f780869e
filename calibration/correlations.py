"""Correlations are compared as their atanh.

With a slope on a calendar year, a correlation is about -0.9999 with a long tail, and no sample of
ordinary size settles its sd.
"""

import numpy as np

from calibration.families import Array
from calibration.posterior import Posterior

# Nearer to 1 than this, a correlation is mostly rounding error.
LARGEST_CORRELATION = 1 - 1e-13


def with_atanh(values: dict[str, Array]) -> dict[str, Array]:
    """Return the values, with `atanh corr[...]` in place of each `corr[...]`."""
    compared = dict(values)
    for name in values:
        if name.startswith("corr["):
            clipped = np.clip(compared.pop(name), -LARGEST_CORRELATION, LARGEST_CORRELATION)
            compared[f"atanh {name}"] = np.arctanh(clipped)
    return compared


class AtanhPosterior(Posterior):
    def quantities(self, points: Array) -> dict[str, Array]:
        return with_atanh(super().quantities(points))
