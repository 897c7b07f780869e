"""The methods, each a way to compose moves into a chain."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pmhmc.errors import InputError
from pmhmc.estimators.importance import CHOOSE
from pmhmc.estimators.latent import ParticleLikelihood
from pmhmc.estimators.proposals import CENTRED
from pmhmc.estimators.target import VALUE, Likelihood
from pmhmc.models.base import FormulaModel, Model
from pmhmc.numerics.routines import Routine
from pmhmc.samplers import integrators, nose_hoover
from pmhmc.samplers import options as known
from pmhmc.samplers.assembly import Assembly
from pmhmc.samplers.blend import Blend
from pmhmc.samplers.chain import Chain
from pmhmc.samplers.conditional import conditional_importance_sampling
from pmhmc.samplers.elliptical import SliceOfTheta, slice_of_u
from pmhmc.samplers.hamiltonian import HamiltonianMove
from pmhmc.samplers.hops import Hops
from pmhmc.samplers.moves import Move, State
from pmhmc.samplers.nuts import nuts
from pmhmc.samplers.own import Sampler
from pmhmc.samplers.random_walk import RandomWalk

MOST_QUADRATURE_DIMENSIONS = 3
# The variance of the log estimate's change, in a proposal, that correlated chains aim for.
_CHANGE_VARIANCE = 1.8
# Keep the correlation defined for an exact estimate, and u moving for a very rough one.
_LEAST_ROUGHNESS, _HIGHEST_CORRELATION = 1e-9, 1 - 1e-9
# The variances of the log estimate at which N is set. A fresh u needs a quiet estimate; the less of
# u a move changes, the more noise it bears, and particle Gibbs keeps x itself.
FRESH_U_NOISE, _SLICED_U_NOISE, _CORRELATED_U_NOISE, _GIBBS_NOISE = 1.5, 4.0, 6.0, 50.0


def _integrator(options: known.HamiltonianOptions) -> Routine:
    return getattr(integrators, options.chosen_integrator)


def _hamiltonian(
    parts: Assembly, options: known.TrajectoryOptions, likelihood: Likelihood, integrator: Routine
) -> Chain:
    state = parts.state(likelihood)
    if parts.schedule:
        return Chain(state, likelihood, Blend(state, likelihood, parts.schedule))
    hops = Hops(state, options.hops) if options.hops else None
    return Chain(state, likelihood, HamiltonianMove(state, options, integrator), hops)


def pm_hmc(parts: Assembly, options: known.HamiltonianOptions) -> Chain:
    return _hamiltonian(parts, options, parts.estimator(), _integrator(options))


def marginal_hmc(parts: Assembly, options: known.HamiltonianOptions) -> Chain:
    return _hamiltonian(parts, options, parts.likelihood(), _integrator(options))


def pm_nose_hoover(parts: Assembly, options: known.NoseHooverOptions) -> Chain:
    integrator = getattr(nose_hoover, f"thermostat_on_{options.thermostat}")
    return _hamiltonian(parts, options, parts.estimator(), integrator)


def _metropolis(parts: Assembly, scale: float | None, correlation: float) -> Chain:
    likelihood = parts.estimator()
    state = parts.state(likelihood)
    return Chain(state, likelihood, RandomWalk(state, scale, correlation))


def pm_mh(parts: Assembly, options: known.WalkOptions) -> Chain:
    return _metropolis(parts, options.scale, 0.0)


def correlated_pm_mh(parts: Assembly, options: known.CorrelatedOptions) -> Chain:
    """Deligiannidis, Doucet and Pitt (2018): the proposed u is close to the current one."""
    correlation = options.correlation
    if correlation is None:
        correlation = math.exp(-_CHANGE_VARIANCE / (2 * parts.roughness() + _LEAST_ROUGHNESS))
    return _metropolis(parts, options.scale, min(correlation, _HIGHEST_CORRELATION))


def _theta_move(state: State, options: known.BlockOptions) -> Move:
    if options.theta_update == "hmc":
        return HamiltonianMove(state, options, _integrator(options), n_lanes=0)
    if options.theta_update == "slice":
        return SliceOfTheta(state, options.scale)
    return RandomWalk(state, options.scale, one_at_a_time=options.theta_update == "one_at_a_time")


def pm_slice(parts: Assembly, options: known.BlockOptions) -> Chain:
    """Murray and Graham (2016): theta given u, and u given theta by elliptical slice sampling."""
    likelihood = parts.estimator()
    state = parts.state(likelihood)
    return Chain(state, likelihood, _theta_move(state, options), slice_of_u(state))


def particle_gibbs(parts: Assembly, options: known.GibbsOptions) -> Chain:
    """Theta given x, and x among N fresh particles and itself, so that N = 1 can move too."""
    particles, centred = parts.estimator_with_room(), parts.model.likelihood(CENTRED, 1)
    assert isinstance(particles, ParticleLikelihood) and isinstance(centred, ParticleLikelihood)
    first = parts.state(particles)
    particles.workspace.uniforms[:] = 1 - parts.rng.random(particles.workspace.uniforms.shape)
    first.target.evaluate(CHOOSE)
    state = State(target=parts.target(centred), stream=first.stream)
    centred.u[:, :, 0] = particles.workspace.chosen
    state.log_density = state.target.evaluate(VALUE)
    refresh = conditional_importance_sampling(state, centred, first.target, particles)
    return Chain(state, centred, _theta_move(state, options), refresh)


@dataclass(frozen=True)
class Method:
    """`noise` is the variance of the log estimate that sets N; without it, pilot runs do."""

    build: Callable[[Assembly, Any], Chain]
    options: type[known.Options]
    noise: float | None = None
    has_particles: bool = True
    needs_formulas: bool = False
    can_blend: bool = False  # whether, left to tuning, it rotates theta and jumps
    summary: str = ""  # its line in `help(sample)`
    sampler: type[Sampler] | None = None  # the class, if it is written in Python


def check_applies(name: str, method: Method, model: Model) -> None:
    """Refuse a model that the method cannot work on."""
    if not method.needs_formulas:
        return
    if model.is_plain:
        raise InputError(
            f"{name} works on latent variables, and a Density has none. Use pm_hmc or nuts."
        )
    if not isinstance(model, FormulaModel):
        raise InputError(f"{name} needs a model's formulas, which a hand-written estimator lacks.")
    if model.has_further_factors:
        raise InputError(
            f"{name} works on one group at a time, which needs groups that are independent "
            "given the parameters. Several grouping factors tie them together. Use pm_hmc."
        )
    if name == "marginal_hmc" and model.dimension > MOST_QUADRATURE_DIMENSIONS:
        raise InputError(
            f"marginal_hmc integrates by quadrature, in at most {MOST_QUADRATURE_DIMENSIONS} "
            f"latent dimensions; this model has {model.dimension}. Use pm_hmc."
        )


METHODS = {
    "pm_hmc": Method(
        pm_hmc,
        known.HamiltonianOptions,
        can_blend=True,
        summary="Pseudo-marginal Hamiltonian Monte Carlo.",
    ),
    # With one particle drawn from the prior, u is the non-centred latent variable.
    "joint_hmc": Method(
        pm_hmc,
        known.HamiltonianOptions,
        has_particles=False,
        summary="HMC on theta and the non-centred latent variables.",
    ),
    "nuts": Method(
        nuts,
        known.NutsOptions,
        has_particles=False,
        summary="The no-U-turn sampler on the same space, with Stan's warm-up.",
    ),
    "marginal_hmc": Method(
        marginal_hmc,
        known.HamiltonianOptions,
        has_particles=False,
        needs_formulas=True,
        can_blend=True,
        summary="HMC on a closed form, or on quadrature in up to three dimensions.",
    ),
    "pm_nose_hoover": Method(
        pm_nose_hoover, known.NoseHooverOptions, summary="Pseudo-marginal HMC with a thermostat."
    ),
    "pm_mh": Method(
        pm_mh,
        known.WalkOptions,
        noise=FRESH_U_NOISE,
        summary="A random walk, with fresh particles in each proposal.",
    ),
    "correlated_pm_mh": Method(
        correlated_pm_mh,
        known.CorrelatedOptions,
        noise=_CORRELATED_U_NOISE,
        summary="A random walk that changes the particles a little.",
    ),
    "pm_slice": Method(
        pm_slice,
        known.BlockOptions,
        noise=_SLICED_U_NOISE,
        summary="Elliptical slice sampling of the particles, then theta.",
    ),
    "particle_gibbs": Method(
        particle_gibbs,
        known.GibbsOptions,
        noise=_GIBBS_NOISE,
        needs_formulas=True,
        summary="The latent variables among fresh particles, then theta.",
    ),
}
