"""What a method is given to build one chain from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pmhmc.estimators.parameters import Parameter
from pmhmc.estimators.proposals import Proposal
from pmhmc.estimators.target import VALUE, Likelihood, Target, build_target, new_tally
from pmhmc.models.base import Model
from pmhmc.numerics.random import new_stream, normal_filler
from pmhmc.samplers.moves import State

_CANDIDATES_FOR_U = 16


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

    def estimator(self, extra_particles: int = 0) -> Likelihood:
        return self.model.likelihood(self.proposal, self.n_particles + extra_particles)

    def marginal(self) -> Likelihood:
        assert self.exact_likelihood is not None
        return self.exact_likelihood()

    def target(self, likelihood: Likelihood) -> Target:
        target = build_target(self.parameters, likelihood, self.tally)
        target.theta[:] = self.theta
        return target

    def state(self, likelihood: Likelihood) -> State:
        """Start a chain with u near its law given theta: from its own law, it can stick at once."""
        state = State(target=self.target(likelihood), stream=new_stream(self.rng))
        draw_u, estimates = (
            normal_filler(state.stream, likelihood.u),
            likelihood.group_log_estimates,
        )
        draw_u()
        if estimates is not None:
            # Each group keeps one of several draws, with chances proportional to its estimates.
            kept, best = likelihood.u.copy(), np.full(estimates.shape, -np.inf)
            for _ in range(_CANDIDATES_FOR_U):
                draw_u()
                state.target.evaluate(VALUE)
                scores = estimates + self.rng.gumbel(size=estimates.shape)
                np.copyto(kept, likelihood.u, where=(scores > best)[:, None, None, :])
                best = np.fmax(best, scores)
            likelihood.u[:] = kept
        state.log_density = state.target.evaluate(VALUE)
        likelihood.raise_errors()
        return state

    def noise(self, likelihood: Likelihood, repeats: int = 24) -> np.ndarray:
        """Return the variance, over u, of each independent factor's log estimate."""
        target, draw_u = self.target(likelihood), normal_filler(new_stream(self.rng), likelihood.u)
        factors = likelihood.group_log_estimates
        estimates: list = []
        for _ in range(repeats):
            draw_u()
            total = target.evaluate(VALUE)
            estimates.append([total] if factors is None else factors.flatten())
        likelihood.raise_errors()
        with np.errstate(invalid="ignore", over="ignore"):
            variances = np.nan_to_num(np.var(estimates, axis=0, ddof=1), nan=1e6, posinf=1e6)
        return variances[: self.model.n_groups]

    def roughness(self) -> float:
        """Return half the variance of the log estimate's change, per unit time of u's diffusion."""
        likelihood, time = self.estimator(), 0.02
        state, u = self.state(likelihood), likelihood.u.copy()
        changes = []
        for _ in range(24):
            fresh = self.rng.normal(0, np.sqrt(-np.expm1(-2 * time)), u.shape)
            likelihood.u[:] = np.exp(-time) * u + fresh
            changes.append(state.target.evaluate(VALUE))
        return float(np.nan_to_num(np.var(changes, ddof=1), nan=1e6)) / (2 * time)
