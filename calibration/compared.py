"""The quantities on which a fit and its reference are compared, given the reported parameters."""

import numpy as np

from calibration.design import Array, Regression

MEAN_PREDICTOR = "mean predictor"
# Where rows are not overdispersed, these have the log-normal tails of their priors.
AS_LOGS = ("dispersion", "precision")
# Nearer to 1 than this, a correlation is mostly rounding error.
LARGEST_CORRELATION = 1 - 1e-13


def derived(design: Regression, reported: dict[str, Array]) -> dict[str, Array]:
    """Add the average row's predictors: an intercept at year 0 is too vague to show a shift."""

    def average(variable: str, columns: dict[str, Array]) -> Array:
        cells = {f"{variable}[{name}]": column.mean() for name, column in columns.items()}
        return np.sum([mean * reported[cell] for cell, mean in cells.items()], axis=0)

    values = dict(reported)
    if thresholds := [name for name in reported if name.startswith("threshold[")]:
        mean = average("beta", dict(list(design.fixed.items())[1:]))
        values |= {f"{name} - {MEAN_PREDICTOR}": reported[name] - mean for name in thresholds}
    else:
        values[MEAN_PREDICTOR] = average("beta", design.fixed)
    for name, columns in design.own.items():
        values[f"{MEAN_PREDICTOR} of {name}"] = average(f"beta_{name}", columns)
    for name in AS_LOGS:
        if name in values:
            values[f"log {name}"] = np.log(values.pop(name))
    return values


def with_atanh(values: dict[str, Array]) -> dict[str, Array]:
    """Return the values, with `atanh corr[...]` in place of each `corr[...]`.

    With a slope on a calendar year, a correlation is about -0.9999 with a long tail, and no sample
    of ordinary size settles its sd.
    """
    compared = dict(values)
    for name in values:
        if name.startswith("corr["):
            clipped = np.clip(compared.pop(name), -LARGEST_CORRELATION, LARGEST_CORRELATION)
            compared[f"atanh {name}"] = np.arctanh(clipped)
    return compared
