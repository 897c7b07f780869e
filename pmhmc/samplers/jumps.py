"""Jumps: proposals of theta from the atlas, whatever the present one is, while u stays.

A jump costs one value and no gradient. It crosses walls, reaches the neck of a funnel, and visits
modes in their right proportions. The same proposals, weighed and not tested, survey the posterior.
"""

import math

import numpy as np

from pmhmc.estimators.target import VALUE
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Floats, Floats2, Integers, Struct
from pmhmc.samplers import atlas as laws
from pmhmc.samplers.atlas import VOID, CompiledAtlas
from pmhmc.samplers.chain import OnBlock, in_blocks
from pmhmc.samplers.moves import State, accepts, copy


class Jumps(Struct):
    state: State
    atlas: CompiledAtlas
    region: Integers
    draw: Bound
    look_up: Bound
    saved_theta: Floats
    log_weight: float = math.nan  # posterior over atlas, where the last call left the chain


@inline
def _propose(jumps: Jumps) -> float:
    """Move the target to a draw from the atlas, and return its log density."""
    region = int(call(jumps.draw, 0))
    if region == VOID:
        return -math.inf
    jumps.region[0] = region
    copy(jumps.atlas.charts.theta, jumps.state.target.theta)
    return call(jumps.state.target.evaluate, VALUE)


@Routine
def _jump(jumps: Jumps, count: int) -> float:
    """Make `count` jumps, or none, and return their mean chance of acceptance."""
    state, chances = jumps.state, 0.0
    copy(state.target.theta, jumps.atlas.charts.theta)
    call(jumps.look_up, 0)
    log_weight = state.log_density - jumps.atlas.log_density
    for _ in range(count):
        region = jumps.region[0]
        copy(state.target.theta, jumps.saved_theta)
        log_density = _propose(jumps)
        if accepts(state, log_density - jumps.atlas.log_density - log_weight):
            state.log_density, log_weight = log_density, log_density - jumps.atlas.log_density
            state.has_gradient = False
        else:
            jumps.region[0] = region
            copy(jumps.saved_theta, state.target.theta)
        chances += state.acceptance_rate
    jumps.log_weight = log_weight
    return chances / count


def _new_jumps(state: State, atlas: CompiledAtlas, region: np.ndarray) -> Jumps:
    return Jumps(
        state=state,
        atlas=atlas,
        region=region,
        draw=laws.draw.bind(atlas),
        look_up=laws.look_up.bind(atlas),
        saved_theta=np.zeros_like(state.target.theta),
    )


def bind_jumps(state: State, atlas: CompiledAtlas, region: np.ndarray) -> Bound:
    return _jump.bind(_new_jumps(state, atlas, region))


class _Survey(Struct):
    jumps: Jumps
    theta: Floats2
    regions: Integers
    log_proposals: Floats
    log_densities: Floats
    is_drawn: bool
    done: int = 0


@Routine
def survey_points(survey: _Survey, count: int) -> float:
    jumps = survey.jumps
    theta = jumps.atlas.charts.theta
    for n in range(survey.done, survey.done + count):
        if survey.is_drawn:
            survey.log_densities[n], survey.regions[n] = _propose(jumps), jumps.region[0]
            for a in range(theta.size):
                survey.theta[n, a] = theta[a]
        else:
            for a in range(theta.size):
                theta[a] = survey.theta[n, a]
            survey.regions[n] = call(jumps.look_up, 0)
        survey.log_proposals[n] = jumps.atlas.log_density
    survey.done += count
    return count


class Surveyor:
    """Draws from an atlas, or looks points up in it. Drawing moves the state's theta."""

    def __init__(self, state: State, atlas: CompiledAtlas, region: np.ndarray) -> None:
        self._jumps, self._size = _new_jumps(state, atlas, region), len(state.target.theta)

    def draw(self, count: int, on_block: OnBlock) -> _Survey:
        survey = self._survey(np.zeros((count, self._size)), is_drawn=True)
        for _ in in_blocks(survey_points.bind(survey), count):
            on_block(0)
        return survey

    def look_up(self, theta: np.ndarray) -> _Survey:
        survey = self._survey(np.array(theta, order="C"), is_drawn=False)
        survey_points.bind(survey)(len(theta))
        return survey

    def _survey(self, theta: np.ndarray, is_drawn: bool) -> _Survey:
        return _Survey(
            jumps=self._jumps,
            theta=theta,
            regions=np.zeros(len(theta), np.int64),
            log_proposals=np.zeros(len(theta)),
            log_densities=np.zeros(len(theta)),
            is_drawn=is_drawn,
        )
