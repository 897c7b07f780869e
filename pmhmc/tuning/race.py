"""Where jumps do not work, pilot runs choose the estimator that trajectories do best on.

A site raised to a power between 1 and 0 passes from the fitted proposal to the plain non-centred
form, which is the better one where no Gaussian fits the latent variables.
"""

import logging
from dataclasses import replace

import numpy as np

from pmhmc.estimators.proposals import Refitted
from pmhmc.estimators.target import EVALUATIONS
from pmhmc.samplers.budget import Limit
from pmhmc.samplers.chain import Chain
from pmhmc.samplers.hamiltonian import HamiltonianMove
from pmhmc.samplers.integrators import exponential
from pmhmc.samplers.mechanisms import uses
from pmhmc.samplers.options import TrajectoryOptions
from pmhmc.tuning import work
from pmhmc.tuning.noise import ParticleChoice
from pmhmc.tuning.particle_choice import gauge_for, most_particles, with_other_noise
from pmhmc.tuning.plan import Context, JumpTrial, Plan

logger = logging.getLogger(__name__)

_ITERATIONS, _POWERS, _ALLOWANCE = 80, (1 / 4, 0.0), 0.75
_ALLOWANCE_IF_NOISY = 0.2
JUMPS_SUFFICE = 0.1


def _speed(plan: Plan, choice: ParticleChoice, context: Context, limit: Limit) -> float:
    """Return how far trajectories carry the slowest coordinate, in its sds, for their work."""
    parts = replace(plan, particles=choice).assembly(plan.centre, context.rng, plan.account.tally)
    state = parts.state(likelihood := parts.estimator())
    chain = Chain(state, likelihood, HamiltonianMove(state, TrajectoryOptions(), exponential))
    chain.set_shape(plan.centre, plan.covariance)
    state.adapting = True
    trace = chain.run(_ITERATIONS, context.on_block, limit)
    if len(trace.theta) < _ITERATIONS / 4:
        return 0.0
    settled = slice(len(trace.theta) // 4, None)
    squares = np.mean(np.diff(trace.theta[settled], axis=0) ** 2, axis=0) / np.diag(plan.covariance)
    steps = trace.statistics["n_steps"][settled].mean()
    logger.debug("N=%d steps %.1f %s", choice.count, steps, np.sqrt(squares).round(2))
    return float(
        np.sqrt(np.minimum(squares, 2).min()) / steps / work.evaluation(plan.model, choice.count)
    )


def race_estimators(plan: Plan, context: Context) -> Plan:
    settings, gauge = plan.settings, gauge_for(plan, context)
    is_free = settings.n_particles == "auto" and not settings.definition.noise
    is_needed = plan.particles.coupling > 0.1 and plan.trial.progress < 0.25
    needs_jumps = plan.has_multimodal_groups or plan.n_regions > 1
    if not (is_free and is_needed and gauge.dimension) or needs_jumps or not uses("race"):
        return plan
    base = plan.particles.base
    base = base.frozen if isinstance(base, Refitted) else base
    kind = "lattice" if settings.particles == "lattice" else "independent"
    counts = gauge.ladder(kind, most_particles(plan))
    count, power, before = next(counts), 1.0, int(plan.account.tally[EVALUATIONS])

    def choice(power: float, count: int) -> ParticleChoice:
        is_weakened = isinstance(base, tuple) and power < 1
        sites = tuple(each.tempered(power, power) for each in base) if is_weakened else base
        return ParticleChoice(gauge.placed(sites if power else None, kind, count), count)

    fastest = _speed(plan, choice(power, count), context, context.limit)
    affordable = 2 * (plan.account.tally[EVALUATIONS] - before)
    # Sites that are too narrow fail in tails that a pilot does not reach, so near ties go to
    # weaker.
    enough = fastest * (_ALLOWANCE_IF_NOISY if plan.trial.points else _ALLOWANCE)
    for weaker in _POWERS * isinstance(base, tuple):
        speed = _speed(plan, choice(weaker, count), context, context.limit.capped(affordable))
        if speed <= enough:
            break
        power, fastest = weaker, speed
    for more in counts:
        speed = _speed(plan, choice(power, more), context, context.limit.capped(more * affordable))
        if _ALLOWANCE * speed <= fastest:
            break
        count, fastest = more, speed
    logger.info(
        "Race: jumps do not work here. Trajectories do best with N = %d and sites to the power "
        "%.2g.",
        *(count, power),
    )
    best = with_other_noise(gauge.measured(choice(power, count).proposal, count), gauge)
    return replace(
        plan, particles=replace(best, reason="the most efficient in pilot runs"), trial=JumpTrial()
    )
