"""The third stage: a friendlier scale for logs and logits that have very wide priors.

The posterior of such a log scale is often a cliff beside a long plateau, on which the likelihood no
longer changes. No one step size suits both. So the chain moves on a scale whose unit is the cliff's
width at the cliff, and the prior's sd far out on the plateau. The posterior is unchanged.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmhmc.parameters.scalars import Parameter, Stretch
from pmhmc.samplers.mechanisms import uses
from pmhmc.tuning.climbing import Mode
from pmhmc.tuning.objective import Objective
from pmhmc.tuning.options import STRETCH
from pmhmc.tuning.plan import Context, Plan

logger = logging.getLogger(__name__)

# Where the log density is probed, on each side of the mode.
_DISTANCES_IN_SDS = np.geomspace(0.1, 60, 36)


def _distances(objective: Objective, theta: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Return how many steps of `direction` lead to the cliff's edge, and to its foot."""
    top, drops = objective.value(theta), [0.0]
    for distance in _DISTANCES_IN_SDS:
        drop = top - objective.value(theta + distance * direction)
        # Interpolation needs falls that are finite and strictly increasing.
        drops.append(min(max(drop, drops[-1] + 1e-9), 1e3))
        if drop > STRETCH.drops[-1]:
            break
    return np.interp(STRETCH.drops, drops, [0, *_DISTANCES_IN_SDS[: len(drops) - 1]])


def _stretched(
    parameters: Sequence[Parameter], objective: Objective, mode: Mode
) -> list[Parameter]:
    """Return the parameters, with stretches where they need them."""
    theta, result = mode.theta, []
    for j, parameter in enumerate(parameters):
        if parameter.prior.has_flat_tails:
            sd = mode.sds[j]
            axis = sd * np.eye(len(theta))[j]
            sides = {sign: sd * _distances(objective, theta, sign * axis) for sign in (-1, 1)}
            steep = min(sides, key=lambda sign: sides[sign].sum())
            edge, foot = sides[steep]
            offset = steep * edge * max(1 - edge / sides[-steep][0], 0.0)
            width = float(np.clip(foot - edge, *STRETCH.widths))
            line, gain = -steep * STRETCH.remaining_slope * width, -steep * parameter.prior.scale
            knee = np.log(abs(gain) / ((1 - STRETCH.remaining_slope) * width) - 1)
            start = theta[j] + offset - gain * np.logaddexp(0, -knee)
            stretch = Stretch(float(start), line, gain, float(knee))
            parameter = replace(parameter, stretch=stretch)
        result.append(parameter)
    return result


def _carried(parameters: Sequence[Parameter], mode: Mode) -> Mode:
    """Return a mode on the stretched scales."""
    theta, slopes = mode.theta.copy(), np.ones(len(parameters))
    for j, stretch in enumerate(parameter.stretch for parameter in parameters):
        if stretch:
            theta[j] = stretch.backward(theta[j])
            slopes[j] = stretch.derivative(theta[j])
    return replace(
        mode,
        theta=theta,
        height=mode.height + np.log(np.abs(slopes)).sum(),
        basis=mode.basis / slopes[:, None],
        minor_modes=[_carried(parameters, each) for each in mode.minor_modes],
    )


def stretch_scales(plan: Plan, context: Context) -> Plan:
    names = [each.name for each in plan.parameters if each.prior.has_flat_tails]
    is_unwanted = plan.options.keeps_plain_scales or "covariance" in plan.settings.withheld
    if not names or is_unwanted or not uses("stretched scales"):
        return plan
    assert plan.objective is not None
    plan.objective.return_to(plan.modes[0].groups)
    parameters = _stretched(plan.parameters, plan.objective, plan.modes[0])
    logger.info("Scales: stretched for %s, whose priors are very wide.", ", ".join(names))
    modes = [_carried(parameters, mode) for mode in plan.modes]
    return replace(plan, parameters=parameters, modes=modes)
