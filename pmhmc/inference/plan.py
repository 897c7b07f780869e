"""The part of warm-up that all chains share: a start, a proposal, a first shape and N."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pmhmc.estimators.parameters import Parameter, to_theta, to_values
from pmhmc.estimators.prober import probe_groups
from pmhmc.estimators.proposals import FixedLaw, Proposal
from pmhmc.estimators.target import Likelihood, new_tally
from pmhmc.inference.initial import initial_values
from pmhmc.inference.marginal import exact_likelihood
from pmhmc.inference.mode import Mode, find_mode, value_at
from pmhmc.inference.particle_count import choose_particle_count
from pmhmc.inference.settings import Settings
from pmhmc.inference.stretching import stretched
from pmhmc.models.base import FormulaModel, Model
from pmhmc.samplers.assembly import Assembly
from pmhmc.samplers.chain import OnBlock
from pmhmc.samplers.methods import METHODS, pm_hmc
from pmhmc.samplers.options import HamiltonianOptions, Options

# Chains start this many posterior sds apart, so that R-hat can tell if they fail to meet.
_START_SPREAD = 1.5


@dataclass
class Plan:
    model: Model
    settings: Settings
    options: Options
    parameters: list[Parameter]
    proposal: Proposal | None
    centre: np.ndarray
    covariance: np.ndarray
    starts: list[np.ndarray]
    tally: np.ndarray
    n_particles: int = 1
    particles_reason: str = "given"
    is_ragged: bool = False
    exact_likelihood: Callable[[], Likelihood] | None = None

    def assembly(self, theta: np.ndarray, rng: np.random.Generator) -> Assembly:
        choices = (self.parameters, self.proposal, self.n_particles)
        return Assembly(self.model, *choices, theta, rng, new_tally(), self.exact_likelihood)


def _dispersed_start(model: Model, mode: Mode, rng: np.random.Generator) -> np.ndarray:
    """Draw values around the mode, coming closer until their density is believable."""
    centre = to_theta(model.parameters, mode.values)
    noise = _START_SPREAD * rng.normal(size=len(centre))
    step = np.linalg.cholesky(mode.covariance) @ noise
    lowest = value_at(mode.objective, centre) - noise @ noise - 1
    for _ in range(30):
        if value_at(mode.objective, centre + step) > lowest:
            break
        step /= 2
    return to_values(model.parameters, centre + step)


def make_plan(
    model: Model,
    settings: Settings,
    n_chains: int,
    rng: np.random.Generator,
    on_block: OnBlock | None = None,
) -> Plan:
    tally, init, options = new_tally(), settings.init, settings.options
    values, mode = initial_values(model, init), None
    is_free = options.is_all_given and settings.proposal != "fitted"
    if not (is_free and init and settings.n_particles != "auto"):
        mode = find_mode(model, values, tally)
        values = mode.values

    parameters, covariance = model.parameters, mode.covariance if mode else np.eye(len(values))
    if mode and not options.keeps_plain_scales:
        parameters, covariance = stretched(parameters, mode)
    starts = [
        initial_values(model, init, _dispersed_start(model, mode, rng) if mode else values)
        for _ in range(n_chains)
    ]
    proposal: Proposal | None = None
    if isinstance(settings.proposal, FixedLaw):
        proposal = settings.proposal
    elif settings.proposal == "fitted" and mode:
        proposal = mode.sites
    is_ragged = bool(mode and mode.is_ragged)
    plan = Plan(
        model,
        settings,
        options.for_ragged_likelihood(len(values)) if is_ragged else options,
        parameters,
        proposal,
        centre=to_theta(parameters, values),
        covariance=covariance,
        starts=[to_theta(parameters, start) for start in starts],
        tally=tally,
        is_ragged=is_ragged,
    )
    if settings.method == "marginal_hmc":
        assert isinstance(model, FormulaModel)
        plan.exact_likelihood = exact_likelihood(model, mode, tally)
    if settings.n_particles == "auto":
        parts = replace(plan.assembly(plan.centre, rng), tally=tally)
        plan.n_particles, plan.particles_reason = choose_particle_count(
            parts, settings.method, plan.covariance, plan.is_ragged, on_block
        )
    else:
        plan.n_particles = settings.n_particles
    return plan


def compile_routines(model: Model, settings: Settings) -> None:
    """Compile all that a run calls, by building it in miniature, so that timings leave it out."""
    parameters = model.parameters
    theta = to_theta(parameters, initial_values(model, settings.init))
    fixed = settings.proposal if isinstance(settings.proposal, FixedLaw) else None
    parts = Assembly(model, parameters, fixed, 1, theta, np.random.default_rng(0))
    parts.exact_likelihood = lambda: model.closed_form_likelihood() or model.likelihood(None, 1)
    options = settings.options.for_ragged_likelihood(len(parameters))
    METHODS[settings.method].build(parts, options).run(0)
    if settings.n_particles == "auto":
        pm_hmc(parts, HamiltonianOptions())
    if isinstance(model, FormulaModel):
        model.likelihood(None, 1)
        probe_groups.compile()
    model.report(np.zeros((0, len(parameters))))
