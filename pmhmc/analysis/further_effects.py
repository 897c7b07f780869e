"""The effects of crossed and nested factors at given parameters, which a fit does not keep.

The sampler's sites map a nearly standard normal u to these effects. With the parameters held, u
moves by HMC whose normal part is an exact rotation, while the groups' particles are renewed one
group at a time. Annealed from u's prior, the same moves estimate the likelihood without bias.
"""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np

from pmhmc.analysis.pieces import in_pieces, room_for
from pmhmc.errors import SamplingWarning
from pmhmc.estimators.lattice import usual_widening
from pmhmc.estimators.proposals import Lattice, Proposal
from pmhmc.estimators.target import GRADIENT, VALUE, new_tally
from pmhmc.models.base import FormulaModel
from pmhmc.parameters.scalars import to_theta
from pmhmc.tuning import work
from pmhmc.tuning.objective import QuadratureObjective, new_objective
from pmhmc.tuning.sites import features_to_follow

_PARTICLE_COUNTS, _STEP_COUNTS = (1, 4, 8, 16), (1, 2, 3, 4, 6, 9, 14, 20)
_PILOT_DRAWS, _BURN_IN, _DRAWS_IN_A_PIECE = 24, 6, 125
_QUIET_GROUPS = 1.0  # the variance of their log estimates' sum
_ACCEPTANCE, _POOR_ACCEPTANCE = 0.8, 0.5
# A draw gets so many trajectories that it keeps the last one's u with at most this chance.
_CHANCE_OF_STAYING, _MOST_TRAJECTORIES = 0.01, 6
_JITTER, _WORK_IN_PYTHON = 0.15, 20_000.0


@dataclass(frozen=True)
class Moves:
    model: FormulaModel
    proposal: Proposal
    n_particles: int
    n_steps: int = 1
    acceptance: float = 0.0

    @property
    def work(self) -> float:
        """Of one `Walker.move`."""
        gradient = work.GRADIENT * work.evaluation(self.model, self.n_particles)
        return (3 + self.n_steps) * (gradient + _WORK_IN_PYTHON)


class Walker:
    """Its target is u's normal law times the estimate, raised to a power."""

    def __init__(self, moves: Moves, rng: np.random.Generator) -> None:
        self.likelihood = moves.model.estimators.likelihood(moves.proposal, moves.n_particles)
        self._n_steps, self._rng, self._u = moves.n_steps, rng, self.likelihood.other_u
        self._slopes = self.likelihood.grad_u.reshape(-1, self._u.shape[1])[: len(self._u)]

    def restart(self, values: np.ndarray) -> float:
        """Draw u from its prior, and return the log estimate."""
        self.likelihood.values[:] = values
        self.likelihood.u[:] = self._rng.standard_normal(self.likelihood.u.shape)
        return self.likelihood.estimate(VALUE)

    def renew_groups(self, power: float = 1.0) -> np.ndarray:
        """Propose new particles to each group. Returns the changes in their log estimates."""
        likelihood, estimates = self.likelihood, self.likelihood.group_log_estimates
        assert estimates is not None
        likelihood.estimate(VALUE)
        earlier_u, before = likelihood.group_u.copy(), estimates.copy()
        likelihood.group_u[:] = self._rng.standard_normal(earlier_u.shape)
        likelihood.estimate(VALUE)
        changes = estimates - before
        is_accepted = power * changes > -self._rng.standard_exponential(changes.shape)
        np.copyto(likelihood.group_u, earlier_u, where=~is_accepted[:, None, None])
        return changes

    def travel(self, power: float = 1.0) -> tuple[float, float]:
        """Make a quarter turn. Returns its chance of acceptance, and the log estimate after it."""
        u, slopes, rng = self._u, self._slopes, self._rng
        angle = math.pi / 2 / self._n_steps * rng.uniform(1 - _JITTER, 1 + _JITTER)
        cosine, sine, kick = math.cos(angle), math.sin(angle), power * angle / 2
        start, momentum = u.copy(), rng.standard_normal(u.shape)
        before = after = self.likelihood.estimate(GRADIENT)
        squares = np.vdot(u, u) + np.vdot(momentum, momentum)
        for _ in range(self._n_steps):
            momentum += kick * slopes
            u[:], momentum = cosine * u + sine * momentum, cosine * momentum - sine * u
            after = self.likelihood.estimate(GRADIENT)
            momentum += kick * slopes
        gain = (
            power * (after - before) + (squares - np.vdot(u, u) - np.vdot(momentum, momentum)) / 2
        )
        chance = 0.0 if math.isnan(gain) else math.exp(min(gain, 0.0))
        if rng.random() >= chance:
            u[:], after = start, before
        return chance, after

    def move(self, power: float = 1.0) -> tuple[float, float]:
        self.renew_groups(power)
        return self.travel(power)

    def annealed_estimate(self, values: np.ndarray, n_stages: int) -> float:
        """Return the log of an unbiased estimate of the likelihood (Neal, 2001)."""
        total = self.restart(values)
        for stage in range(1, n_stages):
            total += self.move(stage / n_stages)[1]
        return total / n_stages

    def settle(self, values: np.ndarray) -> None:
        if not math.isfinite(self.restart(values)):
            self._u[:] = 0.0  # the effects' approximate mode
        for _ in range(_BURN_IN):
            self.move()


