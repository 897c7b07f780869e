"""The sixth stage: where jumps do not work, pilot runs choose the best estimator for trajectories.

A site raised to a power between 1 and 0 passes from the fitted proposal to the plain non-centred
form, which is the better one where no normal distribution fits the latent variables.
"""

import logging
from dataclasses import replace

import numpy as np

from pmhmc.estimators.proposals import Base, Refitted
from pmhmc.estimators.target import EVALUATIONS
from pmhmc.samplers.chain import Chain
from pmhmc.samplers.hamiltonian import HamiltonianMove
from pmhmc.samplers.integrators import exponential
from pmhmc.samplers.mechanisms import uses
from pmhmc.samplers.options import TrajectoryOptions
from pmhmc.tuning import work
from pmhmc.tuning.noise import ParticleChoice
from pmhmc.tuning.options import PARTICLES, RACE
from pmhmc.tuning.particle_choice import gauge_for, most_particles
from pmhmc.tuning.plan import Context, JumpTrial, Plan

logger = logging.getLogger(__name__)


def _speed(plan: Plan, choice: ParticleChoice, context: Context, most: float = np.inf) -> float:
    """Return how far trajectories carry the slowest coordinate, in its sds, for their work.

    The run takes at `most` so many evaluations, and its first quarter only tunes the step.
    """
    parts = replace(plan, particles=choice).assembly(plan.centre, context.rng, plan.account.tally)
    state = parts.state(likelihood := parts.estimator())
    chain = Chain(state, likelihood, HamiltonianMove(state, TrajectoryOptions(), exponential))
    chain.set_shape(plan.centre, plan.covariance)
    state.adapting = True
    trace = chain.run(RACE.iterations, context.on_block, context.limit.capped(most))
    if len(trace.theta) < RACE.iterations / 4:
        return 0.0
    tuned = slice(len(trace.theta) // 4, None)
    squares = np.mean(np.diff(trace.theta[tuned], axis=0) ** 2, axis=0) / np.diag(plan.covariance)
    distance = np.sqrt(min(squares.min(), 2.0))  # independent draws are no further apart
    cost = trace.statistics["n_steps"][tuned].mean() * work.evaluation(plan.model, choice.count)
    return float(distance / cost)


def _weakened(base: Base | None, power: float) -> Base | None:
    if power == 1 or not isinstance(base, tuple):
        return base
    return tuple(sites.tempered(power, power) for sites in base) if power else None


def race_estimators(plan: Plan, context: Context) -> Plan:
    settings, gauge, tally = plan.settings, gauge_for(plan, context), plan.account.tally
    is_free = settings.n_particles == "auto" and not settings.definition.noise and gauge.dimension
    is_coupled = plan.particles.coupling > PARTICLES.negligible_coupling
    needs_jumps = plan.has_multimodal_groups or plan.n_regions > 1
    has_jumps = needs_jumps or plan.trial.progress >= RACE.enough_progress
    if not is_free or not is_coupled or has_jumps or not uses("race"):
        return plan
    base = plan.particles.base
    base = base.frozen if isinstance(base, Refitted) else base
    kind = "lattice" if settings.particles == "lattice" else "independent"

    def choice(power: float, count: int) -> ParticleChoice:
        return ParticleChoice(gauge.placed(_weakened(base, power), kind, count), count)

    counts, before = gauge.ladder(kind, most_particles(plan)), int(tally[EVALUATIONS])
    power, count = 1.0, next(counts)
    fastest = _speed(plan, choice(power, count), context)
    most = 2.0 * (tally[EVALUATIONS] - before)
    enough = fastest * (RACE.near_tie_if_irregular if plan.trial.is_irregular else RACE.near_tie)
    for weaker in RACE.powers if isinstance(base, tuple) else ():
        if (speed := _speed(plan, choice(weaker, count), context, most)) <= enough:
            break
        power, fastest = weaker, speed
    if power < 1 and RACE.near_tie * _speed(plan, choice(0, count), context, most) > fastest:
        power = 0.0
    # More particles pay only while the sites are good enough to be kept whole.
    for more in counts if power == 1 else ():
        speed = _speed(plan, choice(power, more), context, more * most)
        if RACE.near_tie * speed <= fastest:
            break
        count, fastest = more, speed
    logger.info(
        "Race: without jumps, trajectories do best with N = %d and sites to the power %.2g.",
        *(count, power),
    )
    best = gauge.with_other_noise(gauge.measured(choice(power, count).proposal, count))
    best = replace(best, reason="the most efficient in pilot runs")
    return replace(plan, particles=best, trial=JumpTrial())
