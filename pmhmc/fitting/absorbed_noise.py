"""Whether the effects may take the place of the rows' noise, in a tail that the sampler misses.

As that noise vanishes the data pin the effects, ever more tightly. Only a transport that is exact
follows them there. Any other underestimates the likelihood, so that no chain goes and sees.
"""

from collections.abc import Sequence

import numpy as np

from pmhmc.fitting.chains import ChainResult
from pmhmc.models.mixed.glmm import GLMM
from pmhmc.parameters.scalars import to_values
from pmhmc.tuning.options import PARTICLES, RACE
from pmhmc.tuning.plan import Plan

# The noise is poorly known if, in some row, its parameter's log has a larger sd.
_VAGUE_LOG = 0.35


def _widest_log(model: GLMM, name: str, values: np.ndarray) -> float:
    if name not in model.design.own:
        return np.log(values[:, [each.name for each in model.parameters].index(name)]).std()
    design = model.rows_as_arrays()[1][:, 1 + list(model.design.own).index(name)]
    covariance = np.atleast_2d(np.cov(values[:, : design.shape[1]].T))
    return np.sqrt(np.sum(design @ covariance * design, axis=1).max())


@np.errstate(all="ignore")
def absorbed_noise(plan: Plan, results: Sequence[ChainResult]) -> list[str]:
    model, is_coupled = plan.model, plan.particles.other_noise.coupling > PARTICLES.weak_coupling
    if not (isinstance(model, GLMM) and is_coupled and plan.trial.progress < RACE.enough_progress):
        return []
    if model.family.response in ("count", "binomial"):  # which keep some noise in any case
        return []
    values = to_values(plan.parameters, np.vstack([result.theta for result in results]))
    return [
        f"The effects could absorb much of the rows' noise, and the draws may miss the tail of "
        f"`{each.name}` in which they do. Give it a firmer prior, or use fewer effects."
        for each in model.family.own
        if each.is_row_noise
        and len(values) > 1
        and _widest_log(model, each.name, values) > _VAGUE_LOG
    ]
