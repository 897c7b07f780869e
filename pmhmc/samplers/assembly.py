"""What a method is given to build one chain from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pmhmc.estimators.proposals import Lattice, Proposal
from pmhmc.estimators.target import VALUE, Likelihood, Target, build_target, new_tally
from pmhmc.models.base import FormulaModel, Model
from pmhmc.numerics.random import new_stream, normal_filler
from pmhmc.parameters.scalars import Parameter
from pmhmc.samplers.blend import Schedule
from pmhmc.samplers.moves import State

# A chain's first u is resampled, group by group, from this many draws.
_CANDIDATES_FOR_U = 16
_TRIES_FOR_A_FINITE_START = 100
# Roughness is measured on this many changes of u, each over a time short enough to be local.
_ROUGHNESS_PROBES, _ROUGHNESS_TIME = 24, 0.02
# Stands for the variance of changes that are not finite, so that u then hardly moves.
_HOPELESS_VARIANCE = 1e6


@dataclass
class Assembly:
    model: Model
    parameters: Sequence[Parameter]
    proposal: Proposal | None
    n_particles: int
    theta: np.ndarray
    rng: np.random.Generator
    tally: np.ndarray = field(default_factory=new_tally)
    # Builds the exact likelihood, for the method that needs one.
    exact_likelihood: Callable[[], Likelihood] | None = None
    # What the shared warm-up has tuned, for a method that blends its moves.
    schedule: Schedule | None = None
    is_quiet: bool = False  # whether u hardly matters to theta

    def estimator(self) -> Likelihood:
        return self.model.likelihood(self.proposal, self.n_particles)

    def estimator_with_room(self) -> Likelihood:
        """Add room for a retained particle: one more of them, or one more lattice through it."""
        assert isinstance(self.model, FormulaModel)
        room = self.n_particles if isinstance(self.proposal, Lattice) else 1
        count = self.n_particles + room
        return self.model.estimators.likelihood(self.proposal, count, self.n_particles)

    def likelihood(self) -> Likelihood:
        """Return the exact likelihood if there is one, and else the estimator."""
        return (self.exact_likelihood or self.estimator)()

    def is_noise(self, likelihood: Likelihood) -> np.ndarray:
        """Mark, in the shape of u, the entries that do more than pad its lanes."""
        u = likelihood.u
        if isinstance(self.model, FormulaModel):
            estimators = self.model.estimators
            real = np.broadcast_to(estimators.layout.real[:, None, None], likelihood.group_u.shape)
            others = np.arange(likelihood.other_u.size) < estimators.n_effects
            return np.append(others, real).reshape(u.shape) > 0
        return np.arange(u.size).reshape(u.shape) < likelihood.particles

    def target(self, likelihood: Likelihood) -> Target:
        target = build_target(self.parameters, likelihood, self.tally)
        target.theta[:] = self.theta
        return target

    def state(self, likelihood: Likelihood) -> State:
        """Start a chain with u near its law given theta: from its own law, it can stick at once."""
        state = State(target=self.target(likelihood), stream=new_stream(self.rng))
        draw_all_u = normal_filler(state.stream, likelihood.u)
        draw_all_u()
        u, estimates = likelihood.group_u, likelihood.group_log_estimates
        if estimates is not None and u.size and not self.is_quiet:
            # Each group keeps one of several draws, with chances proportional to its estimates.
            kept, best = u.copy(), np.full(estimates.shape, -np.inf)
            draw_u = normal_filler(state.stream, u)
            for _ in range(_CANDIDATES_FOR_U):
                draw_u()
                state.target.evaluate(VALUE)
                scores = estimates + self.rng.gumbel(size=estimates.shape)
                np.copyto(kept, u, where=(scores > best)[:, None, None, :])
                best = np.fmax(best, scores)
            u[:] = kept
        state.log_density = state.target.evaluate(VALUE)
        # An estimate with a hard kernel is 0 for many u.
        for _ in range(_TRIES_FOR_A_FINITE_START):
            if state.log_density != -np.inf:
                break
            draw_all_u()
            state.log_density = state.target.evaluate(VALUE)
        likelihood.raise_errors()
        return state

    def roughness(self) -> float:
        """Return half the variance of the log estimate's change, per unit time of u's diffusion."""
        likelihood, time = self.estimator(), _ROUGHNESS_TIME
        state, u = self.state(likelihood), likelihood.u.copy()
        log_estimates = []
        for _ in range(_ROUGHNESS_PROBES):
            fresh = self.rng.normal(0, np.sqrt(-np.expm1(-2 * time)), u.shape)
            likelihood.u[:] = np.exp(-time) * u + fresh
            log_estimates.append(state.target.evaluate(VALUE))
        return float(np.nan_to_num(np.var(log_estimates, ddof=1), nan=_HOPELESS_VARIANCE)) / (
            2 * time
        )