def _with_particles(model: FormulaModel, values: np.ndarray, rng: np.random.Generator) -> Moves:
    """Fit the sites at the draws' median, and take the fewest particles that are quiet there."""
    theta, objective = to_theta(model.parameters, values), new_objective(model, new_tally())
    assert isinstance(objective, QuadratureObjective)
    centre, sds = np.median(theta, axis=0), np.where(theta.std(axis=0) > 0, theta.std(axis=0), 1.0)
    objective.restart(centre)
    features = features_to_follow(model.estimators, model.parameters, sds)
    sites = objective.sites(centre, sds, objective.look_around(centre)[0], features)
    for count in _PARTICLE_COUNTS:
        lattice = Lattice(sites, usual_widening(count, model.dimension))
        walker = Walker(moves := Moves(model, lattice if count > 1 else sites, count), rng)
        walker.restart(np.median(values, axis=0))
        if np.sum(walker.renew_groups() ** 2) / 2 < _QUIET_GROUPS:
            break
    return moves


@np.errstate(all="ignore")
def tuned_moves(model: FormulaModel, values: np.ndarray) -> Moves:
    """Take the fewest steps that are mostly accepted, at some of the draws."""
    rng = np.random.default_rng(0)
    moves, pilot = _with_particles(model, values, rng), rng.choice(values, _PILOT_DRAWS)
    for n_steps in _STEP_COUNTS:
        walker, chances = Walker(moves := replace(moves, n_steps=n_steps), rng), []
        walker.settle(pilot[0])
        for walker.likelihood.values[:] in pilot:
            chances.append(walker.move()[0])
        if np.mean(chances) >= _ACCEPTANCE:
            break
    return replace(moves, acceptance=float(np.mean(chances)))


def draw_further_effects(
    model: FormulaModel, values: np.ndarray, seed: np.random.SeedSequence, title: str | None
) -> np.ndarray:
    """Return (draw, effect). Each draw's u departs from that of the draw before it."""
    moves, result = tuned_moves(model, values), room_for((len(values), model.estimators.n_further))
    if moves.acceptance < _POOR_ACCEPTANCE:
        warnings.warn(
            "The effects of the further grouping factors mix poorly given the parameters, so this "
            "result is rough. For their exact draws, use pmhmc.sample(..., latents=True).",
            SamplingWarning,
            stacklevel=2,
        )
    staying = np.clip(1 - moves.acceptance, _CHANCE_OF_STAYING, 1 - _CHANCE_OF_STAYING)
    count = min(math.ceil(math.log(_CHANCE_OF_STAYING, staying)), _MOST_TRAJECTORIES)

    def draw(piece: slice, rng: np.random.Generator) -> None:
        walker = Walker(moves, rng)
        walker.settle(values[piece.start])
        for index in range(piece.start, piece.stop):
            walker.likelihood.values[:] = values[index]
            walker.renew_groups()
            for _ in range(count):
                walker.travel()
            walker.likelihood.estimate(VALUE)
            result[index] = walker.likelihood.workspace.rows.values[values.shape[1] :]

    in_pieces(draw, len(values), _DRAWS_IN_A_PIECE, seed, title)
    return result
