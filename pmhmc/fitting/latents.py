"""Draws of the latent variables, beside a chain's draws of the parameters."""

import numpy as np

from pmhmc.estimators.importance import CHOOSE
from pmhmc.estimators.latent import ParticleLikelihood
from pmhmc.models.base import FormulaModel, LatentDraws
from pmhmc.samplers.assembly import Assembly
from pmhmc.samplers.chain import Chain, OnBlock, Trace
from pmhmc.samplers.refresh import Refresh
from pmhmc.tuning.plan import Plan


def run_with_latents(
    chain: Chain, plan: Plan, parts: Assembly, on_block: OnBlock | None
) -> tuple[Trace, list[LatentDraws]]:
    """Given theta and u, a particle chosen by weight is a draw from its group's posterior.

    Theta seldom needs new u, but these draws do. So they are made from a copy of the chain's state
    in which the groups' u is refreshed, and the chain is the same with them as without.
    """
    model, likelihood, state, refresh = plan.model, chain.likelihood, chain.state, None
    if plan.schedule:
        likelihood = parts.estimator()
        state = parts.state(likelihood)
        refresh = Refresh(state, likelihood, plan.schedule.u_step_size).step
    assert isinstance(model, FormulaModel) and isinstance(likelihood, ParticleLikelihood)
    particles, layout, chosen, further = likelihood.workspace, model.estimators.layout, [], []

    def choose(count: int) -> None:
        if refresh is not None:
            state.target.theta[:] = chain.state.target.theta
            likelihood.u[:], likelihood.region[:] = chain.likelihood.u, chain.likelihood.region
            state.log_density, state.has_gradient = chain.state.log_density, False
            refresh(False)
        particles.uniforms[:] = 1 - parts.rng.random(particles.uniforms.shape)
        state.target.evaluate(CHOOSE)
        chosen.append(layout.unpack_groups(particles.chosen))
        further.append(particles.rows.values[len(model.parameters) :].copy())
        if on_block:
            on_block(count)

    trace = chain.run(plan.settings.draws, choose, is_kept=True, one_by_one=True)
    x = np.reshape(chosen, (len(chosen), layout.n_groups, particles.chosen.shape[1]))
    n_effects = model.estimators.n_effects
    return trace, model.report_latents(x, np.reshape(further, (len(chosen), n_effects)))
