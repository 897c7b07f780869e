"""Whether a curve's basis was too small, by a score test on the functions that it leaves out.

With the rows' slopes g and curvatures W at the fit, further columns B have the score s = B'g and
the information H = B'WB, less what the fitted effects could explain. A prior of variance t on their
coefficients would raise the log evidence by (s' (1/t + H)^-1 s - log |1 + tH|) / 2.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pmhmc.estimators.matrices import apply
from pmhmc.fitting.chains import ChainResult
from pmhmc.models.base import FormulaModel
from pmhmc.models.structures.curves import Curve
from pmhmc.tuning.plan import Plan

# In nats. By Wilks's theorem, a large enough basis gains this with a chance of about 1 in 10,000.
_TELLING_GAIN = 7.0
_VARIANCES = np.geomspace(1e-1, 1e8, 40)  # over the largest information


def _gain(plan: Plan, curve: Curve, functions: np.ndarray) -> float:
    groups, model = plan.modes[0].groups, plan.model
    assert groups and groups.effects and isinstance(model, FormulaModel)
    system, (_, slopes, weights) = model.estimators.system, groups.effects.rows
    columns = functions.T[..., None] * (system.predictors == curve.predictor)
    weighted = apply(weights, columns).reshape(len(columns), -1)
    columns, shared = columns.reshape(weighted.shape), (system.transposed @ weighted.T).T
    information = weighted @ columns.T - shared @ groups.effects.approximation.solve(shared).T
    sizes, axes = np.linalg.eigh(information)
    sizes, scores = np.maximum(sizes, 0.0), columns @ slopes.ravel() @ axes
    variances = _VARIANCES[:, None] / np.sum(weighted * columns, axis=1).max()
    gains = scores**2 / (1 / variances + sizes) - np.log1p(variances * sizes)
    return float(gains.sum(axis=1).max() / 2)


@np.errstate(all="ignore")
def small_bases(plan: Plan, results: Sequence[ChainResult]) -> list[str]:
    def messages(curve: Curve) -> Iterator[str | None]:
        medians = np.median(np.vstack([result.draws for result in results]), axis=0)
        yield curve.doubt(dict(zip(plan.model.parameter_names, medians, strict=True)))
        functions, k = curve.omitted()
        if plan.modes and functions.size and _gain(plan, curve, functions) > _TELLING_GAIN:
            yield (
                f"The basis of {curve.name} is too small: the data have finer features than it can "
                f"follow, so the curve is too smooth and its band misleads. Try k={k}."
            )

    curves = [each for each in plan.model.structures if isinstance(each, Curve)]
    return [message for curve in curves for message in messages(curve) if message]
