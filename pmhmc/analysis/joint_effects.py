"""The effects without particles at given parameters, which a fit does not keep.

The sampler's own warm-up gives the estimator, and its own moves of u draw them. Annealed from u's
prior, the same moves estimate the likelihood without bias (Neal, 2001).
"""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np

from pmhmc.analysis.pieces import in_pieces, room_for
from pmhmc.errors import SamplingWarning
from pmhmc.estimators.latent import ParticleLikelihood
from pmhmc.estimators.target import GRADIENT, VALUE
from pmhmc.models.base import FormulaModel
from pmhmc.numerics.routines import Bound, Routine, call
from pmhmc.numerics.structs import Lanes1, Struct
from pmhmc.numerics.vector import WIDTH
from pmhmc.parameters.scalars import to_theta
from pmhmc.samplers.hamiltonian import slowest_turn
from pmhmc.samplers.mixture import compiled_mixture, looked_up
from pmhmc.samplers.refresh import Refresh
from pmhmc.tuning import work
from pmhmc.tuning.plan import Plan
from pmhmc.tuning.settings import resolve_settings
from pmhmc.tuning.warm_up import make_plan

_PILOT_MOVES, _DRAWS_IN_A_PIECE = 60, 250
# A draw gets so many moves that this share of an sd remains of the last draw's parameters.
_MEMORY, _MOST_MOVES = 0.01, 30


class _Annealed(Struct):
    estimate: Bound
    grad_u: Lanes1
    by_group: Lanes1
    power: float = 1.0
    whole: float = math.nan  # the last log estimate, before the power


@Routine
def _to_the_power(annealed: _Annealed, mode: int) -> float:
    annealed.whole = call(annealed.estimate, mode)
    for i in range(annealed.by_group.size):
        annealed.by_group[i] *= annealed.power
    for i in range(annealed.grad_u.size if mode == GRADIENT else 0):
        annealed.grad_u[i] *= annealed.power
    return annealed.power * annealed.whole


@dataclass(frozen=True)
class Moves:
    plan: Plan
    step_size: float
    count: int = 1  # for each draw

    @property
    def work(self) -> float:
        """Of one move."""
        steps, particles = max(math.pi / 2 / self.step_size, 1), self.plan.particles
        value = work.evaluation(self.plan.model, particles.count, particles.is_refitted)
        return value * (2 + work.GRADIENT * (1 + steps))


class ChainOfU:
    """Its target is u's normal law times the estimate, raised to a power."""

    def __init__(self, moves: Moves, rng: np.random.Generator) -> None:
        plan, self._rng = moves.plan, rng
        parts = replace(
            plan.assembly(to_theta(plan.model.parameters, plan.points[0].values), rng),
            parameters=plan.model.parameters,
        )
        likelihood = parts.estimator()
        assert isinstance(likelihood, ParticleLikelihood) and plan.schedule is not None
        self._annealed = _Annealed(
            estimate=likelihood.estimate,
            grad_u=likelihood.grad_u.reshape(-1, WIDTH),
            by_group=likelihood.group_log_estimates,
        )
        self.likelihood = replace(likelihood, estimate=_to_the_power.bind(self._annealed))
        self.state, self._plan = parts.state(self.likelihood), plan
        self.refresh = Refresh(self.state, self.likelihood, moves.step_size)
        self._mixture = compiled_mixture(plan.schedule.mixture, self.state.stream)

    def go_to(self, values: np.ndarray, power: float = 1.0) -> float:
        """Return the log estimate there."""
        plan, state, self._annealed.power = self._plan, self.state, power
        if plan.n_regions > 1:
            theta = to_theta(plan.parameters, values)[None]
            self.likelihood.region[:] = looked_up(self._mixture, theta).regions
        state.target.theta[:] = to_theta(plan.model.parameters, values)
        state.log_density, state.has_gradient = state.target.evaluate(VALUE), False
        return self._annealed.whole

    def move(self, count: int) -> np.ndarray:
        """Return the effects that the moves end on."""
        for _ in range(count):
            self.refresh.step(False)
        self.state.target.evaluate(VALUE)
        return self.likelihood.workspace.rows.values[len(self._plan.parameters) :].copy()

    def annealed_estimate(self, values: np.ndarray, n_stages: int) -> float:
        """Return the log of an unbiased estimate of the likelihood."""
        self.likelihood.u[:], total = self._rng.standard_normal(self.likelihood.u.shape), 0.0
        for stage in range(1, n_stages + 1):
            total += self.go_to(values, stage / n_stages)
            if stage < n_stages:
                self.refresh.step(True)
        return total / n_stages


def tuned_moves(model: FormulaModel, values: np.ndarray) -> Moves:
    """Tune the step at some of the draws, and see how quickly the slowest effect forgets."""
    rng = np.random.default_rng(0)
    plan = make_plan(model, resolve_settings(model, "pm_hmc", {}), rng)
    chain = ChainOfU(Moves(plan, math.pi / 2), rng)
    chain.state.adapting = True
    for each in rng.choice(values, _PILOT_MOVES):
        chain.go_to(each)
        chain.move(1)
    chain.state.adapting = False
    turn = min(slowest_turn(np.array([chain.move(1) for _ in range(_PILOT_MOVES)])), 1 - _MEMORY)
    # Where the parameters move, u's law moves by about the root of the coupling.
    remembered = np.clip(math.sqrt(plan.particles.coupling), _MEMORY, 1.0)
    needed = math.log(_MEMORY / remembered) / math.log1p(-max(turn, 1e-9))
    return Moves(plan, chain.refresh.trajectory.step_size, max(math.ceil(needed), 1))


def draw_joint_effects(
    model: FormulaModel, values: np.ndarray, seed: np.random.SeedSequence, title: str | None
) -> np.ndarray:
    """Return (draw, effect). Each draw's u departs from that of the draw before it."""
    result, moves = room_for((len(values), model.estimators.n_effects)), tuned_moves(model, values)
    if moves.count > _MOST_MOVES:
        warnings.warn(
            "The effects mix poorly given the parameters, so this result is rough. For their exact "
            "draws, use pmhmc.sample(..., latents=True).",
            SamplingWarning,
            stacklevel=2,
        )

    def draw(piece: slice, rng: np.random.Generator) -> None:
        chain = ChainOfU(moves, rng)
        chain.go_to(values[piece.start])
        chain.move(_MOST_MOVES)
        for index in range(piece.start, piece.stop):
            chain.go_to(values[index])
            result[index] = chain.move(min(moves.count, _MOST_MOVES))

    in_pieces(draw, len(values), _DRAWS_IN_A_PIECE, seed, title)
    return result
