"""Running one chain of a plan."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmhmc.estimators.target import VALUE
from pmhmc.fitting.latents import run_with_latents
from pmhmc.models.base import LatentDraws, Model
from pmhmc.parameters.scalars import to_values
from pmhmc.samplers.chain import Chain, OnBlock, SelfTuningChain
from pmhmc.tuning.compiling import compile_routines
from pmhmc.tuning.modes import not_finite_error
from pmhmc.tuning.plan import Plan
from pmhmc.tuning.settings import Settings
from pmhmc.tuning.warm_up import make_plan
from pmhmc.tuning.windows import tune_in_windows


@dataclass
class ChainResult:
    """`draws` is (draw, reported scalar). `latents` has an entry for each factor, if asked."""

    draws: np.ndarray
    stats: dict[str, np.ndarray]
    seconds: float
    particle_evals: int
    n_particles: int
    tuning: dict[str, Any]
    theta: np.ndarray
    last_estimates: np.ndarray | None  # of the groups' log likelihoods, in lanes
    latents: list[LatentDraws]


def _last_estimates(chain: Chain, plan: Plan) -> np.ndarray | None:
    # Particle Gibbs's target holds x itself, and no estimate.
    if plan.settings.method == "particle_gibbs" or not chain.knows_u:
        return None
    chain.state.target.evaluate(VALUE)
    return chain.likelihood.group_log_estimates


def run_chain(
    plan: Plan,
    index: int,
    rng: np.random.Generator,
    on_block: OnBlock | None = None,
    with_latents: bool = False,
    seconds_spent: float = 0.0,
) -> ChainResult:
    """`seconds_spent` on the plan come out of a budget, which only ever cuts the kept draws."""
    began, settings = time.perf_counter(), plan.settings
    deadline = began - seconds_spent + (settings.budget or math.inf)
    parts = plan.assembly(plan.starts[index], rng)
    chain = settings.definition.build(parts, plan.options)
    if not math.isfinite(chain.state.log_density):
        raise not_finite_error(plan.model, to_values(plan.parameters, parts.theta))
    if isinstance(chain, SelfTuningChain):
        finished = chain.warm_up(settings.warmup, plan.covariance, on_block)
    elif plan.schedule or settings.options.is_all_given:
        finished = len(chain.run(plan.burn_in, on_block).theta) == plan.burn_in
    else:
        finished = tune_in_windows(chain, settings.warmup, plan.centre, plan.covariance, on_block)

    latents: list[LatentDraws] = []
    if with_latents and finished:
        trace, latents = run_with_latents(chain, plan, parts, on_block)
    else:
        trace = chain.run(settings.draws if finished else 0, on_block, deadline=deadline)
    return ChainResult(
        draws=plan.model.report(to_values(plan.parameters, trace.theta)),
        stats=trace.statistics,
        seconds=time.perf_counter() - began,
        particle_evals=int(parts.tally[0]),
        n_particles=plan.particles.count,
        tuning=chain.theta_move.tuning() | plan.particles.described(),
        theta=trace.theta,
        last_estimates=_last_estimates(chain, plan) if len(trace.theta) else None,
        latents=latents,
    )


def run_single_chain(
    model: Model, settings: Settings, seed: np.random.SeedSequence, on_block: OnBlock | None = None
) -> ChainResult:
    """Plan and run one chain, which bears the whole cost of the plan."""
    compile_routines(model, settings)
    began, rng = time.perf_counter(), np.random.default_rng(seed)
    plan = make_plan(model, settings, 1, rng, on_block and (lambda _: on_block(0)))
    result = run_chain(plan, 0, rng, on_block, seconds_spent=time.perf_counter() - began)
    particle_evals = result.particle_evals + int(plan.tally[0])
    return replace(result, seconds=time.perf_counter() - began, particle_evals=particle_evals)
