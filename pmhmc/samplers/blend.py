"""The default sampler: trajectories, jumps and moves of u, each at its own steady rate."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmhmc.estimators.target import MOST_DEFERRED, VALUE, Likelihood
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Struct
from pmhmc.samplers.hamiltonian import QUARTER_TURN, HamiltonianMove
from pmhmc.samplers.independence import Jumps, bind_jumps
from pmhmc.samplers.mixture import Mixture, compiled_mixture, looked_up
from pmhmc.samplers.moves import Move, State
from pmhmc.samplers.options import TrajectoryOptions
from pmhmc.samplers.refresh import Refresh, bind_renewal
from pmhmc.samplers.split import SplitIntegrator
from pmhmc.samplers.triangular_map import TriangularMap, make_linear


@dataclass(frozen=True)
class Schedule:
    """`trajectories`, `jumps`, `renewals` and `refreshes` are each move's mean number in a draw."""

    mixture: Mixture
    step_size: float = QUARTER_TURN / 2
    length: float = QUARTER_TURN
    target_acceptance: float | None = None
    n_lanes: int | None = None  # the first so many of u move with theta; by default all
    u_step_size: float = QUARTER_TURN
    trajectories: float = 1.0
    jumps: float = 0.0
    renewals: float = 0.0
    refreshes: float = 0.0
    refreshes_others: bool = True  # and not only the groups' u
    foresees: bool = False  # whether jumps may be evaluated before their draw

    @property
    def n_steps(self) -> float:
        return max(self.length / self.step_size, 1.0)


class _Blend(Struct):
    state: State
    trajectory: Bound
    jump: Bound
    proposals: Jumps
    renew: Bound
    refresh: Bound
    trajectories: float
    jumps: float
    renewals: float
    refreshes: float
    foresight: int  # in draws
    iteration: int = 0


@inline
def _due(rate: float, done: int) -> int:
    return math.ceil((done + 1) * rate) - math.ceil(done * rate)


@inline
def _foreseen(blend: _Blend, done: int) -> int:
    """Count the later draws' jumps that come before any other move."""
    count = 0
    for draw in range(done, done + blend.foresight):
        if _due(blend.renewals, draw) + _due(blend.refreshes, draw):
            break
        if _due(blend.trajectories, draw + 1):
            break
        count += _due(blend.jumps, draw + 1)
    return count


@Routine
def _iterate(blend: _Blend, _: int) -> float:
    """The state's statistics describe the latest trajectory, and `jump_rate` the latest jumps."""
    state, done, nonfinite = blend.state, blend.iteration, False
    blend.iteration += 1
    for _trajectory in range(_due(blend.trajectories, done)):
        call(blend.trajectory, 0)
        nonfinite = bool(state.nonfinite)
    rate, step_size = state.acceptance_rate, state.step_size
    kinetic = state.energy + state.log_density
    count = _due(blend.jumps, done)
    if count:
        blend.proposals.foreseen = _foreseen(blend, done)
        state.jump_rate = call(blend.jump, count)
    for _renewal in range(_due(blend.renewals, done)):
        call(blend.renew, 0)
    for _refresh in range(_due(blend.refreshes, done)):
        call(blend.refresh, state.accepted)
    state.acceptance_rate, state.step_size, state.nonfinite = rate, step_size, nonfinite
    state.energy = kinetic - state.log_density
    return 0.0


class Blend(Move):
    """With `learns_map`, a warm-up in windows replaces the map by a linear one from its draws."""

    is_hamiltonian = True

    def __init__(
        self, state: State, likelihood: Likelihood, schedule: Schedule, learns_map: bool = False
    ) -> None:
        mixture, region = compiled_mixture(schedule.mixture, state.stream), likelihood.region
        if len(schedule.mixture.regions) > 1:
            region[:] = looked_up(mixture, state.target.theta[None]).regions
            state.log_density, state.has_gradient = state.target.evaluate(VALUE), False
        options = TrajectoryOptions(target_acceptance=schedule.target_acceptance)
        trajectory = HamiltonianMove(
            state, options, SplitIntegrator(mixture, region), schedule.n_lanes
        )
        trajectory.length, trajectory.step_size = schedule.length, schedule.step_size
        trajectory.learns_length = True
        jump = bind_jumps(state, likelihood, mixture)
        blend = _Blend(
            state=state,
            trajectory=trajectory.step,
            jump=jump,
            proposals=jump.struct,
            renew=bind_renewal(state, likelihood),
            refresh=Refresh(
                state, likelihood, schedule.u_step_size, schedule.refreshes_others
            ).step,
            trajectories=schedule.trajectories,
            jumps=schedule.jumps,
            renewals=schedule.renewals,
            refreshes=schedule.refreshes,
            foresight=MOST_DEFERRED if likelihood.shards and schedule.foresees else 0,
        )
        super().__init__(_iterate.bind(blend))
        self._schedule, self._trajectory, self.has_jumps = schedule, trajectory, schedule.jumps > 0
        self._maps, self._learns_map = mixture.maps, learns_map

    @property
    def schedule(self) -> Schedule:
        """The one that it was given, with all that it has learnt since."""
        tuned = self._trajectory
        return replace(self._schedule, step_size=tuned.step_size, length=tuned.length)

    def set_shape(self, centre: np.ndarray, covariance: np.ndarray) -> None:
        self._trajectory.set_shape(centre, np.eye(len(centre)))
        if self._learns_map:
            mixture, root = self._schedule.mixture, np.linalg.cholesky(covariance)
            make_linear(self._maps, centre, root)
            regions = (replace(mixture.regions[0], map=TriangularMap.linear(centre, root, 0)),)
            self._schedule = replace(self._schedule, mixture=replace(mixture, regions=regions))

    def review(self, theta: np.ndarray, statistics: dict[str, np.ndarray]) -> None:
        self._trajectory.review(theta, statistics)

    def tuning(self) -> dict[str, Any]:
        schedule = self._schedule
        return {
            "step_size": min(schedule.step_size, schedule.length),
            "trajectory_length": schedule.length,
            "u_speed": float(schedule.n_lanes is None),
            "trajectories": schedule.trajectories,
            "jumps": schedule.jumps,
            "renewals": schedule.renewals,
            "refreshes": schedule.refreshes,
            "modes": len(schedule.mixture.regions),
        }
