"""The thresholds of an ordinal response."""

from itertools import pairwise

import numpy as np

from pmhmc.data import FormulaDesign
from pmhmc.models.declarations import Declarations
from pmhmc.models.families import Family, Row
from pmhmc.models.structures.structure import PRIOR_WIDTH


def threshold_labels(levels: list[str]) -> list[str]:
    return [f"{below}|{above}" for below, above in pairwise(levels)]


def declare_thresholds(
    declarations: Declarations, design: FormulaDesign, family: Family
) -> np.ndarray:
    """Declare them after beta, and return the rows' two predictors that `Ordinal` describes.

    The default prior is on their distances from the average row's linear predictor.
    """
    rows, covariates = Row.observed_in(design.response), design.fixed[:, 1:]
    levels, labels = rows.y.astype(int), threshold_labels(design.response.levels)
    shares = np.cumsum(np.bincount(levels, rows.weight))[:-1] / rows.weight.sum()
    centre, width = rows.average(design.offset), PRIOR_WIDTH * family.link.unit
    average = rows.weight @ covariates / rows.weight.sum()
    if any(declarations.has_prior("threshold", label) for label in labels):
        # Given laws are on the thresholds themselves, so any others must be too.
        widths = [beta.prior.scale for beta in declarations.parameters]
        width, average = width + np.abs(average) @ widths, np.zeros_like(average)
    sums = declarations.increasing(
        "threshold",
        {"cut": labels},
        f"normal({centre}, {width})",
        starts=centre + family.link.predictor_at(shares),
        # The middle threshold is the best known, so the others are measured from it.
        anchor=int(np.argmin(np.abs(shares - 0.5))),
        origin=average,
    )
    above, below = sums[np.minimum(levels, len(labels) - 1)], sums[np.maximum(levels - 1, 0)]
    gaps = np.hstack([np.zeros_like(covariates), above - below])
    return np.stack([np.hstack([covariates, -above]), gaps], axis=1)
