"""Running one chain of a plan."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pmhmc.estimators.latent import ParticleLikelihood
from pmhmc.estimators.target import PARTICLES, VALUE
from pmhmc.fitting.latents import run_with_latents
from pmhmc.models.base import LatentDraws, Model
from pmhmc.parameters.scalars import to_values
from pmhmc.samplers.blend import Blend, Schedule
from pmhmc.samplers.budget import WARMUP_SHARE, Account, Limit
from pmhmc.samplers.chain import Chain, Interrupted, OnBlock, SelfTuningChain
from pmhmc.tuning.compiling import compile_routines
from pmhmc.tuning.modes import not_finite_error
from pmhmc.tuning.options import MOVES
from pmhmc.tuning.plan import Plan
from pmhmc.tuning.settings import Settings
from pmhmc.tuning.warm_up import make_plan, starting_theta
from pmhmc.tuning.windows import tune_in_windows


class LastEstimates(NamedTuple):
    """The groups' log estimates, in lanes, and the parameters and effects that they are at."""

    values: np.ndarray
    by_group: np.ndarray


@dataclass
class ChainResult:
    """`draws` is (draw, reported scalar). `latents` has an entry for each factor, if asked.

    All costs include the shared warm-up's. `cost` is the count of evaluations after each draw.
    """

    draws: np.ndarray
    stats: dict[str, np.ndarray]
    cost: np.ndarray
    evaluations: dict[str, int]  # by phase
    phase_seconds: dict[str, float]
    particle_evals: int
    n_particles: int
    tuning: dict[str, Any]
    theta: np.ndarray
    last_estimates: LastEstimates | None
    latents: list[LatentDraws]
    preparing_seconds: float = 0.0  # which are in no phase

    @property
    def seconds(self) -> float:
        return sum(self.phase_seconds.values())


def _last_estimates(chain: Chain, plan: Plan) -> LastEstimates | None:
    likelihood = chain.likelihood
    # Particle Gibbs's target holds x itself, and no estimate.
    if plan.settings.method == "particle_gibbs" or not chain.knows_u:
        return None
    if not isinstance(likelihood, ParticleLikelihood) or likelihood.group_log_estimates is None:
        return None
    chain.state.target.evaluate(VALUE)
    return LastEstimates(likelihood.workspace.rows.values, likelihood.group_log_estimates)


def burn_in(plan: Plan) -> int:
    """Return the length of each chain's own warm-up."""
    if plan.schedule is None or plan.settings.init:
        return plan.settings.warmup
    among_jumps, without = MOVES.burn_in
    return round((among_jumps if plan.schedule.jumps >= 1 else without) * plan.settings.warmup)


def _approach(
    chain: Chain, schedule: Schedule, count: int, on_block: OnBlock | None, limit: Limit
) -> None:
    """Bring a chain in from far out, where jumps stick, by trajectories whose step adapts."""
    state, likelihood = chain.state, chain.likelihood
    move = Blend(state, likelihood, replace(schedule, trajectories=1.0))
    state.adapting = True
    Chain(state, likelihood, move).run(count, on_block, limit)
    state.adapting = False


def _warm_up(chain: Chain, plan: Plan, account: Account, on_block: OnBlock | None) -> None:
    settings, limit = plan.settings, account.limit(plan.settings.budget, WARMUP_SHARE)
    if isinstance(chain, SelfTuningChain):
        chain.warm_up(settings.warmup, plan.covariance, on_block, limit)
    elif plan.schedule and settings.init:
        _approach(chain, plan.schedule, burn_in(plan), on_block, limit)
    elif plan.schedule or settings.options.is_all_given:
        chain.run(burn_in(plan), on_block, limit)
    else:
        tune_in_windows(chain, settings.warmup, plan.centre, plan.covariance, on_block, limit)


def run_chain(
    plan: Plan,
    index: int,
    rng: np.random.Generator,
    on_block: OnBlock | None = None,
    with_latents: bool = False,
) -> ChainResult:
    settings, parts = plan.settings, plan.assembly(starting_theta(plan, index), rng)
    account, count = Account(parts.tally, plan.account), settings.draws
    chain = settings.definition.build(parts, plan.options)
    if not math.isfinite(chain.state.log_density):
        raise not_finite_error(plan.model, to_values(plan.parameters, parts.theta))
    account.charge("setup")
    asked = time.perf_counter()
    chain.prepare(settings.warmup, plan.covariance)
    preparing_seconds = time.perf_counter() - asked
    account.resume()
    try:
        _warm_up(chain, plan, account, on_block)
    except Interrupted:
        count = 0
    account.charge("warmup")

    latents: list[LatentDraws] = []
    if with_latents and count:
        trace, latents = run_with_latents(chain, plan, parts, on_block)
    else:
        trace = chain.run(count, on_block, account.limit(settings.budget), is_kept=True)
    account.charge("sampling")
    return ChainResult(
        draws=plan.model.report(to_values(plan.parameters, trace.theta)),
        stats=trace.statistics,
        cost=trace.cost,
        evaluations=account.evaluations,
        phase_seconds=account.seconds,
        particle_evals=int(parts.tally[PARTICLES]),
        n_particles=plan.particles.count,
        tuning=chain.theta_move.tuning() | plan.particles.described(),
        theta=trace.theta,
        last_estimates=_last_estimates(chain, plan) if len(trace.theta) else None,
        latents=latents,
        preparing_seconds=preparing_seconds,
    )


def run_single_chain(
    model: Model, settings: Settings, seed: np.random.SeedSequence, on_block: OnBlock | None = None
) -> ChainResult:
    """Plan and run one chain, which bears the whole cost of the plan."""
    compile_routines(model, settings)
    rng = np.random.default_rng(seed)
    plan = make_plan(model, settings, rng, on_block and (lambda _: on_block(0)))
    return run_chain(plan, 0, rng, on_block)
