"""The warnings at the top of the page.

A fit keeps those of its sampling, and `pmhmc fit` those about the data too. Any that a fit lacks
are found again, as far as they can be.
"""

import json
import warnings
from collections.abc import Iterator

from pmhmc.fitting.advice import FEWEST_EFFECTIVE_PER_CHAIN, HIGHEST_R_HAT
from pmhmc.fitting.diagnostics import is_stuck
from pmhmc.models import GLMM
from pmhmc.models.mixed.identifiability import warn_if_unsettled
from pmhmc.plots.fitted import Fitted


def _of_the_data(fitted: Fitted) -> Iterator[str]:
    if not isinstance(model := fitted.model, GLMM):
        return
    if skipped := model.design.frame.index.max() + 1 - model.n_rows:
        yield f"At least {skipped} row(s) were left out, for a missing value or a weight of 0."
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_if_unsettled(model.design, model.family, model.declarations)
    yield from (str(each.message) for each in caught)


def _of_the_draws(fitted: Fitted) -> Iterator[str]:
    r_hat, effective = fitted.summary["r_hat"], fitted.summary[["ess_bulk", "ess_tail"]].min(axis=1)
    if fitted.fit.attrs.get("interrupted"):
        yield "Sampling was interrupted."
    if any(map(is_stuck, fitted.draws)):
        yield "A chain got stuck, so the draws do not represent the posterior."
    if diverged := fitted.diverging.sum():
        yield f"{diverged} trajectories diverged, so part of the posterior may be under-explored."
    if r_hat.max() > HIGHEST_R_HAT:
        yield f"The chains disagree: R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}."
    if effective.min() < FEWEST_EFFECTIVE_PER_CHAIN * len(fitted.draws):
        yield f"There are only {effective.min():.0f} effective draws of {effective.idxmin()}."


def concerns(fitted: Fitted) -> list[str]:
    kept = fitted.fit.attrs
    found: list[str] = []
    for key, find in (("sampling_warnings", _of_the_draws), ("data_warnings", _of_the_data)):
        found += json.loads(kept[key]) if key in kept else find(fitted)
    return found
