"""The warm-up that all chains share: a list of stages, each a function from a plan to a plan.

Each stage logs what it chose, and why. Its options are in `options`, and its work is bounded there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmhmc.estimators.proposals import FixedLaw
from pmhmc.estimators.target import new_tally
from pmhmc.models.base import Model
from pmhmc.parameters.scalars import to_theta
from pmhmc.samplers.budget import WARMUP_SHARE, Account
from pmhmc.samplers.chain import OnBlock
from pmhmc.tuning.initial import initial_values
from pmhmc.tuning.mixture_fitting import fit_mixture
from pmhmc.tuning.modes import find_modes
from pmhmc.tuning.noise import ParticleChoice
from pmhmc.tuning.options import WORK
from pmhmc.tuning.particle_choice import choose_particles
from pmhmc.tuning.pilot import tune_moves
from pmhmc.tuning.plan import Context, Plan
from pmhmc.tuning.proposal import fit_proposal
from pmhmc.tuning.race import race_estimators
from pmhmc.tuning.settings import Settings
from pmhmc.tuning.stretching import stretch_scales


class Stage(NamedTuple):
    run: Callable[[Plan, Context], Plan]
    phase: str
    ends_at: float  # as a share of all that a budget allows for set-up and warm-up


STAGES = (
    Stage(find_modes, "setup", 0.3),
    Stage(fit_proposal, "setup", 0.35),
    Stage(stretch_scales, "setup", 0.35),
    Stage(choose_particles, "setup", 0.5),
    Stage(fit_mixture, "warmup", 0.75),
    Stage(race_estimators, "warmup", 0.85),
    Stage(tune_moves, "warmup", 0.97),
)


def first_plan(model: Model, settings: Settings) -> Plan:
    fixed = settings.proposal if isinstance(settings.proposal, FixedLaw) else None
    return Plan(
        model=model.merged,
        settings=settings,
        options=settings.options,
        account=Account(new_tally()),
        parameters=model.parameters,
        initial_values=initial_values(model, settings.init),
        particles=ParticleChoice(
            fixed, 1 if settings.n_particles == "auto" else settings.n_particles
        ),
    )


@np.errstate(all="ignore")
def make_plan(
    model: Model, settings: Settings, rng: np.random.Generator, on_block: OnBlock | None = None
) -> Plan:
    """Do the shared warm-up. `on_block` is called often, and may raise to end it."""
    plan = first_plan(model, settings)
    if settings.needs_no_search:
        return plan
    for stage in STAGES:
        limit = plan.account.limit(settings.budget, WARMUP_SHARE * stage.ends_at)
        if stage.phase == "warmup":
            limit = limit.capped(WORK.most_values * plan.warmup * plan.particles.count)
        plan = stage.run(plan, Context(rng, on_block or (lambda _: None), limit))
        plan.account.charge(stage.phase)
    return plan


def starting_theta(plan: Plan, chain: int) -> np.ndarray:
    """Chains take the scattered points in turn, so that R-hat can tell if they fail to meet."""
    n_regions = len(plan.schedule.mixture.regions) if plan.schedule else 1
    points = [point for point in plan.points if point.region < n_regions]
    if not points or "start" in plan.settings.withheld:
        return to_theta(plan.parameters, plan.initial_values)
    values = initial_values(plan.model, plan.settings.init, points[chain % len(points)].values)
    return to_theta(plan.parameters, values)
