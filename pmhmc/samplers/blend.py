"""The tuned sampler: trajectories, jumps and fresh u, each at its own steady rate."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmhmc.estimators.target import VALUE, Likelihood
from pmhmc.numerics.routines import Bound, Routine, call
from pmhmc.numerics.structs import Struct
from pmhmc.samplers.atlas import Atlas, compiled_atlas
from pmhmc.samplers.corners import bind_corner_moves
from pmhmc.samplers.hops import Hops
from pmhmc.samplers.jumps import Surveyor, bind_jumps
from pmhmc.samplers.moves import Move, State, new_tuner
from pmhmc.samplers.refresh import bind_refresh
from pmhmc.samplers.rotation import new_rotation, rotate


@dataclass(frozen=True)
class Schedule:
    """`trajectories` and `refreshes` are at most one a draw; `jumps` is any number a draw."""

    atlas: Atlas
    step_size: float
    length: float
    u_speed: float
    target_acceptance: float
    trajectories: float = 1.0
    jumps: float = 0.0
    refreshes: float = 0.0
    corner: float = math.inf  # the log of posterior / atlas at which a corner begins


class _Blend(Struct):
    state: State
    rotate: Bound
    jump: Bound
    wander: Bound
    refresh: Bound
    trajectories: float
    jumps: float
    refreshes: float
    iteration: int = 0


@Routine
def _iterate(blend: _Blend, _: int) -> float:
    """The state's statistics describe the latest trajectory, and `jump_rate` the latest jumps."""
    state, done = blend.state, blend.iteration
    blend.iteration += 1
    state.diverging, state.n_steps, nonfinite = False, 0, False
    if math.ceil((done + 1) * blend.trajectories) > math.ceil(done * blend.trajectories):
        call(blend.rotate, 0)
        nonfinite = bool(state.nonfinite)
    rate, other_energy = state.acceptance_rate, state.energy + state.log_density
    count = math.ceil((done + 1) * blend.jumps) - math.ceil(done * blend.jumps)
    if count:
        state.jump_rate = call(blend.jump, count)
        call(blend.wander, 0)
    if math.floor((done + 1) * blend.refreshes) > math.floor(done * blend.refreshes):
        call(blend.refresh, state.accepted)
    state.acceptance_rate, state.nonfinite = rate, nonfinite
    state.energy = other_energy - state.log_density
    return 0.0


class Blend(Move):
    is_hamiltonian = True

    def __init__(self, state: State, likelihood: Likelihood, schedule: Schedule) -> None:
        atlas, region = compiled_atlas(schedule.atlas, state.stream), likelihood.region
        if len(schedule.atlas.regions) > 1:
            region[:] = Surveyor(state, atlas, region).look_up(state.target.theta[None]).regions
            state.log_density, state.has_gradient = state.target.evaluate(VALUE), False
        sizes = np.array([schedule.step_size])
        self.tuner = new_tuner(sizes, schedule.target_acceptance, largest=1.25 * schedule.length)
        rotation = new_rotation(
            state, atlas, likelihood, self.tuner, schedule.length, schedule.u_speed
        )
        jump, hops = bind_jumps(state, atlas, region), Hops(state, 1)
        hops.axes[:] = schedule.atlas.regions[0].chart.matrix.T
        blend = _Blend(
            state=state,
            rotate=rotate.bind(rotation),
            jump=jump,
            wander=bind_corner_moves(jump, rotation, hops.step, schedule.corner),
            refresh=bind_refresh(state, likelihood),
            trajectories=schedule.trajectories,
            jumps=schedule.jumps,
            refreshes=schedule.refreshes,
        )
        super().__init__(_iterate.bind(blend))
        self._schedule, self.has_jumps = schedule, schedule.jumps > 0

    def tuning(self) -> dict[str, Any]:
        schedule = self._schedule
        return {
            "step_size": min(schedule.step_size, schedule.length),
            "trajectory_length": schedule.length,
            "u_speed": schedule.u_speed,
            "trajectories": schedule.trajectories,
            "jumps": schedule.jumps,
            "refreshes": schedule.refreshes,
            "modes": len(schedule.atlas.regions),
        }
