"""Conditional importance sampling of the latent variables: the first half of particle Gibbs.

The chain's own target is centred, so that its u holds x itself. Each group's x joins fresh
particles from a second estimator, and one of them all is chosen by weight.
"""

from pmhmc.estimators.importance import CHOOSE, CHOOSE_AGAIN, Particles
from pmhmc.estimators.latent import ParticleLikelihood
from pmhmc.estimators.target import VALUE, Target
from pmhmc.numerics.random import normal_filler, uniform_lanes
from pmhmc.numerics.routines import Bound, Routine, call
from pmhmc.numerics.structs import Struct
from pmhmc.samplers.moves import Move, State, copy


class _Refresh(Struct):
    state: State
    centred: Particles
    candidates: Target
    particles: Particles
    draw_particles: Bound


@Routine
def _refresh(move: _Refresh, _: int) -> float:
    state, centred, particles = move.state, move.centred, move.particles
    n_blocks, dimension = particles.chosen.shape
    for block in range(n_blocks):
        centred.uniforms[block, 0] = particles.uniforms[block, 0] = uniform_lanes(state.stream)
        centred.uniforms[block, 1] = uniform_lanes(state.stream)
    # Theta moved with the mixture's labels summed out, so they are drawn anew, given x.
    if particles.law.log_heights.size > 1:
        call(state.target.evaluate, CHOOSE)
    copy(centred.chosen_component, particles.chosen_component)
    for block in range(n_blocks):
        for d in range(dimension):
            particles.chosen[block, d] = centred.u[block, d, 0]
    copy(state.target.theta, move.candidates.theta)
    call(move.draw_particles, 0)
    call(move.candidates.evaluate, CHOOSE_AGAIN)
    for block in range(n_blocks):
        for d in range(dimension):
            centred.u[block, d, 0] = particles.chosen[block, d]
    state.log_density = call(state.target.evaluate, VALUE)
    return 0.0


def conditional_importance_sampling(
    state: State, centred: ParticleLikelihood, candidates: Target, particles: ParticleLikelihood
) -> Move:
    refresh = _Refresh(
        state=state,
        centred=centred.workspace,
        candidates=candidates,
        particles=particles.workspace,
        draw_particles=normal_filler(state.stream, particles.u),
    )
    return Move(_refresh.bind(refresh))
